"""Markets whose rate and drifts are linear in Ornstein–Uhlenbeck factors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from dualfolio import checks
from dualfolio.markets.base import Coefficients, Market, annual, stock_names
from dualfolio.markets.volatility import Correlated
from dualfolio.parts import constant


class GaussianMarket(Market):
    """A constant covariance, and factors with ds = κ(θ − s) dt + ξ dB.

    `rho`, (factors, assets), holds each factor's correlations with the stocks' independent Brownian motions.
    """

    def __init__(
        self,
        covariance: np.ndarray,
        start: np.ndarray,
        kappa: Any,
        theta: Any,
        xi: Any,
        rho: np.ndarray,
        factor_names: Sequence[str] = (),
    ) -> None:
        untraded = np.diag(np.sqrt((1 - (rho**2).sum(1)).clip(min=0)))
        super().__init__(stock_names(len(covariance)), start, np.hstack([rho, untraded]), factor_names)
        self.volatility = Correlated(covariance)
        self.kappa = constant(checks.vector("market.kappa", kappa, self.factors, 0, 1000))
        self.theta = constant(checks.vector("market.theta", theta, self.factors, -10, 10))
        self.xi = constant(checks.vector("market.xi", xi, self.factors, 0, 100))

    def dynamics(self, t: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return self.kappa * (self.theta - state), self.xi


def one_variance(volatility: Any) -> np.ndarray:
    return np.array([[checks.number("market.volatility", volatility, 1e-6, 100) ** 2]])


def one_correlation(rho: Any) -> np.ndarray:
    return checks.vector("market.rho", rho, 1, -1, 1)[None]


class Vasicek(GaussianMarket):
    """dr = κ(θ − r) dt + ξ dB, and one stock with correlation ρ to B. The state is r."""

    def __init__(
        self,
        r0: float = 0.02,
        kappa: float = 0.2,
        theta: float = 0.04,
        xi: float = 0.015,
        rho: float = -0.4,
        excess_return: float = 0.05,
        volatility: float = 0.18,
    ) -> None:
        start = np.array([annual("r0", r0)])
        super().__init__(one_variance(volatility), start, kappa, theta, xi, one_correlation(rho), ["interest rate"])
        self.excess = constant(checks.vector("market.excess_return", excess_return, 1, -10, 10))

    def coefficients(self, t: Tensor, state: Tensor) -> Coefficients:
        return Coefficients(state, self.excess, self.volatility)


class PredictableDrift(GaussianMarket):
    """A constant rate, and excess drifts e = excess + loadings s with loadings (assets, factors)."""

    rate: float
    excess: Tensor
    loadings: Tensor

    def coefficients(self, t: Tensor, state: Tensor) -> Coefficients:
        return Coefficients(self.rate, self.excess + state @ self.loadings.T, self.volatility)


class KimOmberg(PredictableDrift):
    """One stock whose Sharpe ratio follows dλ = κ(θ − λ) dt + ξ dB, with correlation ρ. The state is λ."""

    def __init__(
        self,
        rate: float = 0.03,
        volatility: float = 0.18,
        sharpe0: float = 0.3,
        kappa: float = 0.25,
        theta: float = 0.3,
        xi: float = 0.15,
        rho: float = -0.9,
    ) -> None:
        variance, start = one_variance(volatility), np.array([annual("sharpe0", sharpe0)])
        super().__init__(variance, start, kappa, theta, xi, one_correlation(rho), ["Sharpe ratio"])
        self.rate = annual("rate", rate)
        self.excess, self.loadings = constant([0.0]), constant(np.sqrt(variance))
