"""How far a set of weights reaches, which trading on dates must know. It is found from projections alone."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dualfolio.constraints.base import Constraint
from dualfolio.errors import InputError

TOLERANCE = 1e-7
FAR, UNBOUNDED = 1e6, 1e3
"""A point that far out projects onto the set's edge. A weight of the second size counts as having no limit."""
GROSS_MARGIN = 1.01
"""Such a projection stops short of the edge by at most the set's squared radius over 4 × FAR."""
ROUNDING = 0.005
"""Shares that were rounded one by one may add up to this much over 1."""
ODD_GROSS = 10.0
"""A long–short book may always drift to this."""
GROSS_MULTIPLE = 3
"""Shares over that multiple of the set's gross size are taken for percent or money."""


@dataclass
class Extent:
    """Of a set inside the simplex."""

    names: list[str]
    lowest: float = 0.0
    highest: float = 1.0
    """Of any weight."""
    gross: float = 1.0
    """No Σ|π| is larger."""
    may_borrow: bool = False

    is_long_short = False

    @property
    def may_short(self) -> bool:
        return self.lowest < -TOLERANCE

    def support_rise(self, change: Tensor) -> Tensor:
        """The most that adding `change` to u adds to δ(u), the largest −π·u: (..., 1)."""
        return (-change).amax(-1, keepdim=True).clamp(min=0)

    def scattered(self, normals: Tensor) -> Tensor:
        """Holdings that an investor might well have."""
        return (normals.abs() / len(self.names)).clamp(max=1 / len(self.names))

    def read_holdings(self, key: str, shares: Any) -> Any:
        """A user's shares of wealth, (..., assets), which may be short or borrowed."""
        if (gross := float(abs(shares).sum(-1).max())) > self.odd_gross:
            raise InputError(
                f"{key} can't have a gross size of {gross:g}. They are shares of wealth, such as 0.6, and not percent "
                "or money."
            )
        return self.unrounded(shares)

    @property
    def odd_gross(self) -> float:
        return GROSS_MULTIPLE * self.gross

    def unrounded(self, shares: Any) -> Any:
        """A sum that rounding left just over 1 is scaled down."""
        totals = shares.sum(-1)[..., None]
        return shares / (1 + (totals - 1) * (totals > 1 + 1e-12) * (totals <= 1 + ROUNDING))

    def read_weights(self, key: str, shares: Any) -> Any:
        """A user's strategy may leave the set, but not the simplex."""
        if shares.min() < -1e-9:
            name = self.names[int(shares.reshape(-1, len(self.names)).argmin()) % len(self.names)]
            raise InputError(
                f"{key} can't be short unless the constraint allows it, but {name} has {float(shares.min()):g}"
            )
        if (total := float(shares.sum(-1).max())) > 1 + ROUNDING:
            raise InputError(
                f"{key} can't exceed wealth unless the constraint allows it, but the shares add up to {total:g}. They "
                "are fractions, such as 0.6, and not percent or money."
            )
        return self.unrounded(shares)


class LongShortExtent(Extent):
    """Of a bounded set that allows short positions or borrowing."""

    is_long_short = True

    def support_rise(self, change: Tensor) -> Tensor:
        return self.gross * change.abs().amax(-1, keepdim=True)

    def scattered(self, normals: Tensor) -> Tensor:
        return (normals * self.gross / len(self.names)).clamp(self.lowest, self.highest)

    @property
    def odd_gross(self) -> float:
        return max(ODD_GROSS, super().odd_gross)

    def unrounded(self, shares: Any) -> Any:
        return shares

    def read_weights(self, key: str, shares: Any) -> Any:
        return self.read_holdings(key, shares)


def refuse_unbounded(lowest: Tensor, highest: Tensor, names: list[str]) -> None:
    shorts, buys = lowest.min() < -UNBOUNDED, highest.max() > UNBOUNDED
    if shorts or buys:
        what, index = ("short positions", lowest.argmin()) if shorts else ("borrowing", highest.argmax())
        keys = " and ".join(["constraint.lower"] * bool(shorts) + ["constraint.upper"] * bool(buys))
        raise InputError(
            f"The constraint allows {what} without limit, as in {names[index]}, and trading=dated needs a bounded one. "
            f"With constraint=mandate, add constraint.gross_max, or {keys}. Or choose constraint=simplex."
        )


def extent_of(constraint: Constraint, names: list[str]) -> Extent:
    """Refuses a set that has no bounds."""
    axes = torch.eye(len(names), dtype=torch.float64)
    directions = torch.cat([-axes, torch.ones_like(axes[:1])])
    furthest = torch.cat([constraint.project(scale * directions[None])[0] for scale in (1, UNBOUNDED)])
    may_borrow = bool(furthest.sum(-1).max() > 1 + TOLERANCE)
    if furthest.min() >= -TOLERANCE and not may_borrow:
        return Extent(names)
    lowest, highest = (constraint.project(scale * axes[None])[0].diagonal() for scale in (-FAR, FAR))
    refuse_unbounded(lowest, highest, names)
    most_net = constraint.project(FAR * directions[None, -1:]).sum()
    by_weights, by_net = lowest.abs().maximum(highest.abs()).sum(), most_net - 2 * lowest.clamp(max=0).sum()
    gross = min(GROSS_MARGIN * float(by_weights.minimum(by_net)), constraint.most_gross(len(names)))
    return LongShortExtent(names, float(lowest.min()), float(highest.max()), gross, may_borrow)
