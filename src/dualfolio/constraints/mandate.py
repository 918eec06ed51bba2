"""A fund's mandate: bounds on each weight, on net and gross exposure, and on groups of assets."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from dualfolio.constraints.base import Approach, ApproachKind, Constraint
from dualfolio.constraints.polytope import Polytope
from dualfolio.constraints.simple import Box
from dualfolio.errors import InputError, suggest
from dualfolio.support.parts import as_tensor
from dualfolio.validation import checks, labels, slips

GROUP_KEYS = ("name", "assets", "min", "max")
NUDGE = 1e-8
"""Loosens a limit by far more than the projection's error, and by far less than any price."""


class Limit(NamedTuple):
    """longs·π⁺ + shorts·π⁻ ≤ most, where π⁺ = max(π, 0) and π⁻ = min(π, 0)."""

    rule: str
    """Such as "net ≤ 1"."""
    key: str
    longs: np.ndarray
    shorts: np.ndarray
    most: float

    @property
    def label(self) -> str:
        return f"{self.rule} ({self.key})"

    @property
    def row(self) -> np.ndarray:
        return np.append(self.longs, self.shorts)


def read_bound(key: str, value: Any, least: float = -1e6) -> float | None:
    return None if value is None else checks.number(key, value, least, 1e6)


def between(label: str, keys: tuple[str, str], members: np.ndarray, *bounds: float | None) -> list[Limit]:
    """Limits on the sum of some weights, from its least and its most."""
    return [
        Limit(f"{label} {word} {bound:g}", key, sign * members, sign * members, sign * bound)
        for key, sign, word, bound in zip(keys, (-1, 1), "≥≤", bounds, strict=True)
        if bound is not None
    ]


def read_groups(groups: Any, names: list[str]) -> list[dict[str, Any]]:
    """Each with all of GROUP_KEYS, and its assets in the market's order. A DataFrame has a row for each group."""
    if labels.is_frame(groups):
        groups = [row.dropna().to_dict() for _, row in groups.iterrows()]
    if isinstance(groups, str) or not isinstance(groups, Sequence) or len(groups) > checks.MAX_GROUPS:
        raise InputError(f"constraint.groups must be a list of at most {checks.MAX_GROUPS} {{name, assets, min, max}}")
    validated = []
    for index, group in enumerate(groups):
        key = f"constraint.groups[{index}]"
        if not isinstance(group, Mapping):
            raise InputError(f"{key} must be a mapping with name, assets, and min or max")
        for unknown in group.keys() - set(GROUP_KEYS):
            raise InputError(f"There is no key {key}.{unknown}. {suggest(unknown, GROUP_KEYS)}")
        members = checks.lookups(f"{key}.assets", group.get("assets", []), names)
        bounds = {end: read_bound(f"{key}.{end}", group.get(end)) for end in ("min", "max")}
        label = str(group.get("name", f"group {index + 1}"))
        validated.append({"name": label, "assets": sorted(members, key=names.index), **bounds})
    return validated


def group_limits(index: int, group: dict[str, Any], names: list[str]) -> list[Limit]:
    key, members = f"constraint.groups[{index}]", np.isin(names, group["assets"]).astype(float)
    return between(group["name"], (f"{key}.min", f"{key}.max"), members, group["min"], group["max"])


def split_bounds(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of (π⁺, π⁻)."""
    return np.append(lower.clip(min=0), lower.clip(max=0)), np.append(upper.clip(min=0), upper.clip(max=0))


def refuse_if_empty(lower: np.ndarray, upper: np.ndarray, limits: list[Limit]) -> None:
    """Name a set of limits that conflict, and from which none can be left out."""
    from scipy.optimize import linprog

    def is_empty(kept: set[str]) -> bool:
        chosen = [limit for limit in limits if limit.label in kept]
        low = lower if "constraint.lower" in kept else np.full_like(lower, -np.inf)
        high = upper if "constraint.upper" in kept else np.full_like(upper, np.inf)
        rows, most = [limit.row for limit in chosen] or None, [limit.most for limit in chosen] or None
        bounds, options = np.column_stack(split_bounds(low, high)), {"primal_feasibility_tolerance": 1e-10}
        search = linprog(np.zeros(2 * len(low)), rows, most, bounds=bounds, options=options)
        if search.status not in (0, 2):
            raise InputError(f"Can't tell whether any portfolio meets the mandate: {search.message}")
        return search.status == 2

    every = ["constraint.lower", "constraint.upper", *(limit.label for limit in limits)]
    if is_empty(kept := set(every)):
        for label in every:
            if is_empty(kept - {label}):
                kept.remove(label)
        conflict = "; ".join(label for label in every if label in kept)
        raise InputError(f"No portfolio meets the mandate. These limits conflict: {conflict}.")


class Mandate(Constraint):
    """Every limit is optional. Net is Σπ and gross is Σ|π|; cash counts in neither.

    `groups` is a list of {name, assets, min, max}, which may overlap. Where `lower` or `upper` goes by name, an asset
    that it leaves out has no such bound.
    """

    takes_metric, metric_floor, cost = True, 1e-4, 5
    limits: list[Limit]
    polytope: Polytope

    def __init__(
        self,
        lower: Any = None,
        upper: Any = None,
        net_min: float | None = None,
        net_max: float | None = None,
        gross_max: float | None = None,
        groups: Sequence[Mapping[str, Any]] | None = None,
    ) -> None:
        super().__init__()
        self.box, self.groups = Box(lower, upper), groups
        self.net = read_bound("constraint.net_min", net_min), read_bound("constraint.net_max", net_max)
        self.gross_max = read_bound("constraint.gross_max", gross_max, least=0)

    def for_assets(self, names: list[str]) -> Self:
        mandate, ones = copy.deepcopy(self), np.ones(len(names))
        mandate.box = self.box.for_assets(names, partial=True)
        groups = read_groups([] if self.groups is None else self.groups, names)
        totals = {"net_min": self.net[0], "net_max": self.net[1], "gross_max": self.gross_max}
        mandate.validated = {**mandate.box.validated, **totals, "groups": groups or None}
        limits = between("net", ("constraint.net_min", "constraint.net_max"), ones, *self.net)
        limits += [limit for index, group in enumerate(groups) for limit in group_limits(index, group, names)]
        if self.gross_max is not None:
            limits.append(Limit(f"gross ≤ {self.gross_max:g}", "constraint.gross_max", ones, -ones, self.gross_max))
        mandate.slips = list(mandate.box.slips)
        for limit in limits:
            mandate.slips += slips.percent_slips(limit.key, abs(limit.most), slips.SHARE)
        refuse_if_empty(mandate.box.lower.numpy(), mandate.box.upper.numpy(), limits)
        mandate.limits = limits
        mandate.polytope = mandate.loosened()
        return mandate

    @property
    def copies(self) -> int:
        """Of each weight in the polytope. Gross exposure is linear in π⁺ and π⁻, and projecting (z, z) zeroes one."""
        return 1 if self.gross_max is None else 2

    @property
    def rows(self) -> np.ndarray:
        """(limits, 2 × assets)."""
        return np.array([limit.row for limit in self.limits]).reshape(-1, 2 * len(self.box.names))

    def loosened(self, lower_by: float = 0.0, upper_by: float = 0.0, limits_by: np.ndarray | float = 0.0) -> Polytope:
        lower, upper = self.box.validated["lower"] - lower_by, self.box.validated["upper"] + upper_by
        bounds = (lower, upper) if self.copies == 1 else split_bounds(lower, upper)
        most = np.array([limit.most for limit in self.limits]) + limits_by
        return Polytope(*map(torch.tensor, (*bounds, self.rows[:, : len(bounds[0])], most)))

    def solve(self, point: Tensor, metric: Tensor | None, start: Tensor | None) -> tuple[Tensor, Tensor | None]:
        inverse_metric, assets = torch.ones_like(point), point.shape[-1]
        if metric is not None:
            point, inverse_metric = torch.broadcast_tensors(point, (metric.amax(-1, keepdim=True) / metric).detach())
        flat, inverse_metric = (tensor.reshape(-1, assets).repeat(1, self.copies) for tensor in (point, inverse_metric))
        parts, multipliers = self.polytope(flat, inverse_metric, start)
        return (parts if self.copies == 1 else parts[:, :assets] + parts[:, assets:]).reshape(point.shape), multipliers

    def project(self, point: Tensor) -> Tensor:
        return self.solve(point, None, None)[0]

    def project_in_metric(self, point: Tensor, metric: Tensor) -> Tensor:
        return self.solve(point, metric, None)[0]

    def projector(self) -> Callable[[Tensor], Tensor]:
        multipliers = None

        def project(point: Tensor) -> Tensor:
            nonlocal multipliers
            nearest, multipliers = self.solve(point, None, multipliers)
            return nearest

        return self.project if torch.compiler.is_exporting() else project

    def approach(self, kind: ApproachKind) -> Approach:
        if kind == "exact" or not self.limits:
            return super().approach(kind)
        ascent = self.polytope.ascent if kind == "stepwise" else self.polytope.unpaired_ascent

        def step_in_parts(points: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
            parts, multipliers = ascent(torch.cat([points, points]), multipliers)
            return torch.add(*parts.chunk(2)), multipliers

        return Approach(ascent.forward if self.gross_max is None else step_in_parts, len(self.limits))

    def most_gross(self, assets: int) -> float:
        return np.inf if self.gross_max is None else self.gross_max

    def room(self, weights: Tensor) -> dict[str, Tensor]:
        parts = torch.cat([weights.clamp(min=0), weights.clamp(max=0)], -1)
        shared = {limit.rule: limit.most - parts @ as_tensor(limit.row) for limit in self.limits}
        return {**shared, **self.box.room(weights)}

    def candidate_multipliers(self, points: Tensor) -> Tensor:
        """Of the shared limits: (candidates, rows, limits). Where limits meet, many sets of multipliers are optimal.

        Loosening a limit by a hair picks the set in which its own is least, and that is what loosening it gains.
        """
        flat = points.repeat(1, self.copies)
        found = self.polytope.solve(flat, ones := torch.ones_like(flat), None)
        priced = NUDGE * np.eye(len(self.limits))[found.any(0).cpu().numpy()]
        looser = (
            self.loosened(lower_by=NUDGE),
            self.loosened(upper_by=NUDGE),
            *(self.loosened(0, 0, by) for by in priced),
        )
        return torch.stack([found, *(polytope.to(flat.device).solve(flat, ones, found) for polytope in looser)])

    def limit_prices(self, points: Tensor) -> dict[str, Tensor]:
        if not self.limits:
            return self.box.limit_prices(points)
        box, multipliers = self.box, self.candidate_multipliers(points)
        as_long, as_short = (points - push for push in (multipliers @ as_tensor(self.rows).to(points)).chunk(2, -1))
        at_lower = box.lower - torch.where(box.lower > 0, as_long, as_short)
        at_upper = torch.where(box.upper < 0, as_short, as_long) - box.upper
        shared = dict(zip((limit.rule for limit in self.limits), multipliers.amin(0).T, strict=True))
        return shared | box.by_limit(at_lower.amin(0).relu(), at_upper.amin(0).relu())
