"""Write the synthetic price file that ships with the package: ten years of weekly prices of four made-up funds."""

import numpy as np
import pandas as pd

from dualfolio.data.prices import EXAMPLE

NAMES = ["STOCKS", "BONDS", "GOLD", "PROPERTY"]
DRIFTS, VOLATILITIES = np.array([0.085, 0.035, 0.045, 0.07]), np.array([0.17, 0.06, 0.15, 0.2])
CORRELATION = np.array([[1, -0.1, 0.05, 0.6], [-0.1, 1, 0.2, 0.1], [0.05, 0.2, 1, 0.1], [0.6, 0.1, 0.1, 1]])

dates = pd.date_range("2015-01-02", periods=521, freq="W-FRI", name="date")
shocks = np.random.default_rng(0).multivariate_normal(np.zeros(4), CORRELATION, len(dates) - 1, method="cholesky")
returns = (DRIFTS - VOLATILITIES**2 / 2) / 52 + (shocks - shocks.mean(0)) * VOLATILITIES / np.sqrt(52)
prices = np.array([100, 50, 1200, 25]) * np.exp(np.vstack([np.zeros(4), returns.cumsum(0)]))
pd.DataFrame(prices, dates, NAMES).to_csv(EXAMPLE, float_format="%.2f")
