"""The next date's markup q′ as a function of the shocks, from a family whose mean under Q has a closed form."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dualfolio.dated.law import ShockLaw
from dualfolio.markets import Correlated, Diagonal

MOST_CURVE = 0.5
"""Beyond this, g would leave [−1, 1]."""
FURTHEST_CENTRE = 30.0
NEWTON_STEPS, NEWTON_REACH, LEAST_SLOPE = 2, 0.5, 1e-6
"""Each step moves the centre by at most the reach plus one deviation. What they leave is mended exactly."""


def markup_of(index: Tensor, curve: Tensor) -> Tensor:
    """g(ξ) = x (1 + curve (1 − x²)), for x = ξ clipped to [−1, 1]. At ½ it is the cubic that a narrow band gives."""
    clipped = index.clamp(-1, 1)
    return clipped * (1 + curve * (1 - clipped.square()))


def mean_markup(centre: Tensor, deviation: Tensor, curve: Tensor) -> tuple[Tensor, Tensor]:
    """E g(ξ) for a normal ξ, and its derivative in the centre.

    They follow from the moments M_k = E[ξᵏ; |ξ| < 1]. With f the density of ξ and s its deviation, integration by parts
    gives  M_k = centre·M_{k−1} + (k − 1) s² M_{k−2} + s² ((−1)^{k−1} f(−1) − f(1)).
    """
    low, high = (-1 - centre) / deviation, (1 - centre) / deviation
    below, above = torch.special.ndtr(low), torch.special.ndtr(-high)
    at_low, at_high = (deviation * torch.exp(end.square() * -0.5) / math.sqrt(2 * math.pi) for end in (low, high))
    variance = deviation.square()
    inside = 1 - below - above
    first = centre * inside + at_low - at_high
    second = centre * first + variance * inside - at_low - at_high
    third = centre * second + 2 * variance * first + at_low - at_high
    return above - below + first + curve * (first - third), inside + curve * (inside - 3 * second)


class NextMarkup(NamedTuple):
    """q′ᵢ = g(ξᵢ), for the index ξᵢ = centreᵢ + loadingsᵢ·(Z − Q's mean)."""

    centre: Tensor
    """(..., assets)."""
    loadings: Tensor
    """On the market's shocks: (..., assets, market noise)."""
    curve: Tensor

    def surprise(self, noise: Tensor) -> Tensor:
        """ξ − centre, for the `noise` Z − mean."""
        return (self.loadings * noise[..., None, : self.loadings.shape[-1]]).sum(-1)

    def moments(self, law: ShockLaw, volatility: Diagonal | Correlated, dt: float) -> tuple[Tensor, Tensor]:
        """The index's deviation under Q, and how far weighting Q by the stock's own return moves its mean."""
        assets, size = self.loadings.shape[-2:]
        index, stocks = self.loadings @ law.basis[:size], law.stocks_in_basis(volatility, assets)
        variance = self.loadings.square().sum(-1) + law.extra_covariance(index, index)
        covariance = (self.loadings[..., :assets] * volatility.matrix).sum(-1) + law.extra_covariance(index, stocks)
        return variance.clamp(min=1e-16).sqrt(), covariance * math.sqrt(dt)

    def with_mean(self, wanted: Tensor, deviation: Tensor, shift: Tensor, noise: Tensor) -> Tensor:
        """q′ for the `noise` Z − mean, moved so that its return-weighted mean under Q is exactly `wanted`.

        Newton's method on the centre comes near. A mix with the constant ±1 then makes up the rest.
        """
        curve, reach = self.curve.clamp(0, MOST_CURVE), NEWTON_REACH + deviation
        centre = (self.centre + shift).clamp(-FURTHEST_CENTRE, FURTHEST_CENTRE)
        mean, slope = mean_markup(centre, deviation, curve)
        for _ in range(NEWTON_STEPS):
            centre = centre + ((wanted - mean) / slope.clamp(min=LEAST_SLOPE)).clamp(-reach, reach)
            mean, slope = mean_markup(centre, deviation, curve)
        end = torch.where(wanted > mean, 1.0, -1.0).to(mean.dtype)
        share = ((wanted - mean).abs() / (end - mean).abs().clamp(min=1e-300)).clamp(max=1)
        return torch.lerp(markup_of(centre - shift + self.surprise(noise), curve), end, share)
