"""The cash that a floor or an outflow needs, since stocks and any pay with shocks can fall to nearly nothing.

Step     After each trade, cash is at least ρ: the largest discounted sum, up to any later date, of the needs less the
         sure income. Once the pay has had its last lasting shock, a pension is sure too, so ρ depends on P.
Price    λ, which cash earns on top of its rate. The bound falls by Y λρ/(1 + δ) on each date.
Gap      Y λ (cash − ρ)/(1 + δ), in the constraint's term.
Network  It sees only the money above the reserve.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dualfolio.constraints import Constraint
from dualfolio.constraints.budget import budgeted
from dualfolio.dated.decision import Foresight, Money, Tuning
from dualfolio.dated.features.base import Adviser, Feature, Setting
from dualfolio.dated.features.income import Pay
from dualfolio.dated.state import ByName, DateState, Trade
from dualfolio.errors import InputError, Unaffordable
from dualfolio.support.parts import as_tensor, constant

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

ROUNDING = 1e-12
"""Of a date's largest sum. A smaller shortfall is none."""
Line = tuple[float, float]
"""a and b, of a − bP."""


class Shortfalls(NamedTuple):
    """Each date's needs less its sure income are  fixed − pay·P."""

    fixed: np.ndarray
    pay: np.ndarray
    renews: np.ndarray
    """Whether P has a shock on the date, so that earlier dates can't count on it."""

    @classmethod
    def of(cls, needs: np.ndarray, features: Sequence[Feature]) -> "Shortfalls":
        fixed, pay, renews = needs.copy(), np.zeros_like(needs), np.zeros(len(needs), dtype=bool)
        for feature in features:
            if isinstance(feature, Pay):
                renews, is_shocked = feature.shock_dates()
                pay = feature.expected_inflows() * ~(renews | is_shocked)
            else:
                fixed -= feature.expected_inflows()
        return cls(fixed, pay, renews & (np.arange(len(needs)) > 0))

    @property
    def at_worst(self) -> np.ndarray:
        """As they are seen today, on each later date."""
        shortfalls = self.fixed - self.pay * ~self.renews.cumsum().astype(bool)
        return np.where(np.abs(shortfalls) > ROUNDING * np.abs(self.fixed), shortfalls, 0)[1:]


def upper_envelope(lines: list[Line]) -> list[Line]:
    """Those that are the highest for some P ≥ 0, from the steepest on."""
    kept: list[Line] = []
    for a, b in sorted(lines, key=lambda line: (-line[1], line[0])):
        while kept and (a >= kept[-1][0] or (len(kept) > 1 and hides(kept[-2], kept[-1], (a, b)))):
            kept.pop()
        kept.append((a, b))
    return kept


def hides(steeper: Line, middle: Line, flatter: Line) -> bool:
    """Whether the two others cross at or above the `middle` line."""
    level = (steeper[0] - flatter[0]) / (steeper[1] - flatter[1])
    return middle[0] - middle[1] * level <= flatter[0] - flatter[1] * level + ROUNDING * steeper[0]


def reserve_lines(shortfalls: Shortfalls, cash_returns: np.ndarray) -> np.ndarray:
    """ρ on each date is the highest of these lines: (dates, lines, 2)."""
    by_date: list[list[Line]] = [[(0.0, 0.0)]]
    for date in range(len(cash_returns), 0, -1):
        growth, counts_pay = cash_returns[date - 1], not shortfalls.renews[date]
        lines = [
            ((a + shortfalls.fixed[date]) / growth, counts_pay * (b + shortfalls.pay[date]) / growth)
            for a, b in by_date[-1]
        ]
        by_date.append(upper_envelope([(0.0, 0.0), *lines]))
    most = max(map(len, by_date))
    return np.array([lines + [(0.0, 0.0)] * (most - len(lines)) for lines in reversed(by_date)])


def sure_rates(setting: Setting) -> np.ndarray:
    """Of cash, in each period."""
    market, times = setting.market, as_tensor(setting.times[:-1]).view(-1, 1, 1)
    rate = as_tensor(market.coefficients(times, market.initial_state.expand(len(times), 2, -1)).rate)
    if market.factors and rate.ndim > 1 and rate.shape[-2] > 1:
        raise InputError(
            "A floor or an outflow needs a reserve in cash, and in this market the rate on cash is random, so no sum "
            "is sure to be enough. Choose a market with a sure rate."
        )
    return (rate + 0 * times)[:, 0, 0].numpy()


def refuse_forced_stocks(constraint: Constraint, assets: int) -> None:
    if constraint.project(torch.zeros(1, 1, assets, dtype=torch.float64)).abs().max() > 1e-9:
        raise InputError(
            "A floor or an outflow needs a reserve in cash, and after a crash that may be all there is. The constraint "
            "must allow holding only cash, so remove its lower limits."
        )


class Reserve(Feature):
    name = "reserve"

    def __init__(self, shortfalls: Shortfalls, constraint: Constraint, setting: Setting) -> None:
        super().__init__()
        refuse_forced_stocks(constraint, setting.market.assets)
        self.cash_returns = np.exp(sure_rates(setting) * setting.dt)
        self.log_discounts = np.append(0, -np.log(self.cash_returns).cumsum())
        self.lines = constant(reserve_lines(shortfalls, self.cash_returns))

    def least_cash(self, date: Tensor, own: ByName) -> Tensor:
        fixed, for_pay = self.lines[date[..., 0]].unbind(-1)
        return (fixed - for_pay * own.get(Pay.name, 1.0)).amax(-1, keepdim=True)

    def shown(self, now: DateState, trade: Trade) -> ByName:
        return {"reserve": now.reserve + torch.zeros_like(now.wealth)}

    def adviser(self, problem: "DatedProblem", foresight: Foresight) -> Adviser:
        return ReserveAdviser(problem, self)


def refuse_unaffordable(cash: float, shortfalls: Shortfalls, reserve: Reserve | None, setting: Setting) -> None:
    """`cash` is what selling everything would leave today, after today's flows and floor."""
    later = shortfalls.at_worst * np.exp(reserve.log_discounts[1:]) if reserve else []
    needed = np.append(0, np.cumsum(later))
    size = max(abs(cash), needed.max(), setting.x0)
    if (missing := needed.max() - cash) < -1e3 * ROUNDING * size:
        return
    date = int(np.argmax(needed - cash >= -1e3 * ROUNDING * size))
    digits = max(0, 3 - math.floor(math.log10(max(missing, 1e-3 * size))))
    raise Unaffordable(
        f"The plan can't be afforded. With everything in cash, and counting only income that is sure, the money runs "
        f"out {setting.when(date)}. It needs {max(missing, 0):,.{digits}f} more today and something to spare, or a "
        "lower floor or outflow."
    )


class ReserveAdviser(Adviser):
    def __init__(self, problem: "DatedProblem", reserve: Reserve) -> None:
        super().__init__(problem)
        self.least_cash, self.cash_returns = reserve.least_cash, constant(np.append(reserve.cash_returns, 1))
        self.tuning = Tuning(fewest_sweeps=budgeted(problem.constraint).fewest_sweeps)

    def money(self, money: Money, now: DateState) -> Money:
        """The reserve is set aside today, and comes back as later dates need less."""
        next_reserve = self.least_cash((now.date + 1).clamp(max=self.problem.steps), now.own)
        released = now.reserve * self.cash_returns[now.date] - next_reserve
        return Money(money.cash - now.reserve, money.future + now.reserve, money.next + released)
