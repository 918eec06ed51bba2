"""Markets whose rate and drifts are linear in Ornstein–Uhlenbeck factors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from dualfolio.markets.base import Coefficients, Market, annual, stock_names
from dualfolio.markets.deterministic import generator
from dualfolio.markets.volatility import Correlated
from dualfolio.support import checks
from dualfolio.support.parts import constant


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


class Factors(PredictableDrift):
    """Correlated stocks with excess drifts excess_return + loadings·s, for factors ds = −κ s dt + √(2κ) dB.

    Each factor has variance one in the long run. Its B has correlation ρ with the portfolio that best profits from it.
    Where `covariance` is None, it comes from `volatility` and one `correlation` between all stocks. Where `loadings`,
    (assets, factors), is None, `seed` draws it so that a stock's drift varies by about `drift_spread`.
    """

    def __init__(
        self,
        assets: int = 30,
        factors: int = 5,
        rate: float = 0.03,
        excess_return: Any = 0.05,
        volatility: Any = 0.25,
        correlation: float = 0.3,
        covariance: Any = None,
        drift_spread: float = 0.02,
        loadings: Any = None,
        kappa: Any = 0.3,
        rho: Any = -0.5,
        start: Any = 0.0,
        seed: int = 0,
    ) -> None:
        count, size = len(stock_names(assets)), checks.integer("market.factors", factors, high=checks.MAX_FACTORS)
        scale = checks.vector("market.volatility", volatility, count, 1e-3, 100)
        common = checks.number("market.correlation", correlation, -0.999 / max(count - 1, 1), 0.999)
        if covariance is None:
            covariance = np.outer(scale, scale) * (common + (1 - common) * np.eye(count))
        covariance = checks.covariance("market.covariance", covariance, count)
        spread = checks.number("market.drift_spread", drift_spread, 0, 10)
        drawn = generator(seed).standard_normal((count, size)) * spread / np.sqrt(size)
        loadings = drawn if loadings is None else checks.matrix("market.loadings", loadings, count, size)
        directions = np.linalg.solve(np.linalg.cholesky(covariance), loadings).T
        directions /= np.linalg.norm(directions, axis=1, keepdims=True).clip(min=1e-300)
        correlations = checks.vector("market.rho", rho, size, -1, 1)[:, None] * directions
        speeds = checks.vector("market.kappa", kappa, size, 1e-3, 1000)
        initial = checks.vector("market.start", start, size, -10, 10)
        super().__init__(covariance, initial, speeds, 0.0, np.sqrt(2 * speeds), correlations)
        self.rate, self.loadings = annual("rate", rate), constant(loadings)
        self.excess = constant(checks.vector("market.excess_return", excess_return, count, -10, 10))
