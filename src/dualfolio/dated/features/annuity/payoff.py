"""An annuity's payoff to the dual, Σ s (Δ + m′): as a function of the shocks, and split between the outcomes.

Its mean under Q has a closed form, and the split never pays more. So the annuity's inequality holds for any network.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from dualfolio.dated.state import Sharing
from dualfolio.support.parts import dot

NAME, RELIEF = "annuity", "reserve_relief"
"""The second is β, which the reserve adds to the state after a purchase."""
NODES = np.linspace(-2.5, 2.5, 7)
"""Of a standard normal index, evenly spaced. The payoff is linear between them, and level beyond."""
LEAST_PAYOFF_SHARE, LEAST_GIVE = 1e-3, 1e-6
"""They keep a wild payoff positive, and its mean within reach."""
LATER_VARIANCE = 0.06
"""About what the shares of all later dates can take up of an error in m′."""
MOST_LOG_TILT = 0.7
"""Of an outcome's share. A larger change would cost more than the payoff's shortfall does."""


def node_weights() -> np.ndarray:
    """The mean of each node's hat function. Each is a second difference of E (ξ − node)⁺."""
    above = np.exp(-(NODES**2) / 2) / math.sqrt(2 * math.pi) - NODES * ndtr(-NODES)
    return np.diff([-1, *np.diff(above) / np.diff(NODES), 0])


WEIGHTS = node_weights()


def mean_of(values: Tensor) -> Tensor:
    """Of the function that has these `values` at the nodes."""
    return dot(values, values.new_tensor(WEIGHTS))


class Payoff(NamedTuple):
    direction: Tensor
    """The index's loadings on Q's standard normals: (..., noise)."""
    values: Tensor
    give: Tensor
    """How readily each value may change: (..., nodes), as the values are."""

    def with_mean(self, wanted: Tensor) -> "Payoff":
        """Exactly, and with no value under nothing."""
        give = self.give.clamp(min=LEAST_GIVE)
        values = self.values + give * (wanted - mean_of(self.values)) / mean_of(give)
        values = values.maximum(LEAST_PAYOFF_SHARE * wanted).clamp(min=1e-300)
        return self._replace(values=values * wanted / mean_of(values))

    def at(self, normals: Tensor) -> Tensor:
        index = dot(unit(self.direction), normals).clamp(NODES[0], NODES[-1])
        return dot(self.values, (1 - (index - index.new_tensor(NODES)).abs() / (NODES[1] - NODES[0])).clamp(min=0))


def unit(direction: Tensor) -> Tensor:
    """One that is nothing may point anywhere."""
    direction = direction + (dot(direction, direction) < 1e-200)
    return direction / dot(direction, direction).sqrt()


class Range(NamedTuple):
    """In each outcome."""

    payment: Tensor
    least: Tensor
    most: Tensor
    """Of m′."""

    def within(self, prices: Tensor | None) -> Tensor:
        """The last date has no `prices`."""
        return self.most if prices is None else prices.clamp(self.least, self.most)


def total(shares: Tensor, payoffs: Tensor) -> Tensor:
    """The exits come last among the `shares`, and get nothing."""
    return (shares[: len(payoffs)] * payoffs).sum(0, keepdim=True)


def tilted(sharing: Sharing, payoffs: Tensor, wanted: Tensor, elsewhere: Tensor | float = 1e-12) -> Sharing:
    """Shares that pay about what is `wanted`, by the least change in the sum of squares.

    They share the miss with what can take it up `elsewhere`, which counts as a variance of the payoffs over their mean.
    """
    shares, mean = sharing.shares, total(sharing.shares, payoffs)
    deviations = torch.cat([payoffs - mean, -mean.expand(len(shares) - len(payoffs), -1, -1)])
    slope = (wanted - mean) / (total(shares, deviations.square()) + elsewhere * mean.square() + 1e-300)
    factors = (slope * deviations).clamp(-MOST_LOG_TILT, MOST_LOG_TILT).exp()
    return sharing.times(factors / torch.where(shares.any(0), total(shares, factors), 1.0))


def split_payoff(sharing: Sharing, payoff: Tensor, limits: Range) -> tuple[Sharing, Tensor]:
    """Shares and each outcome's m′ that pay at most the `payoff`, and by how much they fall short.

    The cheapest changes come first: the shares and each m′ that is under its ceiling, then the shares alone, and then
    any m′. Last, the living get less.
    """
    payment, living = limits.payment, len(limits.payment)
    prices = limits.within(sharing.own.get(NAME)).expand(living, payoff.shape[1], 1)

    def moved(is_free: Tensor) -> Tensor:
        miss = payoff - total(sharing.shares, payment + prices)
        change = miss / total(sharing.shares, is_free * prices).clamp(min=1e-100)
        return limits.within(prices * (1 + is_free * change))

    is_free = prices < limits.most
    later = LATER_VARIANCE * total(sharing.shares, is_free * prices) / payoff.clamp(min=1e-300)
    sharing = tilted(sharing, payment + prices, payoff, later + 1e-12)
    prices = moved(is_free)
    sharing = tilted(sharing, payment + prices, payoff)
    prices = moved(prices > 0)
    paid = total(sharing.shares, payment + prices)
    kept = torch.where(paid > payoff, payoff / paid, 1.0)
    is_living = torch.arange(len(sharing.shares), device=paid.device).view(-1, 1, 1) < living
    sharing = sharing.times(torch.where(is_living, kept, 1.0))
    return sharing._replace(own={**sharing.own, NAME: prices}), (payoff - paid).clamp(min=0)
