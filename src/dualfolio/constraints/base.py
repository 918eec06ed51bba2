"""The interface of a constraint."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, Self

import torch
from torch import Tensor

from dualfolio.errors import InputError
from dualfolio.support.parts import Part, dot

ApproachKind = Literal["exact", "stepwise", "format 3"]
"""Stored runs depend on it. The last is how `stepwise` was up to that format."""


class Approach(NamedTuple):
    """How a solver that projects in each of its sweeps does so. A step needs only to lead toward the projection."""

    step: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
    """From points, (assets, rows), and their last multipliers, (count, rows), to weights and the next multipliers."""
    multiplier_count: int = 0

    def first_multipliers(self, points: Tensor) -> Tensor:
        return points.new_zeros(max(self.multiplier_count, 1), points.shape[1])


class Constraint(Part):
    """A closed convex set K of weights. Only `project` is required."""

    restricts = True
    """False if K is everything."""
    takes_metric = False
    """Whether `project_in_metric` is implemented. It makes the myopic portfolio of independent stocks exact."""
    metric_floor = 0.0
    """The least entry that such a metric may have, as a share of the mean entry."""
    cost = 1
    """Roughly how slow the projection is beside the simplex's. It sizes the default budgets."""

    def __init_subclass__(cls) -> None:
        """A subclass with another projection doesn't inherit the prices of its parent's limits."""
        if "project" in vars(cls) and "limit_prices" not in vars(cls):
            cls.limit_prices = Constraint.limit_prices  # type: ignore[method-assign]

    def project(self, point: Tensor) -> Tensor:
        """The nearest point of K to each `point`, (..., assets). Differentiable almost everywhere."""
        raise NotImplementedError

    def project_in_metric(self, point: Tensor, metric: Tensor) -> Tensor:
        """The π in K with the least Σ metricᵢ (πᵢ − pointᵢ)²."""
        raise NotImplementedError

    def projector(self) -> Callable[[Tensor], Tensor]:
        """`project`, for a run of calls whose points change little. It may start each call from the last."""
        return self.project

    def approach(self, kind: ApproachKind) -> Approach:
        """Exact, unless the set has cheap steps."""
        project = self.projector()
        return Approach(lambda points, unused: (project(points.t()[None])[0].t().contiguous(), unused))

    def nearest(self, point: Tensor, metric: Tensor) -> Tensor:
        """Project in `metric`: (..., 1) for a multiple of the Euclidean one, else (..., assets)."""
        uniform = metric.ndim == 0 or metric.shape[-1] == 1
        return self.project(point) if uniform else self.project_in_metric(point, metric)

    def nearest_and_cash_price(self, point: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
        """The second, (..., 1), is a cash reserve's multiplier. Only a set that was cut down to keep one has it."""
        return self.nearest(point, metric), point.new_zeros(1)

    def most_gross(self, assets: int) -> float:
        """A bound on Σ|π|, if it knows one."""
        return math.inf

    def for_assets(self, names: list[str]) -> Self:
        """This constraint, checked and shaped for a market's assets."""
        return self

    def check_projection(self, assets: int) -> None:
        """The upper bound holds only if `project` finds a convex set's nearest point, not just some point of it."""
        draws = torch.randn(4, 8, assets, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        points = (draws * torch.tensor([0.1, 0.5, 2, 10])[:, None, None]).flatten(0, 1)
        nearest = self.project(points[None])[0]
        if nearest.shape != points.shape:
            raise InputError("constraint: project must keep the shape of its argument")
        # No other point of the set lies on the far side of the plane through the nearest point.
        overshoot = (points - nearest) @ nearest.T - dot(points - nearest, nearest)
        if not overshoot.max() <= 1e-7 * assets * (1 + nearest.abs().max()) ** 2:
            raise InputError("constraint: project must give the nearest point of a closed convex set, and it doesn't")

    def room(self, weights: Tensor) -> dict[str, Tensor]:
        """The distance from each named limit, (...,). It is zero where the limit binds."""
        return {}

    def limit_prices(self, points: Tensor) -> dict[str, Tensor]:
        """How fast ½‖point − π‖² falls at the nearest π as each named limit is loosened alone: (rows,)."""
        return {}
