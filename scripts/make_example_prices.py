"""Write the synthetic files that ship with the package: weekly prices, and monthly returns with their predictors."""

import numpy as np
import pandas as pd

from dualfolio.fitting.prices import EXAMPLE

NAMES = ["STOCKS", "BONDS", "GOLD", "PROPERTY"]
DRIFTS, VOLATILITIES = np.array([0.085, 0.035, 0.045, 0.07]), np.array([0.17, 0.06, 0.15, 0.2])
CORRELATION = np.array([[1, -0.1, 0.05, 0.6], [-0.1, 1, 0.2, 0.1], [0.05, 0.2, 1, 0.1], [0.6, 0.1, 0.1, 1]])

dates = pd.date_range("2015-01-02", periods=521, freq="W-FRI", name="date")
shocks = np.random.default_rng(0).multivariate_normal(np.zeros(4), CORRELATION, len(dates) - 1, method="cholesky")
returns = (DRIFTS - VOLATILITIES**2 / 2) / 52 + (shocks - shocks.mean(0)) * VOLATILITIES / np.sqrt(52)
prices = np.array([100, 50, 1200, 25]) * np.exp(np.vstack([np.zeros(4), returns.cumsum(0)]))
pd.DataFrame(prices, dates, NAMES).to_csv(EXAMPLE, float_format="%.2f")

# Monthly returns in percent, which two predictors forecast.
random, months = np.random.default_rng(3), pd.period_range("1975-01", "2024-12", freq="M", name="month")
deviations = np.array([0.044, 0.018, 0.05, 0.05, 0.25])
links = np.array(
    [
        [1, 0.1, 0.6, -0.8, 0],
        [0.1, 1, 0.2, -0.1, -0.3],
        [0.6, 0.2, 1, -0.5, 0],
        [-0.8, -0.1, -0.5, 1, 0],
        [0, -0.3, 0, 0, 1],
    ]
)
shocks = random.multivariate_normal(
    np.zeros(5), links * np.outer(deviations, deviations), len(months), method="cholesky"
)
signals = np.zeros((len(months) + 1, 2))
for month, shock in enumerate(shocks):
    signals[month + 1] = [0.98, 0.95] * signals[month] + shock[3:]
logs = (
    0.02 / 12
    + np.array([0.0035, 0.001, 0.003])
    + signals[:-1] @ [[0.02, 0, 0.012], [0.001, 0.002, 0.002]]
    + shocks[:, :3]
)
returns = pd.DataFrame(100 * np.expm1(logs), months, ["STOCKS", "BONDS", "PROPERTY"])
returns.to_csv(EXAMPLE.with_name("synthetic_returns.csv"), float_format="%.2f")
predictors = pd.DataFrame(signals[1:] + np.array([-3.5, 1.5]), months, ["log_yield", "term_spread"])
predictors.to_csv(EXAMPLE.with_name("synthetic_predictors.csv"), float_format="%.4f")
