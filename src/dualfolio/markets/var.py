"""A vector autoregression of log excess returns and their predictors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dualfolio.errors import InputError
from dualfolio.markets.base import Coefficients, Market
from dualfolio.markets.names import choose_names, columns_of, count_of, labels_of, numbered, stock_names
from dualfolio.markets.volatility import Correlated
from dualfolio.support.parts import constant
from dualfolio.validation import checks, slips

MOST_PERIODS = 100_000
"""Of the market's, between two trading dates. Their law is found one period at a time."""


def grid(key: str, value: Any, rows: list[str], columns: list[str], diagonal: bool = False) -> np.ndarray:
    """A matrix. A number or a flat list fills its diagonal if `diagonal`, and else each row."""
    if checks.is_matrix(value):
        return checks.matrix(key, value, rows, columns)
    if len(rows) == 1 and labels_of(value) != rows:
        return checks.vector(key, value, columns)[None]
    flat = checks.vector(key, value, rows)
    return np.diag(flat) if diagonal else np.tile(flat[:, None], len(columns))


def find_names(
    covariance: Any, assets: int, factors: int, for_assets: tuple, for_factors: tuple
) -> tuple[list[str], list[str]]:
    """The assets' and the factors' names: the first of each tuple that there is, or else the covariance's labels."""
    stocks, predictors = (next((x for x in found if x is not None), None) for found in (for_assets, for_factors))
    both = labels_of(covariance) or columns_of(covariance) or []
    taken = [] if predictors is None else checks.names("market.factor_names", predictors)
    stocks = choose_names("market.names", stocks, stock_names(assets), [x for x in both if x not in taken][:assets])
    others = [name for name in both if name not in stocks]
    return stocks, choose_names("market.factor_names", predictors, numbered("factor", factors), others)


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
        by_asset = labels_of(intercept), labels_of(slopes) if checks.is_matrix(slopes) or assets > 1 else None
        by_factor = *map(labels_of, (start, factor_intercept, persistence)), columns_of(slopes)
        stocks, predictors = find_names(covariance, assets, factors, (names, *by_asset), (factor_names, *by_factor))
        periods = checks.positive("market.periods_per_year", periods_per_year, 1e4)
        shocks = checks.covariance("market.covariance", covariance, stocks + predictors)
        initial = self.read("start", start, predictors, -1e100, 1e100)
        super().__init__(stocks, initial, np.linalg.cholesky(periods * shocks)[assets:], predictors)
        self.periods_per_year, self.rate, self.covariance, self.start = periods, self.read_rate(rate), shocks, initial
        self.intercept = checks.vector("market.intercept", intercept, stocks)
        self.slopes = grid("market.slopes", slopes, stocks, predictors)
        self.factor_intercept = checks.vector("market.factor_intercept", factor_intercept, predictors)
        self.persistence = grid("market.persistence", persistence, predictors, predictors, diagonal=True)
        laws = "intercept", "slopes", "factor_intercept", "persistence", "covariance"
        self.validated |= {key: getattr(self, key) for key in ("periods_per_year", "factor_names", *laws)}
        variances, drifts = periods * shocks.diagonal()[:assets], periods * (self.intercept + self.slopes @ initial)
        self.slips += slips.percent_slips("market.covariance, over a year,", variances, slips.VARIANCE)
        self.slips += slips.percent_slips("market.intercept with market.slopes, over a year,", drifts, slips.PREDICTED)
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
        if periods > MOST_PERIODS:
            raise InputError(
                f"trading.per_year={per_year:g} puts over {MOST_PERIODS:,} of the market's periods between dates"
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
        market.notes = self.notes
        return market
