"""Fit the same kind of market again: to a part of its data, or to a history that it has simulated itself."""

import numpy as np
import pandas as pd

from dualfolio.fitting.bayesian import learning_of
from dualfolio.fitting.panel import Panel
from dualfolio.fitting.predictive import var_of
from dualfolio.fitting.prices import Source, black_scholes_of
from dualfolio.fitting.record import Fit
from dualfolio.markets import VAR, Market


def refit(source: Source) -> Market:
    """The same kind of market, fitted to the source's panel."""
    if source.prior:
        return learning_of(source, [])
    return black_scholes_of(source, []) if source.panel.predictors is None else var_of(source, [], explain=False)


def simulated_source(market: Market, fit: Fit, random: np.random.Generator) -> Source:
    """A history as long as the one that `market` was fitted to, drawn from that market."""
    rows, periods, choices = fit.rows, fit.periods, fit.choices
    dates = pd.DatetimeIndex(np.arange(rows + 1).astype("datetime64[D]"))
    panel = Panel(dates, market.names, np.full((rows + 1, market.assets), np.nan), np.ones(rows + 1), periods)
    if isinstance(market, VAR):
        shocks = random.standard_normal((rows, len(market.covariance))) @ np.linalg.cholesky(market.covariance).T
        levels = [np.array(fit.first)]
        for shock in shocks[:, market.assets :] + market.factor_intercept:
            levels.append(market.persistence @ levels[-1] + shock)
        panel.predictors, panel.predictor_names = np.array(levels), market.factor_names
        panel.logs[1:] = market.intercept + panel.predictors[:-1] @ market.slopes.T + shocks[:, : market.assets]
    else:
        _, excess, volatility = market.first_coefficients()
        shocks = random.standard_normal((rows, market.assets)) @ volatility.matrix.numpy().T / periods**0.5
        panel.logs[1:] = (excess - volatility.variances / 2).numpy() / periods + shocks
    panel.logs += choices["rate"] / periods
    return Source(panel, **choices)
