"""Exact projection onto {lower ≤ s ≤ upper, rows·s ≤ limits}, for many points at once and few rows.

Given multipliers μ ≥ 0 of the rows, the nearest point is clamp(point − m·μ·rows), where m is the inverse
of the metric. The dual function is concave and piecewise quadratic in μ. Newton's method with an exact line search
reaches its top in a few steps.
"""

import torch
from torch import Tensor, nn

from dualfolio.errors import RunFailed
from dualfolio.support.loops import iterate
from dualfolio.support.parts import constant

RIDGE = 1e-10
TOLERANCE = 1e-12
LEAST_OVERLAP = 2
"""Bounds a cheap step where no coordinate is free. Stored runs depend on it."""
FIRST_ASCENTS = 8


class Ascent(nn.Module):
    """One cheap step up the dual, for points (size, count) and multipliers (rows, count).

    Each row's step is scaled by its overlap with the others, in the coordinates that are free. If `pairs`, two opposite
    rows, such as net ≥ 1 and net ≤ 1, move as one multiplier with a sign. Apart they would overshoot, and oscillate.
    """

    def __init__(self, lower: Tensor, upper: Tensor, rows: Tensor, limits: Tensor, pairs: bool) -> None:
        super().__init__()
        self.lower, self.upper, self.limits = (constant(column[:, None]) for column in (lower, upper, limits))
        self.rows, self.transposed = constant(rows.clone()), constant(rows.t().clone())
        partners = opposite_rows(rows) * pairs
        self.netting = constant(torch.eye(len(rows)) - partners)
        counted = rows.abs() / (1 + partners.sum(1, keepdim=True))
        self.overlaps = constant(0.5 * rows.abs() * counted.sum(0))

    def ascend(self, points: Tensor, multipliers: Tensor) -> Tensor:
        shifted = points.addmm(self.transposed, multipliers, alpha=-1)
        nearest = shifted.clamp(self.lower, self.upper)
        overlap = self.overlaps.mm(1 - (nearest - shifted).sign().abs()) + LEAST_OVERLAP
        return self.netting.mm(multipliers).addcdiv(self.rows.mm(nearest) - self.limits, overlap).relu()

    def forward(self, points: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest points for the next multipliers, and those."""
        multipliers = self.ascend(points, multipliers)
        return points.addmm(self.transposed, multipliers, alpha=-1).clamp(self.lower, self.upper), multipliers


def opposite_rows(rows: Tensor) -> Tensor:
    """1 for two rows of which one is minus the other: (rows, rows). No row has more than one such partner."""
    partners = rows.new_zeros(len(rows), len(rows))
    for one, other in (torch.cdist(rows, -rows, p=1) == 0).triu(1).nonzero().tolist():
        if not partners[[one, other]].any():
            partners[one, other] = partners[other, one] = 1
    return partners


class Polytope(nn.Module):
    def __init__(self, lower: Tensor, upper: Tensor, rows: Tensor, limits: Tensor) -> None:
        super().__init__()
        self.lower, self.upper, self.rows, self.limits = map(constant, (lower, upper, rows, limits))
        self.ascent, self.unpaired_ascent = (Ascent(lower, upper, rows, limits, pairs) for pairs in (True, False))
        self.identity = constant(torch.eye(len(rows), dtype=rows.dtype))

    def inspect(self, point: Tensor, inverse_metric: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The point before clamping, each row's excess over its limit, and the error in units of the tolerance."""
        shifted = point - inverse_metric * (multipliers @ self.rows)
        excess = shifted.clamp(self.lower, self.upper) @ self.rows.t() - self.limits
        error = torch.where(multipliers > 0, excess.abs(), excess).amax(-1, keepdim=True)
        size = (
            1
            + point.abs().sum(-1, keepdim=True)
            + 0.01 * inverse_metric.amax(-1, keepdim=True) * multipliers.sum(-1, keepdim=True)
        )
        return shifted, excess, error / (TOLERANCE * size)

    def curvature(self, mobility: Tensor) -> Tensor:
        """rows·diag(mobility)·rowsᵀ: (count, rows, rows)."""
        return (self.rows * mobility[:, None, :]) @ self.rows.t()

    def newton(self, curvature: Tensor, active: Tensor, excess: Tensor, ridge: Tensor | float = RIDGE) -> Tensor:
        """The change in the active multipliers that removes `excess` by moving the free coordinates."""
        system = curvature * (active[:, :, None] & active[:, None, :]) + ridge * self.identity
        return torch.linalg.solve(system, (excess * active)[..., None])[..., 0]

    def line_search(
        self, shifted: Tensor, inverse_metric: Tensor, push: Tensor, slope: Tensor, furthest: Tensor
    ) -> Tensor:
        """Where the dual's slope reaches zero. It falls at m·push² for each coordinate between its bounds."""
        velocity, bend = torch.where(push == 0, 1.0, inverse_metric * push), inverse_metric * push.square()
        one, other = (shifted - self.lower) / velocity, (shifted - self.upper) / velocity
        events = torch.cat([one.minimum(other), one.maximum(other)], -1).clamp(min=0).minimum(furthest)
        events, order = events.sort(-1)
        bends = torch.cat([bend, -bend], -1).gather(-1, order).cumsum(-1).clamp(min=0)
        lengths = torch.cat([events[:, 1:], furthest], -1) - events
        # A sum that took in each piece's own fall, and took it out again, would round away a small slope.
        remaining = slope - nn.functional.pad((bends * lengths)[:, :-1].cumsum(-1), (1, 0))
        return events[:, :1] + (remaining / bends.clamp(min=1e-100)).clamp(min=0).minimum(lengths).sum(-1, keepdim=True)

    def improve(self, point: Tensor, inverse_metric: Tensor, multipliers: Tensor, hasty: bool = False) -> Tensor:
        """Broken rows join at once if `hasty`. That is faster, but can zigzag; waiting for the held rows can't."""
        shifted, excess, error = self.inspect(point, inverse_metric, multipliers)
        # A search often ends on a kink. Counting that coordinate as free leads along the kink, not across it.
        on_edge = (shifted - shifted.clamp(self.lower, self.upper)).abs() <= 1e-10 * (inverse_metric + point.abs())
        curvature, held = self.curvature(inverse_metric * (on_edge & (self.lower < self.upper))), multipliers > 0
        # Near the top, a small ridge would amplify rounding.
        ridge = (RIDGE * inverse_metric.amax(-1, keepdim=True) + 0.01 / error.clamp(min=1))[..., None]
        unsettled = 0.0 if hasty else 1e3 * (excess * held).abs().amax(-1, keepdim=True)
        active = held | (excess > TOLERANCE + unsettled)
        for _ in range(2):
            active = active & (held | (self.newton(curvature, active, excess, ridge) >= 0))
        direction = self.newton(curvature, active, excess, ridge)
        direction = torch.where(held, direction, direction.clamp(min=0))
        direction = direction / direction.abs().amax(-1, keepdim=True).clamp(min=1e-100)
        until_zero = torch.where(direction < 0, multipliers / -direction, torch.inf)
        furthest = until_zero.amin(-1, keepdim=True).minimum(10 + 4 * point.abs().amax(-1, keepdim=True))
        slope = (direction * excess).sum(-1, keepdim=True)
        length = self.line_search(shifted, inverse_metric, direction @ self.rows, slope, furthest)
        moved = torch.where(until_zero <= length * (1 + 1e-12), 0.0, multipliers + length * direction)
        return torch.where(error > 1, moved, multipliers)

    def first_guess(self, point: Tensor, multipliers: Tensor) -> Tensor:
        """Cheap steps that find most points' active limits, and then a Newton step, which is exact for those points."""
        columns, multipliers = point.t().contiguous(), multipliers.t()
        for _ in range(FIRST_ASCENTS):
            multipliers = self.ascent.ascend(columns, multipliers)
        multipliers = multipliers.t().contiguous()
        shifted = point - multipliers @ self.rows
        nearest = shifted.clamp(self.lower, self.upper)
        curvature = ((nearest == shifted).to(point.dtype) @ (self.rows[:, None] * self.rows).flatten(0, 1).T).unflatten(
            1, self.identity.shape
        )
        step = self.newton(curvature, multipliers > 0, nearest @ self.rows.T - self.limits, 1e-12)
        return torch.where(step.abs().amax(-1, keepdim=True) < 0.1, multipliers + step, multipliers).clamp(min=0)

    def solve(self, point: Tensor, inverse_metric: Tensor, start: Tensor | None) -> Tensor:
        """The optimal multipliers."""
        most = 100 + 20 * len(self.rows)
        multipliers = point.new_zeros(point.shape[0], len(self.rows)) if start is None else start.clone()
        if torch.compiler.is_exporting():
            return iterate(
                most,
                lambda current: (self.improve(point, inverse_metric, current),),
                (multipliers,),
                lambda current: (self.inspect(point, inverse_metric, current)[2] > 1).any(),
            )[0]
        if start is None and len(point) > 16 and inverse_metric.max() == 1:
            multipliers = self.first_guess(point, multipliers)
        left = torch.arange(len(point), device=point.device)
        for count in range(most):
            error = self.inspect(point[left], inverse_metric[left], multipliers[left])[2][:, 0]
            if not len(left := left[error > 1]):
                return multipliers
            multipliers[left] = self.improve(point[left], inverse_metric[left], multipliers[left], hasty=count < 12)
        if (error > 1000).any():
            raise RunFailed("The projection onto the mandate did not converge. Its limits may leave almost no room.")
        return multipliers

    def forward(
        self, point: Tensor, inverse_metric: Tensor, start: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The nearest point and its multipliers. `point` and `inverse_metric` ≥ 1 are (count, size)."""
        if not len(self.rows):
            return point.clamp(self.lower, self.upper), None
        fixed = point.detach()
        multipliers = self.solve(fixed, inverse_metric, start)
        shifted = fixed - inverse_metric * (multipliers @ self.rows)
        nearest = shifted.clamp(self.lower, self.upper)
        if point.requires_grad:  # Nearby the projection is linear: the free coordinates move along the active rows.
            free = (self.lower < shifted) & (shifted < self.upper)
            change = free * (point - fixed)
            response = self.newton(self.curvature(inverse_metric * free), multipliers > 0, change @ self.rows.t())
            nearest = nearest + change - free * inverse_metric * (response @ self.rows)
        return nearest, multipliers
