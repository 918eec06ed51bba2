"""The dual's two choices about the next date: a law Q for the shocks, and the shadow premium q′ as a function of them.

Both families have their expectations in closed form, so the upper bound rests on no quadrature.
"""

import math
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


def premium_of(index: Tensor, curve: Tensor) -> Tensor:
    """g(ξ) in [−1, 1]: linear for `curve` 0, and for ½ the cubic that a narrow no-trade band gives."""
    clipped = index.clamp(-1, 1)
    return clipped * (1 + curve * (1 - clipped.square()))


def mean_premium(centre: Tensor, deviation: Tensor, curve: Tensor) -> tuple[Tensor, Tensor]:
    """E g(ξ) for a normal ξ, and its derivative in the centre, from the moments of ξ on [−1, 1]."""
    low, high = (-1 - centre) / deviation, (1 - centre) / deviation
    below, above = torch.special.ndtr(low), torch.special.ndtr(-high)
    at_low, at_high = (deviation * torch.exp(end.square() * -0.5) / math.sqrt(2 * math.pi) for end in (low, high))
    inside, variance = 1 - below - above, deviation.square()
    first = centre * inside + at_low - at_high
    second = centre * first + variance * inside - at_low - at_high
    third = centre * second + 2 * variance * first + at_low - at_high
    return above - below + first + curve * (first - third), inside + curve * (inside - 3 * second)


class NextPremium(NamedTuple):
    """q′ᵢ = g(centreᵢ + loadingsᵢ·(Z − Q's mean))."""

    centre: Tensor
    """(..., assets)."""
    loadings: Tensor
    """On the market's shocks: (..., assets, market noise)."""
    curve: Tensor

    def moments(self, law: ShockLaw, volatility: Diagonal | Correlated, dt: float) -> tuple[Tensor, Tensor]:
        """The index's deviation under Q, and how far weighting Q by the stock's own return moves its mean."""
        assets, size = self.loadings.shape[-2:]
        own, stocks = self.loadings @ law.basis[:size], law.stocks_in_basis(volatility, assets)
        variance = self.loadings.square().sum(-1) + law.extra_covariance(own, own)
        covariance = (self.loadings[..., :assets] * volatility.matrix).sum(-1) + law.extra_covariance(own, stocks)
        return variance.clamp(min=1e-16).sqrt(), covariance * math.sqrt(dt)

    def with_mean(self, wanted: Tensor, deviation: Tensor, shift: Tensor, noise: Tensor) -> Tensor:
        """q′ for the `noise` Z − mean, moved so that its return-weighted mean under Q is exactly `wanted`.

        Newton's method on the centre comes near. A mix with the constant ±1 then makes up the rest.
        """
        centre, curve = (self.centre + shift).clamp(-30, 30), self.curve.clamp(0, 0.5)
        mean, slope = mean_premium(centre, deviation, curve)
        for _ in range(2):
            reach = 0.5 + deviation
            centre = centre + ((wanted - mean) / slope.clamp(min=1e-6)).clamp(-reach, reach)
            mean, slope = mean_premium(centre, deviation, curve)
        index = centre - shift + (self.loadings * noise[..., None, : self.loadings.shape[-1]]).sum(-1)
        end = torch.where(wanted > mean, 1.0, -1.0).to(mean.dtype)
        share = ((wanted - mean).abs() / (end - mean).abs().clamp(min=1e-300)).clamp(max=1)
        return torch.lerp(premium_of(index, curve), end, share)
