"""Markets whose rate and drifts are linear in Ornstein–Uhlenbeck factors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from dualfolio.markets.base import Coefficients, Market
from dualfolio.markets.deterministic import generator
from dualfolio.markets.names import asset_names, choose_names, columns_of, labels_of, numbered
from dualfolio.markets.volatility import Correlated
from dualfolio.support.parts import constant
from dualfolio.validation import checks, slips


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
        factor_names: Sequence[str],
        names: Sequence[str] = ("stock",),
    ) -> None:
        untraded = np.diag(np.sqrt((1 - (rho**2).sum(1)).clip(min=0)))
        super().__init__(names, start, np.hstack([rho, untraded]), factor_names)
        self.volatility = Correlated(covariance)
        self.kappa = constant(self.read("kappa", kappa, factor_names, 0, 1000))
        self.theta = constant(self.read("theta", theta, factor_names, -10, 10))
        self.xi = constant(self.read("xi", xi, factor_names, 0, 100))

    def dynamics(self, t: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return self.kappa * (self.theta - state), self.xi

    def one_variance(self, volatility: Any) -> np.ndarray:
        return self.read("volatility", volatility, ["stock"], 1e-6, 100, slips.VOLATILITY)[None] ** 2

    def one_correlation(self, rho: Any) -> np.ndarray:
        return self.read("rho", rho, ["stock"], -1, 1)[None]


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
        factors = ["interest rate"]
        start = self.read("r0", r0, factors, -10, 10, slips.RATE)
        super().__init__(self.one_variance(volatility), start, kappa, theta, xi, self.one_correlation(rho), factors)
        self.excess = constant(self.read("excess_return", excess_return, self.names, -10, 10, slips.DRIFT))
        for key in ("theta", "xi"):
            self.slips += slips.percent_slips(f"market.{key}", self.validated[key], slips.RATE)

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
        variance, factors = self.one_variance(volatility), ["Sharpe ratio"]
        start = self.read("sharpe0", sharpe0, factors, -10, 10)
        super().__init__(variance, start, kappa, theta, xi, self.one_correlation(rho), factors)
        self.rate = self.read_rate(rate)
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
        names: Any = None,
        factor_names: Any = None,
    ) -> None:
        names = asset_names(assets, names, excess_return, covariance, volatility, loadings)
        size = checks.integer("market.factors", factors, high=checks.MAX_FACTORS)
        found = columns_of(loadings), *map(labels_of, (kappa, rho, start))
        factor_names = choose_names("market.factor_names", factor_names, numbered("factor", size), *found)
        covariance = self.read_covariance(names, covariance, volatility, correlation)
        loadings = self.read_loadings(names, factor_names, loadings, drift_spread, seed)
        directions = np.linalg.solve(np.linalg.cholesky(covariance), loadings).T
        directions /= np.linalg.norm(directions, axis=1, keepdims=True).clip(min=1e-300)
        correlations = self.read("rho", rho, factor_names, -1, 1)[:, None] * directions
        speeds = self.read("kappa", kappa, factor_names, 1e-3, 1000)
        initial = self.read("start", start, factor_names, -10, 10)
        super().__init__(covariance, initial, speeds, 0.0, np.sqrt(2 * speeds), correlations, factor_names, names)
        self.validated |= {"factors": size, "factor_names": factor_names}
        self.rate, self.loadings = self.read_rate(rate), constant(loadings)
        self.excess = constant(self.read("excess_return", excess_return, names, -10, 10, slips.DRIFT))

    def read_covariance(self, names: list[str], covariance: Any, volatility: Any, correlation: Any) -> np.ndarray:
        scale = self.read("volatility", volatility, names, 1e-3, 100, slips.VOLATILITY)
        common = checks.number("market.correlation", correlation, -0.999 / max(len(names) - 1, 1), 0.999)
        self.validated["correlation"] = common
        if covariance is None:
            built = np.outer(scale, scale) * (common + (1 - common) * np.eye(len(names)))
            return checks.positive_definite("The covariance of market.volatility", built)
        self.validated["covariance"] = checks.covariance("market.covariance", covariance, names)
        return self.validated["covariance"]

    def read_loadings(self, names: list[str], factors: list[str], loadings: Any, spread: Any, seed: Any) -> np.ndarray:
        spread = checks.number("market.drift_spread", spread, 0, 10)
        self.slips += slips.percent_slips("market.drift_spread", spread, slips.DRIFT)
        self.validated |= {"drift_spread": spread, "seed": checks.integer("market.seed", seed, low=0)}
        if loadings is None:
            return generator(seed).standard_normal((len(names), len(factors))) * spread / np.sqrt(len(factors))
        self.validated["loadings"] = checks.matrix("market.loadings", loadings, names, factors)
        return self.validated["loadings"]
