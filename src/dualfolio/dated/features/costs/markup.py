"""The next date's markup q′ as a function of the shocks, from a family whose mean under Q has a closed form."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtr, chdtri
from torch import Tensor, nn

from dualfolio.dated.law import ShockLaw
from dualfolio.support.parts import constant, dot

MOST_CURVE = 0.5
"""Beyond this, g would leave [−1, 1]."""
FURTHEST_CENTRE = 30.0
RING_CHANCES = (0.55, 0.32, 0.13)
"""From the inside out. Each more ring costs as much as the first, and gains little."""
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


class Rings(nn.Module):
    """A few classes of ρ², the squared size of the factors' shocks at right angles to an index. ρ² is chi-squared."""

    def __init__(self, mixing: Tensor) -> None:
        super().__init__()
        _, sizes, directions = torch.linalg.svd(mixing, full_matrices=False)
        self.directions = constant(directions[sizes > 1e-8].T)
        """An orthonormal basis of the factors' shocks: (market noise, count)."""
        freedom = self.directions.shape[1] - 1
        chances = np.array(RING_CHANCES if freedom > 0 else [1.0])
        edges = chdtri(max(freedom, 1), 1 - chances.cumsum()[:-1])
        mean_shares = np.diff([0, *chdtr(max(freedom, 1) + 2, edges), 1]) / chances
        self.chances, self.edges = constant(chances), constant(edges)
        self.levels = constant((mean_shares - 1) * math.sqrt(max(freedom, 0) / 2))
        """Each ring's mean of ρ², standardised."""

    def level(self, shocks: Tensor, loadings: Tensor) -> Tensor:
        """For standard normal `shocks`, it is independent of `loadings`·`shocks`. Both are (..., market noise)."""
        if not len(self.edges):
            return torch.zeros_like(loadings[..., 0])
        shocks, along = shocks @ self.directions, loadings @ self.directions
        along = along + (dot(along, along) < 1e-200)  # An index that ignores the factors may take any direction.
        squared = dot(shocks, shocks) - dot(along, shocks).square() / dot(along, along)
        return self.levels[torch.bucketize(squared[..., 0], self.edges)]


class NextMarkup(NamedTuple):
    """q′ᵢ = g(ξᵢ), for the index ξᵢ = centreᵢ + loadingsᵢ·(Z − Q's mean) + bendᵢ × its ring's level.

    A stock is bought where it beats all the others, which is a wedge of the factors' shocks and not a half-space.
    The rings bend the index toward that.
    """

    centre: Tensor
    """(..., assets)."""
    loadings: Tensor
    """On the market's shocks: (..., assets, market noise)."""
    curve: Tensor
    bend: Tensor


class MarkupUnderQ:
    """A `NextMarkup` under Q weighted by each stock's own return. That weight only moves the mean of the shocks."""

    def __init__(self, function: NextMarkup, law: ShockLaw, volatility: Tensor, rings: Rings) -> None:
        """`volatility` is √Δ σ: (..., assets, assets)."""
        self.law, self.rings, self.curve = law, rings, function.curve.clamp(0, MOST_CURVE)
        self.loadings = law.loadings_on_standardised(function.loadings)
        untraded = function.loadings.shape[-1] - volatility.shape[-1]
        self.shock_means = law.loadings_on_standardised(nn.functional.pad(volatility, (0, untraded)))
        self.deviation = dot(self.loadings, self.loadings)[..., 0].clamp(min=1e-16).sqrt()
        self.centre = function.centre + dot(self.loadings, self.shock_means)[..., 0]
        self.bend = function.bend

    def mean(self, centre: Tensor) -> tuple[Tensor, Tensor]:
        """E q′ if the index had this `centre`, and its derivative in that."""
        levels, chances = (column.view(-1, 1, 1, 1) for column in (self.rings.levels, self.rings.chances))
        means, slopes = mean_markup(centre + levels * self.bend, self.deviation, self.curve)
        return (chances * means).sum(0), (chances * slopes).sum(0)

    def surprise(self, shocks: Tensor) -> tuple[Tensor, Tensor]:
        """The index less its centre, and the level of its ring."""
        standard = self.law.standardised(shocks)[..., None, : self.loadings.shape[-1]] - self.shock_means
        level = self.rings.level(standard, self.loadings)
        return dot(self.loadings, standard)[..., 0] + self.bend * level, level

    def with_mean(self, wanted: Tensor, shocks: Tensor) -> Tensor:
        """q′ for the `shocks` Z, moved so that its mean is exactly `wanted`.

        Newton's method on the centre comes near. A mix with the constant ±1 then makes up the rest.
        """
        reach = NEWTON_REACH + self.deviation
        centre = self.centre.clamp(-FURTHEST_CENTRE, FURTHEST_CENTRE)
        mean, slope = self.mean(centre)
        for _ in range(NEWTON_STEPS):
            centre = centre + ((wanted - mean) / slope.clamp(min=LEAST_SLOPE)).clamp(-reach, reach)
            mean, slope = self.mean(centre)
        end = torch.where(wanted > mean, 1.0, -1.0).to(mean.dtype)
        share = ((wanted - mean).abs() / (end - mean).abs().clamp(min=1e-300)).clamp(max=1)
        return torch.lerp(markup_of(centre + self.surprise(shocks)[0], self.curve), end, share)
