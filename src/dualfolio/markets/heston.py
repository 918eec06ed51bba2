"""Independent stocks with Heston variances."""

from typing import Any

import numpy as np
from torch import Tensor

from dualfolio.markets.base import Coefficients, Market
from dualfolio.markets.names import asset_names
from dualfolio.markets.volatility import Diagonal
from dualfolio.support.parts import constant
from dualfolio.validation import slips

VARIANCE_FLOOR = 1e-14
"""Keeps σ invertible where a variance reaches zero."""


class Heston(Market):
    """dS/S = (r + risk_premium·v) dt + √v dW and dv = κ(θ − v) dt + ξ√v dB, with correlation ρ.

    The state is the variances. Steps are full-truncation Euler: the state may dip below zero, and counts as zero there.
    """

    def __init__(
        self,
        assets: int = 1,
        rate: float = 0.05,
        risk_premium: Any = 0.5,
        kappa: Any = 1.0,
        theta: Any = 0.05,
        xi: Any = 0.5,
        rho: Any = -0.5,
        v0: Any = 0.5,
        names: Any = None,
    ) -> None:
        names = asset_names(assets, names, risk_premium, kappa, theta, xi, rho, v0)
        correlation = self.read("rho", rho, names, -1, 1)
        mixing = np.hstack([np.diag(correlation), np.diag(np.sqrt(1 - correlation**2))])
        start = self.read("v0", v0, names, 0, 100, slips.VARIANCE)
        super().__init__(names, start, mixing, [f"variance of {name}" for name in names])
        self.rate = self.read_rate(rate)
        self.risk_premium = constant(self.read("risk_premium", risk_premium, names, -1000, 1000))
        self.kappa = constant(self.read("kappa", kappa, names, 0, 1000))
        self.theta = constant(self.read("theta", theta, names, 0, 100, slips.VARIANCE))
        self.xi = constant(self.read("xi", xi, names, 0, 100))

    def features(self, state: Tensor) -> Tensor:
        return state.clamp(min=VARIANCE_FLOOR)

    def coefficients(self, t: Tensor, state: Tensor) -> Coefficients:
        variance = self.features(state)
        return Coefficients(self.rate, self.risk_premium * variance, Diagonal(variance.sqrt()))

    def dynamics(self, t: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        variance = self.features(state)
        return self.kappa * (self.theta - variance), self.xi * variance.sqrt()
