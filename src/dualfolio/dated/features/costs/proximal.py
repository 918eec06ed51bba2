"""The trade that a mean–variance investor makes under proportional costs. It has an exact no-trade region.

A stored run's weights depend on every number here.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from dualfolio.constraints import Constraint
from dualfolio.constraints.base import ApproachKind
from dualfolio.dated.decision import Optimum
from dualfolio.markets.volatility import Volatility
from dualfolio.support.loops import Columns, Tensors, iterate
from dualfolio.support.parts import dot


class ForAssets(NamedTuple):
    """A number that grows with the assets."""

    base: float
    for_each: float
    most: float

    def at(self, assets: int) -> float:
        return min(self.base + self.for_each * assets, self.most)


SWEEPS, MANDATE_SWEEPS, FORMAT_3_SWEEPS = ForAssets(8, 1.2, 40), ForAssets(24, 4, 80), ForAssets(12, 2, 40)
"""More come closer to the best trade, and take longer."""
RIDGE, MANDATE_RIDGE, FORMAT_3_RIDGE = ForAssets(0.5, 0.05, 1.5), ForAssets(0.5, 0.15, 2), 0.5
"""In mean variances. A mandate's multipliers take small steps, and keep up only with the larger ridge."""
RELAXATION = 1.7
"""Of each sweep. 1 is plain ADMM, and from 2 it doesn't converge."""
MOST_NEWTON_STEPS = 6
"""For what stays invested. Each changes the side of at least one more trade, and few ever change."""
UNTRADED_ROUNDS = 3
"""Each cuts the error in an untraded stock's weight by a factor of about the cost."""


class Quadratic(NamedTuple):
    """The objective gain·p − ½ aversion |σᵀp|² − ½ Σ diagonalᵢ pᵢ², for one period."""

    gain: Tensor
    aversion: Tensor
    diagonal: Tensor
    volatility: Volatility

    def gradient(self, weights: Tensor) -> Tensor:
        risk = self.volatility.times(self.volatility.exposure(weights))
        return self.gain - self.aversion * risk - self.diagonal * weights


def after_costs(budget: Tensor, weights: Tensor, held: Tensor, cost: Tensor) -> Tensor:
    """The A with A + Σ ε|pA − h| = budget. That is convex and piecewise linear, so Newton's method ends exactly."""
    invested = budget
    for _ in range(min(weights.shape[-1] + 1, MOST_NEWTON_STEPS)):
        signed, before = cost * torch.sign(weights * invested - held), invested
        invested = (budget + dot(signed, held)) / (1 + dot(signed, weights))
        if not torch.compiler.is_exporting() and torch.equal(invested, before):
            break
    return invested.clamp(min=0)


def shrink(point: Tensor, held: Tensor, reach: Tensor) -> Tensor:
    """The point of [point − reach, point + reach] that is nearest to `held`."""
    return held.clamp(point - reach, point + reach)


class Sweeps(NamedTuple):
    """How a trade is solved for. A run stores it."""

    number: int
    ridge: float
    approach: ApproachKind

    @classmethod
    def of(cls, assets: int, constraint: Constraint, approach: ApproachKind = "stepwise") -> "Sweeps":
        if constraint.approach("format 3").multiplier_count:
            number, ridge = MANDATE_SWEEPS.at(assets), MANDATE_RIDGE.at(assets)
        elif approach == "format 3":
            number, ridge = FORMAT_3_SWEEPS.at(assets), FORMAT_3_RIDGE
        else:
            number, ridge = SWEEPS.at(assets), RIDGE.at(assets)
        return cls(round(number) if assets > 1 else 0, ridge, approach)


def maximise(
    objective: Quadratic,
    constraint: Constraint,
    held: Tensor,
    cost: Tensor,
    sweeps: Sweeps,
    start: Optimum | None = None,
) -> Optimum:
    """max objective − Σ cost |p − held| over K. Its weights are exactly `held` where there is no trade."""
    if not sweeps.number:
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
    objective: Quadratic, constraint: Constraint, held: Tensor, cost: Tensor, sweeps: Sweeps, start: Optimum | None
) -> Optimum:
    """One copy of p pays the costs and the diagonal, another stays in K, and the risk draws them together.

    Each copy is the proximal point of a `paying` or a `limited` point, and a sweep moves those.
    """
    gain, aversion, diagonal, volatility = objective
    ridge = sweeps.ridge * (volatility.variances + diagonal / aversion).mean(-1, keepdim=True)
    scale = aversion * ridge
    columns, approach = Columns(gain, scale, held), constraint.approach(sweeps.approach)
    near = held.clamp(max=1) if start is None else start.weights
    limited = columns(near if start is None else start.unprojected)
    damping, reach = columns(scale / (scale + diagonal)), columns(cost / (scale + diagonal))
    pull, holdings, damp = columns(gain / scale), columns(held), volatility.damping(2 * ridge, columns)

    def after_paying(point: Tensor) -> Tensor:
        return shrink(damping * point, holdings, reach)

    def sweep(paying: Tensor, limited: Tensor, multipliers: Tensor) -> Tensors:
        first = after_paying(paying)
        second, multipliers = approach.step(limited, multipliers)
        joint = damp((first + second).add(pull - paying - limited, alpha=0.5))
        return paying.add(joint - first, alpha=RELAXATION), limited.add(joint - second, alpha=RELAXATION), multipliers

    points = columns(near) / damping, limited, approach.first_multipliers(limited)
    paying, limited, _ = iterate(sweeps.number, sweep, points)
    return Optimum(columns.restore(after_paying(paying)), columns.restore(limited), scale)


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
