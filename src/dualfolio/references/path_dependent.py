"""The exact value in the path-dependent market, for power utility where no limit binds."""

import math

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import ndtr

from dualfolio.markets import PathDependent

CELLS = 1500


def log_growth(market: PathDependent, p: float, horizon: float) -> float:
    """The market is complete, so the value follows from E Y_T^q with q = p/(p − 1), a product over the stocks.

    Under the measure that absorbs Y's noise, each stock's drawdown is a random walk that is held below zero.
    Its weighted law is carried forward on a grid.
    """
    q, dt, total = p / (p - 1), market.period, 0.0
    for drift, low, high in zip(market.drift.tolist(), market.low.tolist(), market.high.tolist(), strict=True):
        excess = drift - market.rate
        means = [(drift - sigma**2 / 2 - q * excess) * dt for sigma in (low, high)]
        gains = [math.exp(q * (q - 1) * (excess / sigma) ** 2 * dt / 2) for sigma in (low, high)]
        width = (7 * max(low, high) * math.sqrt(horizon) + max(map(abs, means)) * market.step_multiple) / CELLS
        edges = -width * np.arange(CELLS + 1)
        from_top = ndtr((edges - means[0]) / (low * math.sqrt(dt)))
        below = ndtr((width * (np.arange(-CELLS, CELLS) + 0.5) - means[1]) / (high * math.sqrt(dt)))
        moves = toeplitz(np.diff(below)[CELLS - 1 :: -1], np.diff(below)[CELLS - 1 :])
        top, cells = 1.0, np.zeros(CELLS)
        for _ in range(market.step_multiple):
            top, cells = top * gains[0], cells * gains[1]
            top, cells = top * (1 - from_top[0]) + cells @ (1 - below[CELLS:]), moves @ cells - top * np.diff(from_top)
        total += math.log(top + cells.sum())
    return market.rate * horizon + (1 - p) / p * total
