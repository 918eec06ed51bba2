"""A vector autoregression of log excess returns and their predictors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dualfolio.errors import InputError
from dualfolio.markets.base import Coefficients, Market, annual, stock_names
from dualfolio.markets.volatility import Correlated
from dualfolio.support import checks
from dualfolio.support.parts import constant


def count_of(*values: Any) -> int:
    return next((len(value) for value in map(checks.plain, values) if isinstance(value, list)), 1)


def grid(key: str, value: Any, rows: int, columns: int, diagonal: bool = False) -> np.ndarray:
    """A matrix. A number or a flat list fills its diagonal if `diagonal`, and else each row."""
    value = checks.plain(value)
    if isinstance(value, list) and any(isinstance(checks.plain(row), list) for row in value):
        return checks.matrix(key, value, rows, columns)
    if rows == 1:
        return checks.vector(key, value, columns)[None]
    flat = checks.vector(key, value, rows)
    return np.diag(flat) if diagonal else np.tile(flat[:, None], columns)


class VAR(Market):
    """Each period, x′ = intercept + slopes z + shock and z′ = factor_intercept + persistence z + shock.

    x holds the log returns over the riskless one, and `covariance` is that of all the shocks, stocks first. In
    continuous time it is the diffusion whose Euler step over one period is this. The defaults are made up.
    """

    def __init__(
        self,
        periods_per_year: float = 12,
        rate: float = 0.02,
        intercept: Any = 0.003,
        slopes: Any = 0.002,
        factor_intercept: Any = 0.0,
        persistence: Any = 0.97,
        covariance: Any = ((0.002, -0.006), (-0.006, 0.06)),
        start: Any = 0.0,
        names: Sequence[str] | None = None,
        factor_names: Sequence[str] | None = None,
    ) -> None:
        factors, total = count_of(persistence, factor_intercept, start, factor_names), count_of(covariance)
        checks.integer("market.persistence's size", factors, high=checks.MAX_FACTORS)
        assets = count_of(intercept, names, [0] * max(total - factors, 1))
        stocks = stock_names(assets) if names is None else checks.names("market.names", names)
        labels = [] if factor_names is None else checks.names("market.factor_names", factor_names)
        if len(stocks) != assets or len(labels) not in (0, factors):
            raise InputError(f"market.names and market.factor_names must name {assets} assets and {factors} factors")
        periods = checks.positive("market.periods_per_year", periods_per_year, 1e4)
        shocks = checks.covariance("market.covariance", covariance, assets + factors)
        initial = checks.vector("market.start", start, factors)
        super().__init__(stocks, initial, np.linalg.cholesky(periods * shocks)[assets:], labels)
        self.periods_per_year, self.rate, self.covariance, self.start = periods, annual("rate", rate), shocks, initial
        self.intercept = checks.vector("market.intercept", intercept, assets)
        self.slopes = grid("market.slopes", slopes, assets, factors)
        self.factor_intercept = checks.vector("market.factor_intercept", factor_intercept, factors)
        self.persistence = grid("market.persistence", persistence, factors, factors, diagonal=True)
        self.volatility = Correlated(periods * shocks[:assets, :assets])
        self.excess = constant(periods * (self.intercept + shocks.diagonal()[:assets] / 2))
        self.loadings, self.pull = constant(periods * self.slopes), constant(periods * self.factor_intercept)
        self.feedback = constant(periods * (self.persistence - np.eye(factors)))

    def coefficients(self, t: Tensor, state: Tensor) -> Coefficients:
        return Coefficients(self.rate, self.excess + state @ self.loadings.T, self.volatility)

    def dynamics(self, t: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return self.pull + state @ self.feedback.T, torch.ones_like(self.pull)

    def dates_per_year(self, horizon: float) -> float:
        return self.periods_per_year

    def for_dates(self, per_year: float) -> "VAR":
        """The exact law of m periods, for trading on every m-th."""
        periods = round(self.periods_per_year / per_year)
        if not periods or abs(periods * per_year / self.periods_per_year - 1) > 1e-6:
            raise InputError(
                f"trading.per_year={per_year:g} doesn't divide the market's {self.periods_per_year:g} periods a year"
            )
        if periods == 1:
            return self
        # The sum of the returns so far, with the factors, is itself an autoregression.
        size = self.assets
        step = np.block([[np.eye(size), self.slopes], [np.zeros_like(self.slopes.T), self.persistence]])
        mean, response, covariance = np.zeros(len(step)), np.eye(len(step)), np.zeros_like(step)
        for _ in range(periods):
            mean, response = step @ mean + np.append(self.intercept, self.factor_intercept), step @ response
            covariance = step @ covariance @ step.T + self.covariance
        laws = mean[:size], response[:size, size:], mean[size:], response[size:, size:], covariance
        market = VAR(per_year, self.rate, *laws, self.start, self.names, self.factor_names)
        market.notes, market.fit_summary = self.notes, self.fit_summary
        return market
