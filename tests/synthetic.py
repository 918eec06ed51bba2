"""A history of two assets and a predictor, drawn from a known model."""

import numpy as np
import pandas as pd

import dualfolio as df

TRUE = df.VAR(
    12,
    0.02,
    [0.004, 0.002],
    [[0.01], [0.0]],
    0.05,
    0.95,
    [[0.002, 0.0003, -0.004], [0.0003, 0.0005, 0], [-0.004, 0, 0.04]],
)
BRIEF = {"iterations": 2, "certificate": {"paths": 512}, "horizon": 0.5, "report": False}


def history(months, seed=0):
    shocks, levels = np.random.default_rng(seed).multivariate_normal(np.zeros(3), TRUE.covariance, months), [1.0]
    for shock in shocks[:, 2]:
        levels.append(0.05 + 0.95 * levels[-1] + shock)
    logs = 0.02 / 12 + TRUE.intercept + np.outer(levels[:-1], TRUE.slopes) + shocks[:, :2]
    dates = pd.date_range(end="2020-12-31", periods=months, freq="ME", name="date")
    return pd.DataFrame({"A": np.expm1(logs[:, 0]), "B": np.expm1(logs[:, 1]), "signal": levels[1:]}, dates)


DATA = history(120)


def fit(data=DATA, **options):
    return df.fit_predictive(data, **{"returns": "simple", "predictors": ["signal"], **options})
