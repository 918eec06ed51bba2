"""The interface of a constraint."""

from collections.abc import Callable
from typing import Self

from torch import Tensor

from dualfolio.parts import Part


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

    def project(self, point: Tensor) -> Tensor:
        """The nearest point of K to each `point`, (..., assets). Differentiable almost everywhere."""
        raise NotImplementedError

    def project_in_metric(self, point: Tensor, metric: Tensor) -> Tensor:
        """The π in K with the least Σ metricᵢ (πᵢ − pointᵢ)²."""
        raise NotImplementedError

    def projector(self) -> Callable[[Tensor], Tensor]:
        """`project`, for a run of calls whose points change little. It may start each call from the last."""
        return self.project

    def nearest(self, point: Tensor, metric: Tensor) -> Tensor:
        """Project in `metric`: (..., 1) for a multiple of the Euclidean one, else (..., assets)."""
        uniform = metric.ndim == 0 or metric.shape[-1] == 1
        return self.project(point) if uniform else self.project_in_metric(point, metric)

    def for_assets(self, names: list[str]) -> Self:
        """This constraint, checked and shaped for a market's assets."""
        return self

    def room(self, weights: Tensor) -> dict[str, Tensor]:
        """The distance from each named limit, (...,). It is zero where the limit binds."""
        return {}
