"""Sums that are known today: flows in or out, and the floor under spending.

Step     A flow is added to what comes in on its date. The floor is part of the use of spending, in `payouts`.
Price    None of their own. The bound counts a flow at Y, as it does the pay. `reserve` has the cash that they need.
Gap      No term of their own.
Network  It sees only what is free of them, and how near the flows' next change is.
"""

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from dualfolio.dated.decision import Forecast, Foresight, Means, Money, Tuning
from dualfolio.dated.features.base import Adviser, Arrival, Feature, Setting
from dualfolio.dated.state import DateState
from dualfolio.support.parts import constant

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

MARKED_CHANGE = 0.1
"""Of the larger of two dates' flows."""
MOST_LEAN_DATES = 6
CHANGE_NEARS = 3
"""The years over which the input for the next change rises."""
GUARDED_SHARE = 0.25
"""Whatever the network says, later dates are left this share of what the simple rule would leave them."""


def changes_markedly(amounts: np.ndarray) -> np.ndarray:
    """From each date to the next."""
    return np.abs(np.diff(amounts)) > MARKED_CHANGE * np.maximum(np.abs(amounts[..., 1:]), np.abs(amounts[..., :-1]))


class SureFlows(Feature):
    name, is_for_savers = "flows", True

    def __init__(self, once: np.ndarray, steady: np.ndarray, outgoing: np.ndarray, setting: Setting) -> None:
        """Each has the money of every status and date: what comes or goes `once`, and what recurs, in and out."""
        super().__init__()
        self.amounts = once + steady + outgoing
        self.amount_table, self.steady = setting.household.table(self.amounts), setting.household.table(steady)
        ends = np.flatnonzero(changes_markedly(steady[0]) & (np.diff(steady[0]) < 0) & setting.lives[1:])
        self.years_of_work = float(setting.times[ends[-1] + 1]) if len(ends) else 0.0

    def expected_inflows(self) -> np.ndarray:
        return self.amounts

    def arrival(self, now: DateState, row: Tensor, shocks: Tensor | None) -> Arrival:
        return Arrival(self.amount_table[row], {})

    def steady_income(self, now: DateState) -> Tensor:
        return self.steady[now.row]

    def lean_dates(self) -> list[int]:
        rises = (np.diff(self.amounts) * changes_markedly(self.amounts)).max(0)
        return [int(date) for date in np.argsort(-rises, kind="stable")[:MOST_LEAN_DATES] if date and rises[date] > 0]

    def adviser(self, problem: "DatedProblem", foresight: Foresight) -> Adviser:
        return FlowsAdviser(problem, self.amounts, foresight)


class Floor(Feature):
    name = "floor"

    def adviser(self, problem: "DatedProblem", foresight: Foresight) -> Adviser:
        return FloorAdviser(problem, -problem.needs.numpy().reshape(-1, problem.steps + 1), foresight)


class SureMoneyAdviser(Adviser):
    tuning = Tuning(sees_scale=True)

    def __init__(self, problem: "DatedProblem", amounts: np.ndarray, foresight: Foresight) -> None:
        super().__init__(problem)
        household, self.amounts = problem.household, amounts
        self.next_amounts = household.table(household.least_next(amounts))
        self.present_values = constant(foresight.present_values(amounts))
        log_fall = np.minimum(np.diff(problem.log_weights.numpy(), append=0), 0)
        aversion = problem.utility.at(problem.first_wealth)[2]
        self.guarded = household.table(GUARDED_SHARE * np.exp(log_fall / aversion) * household.goes_on)
        """What the next date must have above its needs, for each unit that is spent above today's."""

    def money(self, money: Money, now: DateState) -> Money:
        future = money.future + self.present_values[now.row[..., 0]]
        return Money(money.cash, future, money.next + self.next_amounts[now.row])

    def spending(self, spending: Tensor, now: DateState, means: Means, forecast: Forecast) -> Tensor:
        """Never so much that the next date has nothing above its needs."""
        need = self.problem.needs[now.row]
        room = (self.problem.spendable(now) - now.reserve - need).clamp(min=0)
        return spending.minimum(need + (room + means.next) / (1 + self.guarded[now.row]))


class FloorAdviser(SureMoneyAdviser):
    def money(self, money: Money, now: DateState) -> Money:
        return super().money(money._replace(cash=money.cash - self.problem.needs[now.row]), now)


class FlowsAdviser(SureMoneyAdviser):
    def calendar_inputs(self) -> list[np.ndarray]:
        times = self.problem.dates_in_years
        changes = np.append(times[1:-1][changes_markedly(self.amounts[0, 1:])], np.inf)
        years_to_change = changes[np.searchsorted(changes, times, side="right")] - times
        return [2 * np.exp(-years_to_change / CHANGE_NEARS) - 1]
