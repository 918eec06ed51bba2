"""Exact values on dates by backward induction: one stock, at most one factor, power utility, and any cost.

The value is U(X exp v), where v depends on the factor and on the share h in the stock before the trade.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import CubicSpline

from dualfolio.dated.problem import DatedProblem

CHEAP_WORK, MOST_WORK = 1e7, 8e7
"""Points of the grids, over all dates: about one second's worth, and the most that a reference may take."""
REACH = 6.5
"""In deviations. The normal law has 10⁻¹⁰ of its mass beyond this."""
LEAST_GROWTH = 0.2
"""Of a short or borrowed position, at any node. Nearer to ruin, the nodes no longer cover what matters."""
GRID_REACH, GRID_CLEARANCE = 7.0, 4.0
"""In deviations of the last date's factor: the grid's half-width, and how much of it must lie beyond what matters."""


def normal_nodes(count: int, tilt: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoid rule, which is as exact as Gauss's for smooth functions, and better at kinks.

    `count` nodes span ±REACH. More go on beyond those, for a function that grows like exp(tilt·|z|).
    """
    spacing = 2 * REACH / (count - 1)
    each_side = count // 2 + int(tilt / spacing)
    nodes = spacing * np.arange(-each_side, each_side + 1)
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


def peak(table: np.ndarray) -> np.ndarray:
    """Where each concave row is highest, on [0, 1]: (rows, 1)."""
    last = table.shape[-1] - 1
    best = np.clip(table.argmax(-1, keepdims=True), 1, last - 1)
    before, top, after = (np.take_along_axis(table, best + i, -1) for i in (-1, 0, 1))
    return np.clip((best + (after - before) / (2 * np.maximum(2 * top - before - after, 1e-300))) / last, 0, 1)


class ShareGrid(NamedTuple):
    """Shares between two limits, as a function of a place on [0, 1]."""

    low: float
    span: float
    is_finer_at_limits: bool
    """Within one period's move of a limit, the value bends sharply. Near a share of 0 or 1 that move is very small."""

    def share(self, place: np.ndarray) -> np.ndarray:
        return self.low + self.span * (np.sin(np.pi / 2 * place) ** 2 if self.is_finer_at_limits else place)

    def place(self, share: np.ndarray) -> np.ndarray:
        fraction = ((share - self.low) / self.span).clip(0, 1)
        return np.arcsin(np.sqrt(fraction)) * 2 / np.pi if self.is_finer_at_limits else fraction


def factor_grid(problem: DatedProblem, count: int) -> np.ndarray:
    """Wide enough for the paths that a cautious investor's value rests on."""
    market, start = problem.market, float(problem.market.initial_state)
    drift = market.dynamics(problem.times(1)[:1], market.initial_state)[0]
    sizes = market.diffusion(problem.times(problem.steps)[:-1], market.initial_state).norm(dim=-1).flatten().numpy()
    powers = (1 + problem.dt * float(problem.factor_feedback())) ** np.arange(problem.steps)
    deviation = np.sqrt(problem.dt * ((sizes[::-1] * powers) ** 2).sum()) + 1e-9
    end = start + float(drift) * problem.dt * powers.sum()
    return np.linspace(min(start, end) - GRID_REACH * deviation, max(start, end) + GRID_REACH * deviation, count)


def stays_on_grid(problem: DatedProblem, grid: np.ndarray, weighted_steps: list[np.ndarray]) -> bool:
    """Whether the factor's mean path, with each outcome weighted by its utility, keeps clear of the grid's ends.

    `weighted_steps` has, for each date, the mean that follows each point of the grid.
    """
    factor, clearance = float(problem.market.initial_state), GRID_CLEARANCE / GRID_REACH * np.ptp(grid) / 2
    for means in weighted_steps:
        factor = float(np.interp(factor, grid, means))
        if not grid[0] + clearance < factor < grid[-1] - clearance:
            return False
    return True


def log_growth(problem: DatedProblem, power: float, low: float, high: float) -> float | None:
    """v at the start, for U = xᵖ/p and a weight between `low` and `high`. None if it is out of reach."""
    market, dt, cost, span = problem.market, problem.dt, float(problem.cost), max(high - low, 1e-12)
    # A limit that prices can push a holding across puts a kink in the value, which takes more nodes.
    kinked = bool(cost) and (low, high) != (0, 1)
    grid = factor_grid(problem, 161 if cost else 301) if market.factors else np.zeros(1)
    nodes = (161 if kinked else 27) if market.factors else (641 if kinked else 81)
    variances = market.coefficients(problem.times(problem.steps), market.initial_state).volatility.variances
    own, own_weights = normal_nodes(nodes, abs(power) * max(high, -low) * float(variances.max() * dt) ** 0.5)
    other, other_weights = normal_nodes(41)
    count = max(21, round((65 if cost else 31) * span)) if market.factors else 601
    if (work := problem.steps * len(grid) * count * len(own)) > MOST_WORK:
        return None
    if cost and market.factors:  # A cautious investor's no-trade band may span only a few of those points.
        count *= int(np.clip(CHEAP_WORK / work, 1, 4))
    share_grid = ShareGrid(low, span, is_finer_at_limits=kinked)
    shares = share_grid.share(np.linspace(0, 1, count))

    def before_trade(table: np.ndarray, held: np.ndarray) -> np.ndarray:
        """v for any holding, from its values between the limits. Beyond those, the first trade goes back to them."""
        inside = held.clip(low, high)
        signed = cost * np.sign(inside - held)
        return cubic(table, share_grid.place(inside)) + np.log((1 + signed * held) / (1 + signed * inside))

    state = torch.tensor(grid).view(1, -1, 1)[..., : market.factors]
    shocks, value = (
        torch.tensor(np.outer(own, [dt**0.5, 0]))[:, None, : market.noise],
        np.zeros((len(grid), len(shares) if cost else 1)),
    )
    weighted_steps: list[np.ndarray] = []
    for date, t in reversed(list(enumerate(problem.times(problem.steps)[:-1].split(1)))):
        now, later = market.coefficients(t, state), value[:, None]
        rate, excess, variance = (np.reshape(np.asarray(x), (-1, 1, 1)) for x in (*now[:2], now.volatility.variances))
        ratio = np.exp((excess - variance / 2) * dt + np.sqrt(variance * dt) * own[:, None])
        if market.factors:
            # The factor's own shock has a constant size, so it is averaged out first, on the grid.
            reached = market.step(t, dt, state, shocks)[..., 0].T.numpy().clip(grid[0], grid[-1])
            spread = float(market.diffusion(t, market.initial_state)[..., 1:].sum()) * dt**0.5
            around = CubicSpline(grid, value)((grid[:, None] + spread * other).clip(grid[0], grid[-1]))
            later = CubicSpline(grid, certain(around, other_weights, power, 1))(reached)
        growth = 1 + shares * (ratio - 1)
        if growth.min() < LEAST_GROWTH and (low < 0 or high > 1):
            return None
        if cost and date < problem.steps - 1:
            later = before_trade(later, shares * ratio / growth)
        after = certain(rate * dt + np.log(growth) + later, own_weights, power, 1)
        held = shares[None] if cost else np.zeros((1, 1))
        chosen = np.clip(held, *(share_grid.share(peak(after - np.log1p(sign * cost * shares))) for sign in (1, -1)))
        signed = cost * np.sign(chosen - held)
        if market.factors:  # Weighting a normal shock by exp(power·v) moves it by its covariance with power·v.
            slope = np.gradient(value.mean(1), grid)
            traded = (reached[:, -1] - reached[:, 0]) / np.ptp(own)
            exposure = chosen.mean(1) * np.sqrt(variance * dt).flatten() + traded * slope
            weighted_steps.insert(0, reached[:, len(own) // 2] + power * (traded * exposure + spread**2 * slope))
        value = cubic(after, share_grid.place(chosen)) + np.log1p(signed * held) - np.log1p(signed * chosen)
    if market.factors and not stays_on_grid(problem, grid, weighted_steps):
        return None
    first = CubicSpline(grid, value)(float(market.initial_state)) if market.factors else value[0]
    return float(before_trade(first, problem.holdings.numpy()[0, 0])[0] if cost else first[0])
