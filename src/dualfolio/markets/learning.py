"""Drifts that are constant but unseen, and which the investor learns as returns come in.

With Σ = LLᵀ, the drifts' covariance P has L⁻¹PL⁻ᵀ = U diag(p) Uᵀ. In each of the directions B = LU, the Sharpe ratio
has the variance p, and is learned on its own: after t years that variance is p/(1 + pt).
"""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from dualfolio.markets.base import Coefficients
from dualfolio.markets.deterministic import ConstantCovariance, names_for
from dualfolio.markets.volatility import ByDate
from dualfolio.support.parts import constant
from dualfolio.validation import checks, labels, slips

ROUNDING = 1e-12
"""Of the largest p. A direction with less is known for sure."""
MOST_SEEN = 40
"""Of the drifts, by a network. More are mostly noise to it, so it sees a few portfolios'. Stored runs depend on it."""


class Learning(ConstantCovariance):
    """Black–Scholes, with a normal prior of mean `drift` for the drifts. The factors are their posterior mean m.

    `drift_error` has standard deviations, which are correlated as the returns are, or else the drifts' covariance.
    In continuous time dS/S = m dt + σ dW and dm = Pσ⁻ᵀ dW. On dates the law of each period is exact.
    """

    period = 0.0
    """Δ, on dates."""

    def __init__(
        self,
        rate: float = 0.03,
        drift: Any = 0.07,
        covariance: Any = None,
        names: Any = None,
        volatility: Any = None,
        correlation: Any = 0.0,
        drift_error: Any = 0.02,
    ) -> None:
        names = names_for(names, drift, covariance, volatility, correlation, drift_error)
        drift = self.read("drift", drift, names, -100, 100, slips.DRIFT)
        super().__init__(names, drift, np.eye(len(names)), [f"drift of {name}" for name in names])
        self.rate, self.drift = self.read_rate(rate), drift
        self.covariance = self.set_covariance(covariance, volatility, correlation)
        self.drift_covariance = self.validated["drift_error"] = self.read_error(drift_error)
        inverse = self.volatility.inverse.numpy()
        variances, axes = np.linalg.eigh(inverse @ self.drift_covariance @ inverse.T)
        self.first_variances = constant(variances * (variances > ROUNDING * variances[-1]))
        """p, at time 0."""
        self.axes, self.directions = constant(axes), constant(self.volatility.matrix.numpy() @ axes)
        """U and B."""
        self.coordinates = constant(axes.T @ inverse)
        """B⁻¹."""
        self.mixing = constant(torch.nn.functional.normalize(self.directions * self.first_variances @ self.axes.T))
        self.portfolios = constant(self.leading_portfolios())

    def leading_portfolios(self) -> np.ndarray:
        """Those whose drifts move the value most: (assets, 4). The first two are where a fitted prior is least sure."""
        ones = np.ones(self.assets)
        least_variance, best = np.linalg.solve(self.covariance, np.stack([ones, self.drift - self.rate], 1)).T
        return np.stack([ones, least_variance, best, best.clip(min=0)], 1)

    def features(self, state: Tensor) -> Tensor:
        return state if self.assets <= MOST_SEEN else state @ self.portfolios

    def read_error(self, error: Any) -> np.ndarray:
        key = "market.drift_error"
        if checks.is_matrix(error) and not labels.is_one_line(error):
            matrix = checks.matrix(key, error, self.names, self.names)
            matrix = checks.positive_definite(key, matrix, may_be_singular=True)
            key = f"{key} is a covariance, whose diagonal's square root"
        else:
            shares = checks.vector(key, error, self.names, 0, 100) / np.sqrt(self.covariance.diagonal())
            matrix = self.covariance * np.outer(shares, shares)
        self.slips += slips.percent_slips(key, np.sqrt(matrix.diagonal().clip(min=0)), slips.RATE)
        return matrix

    def for_dates(self, per_year: float) -> Self:
        market = copy.deepcopy(self)
        market.period = 1 / per_year
        return market

    def variances_at(self, t: Tensor | float) -> Tensor:
        """p: (..., directions)."""
        return self.first_variances / (1 + self.first_variances * t)

    def gains(self, t: Tensor, dt: float) -> Tensor:
        """Of each direction's Sharpe ratio on its own ΔW. Over a step it moves with the variance that it loses."""
        variances = self.variances_at(t)
        return variances * (1 + variances * dt).rsqrt()

    def coefficients(self, t: Tensor, state: Tensor) -> Coefficients:
        """On dates, log returns have the mean (m − ½ diag Σ)Δ and the covariance (Σ + PΔ)Δ."""
        if not self.period:
            return Coefficients(self.rate, state - self.rate, self.volatility)
        if not torch.compiler.is_exporting() and len(t) > 1 and (t == t[0]).all():
            t = t[:1]
        added = self.variances_at(t) * self.period
        stretch = (1 + added).sqrt()[..., None, :]
        volatility = ByDate(self.directions * stretch @ self.axes.T, self.axes / stretch @ self.coordinates)
        return Coefficients(self.rate, state + (added @ self.directions.square().T / 2 - self.rate), volatility)

    def dynamics(self, t: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Each factor's size is right, but `mixing` has their directions at time 0. `diffusion` is exact."""
        return 0 * state, (self.gains(t, self.period).square() @ self.directions.square().T).sqrt()

    def diffusion(self, t: Tensor, state: Tensor) -> Tensor:
        return self.directions * self.gains(t, self.period)[..., None, :] @ self.axes.T

    def step(self, t: Tensor, dt: float, state: Tensor, increment: Tensor) -> Tensor:
        return state + (increment @ self.axes * self.gains(t, dt)) @ self.directions.T

    def hedge(self, t: Tensor, state: Tensor, sensitivity: Tensor) -> Tensor:
        return (sensitivity @ self.directions * self.gains(t, self.period)) @ self.axes.T

    def drift_uncertainty(self, t: Tensor, weights: Tensor) -> Tensor:
        squares = (weights @ self.directions).square()
        return self.variances_at(t) @ (squares / squares.sum()).view(-1, 1)

    def state_after(self, years: float, excess_logs: Tensor) -> Tensor:
        expected = (self.initial_state - self.rate - self.volatility.variances / 2) * years
        surprise = (excess_logs - expected) @ self.coordinates.T
        return self.initial_state + (surprise * self.variances_at(years)) @ self.directions.T
