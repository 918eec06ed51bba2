"""Q, the dual's law for a period's shocks. Its means of returns have closed forms, so no bound rests on quadrature."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from dualfolio.markets import Coefficients
from dualfolio.markets.volatility import Volatility
from dualfolio.support.parts import dot

MOST_DEVIATION = 1.35
"""Of Q's shocks in any direction, where P's have 1. From √2 on, dQ/dP has no variance, and no sample can be trusted."""
SMALL_RANK = 7
"""The largest triangular system that is solved by substitution."""
KINK_ROUNDING = 0.5
"""The square of the distance over which a skewed coordinate changes its slope."""


def solve_lower(factor: Tensor, vector: Tensor) -> Tensor:
    """factor⁻¹ vector. For many small triangular matrices, substitution is faster than torch's solver."""
    if factor.shape[-1] > SMALL_RANK:
        return torch.linalg.solve_triangular(factor.mT, vector[..., None, :], upper=True, left=False)[..., 0, :]
    solved: list[Tensor] = []
    for row, value in zip(factor.unbind(-2), vector.unbind(-1), strict=True):
        *entries, diagonal = row.unbind(-1)[: len(solved) + 1]
        for entry, earlier in zip(entries, solved, strict=True):
            value = value.addcmul(entry, earlier, value=-1)
        solved.append(value / diagonal)
    return torch.stack(solved, -1)


def square_sums(rows: Tensor) -> Tensor:
    return dot(rows, rows)[..., 0]


def stocks_in(basis: Tensor, volatility: Volatility, assets: int) -> Tensor:
    """σ's rows in a `basis` of the shocks: (..., assets, rank)."""
    return volatility.matrix @ basis[:assets]


class ShockLaw(NamedTuple):
    """Z = mean + noise. In the span of `basis` the noise is `factor` times n, and elsewhere it is standard normal.

    n is standard normal too, but for its last coordinates, which belong to features and may be skewed. No stock's
    return depends on those.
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
        """log dQ/dP: the sum of a term for the mean, one for the factor, and one for the skew."""
        spanned = (shocks - self.mean) @ self.basis
        normal = solve_lower(self.factor, spanned)
        log_volume = -self.factor.diagonal(0, -2, -1).log()
        for_factor = log_volume + (spanned.square() - normal.square()) / 2
        total = dot(self.mean, shocks - self.mean / 2) + for_factor.sum(-1, keepdim=True)
        skewed = self.skew.shape[-1]
        return total + self.log_skew_ratio(normal[..., -skewed:]) if skewed else total

    def unskewed(self, own: Tensor) -> tuple[Tensor, Tensor]:
        """The standard normal n + skew (b(n) − b(0)) of the skewed coordinates n, and b(n): a rounded |n − kink|."""
        bend = ((own - self.kink).square() + KINK_ROUNDING).sqrt()
        return own + self.skew * (bend - (self.kink.square() + KINK_ROUNDING).sqrt()), bend

    def log_skew_ratio(self, own: Tensor) -> Tensor:
        standard, bend = self.unskewed(own)
        log_slope = torch.log1p(self.skew * (own - self.kink) / bend)
        return (log_slope + (own.square() - standard.square()) / 2).sum(-1, keepdim=True)

    def bounded(self) -> "ShockLaw":
        """This law, moved toward a unit covariance just far enough that no tail is wider than MOST_DEVIATION.

        On its wider side a skewed coordinate is stretched by 1/(1 − |skew|). With G the factor after that stretch,
        and C = GGᵀ, the widest deviation ‖G‖ is at most the fourth root of the largest row sum of |C²|. Going the
        share s of the way from the identity to G leaves a deviation of at most 1 + s(‖G‖ − 1).
        """
        rank = self.factor.shape[-1]
        unskewed = rank - self.skew.shape[-1]
        stretch = pad(1 / (1 - self.skew.abs()), (unskewed, 0), value=1.0)
        widest = self.factor * stretch[..., None, :]
        covariance = widest @ widest.mT
        deviation = (covariance @ covariance).abs().sum(-1).amax(-1, keepdim=True) ** 0.25
        if deviation.max() <= MOST_DEVIATION:
            return self
        share = (MOST_DEVIATION - 1) / (deviation.clamp(min=MOST_DEVIATION) - 1)
        identity = torch.eye(rank, dtype=widest.dtype, device=widest.device)
        widest = identity + share[..., None] * (widest - identity)
        stretch = 1 + share * (stretch - 1)
        skew = self.skew.sign() * (1 - 1 / stretch[..., unskewed:])
        return self._replace(factor=widest / stretch[..., None, :], skew=skew)

    def with_curvature(self, others: Tensor, curvature: Tensor) -> "ShockLaw":
        """This law times about exp(−½ wᵀAw), for w = Z − mean, but for the part of A within the span of `basis`.

        `others` are further orthonormal columns. `curvature` has A's columns for those, in the basis (others, basis).
        """
        count, rank = others.shape[1], self.basis.shape[1]
        identity = torch.eye(count + rank, count, dtype=others.dtype, device=others.device)
        lower_half = torch.ones_like(identity).tril() - identity / 2
        columns = pad(identity - curvature * lower_half, (0, rank))
        factor = columns + pad(self.factor, (count, 0, count, 0))
        return self._replace(basis=torch.cat([others, self.basis], 1), factor=factor)

    def standardised(self, shocks: Tensor) -> Tensor:
        """The W with Z = mean + root·W, where `root` is `factor` in the basis. The market's W is standard normal."""
        spanned = (noise := shocks - self.mean) @ self.basis
        return noise + (solve_lower(self.factor, spanned) - spanned) @ self.basis.T

    def normals(self, shocks: Tensor) -> Tensor:
        """As `standardised`, but with the skew taken out, so that all of it is standard normal under Q."""
        standard, skewed = self.standardised(shocks), self.skew.shape[-1]
        if not skewed:
            return standard
        return torch.cat([standard[..., :-skewed], self.unskewed(standard[..., -skewed:])[0]], -1)

    def move_for(self, standardised: Tensor) -> Tensor:
        """Z − mean, given W."""
        spanned = standardised @ self.basis
        return standardised + ((self.factor @ spanned[..., None])[..., 0] - spanned) @ self.basis.T

    def shifted(self, market: Coefficients, change: Tensor, dt: float) -> "ShockLaw":
        """The law whose mean has moved each stock's log expected return by `change`."""
        shift = market.volatility.solve(change) / math.sqrt(dt)
        return self._replace(mean=self.mean + pad(shift, (0, len(self.basis) - shift.shape[-1])))

    def loadings_on_standardised(self, loadings: Tensor) -> Tensor:
        """Those on the market's W, given rows of `loadings` on its Z: (..., rows, market noise)."""
        basis = self.basis[: loadings.shape[-1]]
        spanned = loadings @ basis
        return loadings + (spanned @ self.factor - spanned) @ basis.T

    def excess_drifts(self, market: Coefficients, assets: int, dt: float) -> Tensor:
        """log E^Q[R/R_f] / Δ = e + ½ σᵀ(C − I)σ + σ·mean/√Δ, for each stock: (..., assets)."""
        stocks = stocks_in(self.basis, market.volatility, assets)
        spread = self.factor.mT.contiguous() @ stocks.mT  # For a constant σ, this is then one large product.
        for_spread = (spread.square_().sum(-2) - square_sums(stocks)) / 2
        return market.excess + for_spread + market.volatility.times(self.mean[..., :assets]) / math.sqrt(dt)
