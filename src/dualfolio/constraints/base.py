"""The interface of a constraint."""

from typing import Self

from torch import Tensor

from dualfolio.parts import Part


class Constraint(Part):
    """A closed convex set K of weights. Only `project` is required."""

    restricts = True
    """False if K is everything."""
    takes_metric = False
    """Whether `project_in_metric` is implemented. It makes the myopic portfolio of independent stocks exact."""

    def project(self, point: Tensor) -> Tensor:
        """The nearest point of K to each `point`, (..., assets). Differentiable almost everywhere."""
        raise NotImplementedError

    def project_in_metric(self, point: Tensor, metric: Tensor) -> Tensor:
        """The π in K with the least Σ metricᵢ (πᵢ − pointᵢ)²."""
        raise NotImplementedError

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
