"""Constraints whose projections have closed forms."""

import copy
import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from dualfolio.constraints.base import Approach, ApproachKind, Constraint
from dualfolio.errors import InputError
from dualfolio.support.parts import constant, dot
from dualfolio.validation import checks, slips

NO_BORROWING = "no borrowing"


class Box(Constraint):
    """lower ≤ π ≤ upper. Each is a number, one for each asset as a list or by name, or None for no bound."""

    takes_metric = True
    lower: Tensor
    upper: Tensor
    names: list[str]

    def __init__(self, lower: Any = 0.0, upper: Any = 1.0) -> None:
        super().__init__()
        self.given = {"lower": lower, "upper": upper}

    def bound(self, key: str, names: list[str], partial: bool) -> np.ndarray:
        """`lower` or `upper` for each asset. If `partial`, one that the labels leave out has no bound."""
        free, value = -math.inf if key == "lower" else math.inf, self.given[key]
        low, high = (-math.inf, 1e6) if key == "lower" else (-1e6, math.inf)
        return checks.vector(
            f"constraint.{key}", free if value is None else value, names, low, high, free if partial else None
        )

    def for_assets(self, names: list[str], partial: bool = False) -> Self:
        lower, upper = self.bound("lower", names, partial), self.bound("upper", names, partial)
        for index in np.flatnonzero(lower > upper):
            raise InputError(
                f"constraint.lower ({lower[index]:g}) is above constraint.upper ({upper[index]:g}) for {names[index]}"
            )
        box = copy.deepcopy(self)
        box.lower, box.upper, box.names = constant(lower), constant(upper), names
        box.validated = {"lower": lower, "upper": upper}
        box.slips = slips.percent_slips("constraint.lower", lower, slips.SHARE)
        box.slips += slips.percent_slips("constraint.upper", upper, slips.SHARE)
        return box

    def project(self, point: Tensor) -> Tensor:
        return point.clamp(self.lower, self.upper)

    def project_in_metric(self, point: Tensor, metric: Tensor) -> Tensor:
        return self.project(point)

    def by_limit(self, at_lower: Tensor, at_upper: Tensor) -> dict[str, Tensor]:
        """Each finite bound's figure, under its label. Both arguments are (..., assets)."""
        return {
            f"{name} {sign} {bound:g}": figure
            for sign, bounds, figures in (("≥", self.lower, at_lower), ("≤", self.upper, at_upper))
            for name, bound, figure in zip(self.names, bounds.tolist(), figures.unbind(-1), strict=True)
            if math.isfinite(bound)
        }

    def room(self, weights: Tensor) -> dict[str, Tensor]:
        return self.by_limit((weights - self.lower).abs(), (weights - self.upper).abs())

    def limit_prices(self, points: Tensor) -> dict[str, Tensor]:
        return self.by_limit((self.lower - points).relu(), (points - self.upper).relu())


class Unconstrained(Box):
    """Any weights."""

    restricts = False

    def __init__(self) -> None:
        super().__init__(None, None)

    def project(self, point: Tensor) -> Tensor:
        return point


class LongOnly(Box):
    """π ≥ 0."""

    def __init__(self) -> None:
        super().__init__(0.0, None)


def step_to_budget(points: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """One Newton step on the shift that spends the budget. It is exact unless the stocks that are held change."""
    weights = (points - shift).relu()
    held = weights.sign().sum(0, keepdim=True).clamp(min=1)
    shift = shift.addcdiv(weights.sum(0, keepdim=True) - 1, held).relu()
    return (points - shift).relu(), shift


class Simplex(LongOnly):
    """π ≥ 0 and Σπ ≤ 1: no shorting and no borrowing."""

    def project(self, point: Tensor) -> Tensor:
        if point.shape[-1] == 1:
            return point.clamp(0, 1)
        # The shift that spends the budget is the largest of those that spend it on the top 1, 2, … assets.
        ranked = point.sort(-1, descending=True).values
        counts = torch.arange(1, point.shape[-1] + 1, device=point.device)
        shift = ((ranked.cumsum(-1) - 1) / counts).amax(-1, keepdim=True)
        return (point - shift.clamp(min=0)).clamp(min=0)

    def project_in_metric(self, point: Tensor, metric: Tensor) -> Tensor:
        point, metric = torch.broadcast_tensors(point, metric)
        order = (point * metric).argsort(-1, descending=True)
        shifts = (point.gather(-1, order).cumsum(-1) - 1) / metric.reciprocal().gather(-1, order).cumsum(-1)
        return (point - shifts.amax(-1, keepdim=True).clamp(min=0) / metric).clamp(min=0)

    def approach(self, kind: ApproachKind) -> Approach:
        has_own_projection = type(self).project is not Simplex.project
        return super().approach(kind) if kind != "stepwise" or has_own_projection else Approach(step_to_budget, 1)

    def room(self, weights: Tensor) -> dict[str, Tensor]:
        return {NO_BORROWING: 1 - weights.sum(-1), **super().room(weights)}

    def limit_prices(self, points: Tensor) -> dict[str, Tensor]:
        shift = (points - self.project(points)).amax(-1).relu()
        return {NO_BORROWING: shift, **super().limit_prices(points - shift[:, None])}


class Ball(Constraint):
    """‖π‖ ≤ radius."""

    takes_metric = True

    def __init__(self, radius: float = 1.0) -> None:
        super().__init__()
        self.radius = checks.number("constraint.radius", radius, 0, 1e6)
        self.validated, self.label = {"radius": self.radius}, f"‖weights‖ ≤ {self.radius:g}"

    def project(self, point: Tensor) -> Tensor:
        return point * (self.radius / dot(point, point).clamp(min=max(self.radius**2, 1e-200)).sqrt())

    def project_in_metric(self, point: Tensor, metric: Tensor) -> Tensor:
        # Newton's method on 1/‖π(ν)‖ = 1/radius, for π(ν) = metric·point/(metric + ν), rises to its root.
        if self.radius == 0:
            return self.project(point)
        multiplier = torch.zeros_like(point[..., :1])
        for _ in range(24):
            weights = metric * point / (metric + multiplier)
            squared = dot(weights, weights).clamp(min=1e-100)
            curvature = dot(weights, weights / (metric + multiplier)).clamp(min=1e-100)
            multiplier = (multiplier + (squared.sqrt() / self.radius - 1) * squared / curvature).clamp(min=0)
        return self.project(metric * point / (metric + multiplier))

    def most_gross(self, assets: int) -> float:
        return self.radius * math.sqrt(assets)

    def room(self, weights: Tensor) -> dict[str, Tensor]:
        return {self.label: self.radius - weights.norm(dim=-1)}

    def limit_prices(self, points: Tensor) -> dict[str, Tensor]:
        return {self.label: (points.norm(dim=-1) - self.radius).relu()}
