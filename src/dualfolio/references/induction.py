"""Exact values on dates by backward induction: one stock, at most one factor, power utility, and any cost.

The value is U(X exp v), where v depends on the factor and on the share h in the stock before the trade.
"""

import numpy as np
import torch
from scipy.interpolate import CubicSpline

from dualfolio.problems.dated import DatedProblem

MOST_WORK = 8e7


def normal_nodes(count: int, reach: float = 6.5) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoid rule, which is as exact as Gauss's for smooth functions, and better at kinks."""
    nodes = np.linspace(-reach, reach, count) if count > 1 else np.zeros(1)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def certain(logs: np.ndarray, weights: np.ndarray, power: float, axis: int) -> np.ndarray:
    """The log certainty equivalent over one axis."""
    mean = np.expand_dims(np.tensordot(logs, weights, (axis, 0)), axis)
    if abs(power) < 1e-9:
        return mean.squeeze(axis)
    return mean.squeeze(axis) + np.log1p(np.tensordot(np.expm1(power * (logs - mean)), weights, (axis, 0))) / power


def cubic(table: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Interpolate along the last axis of `table`, whose points are evenly spaced on [0, 1]."""
    last = table.shape[-1] - 1
    first = np.clip((at * last).astype(int) - 1, 0, last - 3)
    x = at * last - first
    a, b, c, d = (np.take_along_axis(table, first + i, -1) for i in range(4))
    return a + x * ((b - a) + (x - 1) * ((c - 2 * b + a) / 2 + (x - 2) * (d - 3 * c + 3 * b - a) / 6))


def peak(table: np.ndarray, low: float, high: float) -> np.ndarray:
    """Where each concave row is highest within [low, high]: (rows, 1)."""
    last = table.shape[-1] - 1
    best = np.clip(table.argmax(-1, keepdims=True), 1, last - 1)
    before, top, after = (np.take_along_axis(table, best + i, -1) for i in (-1, 0, 1))
    return np.clip((best + (after - before) / (2 * np.maximum(2 * top - before - after, 1e-300))) / last, low, high)


def factor_grid(problem: DatedProblem, count: int) -> np.ndarray:
    """Wide enough for the paths that a cautious investor's value rests on."""
    market, start = problem.market, float(problem.market.initial_state)
    drift, scale = market.dynamics(problem.times(1)[:1], market.initial_state)
    powers = (1 + problem.dt * float(problem.factor_feedback())) ** np.arange(problem.steps)
    deviation = float(scale * market.mixing.norm()) * np.sqrt(problem.dt * (powers**2).sum()) + 1e-9
    end = start + float(drift) * problem.dt * powers.sum()
    return np.linspace(min(start, end) - 7 * deviation, max(start, end) + 7 * deviation, count)


def log_growth(problem: DatedProblem, power: float, low: float, high: float) -> float | None:
    """v at the start, for U = xᵖ/p and a weight between `low` and `high`. None if it would take too long."""
    market, dt, cost = problem.market, problem.dt, float(problem.cost)
    grid = factor_grid(problem, 161 if cost else 241) if market.factors else np.zeros(1)
    shares = np.linspace(0, 1, (65 if market.factors else 801) if cost else (31 if market.factors else 401))
    (own, own_weights), (other, other_weights) = (
        normal_nodes(27 if market.factors else 81),
        normal_nodes(41),
    )
    if problem.steps * len(grid) * len(shares) * len(own) > MOST_WORK:
        return None
    state = torch.tensor(grid).view(1, -1, 1)[..., : market.factors]
    shocks = torch.tensor(np.outer(own, [dt**0.5, 0]))[:, None]
    value = np.zeros((len(grid), len(shares) if cost else 1))
    for t in problem.times(problem.steps)[:-1].flip(0).split(1):
        rate, excess, volatility = market.coefficients(t, state)
        rate, excess, variance = (
            np.asarray(x, dtype=float).reshape(-1, 1, 1) for x in (rate, excess, volatility.variances)
        )
        ratio = np.exp((excess - variance / 2) * dt + np.sqrt(variance * dt) * own[:, None])
        later = value[:, None]
        if market.factors:
            # The factor's own shock has a constant size, so it is averaged out first, on the grid.
            reached = market.step(t, dt, state, shocks)[..., 0].T.numpy().clip(grid[0], grid[-1])
            spread = float(market.dynamics(t, market.initial_state)[1] * market.mixing[0, 1]) * dt**0.5
            around = CubicSpline(grid, value)((grid[:, None] + spread * other).clip(grid[0], grid[-1]))
            later = CubicSpline(grid, certain(around, other_weights, power, 1))(reached)
        growth = 1 + shares * (ratio - 1)
        if cost:
            later = cubic(later, shares * ratio / growth)
        after = certain(rate * dt + np.log(growth) + later, own_weights, power, 1)
        held = shares[None] if cost else np.zeros((1, 1))
        chosen = np.clip(held, *(peak(after - np.log1p(sign * cost * shares), low, high) for sign in (1, -1)))
        signed = cost * np.sign(chosen - held)
        value = cubic(after, chosen) + np.log1p(signed * held) - np.log1p(signed * chosen)
    now = CubicSpline(grid, value)(float(market.initial_state)) if market.factors else value[0]
    return float(cubic(now, problem.holdings.numpy()[0, 0])[0] if cost else now[0])
