"""The trade that a mean–variance investor makes under proportional costs. It has an exact no-trade region.

A stored run's weights depend on every number here.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from dualfolio.constraints import Constraint
from dualfolio.dated.decision import Optimum
from dualfolio.markets import Correlated, Diagonal
from dualfolio.support.loops import iterate
from dualfolio.support.parts import dot, join

BASE_SWEEPS, SWEEPS_FOR_AN_ASSET, MOST_SWEEPS = 12, 2, 40
"""More sweeps come closer to the best trade, and take longer."""
RELAXATION = 1.7
"""Of each sweep. 1 is plain ADMM, and from 2 it doesn't converge."""
RIDGE, RIDGE_FOR_AN_ASSET, MOST_RIDGE = 0.5, 0.15, 2
"""In mean variances. A mandate's multipliers take one step in each sweep, and keep up only with the larger ridge."""
MOST_NEWTON_STEPS = 6
"""For what stays invested. Each changes the side of at least one more trade, and few ever change."""
UNTRADED_ROUNDS = 3
"""Each cuts the error in an untraded stock's weight by a factor of about the cost."""


class Quadratic(NamedTuple):
    """The objective gain·p − ½ aversion |σᵀp|² − ½ Σ diagonalᵢ pᵢ², for one period."""

    gain: Tensor
    aversion: Tensor
    diagonal: Tensor
    volatility: Diagonal | Correlated

    def gradient(self, weights: Tensor) -> Tensor:
        risk = self.volatility.times(self.volatility.exposure(weights))
        return self.gain - self.aversion * risk - self.diagonal * weights


def after_costs(budget: Tensor, weights: Tensor, held: Tensor, cost: Tensor) -> Tensor:
    """The A with A + Σ ε|pA − h| = budget. That is convex and piecewise linear, so Newton's method ends exactly."""
    invested = budget
    for _ in range(min(weights.shape[-1] + 1, MOST_NEWTON_STEPS)):
        signed = cost * torch.sign(weights * invested - held)
        invested = (budget + dot(signed, held)) / (1 + dot(signed, weights))
    return invested.clamp(min=0)


def shrink(point: Tensor, held: Tensor, reach: Tensor) -> Tensor:
    """The point of [point − reach, point + reach] that is nearest to `held`."""
    return held.minimum(point + reach).maximum(point - reach)


def sweeps_for(assets: int, constraint: Constraint) -> int:
    """None for one stock. Twice as many where each only approaches the projection."""
    if assets == 1:
        return 0
    return min(BASE_SWEEPS + SWEEPS_FOR_AN_ASSET * assets, MOST_SWEEPS) * (2 if constraint.multiplier_count else 1)


def maximise(
    objective: Quadratic, constraint: Constraint, held: Tensor, cost: Tensor, sweeps: int, start: Optimum | None = None
) -> Optimum:
    """max objective − Σ cost |p − held| over K. Its weights are exactly `held` where there is no trade."""
    if not sweeps:
        return maximise_one_stock(objective, constraint, held, cost)
    return maximise_by_admm(objective, constraint, held, cost, sweeps, start)


def maximise_one_stock(objective: Quadratic, constraint: Constraint, held: Tensor, cost: Tensor) -> Optimum:
    gain = objective.gain
    curvature = objective.aversion * objective.volatility.variances + objective.diagonal
    weights = constraint.project(shrink(gain / curvature, held, cost / curvature))
    # A trade that the constraint forces, or forbids, changes which side of the spread applies.
    within_spread = (gain - curvature * weights).minimum(cost).maximum(-cost)
    marginal_cost = torch.where(weights == held, within_spread, cost * torch.sign(weights - held))
    return Optimum(weights, (gain - marginal_cost) / curvature, curvature)


def maximise_by_admm(
    objective: Quadratic, constraint: Constraint, held: Tensor, cost: Tensor, sweeps: int, start: Optimum | None
) -> Optimum:
    """One copy of p pays the costs and the diagonal, another stays in K, and the risk draws them together.

    Each copy is the proximal point of a `paying` or a `limited` point, and a sweep moves those.
    """
    gain, aversion, diagonal, volatility = objective
    assets, multiplier_count = held.shape[-1], constraint.multiplier_count
    multiple = min(RIDGE + RIDGE_FOR_AN_ASSET * assets, MOST_RIDGE) if multiplier_count else RIDGE
    ridge = multiple * (volatility.variances + diagonal / aversion).mean(-1, keepdim=True)
    scale = aversion * ridge
    damping, reach = scale / (scale + diagonal), cost / (scale + diagonal)
    pull = gain / scale

    def after_paying(point: Tensor) -> Tensor:
        return shrink(damping * point, held, reach)

    def sweep(points: Tensor) -> Tensor:
        paying, limited, multipliers = points.split_with_sizes([assets, assets, multiplier_count], -1)
        first = after_paying(paying)
        second, multipliers = constraint.approach_projection(limited, multipliers)
        joint = ridge * volatility.damp(pull + 2 * (first + second) - paying - limited, 2 * ridge)
        paying = paying.add(joint - first, alpha=RELAXATION)
        limited = limited.add(joint - second, alpha=RELAXATION)
        return torch.cat([paying, limited, multipliers], -1)

    near = held.clamp(max=1) if start is None else start.weights
    points = join(near / damping, near if start is None else start.unprojected)
    points = points + 0 * torch.cat([pull, pull], -1)  # A loop's tensor must have its full shape from the start.
    points = iterate(sweeps, sweep, torch.nn.functional.pad(points, (0, multiplier_count)))
    return Optimum(after_paying(points[..., :assets]), points[..., assets : 2 * assets], scale)


def keep_untraded(weights: Tensor, held: Tensor, constraint: Constraint, cost: Tensor) -> Tensor:
    """Weights in K for which no money moves in any stock whose weight was left at `held`, a share of the budget.

    Costs shrink what is invested, so those stocks' shares of it rise, and the traded ones make room.
    """
    untraded = weights == held
    stiffness = torch.where(untraded, 1 / max(constraint.metric_floor, 1e-9), 1.0).to(held.dtype)
    paid = torch.where(untraded, 0.0, cost)
    for _ in range(UNTRADED_ROUNDS):
        invested = after_costs(torch.ones_like(held[..., :1]), weights, held, paid)
        weights = torch.where(untraded, held / invested.clamp(min=1e-12), weights)
        weights = (
            constraint.project_in_metric(weights, stiffness) if constraint.takes_metric else constraint.project(weights)
        )
    return weights
