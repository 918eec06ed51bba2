"""The shadow premium on the next date."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dualfolio.dated.law import ShockLaw
from dualfolio.markets import Correlated, Diagonal


def markup_of(index: Tensor, curve: Tensor) -> Tensor:
    """g(ξ) in [−1, 1]: linear for `curve` 0, and for ½ the cubic that a narrow no-trade band gives."""
    clipped = index.clamp(-1, 1)
    return clipped * (1 + curve * (1 - clipped.square()))


def mean_markup(centre: Tensor, deviation: Tensor, curve: Tensor) -> tuple[Tensor, Tensor]:
    """E g(ξ) for a normal ξ, and its derivative in the centre, from the moments of ξ on [−1, 1]."""
    low, high = (-1 - centre) / deviation, (1 - centre) / deviation
    below, above = torch.special.ndtr(low), torch.special.ndtr(-high)
    at_low, at_high = (deviation * torch.exp(end.square() * -0.5) / math.sqrt(2 * math.pi) for end in (low, high))
    inside, variance = 1 - below - above, deviation.square()
    first = centre * inside + at_low - at_high
    second = centre * first + variance * inside - at_low - at_high
    third = centre * second + 2 * variance * first + at_low - at_high
    return above - below + first + curve * (first - third), inside + curve * (inside - 3 * second)


class NextMarkup(NamedTuple):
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
        mean, slope = mean_markup(centre, deviation, curve)
        for _ in range(2):
            reach = 0.5 + deviation
            centre = centre + ((wanted - mean) / slope.clamp(min=1e-6)).clamp(-reach, reach)
            mean, slope = mean_markup(centre, deviation, curve)
        index = centre - shift + (self.loadings * noise[..., None, : self.loadings.shape[-1]]).sum(-1)
        end = torch.where(wanted > mean, 1.0, -1.0).to(mean.dtype)
        share = ((wanted - mean).abs() / (end - mean).abs().clamp(min=1e-300)).clamp(max=1)
        return torch.lerp(markup_of(index, curve), end, share)
