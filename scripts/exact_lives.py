"""The exact value of a couple, or of a household that can buy annuities, by the induction of exact_household.py.

With annuities, a level pension must be the only income, and there can be no floor, tax or threshold. The value is then
homogeneous in wealth and the pay of pension and annuities together, so one state is enough.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from exact_household import POINTS, Household
from scipy.interpolate import PchipInterpolator

BOTH, FIRST, SECOND = range(3)


@dataclass(eq=False)
class Lives:
    plan: Household
    """Its survival is the first person's, and its flows are those while all are alive."""
    partner: np.ndarray | None = None
    """The partner's survival on each date."""
    needs: float = 1.0
    flows_alone: np.ndarray | None = None
    load: float = 0.0
    sale_dates: int = 0
    """Annuities are on sale on so many of the first dates."""

    def __post_init__(self) -> None:
        self.last, self.cash = len(self.plan.flows) - 1, np.exp(self.plan.rate * self.plan.dt)
        self.price, self.reserve, self.solved = map(cache, (self.price, self.reserve, self.solved))

    def moves(self, date: int, status: int) -> dict[int, float]:
        """The chance of each status on the next date."""
        if date == self.last:
            return {}
        first, second = (
            own[date + 1] / own[date] if own is not None and own[date] else 0
            for own in (self.plan.survival, self.partner)
        )
        first, second = first * (status != SECOND), second * (status != FIRST)
        chances = {BOTH: first * second, FIRST: first * (1 - second), SECOND: (1 - first) * second}
        return {later: chance for later, chance in chances.items() if chance}

    def spender(self, status: int) -> Household:
        """Smaller needs are the same as a shorter period with lower brackets."""
        needs = 1 if status == BOTH else self.needs
        return replace(self.plan, dt=self.plan.dt * needs, tax=[(start / needs, rate) for start, rate in self.plan.tax])

    def flow(self, date: int, status: int) -> float:
        return (self.plan.flows if status == BOTH or self.flows_alone is None else self.flows_alone)[date]

    def shortfall(self, date: int, status: int) -> float:
        spender = self.spender(status)
        return self.reserve(date, status) + spender.dt * spender.gross_floor - self.flow(date, status)

    def reserve(self, date: int, status: int) -> float:
        return max([0, *(self.shortfall(date + 1, later) for later in self.moves(date, status))]) / self.cash

    def price(self, date: int, status: int) -> float:
        """Of one unit of money on each later date, with the load."""
        moves = self.moves(date, status).items()
        return sum(chance * (1 + self.load + self.price(date + 1, later)) for later, chance in moves) / self.cash

    def with_purchases(self, cost: float, weight: float, saved, value, slope):
        """The best of spending any part of what is `saved` on more pay. Doubling the pay has this `cost`."""
        plan = self.plan
        sure = plan.amount_worth(value / weight)
        gain = 1 / (saved + cost) - slope * sure ** (plan.aversion - 1) / weight
        if not (gain > 0).any():
            return value, slope
        first = int(np.argmax(gain > 0))
        kept = np.interp(0, gain[first - 1 : first + 1], saved[first - 1 : first + 1]) if first else saved[0]
        for_a_unit = PchipInterpolator(saved, sure)(kept) / (kept + cost)
        sure = for_a_unit * (saved + cost)
        bought = weight * plan.utility(sure), weight * sure**-plan.aversion * for_a_unit
        return np.where(saved > kept, bought, (value, slope))

    def solved(self, date: int, status: int, scale: float):
        """The value and its slope as a function of wealth, and the sum of the weights in it."""
        plan, spender, moves = self.plan, self.spender(status), self.moves(date, status)
        weight, saved = plan.discount ** (date * plan.dt), scale * (np.geomspace(1e-3, 1e3, POINTS) - 1e-3 + 1e-10)
        later = {other: self.solved(date + 1, other, scale) for other in moves}
        heirs = weight * (plan.discount**plan.dt * max(1 - sum(moves.values()), 0) if date < self.last else 1)
        heirs *= bool(plan.bequest_years)
        later_weight = heirs * plan.bequest_years + sum(moves[other] * later[other][1] for other in moves)

        def spends_all(wealth):
            amount = np.maximum(spender.after_tax(wealth / spender.dt) - plan.floor, 1e-14)
            kept = 1 - spender.marginal_rate(wealth / spender.dt)
            return weight * spender.dt * plan.utility(amount), weight * kept * amount**-plan.aversion

        def outcomes(grown):
            parts = [moves[other] * np.array(later[other][0](grown + self.flow(date + 1, other))) for other in moves]
            return sum(parts + ([np.array(plan.to_heirs(heirs)(grown))] if heirs else []))

        if not later_weight:
            return spends_all, weight * spender.dt
        reserve = self.reserve(date, status)
        found = outcomes(saved) if date == self.last else plan.invest(saved, reserve, outcomes)
        if date < self.sale_dates and moves:
            found = self.with_purchases(self.price(date, status) * plan.flows[0], later_weight, saved, *found)
        return spender.before_spending(weight, later_weight, reserve, saved, *found), weight * spender.dt + later_weight

    @property
    def first_status(self) -> int:
        return FIRST if self.partner is None else BOTH

    @property
    def least_x0(self) -> float:
        return self.shortfall(0, self.first_status)

    def value(self, x0: float) -> float:
        of_wealth, _ = self.solved(0, self.first_status, x0 + np.abs(self.plan.flows).sum())
        return float(of_wealth(np.array([x0 + self.plan.flows[0]]))[0][0])
