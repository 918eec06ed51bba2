"""The dual's two choices about the next date: a law Q for the shocks, and the shadow premium q′ as a function of them.

Both families have their expectations in closed form, so the upper bound rests on no quadrature.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from dualfolio.markets import Correlated, Diagonal
from dualfolio.support.parts import dot

MOST_DEVIATION = 1.35
"""Of Q's shocks in any direction, where P's have 1. From √2 on, dQ/dP has no variance, and no sample can be trusted."""


class ShockLaw(NamedTuple):
    """Z = mean + noise. In the span of `basis` the noise is `factor` times a standard normal, and elsewhere it is one.

    The last coordinates of that normal, which are income's own, may be skewed. No price depends on those.
    """

    mean: Tensor
    """(..., noise)."""
    basis: Tensor
    """Orthonormal columns: (noise, rank)."""
    factor: Tensor
    """Lower triangular, with a positive diagonal: (..., rank, rank)."""
    skew: Tensor
    """In (−1, 1): the two sides of a kink get 1 ∓ skew times the usual slope. (..., skewed coordinates)."""
    kink: Tensor

    def log_density_ratio(self, shocks: Tensor) -> Tensor:
        """log dQ/dP."""
        spanned = (shocks - self.mean) @ self.basis
        solved: list[Tensor] = []
        for row, value in zip(self.factor.unbind(-2), spanned.unbind(-1), strict=True):
            *entries, diagonal = row.unbind(-1)[: len(solved) + 1]
            for entry, earlier in zip(entries, solved, strict=True):
                value = value.addcmul(entry, earlier, value=-1)
            solved.append(value / diagonal)
        normal, log_volume = torch.stack(solved, -1), -self.factor.diagonal(0, -2, -1).log()
        terms = log_volume + (spanned.square() - normal.square()) / 2
        total = dot(self.mean, shocks - self.mean / 2) + terms.sum(-1, keepdim=True)
        if count := self.skew.shape[-1]:
            own = normal[..., -count:]
            bend = ((own - self.kink).square() + 0.5).sqrt()
            skewed = own + self.skew * (bend - (self.kink.square() + 0.5).sqrt())
            terms = torch.log1p(self.skew * (own - self.kink) / bend) + (own.square() - skewed.square()) / 2
            total = total + terms.sum(-1, keepdim=True)
        return total

    def bounded(self) -> "ShockLaw":
        """This law, moved toward a unit covariance just far enough that no tail is wider than MOST_DEVIATION.

        On its wider side a skewed coordinate is stretched by 1/(1 − |skew|). With G the factor after that stretch,
        and C = GGᵀ, the widest deviation ‖G‖ is at most the fourth root of the largest row sum of |C²|. Going the
        share s of the way from the identity to G leaves a deviation of at most 1 + s(‖G‖ − 1).
        """
        rank, skewed = self.factor.shape[-1], self.skew.shape[-1]
        stretch = torch.nn.functional.pad(1 / (1 - self.skew.abs()), (rank - skewed, 0), value=1.0)
        widest = self.factor * stretch[..., None, :]
        covariance = widest @ widest.mT
        deviation = (covariance @ covariance).abs().sum(-1).amax(-1, keepdim=True) ** 0.25
        if deviation.max() <= MOST_DEVIATION:
            return self
        share = (MOST_DEVIATION - 1) / (deviation.clamp(min=MOST_DEVIATION) - 1)
        identity = torch.eye(rank, dtype=widest.dtype, device=widest.device)
        widest, stretch = identity + share[..., None] * (widest - identity), 1 + share * (stretch - 1)
        skew = self.skew.sign() * (1 - 1 / stretch[..., rank - skewed :])
        return self._replace(factor=widest / stretch[..., None, :], skew=skew)

    def extra_covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """aᵀ(C − I)b for rows a and b that are given in the basis, as (..., rows, rank). The result is (..., rows)."""
        stretched = (left[..., None] * self.factor[..., None, :, :]).sum(-2)
        other = stretched if right is left else (right[..., None] * self.factor[..., None, :, :]).sum(-2)
        return (stretched * other - left * right).sum(-1)

    def stocks_in_basis(self, volatility: Diagonal | Correlated, assets: int) -> Tensor:
        """σ's rows in the basis: (..., assets, rank)."""
        return volatility.times(self.basis[:assets].t()[:, None, None, :]).permute(1, 2, 3, 0)
