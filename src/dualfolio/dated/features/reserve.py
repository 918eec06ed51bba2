"""The cash that a floor or an outflow needs, since stocks and any pay with shocks can fall to nearly nothing.

Step     After each trade, cash is at least ρ: the least that is sure to meet every later need, whoever is alive. A
         pension is sure once the pay has had its last lasting shock, and so is an annuity. So ρ depends on P and a.
Price    λ, which cash earns on top of its rate. The bound falls by Y λρ/(1 + δ) on each date.
Gap      Y λ (cash − ρ)/(1 + δ), in the constraint's term.
Network  It sees only the money above the reserve.

ρ is the highest of a few planes  α − bP − βa.  Planes are rows of (α, b, β).
"""

import bisect
import contextlib
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dualfolio.constraints import Constraint
from dualfolio.constraints.budget import budgeted
from dualfolio.dated.decision import Foresight, Money, Tuning
from dualfolio.dated.features.annuity import Annuities
from dualfolio.dated.features.annuity.payoff import RELIEF
from dualfolio.dated.features.base import Adviser, Feature, Setting
from dualfolio.dated.features.income import Pay
from dualfolio.dated.state import ByName, DateState, Trade
from dualfolio.errors import InputError, Unaffordable
from dualfolio.support.parts import constant

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

ROUNDING = 1e-12
"""Of a date's largest sum. A smaller shortfall is none."""
NO_NEED = np.zeros((1, 3))
RANDOM_RATE = (
    "A floor or an outflow needs a reserve in cash, and in this market the rate on cash is random, so no sum is sure "
    "to be enough."
)
Planes = list[list[np.ndarray]]
"""For each date and status."""


class Shortfalls(NamedTuple):
    """The needs less the sure income of each status and date."""

    planes: np.ndarray
    """(statuses, dates, 3)."""
    renews: np.ndarray
    """Whether P has a shock on the date, so that earlier dates can't count on it."""
    offers: np.ndarray
    """The price of an annuity, which is infinite where none is on sale: (statuses, dates)."""

    @classmethod
    def of(cls, needs: np.ndarray, features: Sequence[Feature]) -> "Shortfalls":
        planes, offers = np.stack([needs, 0 * needs, 0 * needs], -1), np.full_like(needs, np.inf)
        renews = np.zeros(needs.shape[1], dtype=bool)
        for feature in features:
            if isinstance(feature, Pay):
                renews, is_shocked = feature.shock_dates()
                planes[..., 1] = feature.expected_inflows() * ~(renews | is_shocked)
            elif isinstance(feature, Annuities):
                planes[..., 2], offers = feature.payments, feature.offers
            else:
                planes[..., 0] -= feature.expected_inflows()
        return cls(planes, renews & (np.arange(len(renews)) > 0), offers)

    @property
    def can_arise(self) -> bool:
        """As they are seen today."""
        fixed, pay, _ = self.planes[:, 1:].transpose(2, 0, 1)
        return bool((fixed - pay * ~self.renews[1:].cumsum().astype(bool) > ROUNDING * np.abs(fixed)).any())


def upper_envelope(planes: np.ndarray) -> np.ndarray:
    """Those that are the highest for some P ≥ 0 and a ≥ 0. They are corners of a convex hull."""
    points = np.unique(planes, axis=0) * [-1, 1, 1]
    points = points[(points[:, None] >= points).all(-1).sum(1) == 1]
    if len(points) > 2:
        from scipy.spatial import ConvexHull, QhullError  # Most reserves have one plane, and needn't wait for this.

        scaled = points / np.abs(points).max(0).clip(min=1e-300)
        with contextlib.suppress(QhullError):  # More planes than are needed do no harm.
            corners = ConvexHull(np.vstack([scaled, *(scaled + lower for lower in np.eye(3))])).vertices
            points = points[corners[corners < len(points)]]
    return points * [-1, 1, 1]


def with_purchase(planes: np.ndarray, price: float) -> np.ndarray:
    """Those of  min over b ≥ 0 of  price·b + ρ(a + b).  A plane that is steeper gives way to mixes of that slope."""
    steep, others = planes[planes[:, 2] > price, None], planes[planes[:, 2] <= price]
    if not len(steep):
        return planes
    share = (price - others[:, 2:]) / (steep[..., 2:] - others[:, 2:])
    return upper_envelope(np.vstack([others, *(others + share * (steep - others))]))


def reserve_planes(shortfalls: Shortfalls, cash_returns: np.ndarray, can_move: np.ndarray) -> tuple[Planes, Planes]:
    """Before each date's purchase, and after it. The needs end with the periods of `cash_returns`."""
    before = after = [[NO_NEED] * len(can_move)]
    for date in range(len(cash_returns), 0, -1):
        discount = np.array([1, not shortfalls.renews[date], 1]) / cash_returns[date - 1]
        arriving = [(own + due) * discount for own, due in zip(before[-1], shortfalls.planes[:, date], strict=True)]
        reachable = [[arriving[to] for to in np.flatnonzero(moves)] for moves in can_move[:, date - 1]]
        after = [*after, [upper_envelope(np.vstack([NO_NEED, *own])) for own in reachable]]
        before = [*before, list(map(with_purchase, after[-1], shortfalls.offers[:, date - 1]))]
    return before[::-1], after[::-1]


def as_table(planes: Planes) -> Tensor:
    """(rows, planes, 3), filled up with planes of no need."""
    rows = [own for by_date in zip(*planes, strict=True) for own in by_date]
    most = max(map(len, rows))
    return constant(np.array([np.pad(own, ((0, most - len(own)), (0, 0))) for own in rows]))


def heights(planes: Tensor, own: ByName) -> Tensor:
    """(..., planes), at the features' state."""
    fixed, for_pay, for_annuity = planes.unbind(-1)
    height = fixed - for_pay * own.get(Pay.name, 1.0)
    return height - for_annuity * own[Annuities.name] if Annuities.name in own else height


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
        self.shortfalls, self.can_move = shortfalls, setting.household.can_move
        self.cash_returns = setting.cash_returns(RANDOM_RATE)
        self.planes, after = reserve_planes(shortfalls, self.cash_returns, self.can_move)
        self.before, self.after = as_table(self.planes), as_table(after)
        self.offers = setting.household.table(shortfalls.offers)

    def needed_until(self, date: int) -> float:
        """Today, for the needs up to that `date` alone."""
        first = reserve_planes(self.shortfalls, self.cash_returns[:date], self.can_move)[0][0][0]
        return float((first[:, 0] - first[:, 1]).max())

    def least_cash(self, row: Tensor, own: ByName) -> Tensor:
        """It counts on buying annuities today, where that is cheaper than keeping cash."""
        return heights(self.before[row[..., 0]], own).amax(-1, keepdim=True)

    def limited_premium(self, now: DateState, saved: Tensor, premium: Tensor, margin: float) -> Tensor:
        """Each plane asks that  premium · (1 − β/price) ≤ saved − its height.  A steep one forces a purchase."""
        if not now.has_reserve:
            return premium
        planes = self.after[now.row[..., 0]]
        room = saved - heights(planes, now.own) - margin * (saved - now.reserve).clamp(min=0) * (planes[..., 0] > 0)
        slopes = 1 - planes[..., 2] / self.offers[now.row]
        most = torch.where(slopes > ROUNDING, room / slopes, math.inf).amin(-1, keepdim=True)
        least = torch.where(slopes < -ROUNDING, room / slopes, 0.0).amax(-1, keepdim=True)
        return premium.minimum(most).maximum(least)

    def after_paying(self, now: DateState, premium: Tensor) -> DateState:
        if not now.has_reserve:
            return now
        planes = self.after[now.row[..., 0]]
        reserve, highest = (levels := heights(planes, now.own)).max(-1, keepdim=True)
        relief = planes[..., 2].expand_as(levels).gather(-1, highest)
        return now._replace(reserve=reserve, own={**now.own, RELIEF: relief})

    def shown(self, now: DateState, trade: Trade) -> ByName:
        return {"reserve": trade.after.reserve + torch.zeros_like(now.wealth)}

    def foresight(self, foresight: Foresight) -> Foresight:
        """Later money is discounted as the reserve is. Otherwise a need could seem to be covered."""
        return foresight._replace(log_discounts=np.append(0, -np.log(self.cash_returns).cumsum()))

    def adviser(self, problem: "DatedProblem", foresight: Foresight) -> Adviser:
        return ReserveAdviser(problem, self)


def refuse_unaffordable(cash: float, reserve: Reserve | None, setting: Setting) -> None:
    """`cash` is what selling everything would leave today, after today's flows and floor."""
    needed = float((reserve.planes[0][0] @ [1, -1, 0]).max()) if reserve else 0.0
    size = max(abs(cash), needed, setting.x0)
    if needed < (spare := cash - 1e3 * ROUNDING * size):
        return
    date = bisect.bisect_left(range(len(setting.times)), spare, key=reserve.needed_until) if reserve else 0
    safe = "cash and annuities" if reserve and np.isfinite(reserve.shortfalls.offers).any() else "cash"
    missing = max(needed - cash, 0)
    digits = max(0, 3 - math.floor(math.log10(max(missing, 1e-3 * size))))
    raise Unaffordable(
        f"The plan can't be afforded. With everything in {safe}, and counting only income that is sure, the money runs "
        f"out {setting.when(date)}. It needs {missing:,.{digits}f} more today and something to spare, or a lower floor "
        "or outflow."
    )


class ReserveAdviser(Adviser):
    def __init__(self, problem: "DatedProblem", reserve: Reserve) -> None:
        super().__init__(problem)
        self.cash_returns = constant(np.append(reserve.cash_returns, 1))
        self.tuning = Tuning(fewest_sweeps=budgeted(problem.constraint).fewest_sweeps)
        following, next_planes = [*reserve.planes[1:], reserve.planes[-1]], []
        for planes, moves in zip(following, reserve.can_move.transpose(1, 0, 2), strict=True):
            next_planes.append([np.vstack([NO_NEED, *(planes[to] for to in np.flatnonzero(own))]) for own in moves])
        self.next_planes = as_table([list(map(upper_envelope, by_status)) for by_status in next_planes])
        """Of every status that may follow."""

    def money(self, money: Money, now: DateState) -> Money:
        """The reserve is set aside today, and comes back as later dates need less."""
        next_reserve = heights(self.next_planes[now.row[..., 0]], now.own).amax(-1, keepdim=True)
        released = now.reserve * self.cash_returns[now.date] - next_reserve
        return Money(money.cash - now.reserve, money.future + now.reserve, money.next + released)
