"""Independent stocks with Heston variances."""

from typing import Any

import numpy as np
from torch import Tensor

from dualfolio.markets.base import Coefficients, Market, annual, stock_names
from dualfolio.markets.volatility import Diagonal
from dualfolio.support import checks
from dualfolio.support.parts import constant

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
    ) -> None:
        names = stock_names(assets)
        count = len(names)
        correlation = checks.vector("market.rho", rho, count, -1, 1)
        mixing = np.hstack([np.diag(correlation), np.diag(np.sqrt(1 - correlation**2))])
        start = checks.vector("market.v0", v0, count, 0, 100)
        super().__init__(names, start, mixing, [f"variance of {name}" for name in names])
        self.rate = annual("rate", rate)
        self.risk_premium = constant(checks.vector("market.risk_premium", risk_premium, count, -1000, 1000))
        self.kappa = constant(checks.vector("market.kappa", kappa, count, 0, 1000))
        self.theta = constant(checks.vector("market.theta", theta, count, 0, 100))
        self.xi = constant(checks.vector("market.xi", xi, count, 0, 100))

    def features(self, state: Tensor) -> Tensor:
        return state.clamp(min=VARIANCE_FLOOR)

    def coefficients(self, t: Tensor, state: Tensor) -> Coefficients:
        variance = self.features(state)
        return Coefficients(self.rate, self.risk_premium * variance, Diagonal(variance.sqrt()))

    def dynamics(self, t: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        variance = self.features(state)
        return self.kappa * (self.theta - variance), self.xi * variance.sqrt()
