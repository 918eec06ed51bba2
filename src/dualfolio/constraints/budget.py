"""A long-only set that holds all cash, cut down to Σπ ≤ most. Each path has its own `most`, (..., 1), in [0, 1]."""

import torch
from torch import Tensor

from dualfolio.constraints.base import Approach, ApproachKind, Constraint
from dualfolio.constraints.simple import Simplex

BISECTIONS = 7
"""On the budget's price. The line between the last two points then finds it exactly, unless a kink lies there."""
FEWEST_SWEEPS = 40
"""Of a solver, for the budget's price to settle beside the set's own multipliers."""
LEAST_BUDGET = 1e-12


class WithinBudget(Constraint):
    """With λ the budget's price, the nearest point to z in a metric c is the whole set's nearest point to z − λ/c."""

    fewest_sweeps = FEWEST_SWEEPS

    def __init__(self, whole: Constraint, most: Tensor) -> None:
        super().__init__()
        self.whole, self.most = whole, most.clamp(min=LEAST_BUDGET)

    def project(self, point: Tensor) -> Tensor:
        return self.project_in_metric(point, point.new_ones(1))

    def project_in_metric(self, point: Tensor, metric: Tensor) -> Tensor:
        return self.nearest_and_cash_price(point, metric)[0]

    def nearest_and_cash_price(self, point: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
        def trial(price: Tensor) -> Tensor:
            """The weights, and after them the price."""
            return torch.cat([self.whole.nearest(point - price / metric, metric), price], -1)

        def excess(tried: Tensor) -> Tensor:
            return tried[..., :-1].sum(-1, keepdim=True) - self.most

        highest = (point * metric).amax(-1, keepdim=True).clamp(min=0) + 0 * self.most
        free = low = trial(0 * highest)
        high = torch.cat([0 * free[..., :-1], highest], -1)
        for _ in range(BISECTIONS):
            middle = trial((low[..., -1:] + high[..., -1:]) / 2)
            is_over = excess(middle) > 0
            low, high = torch.where(is_over, middle, low), torch.where(is_over, high, middle)
        between = low.lerp(high, excess(low) / (excess(low) - excess(high)).clamp(min=1e-300))
        found = torch.where(excess(free) > 0, between, free)
        return found[..., :-1], found[..., -1:]

    def approach(self, kind: ApproachKind) -> Approach:
        inner, most = self.whole.approach(kind), self.most.reshape(1, -1)

        def step(points: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
            shift = multipliers[:1]
            weights, others = inner.step(points - shift, multipliers[1:])
            held = weights.sign().sum(0, keepdim=True).clamp(min=1)
            shift = shift.addcdiv(weights.sum(0, keepdim=True) - most, held).relu()
            weights, others = inner.step(points - shift, others)
            return weights, torch.cat([shift, others])

        return Approach(step, 1 + max(inner.multiplier_count, 1))


class SmallerSimplex(WithinBudget):
    """It is the simplex times `most`."""

    fewest_sweeps = 0

    def nearest_and_cash_price(self, point: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
        scaled = point / self.most
        nearest = self.whole.nearest(scaled, metric)
        nearest = torch.where(nearest == scaled, point, nearest * self.most)  # Rounding must not look like a trade.
        return nearest, (metric * (point - nearest)).amax(-1, keepdim=True).clamp(min=0)

    def approach(self, kind: ApproachKind) -> Approach:
        inner, most = self.whole.approach(kind), self.most.reshape(1, -1)

        def step(points: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
            weights, multipliers = inner.step(points / most, multipliers)
            return weights * most, multipliers

        return inner._replace(step=step)


def budgeted(whole: Constraint) -> type[WithinBudget]:
    return SmallerSimplex if type(whole) is Simplex else WithinBudget
