"""The trade that a mean–variance investor makes under proportional costs. It has an exact no-trade region."""

from typing import NamedTuple

import torch
from torch import Tensor

from dualfolio.constraints import Constraint
from dualfolio.dated.state import after_costs
from dualfolio.markets import Correlated, Diagonal
from dualfolio.support.loops import iterate
from dualfolio.support.parts import join

RELAXATION = 1.7


class Quadratic(NamedTuple):
    """The objective gain·p − ½ aversion |σᵀp|² − ½ Σ diagonalᵢ pᵢ², for one period."""

    gain: Tensor
    aversion: Tensor
    diagonal: Tensor
    volatility: Diagonal | Correlated

    def gradient(self, weights: Tensor) -> Tensor:
        risk = self.volatility.times(self.volatility.exposure(weights))
        return self.gain - self.aversion * risk - self.diagonal * weights


class Optimum(NamedTuple):
    weights: Tensor
    """Exactly the holdings where there is no trade. They may lie a little outside K."""
    unprojected: Tensor
    projection_scale: Tensor
    """z and c, for the constraint's multiplier c (Proj(z) − z)."""


def shrink(point: Tensor, held: Tensor, reach: Tensor) -> Tensor:
    """The point of [point − reach, point + reach] that is nearest to `held`."""
    return held.minimum(point + reach).maximum(point - reach)


def sweeps_for(assets: int, constraint: Constraint) -> int:
    """Twice as many where each only approaches the projection."""
    return 0 if assets == 1 else min(12 + 2 * assets, 40) * (2 if constraint.multiplier_count else 1)


def maximise(
    objective: Quadratic, constraint: Constraint, held: Tensor, cost: Tensor, sweeps: int, start: Optimum | None = None
) -> Optimum:
    """max objective − Σ cost |p − held| over K, by ADMM. One copy of p pays the costs, and another stays in K."""
    gain, aversion, diagonal, volatility = objective
    if not sweeps:
        curvature = aversion * volatility.variances + diagonal
        free = shrink(gain / curvature, held, cost / curvature)
        weights = constraint.project(free)
        # A trade that the constraint forces, or forbids, changes which side of the spread applies.
        side = torch.where(
            weights == held,
            (gain - curvature * weights).minimum(cost).maximum(-cost),
            cost * torch.sign(weights - held),
        )
        return Optimum(weights, (gain - side) / curvature, curvature)
    size, count = held.shape[-1], constraint.multiplier_count
    # A mandate's multipliers take one step in each sweep, and keep up only with a larger ridge.
    multiple = min(0.5 + 0.15 * size, 2) if count else 0.5
    ridge = multiple * (volatility.variances + diagonal / aversion).mean(-1, keepdim=True)
    scale = aversion * ridge
    keep, reach, target = scale / (scale + diagonal), cost / (scale + diagonal), gain / scale

    def sweep(points: Tensor) -> Tensor:
        paying, limited, multipliers = points.split_with_sizes([size, size, count], -1)
        first, (second, multipliers) = (
            shrink(keep * paying, held, reach),
            constraint.approach_projection(limited, multipliers),
        )
        joint = ridge * volatility.damp(target + 2 * (first + second) - paying - limited, 2 * ridge)
        return torch.cat(
            [paying.add(joint - first, alpha=RELAXATION), limited.add(joint - second, alpha=RELAXATION), multipliers],
            -1,
        )

    near = held.clamp(max=1) if start is None else start.weights
    points = join(near / keep, near if start is None else start.unprojected)
    points = iterate(sweeps, sweep, torch.nn.functional.pad(points + 0 * torch.cat([target, target], -1), (0, count)))
    return Optimum(shrink(keep * points[..., :size], held, reach), points[..., size : 2 * size], scale)


def keep_untraded(weights: Tensor, held: Tensor, constraint: Constraint, cost: Tensor) -> Tensor:
    """Weights in K for which no money moves in any stock whose weight was left at `held`, a share of the budget.

    Costs shrink what is invested, so those stocks' shares of it rise, and the traded ones make room.
    """
    untraded = weights == held
    metric = torch.where(untraded, 1 / max(constraint.metric_floor, 1e-9), 1.0).to(held.dtype)
    for _ in range(3):
        invested = after_costs(torch.ones_like(held[..., :1]), weights, held, torch.where(untraded, 0.0, cost))
        weights = torch.where(untraded, held / invested.clamp(min=1e-12), weights)
        weights = (
            constraint.project_in_metric(weights, metric) if constraint.takes_metric else constraint.project(weights)
        )
    return weights
