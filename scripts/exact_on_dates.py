"""Exact values on dates for the two markets that have no `reference`: one stock, power utility, no costs or flows.

Each is a backward induction on the log of the sure growth still to come, with the market's law written out again.
"""

import numpy as np

from dualfolio.dated.problem import DatedProblem

REACH = 8.0
"""In deviations of one shock."""


def best_growth(problem: DatedProblem, chances: np.ndarray, log_excess: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The log sure growth at the best weight, from each state's outcomes: (states, outcomes)."""
    power, excess = problem.utility.p, np.expm1(log_excess)
    ends = problem.constraint.project(problem.cost.new_tensor([[[-9.0], [9.0]]])).flatten().tolist()
    low, high = (np.full((len(excess), 1), end) for end in ends)
    marginal = chances * np.exp(power * later) * excess
    for _ in range(30):
        weight = (low + high) / 2
        rises = (marginal * (1 + weight * excess) ** (power - 1)).sum(1, keepdims=True) > 0
        low, high = np.where(rises, weight, low), np.where(rises, high, weight)
    logs = problem.market.rate * problem.dt + np.log1p(weight * excess) + later
    chances = chances / chances.sum(-1, keepdims=True)
    return np.log((chances * np.exp(power * logs)).sum(1)) / power if power else (chances * logs).sum(1)


def heston_growth(problem: DatedProblem) -> float:
    keys, dt = problem.market.describe(), problem.dt
    premium, kappa, theta, xi, rho, start = (
        keys[key][0] for key in ("risk_premium", "kappa", "theta", "xi", "rho", "v0")
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    own, other = (shocks.ravel() for shocks in np.meshgrid(nodes, nodes))
    grid = np.linspace(-0.05, 0.45, 1001)
    variance = grid.clip(min=0)[:, None]
    shock = rho * own + np.sqrt(1 - rho**2) * other
    reached = grid[:, None] + kappa * (theta - variance) * dt + xi * np.sqrt(variance * dt) * shock
    log_excess = (premium - 0.5) * variance * dt + np.sqrt(variance * dt) * own
    growth = np.zeros_like(grid)
    for _ in range(problem.steps):
        growth = best_growth(problem, np.outer(weights, weights).ravel(), log_excess, np.interp(reached, grid, growth))
    return float(np.interp(start, grid, growth))


def path_dependent_growth(problem: DatedProblem) -> float:
    """For trading on the market's own dates. The states are a grid of drawdowns, and then the maximum itself."""
    keys, dt = problem.market.describe(), problem.dt
    drift, low, high = (keys[key][0] for key in ("drift", "vol_low", "vol_high"))
    grid = -REACH * high * np.sqrt(problem.horizon) * np.linspace(1, 0, 801) ** 2
    drawdown, volatility = np.append(grid, 0)[:, None], np.append(np.full_like(grid, high), low)[:, None]
    mean, deviation = (drift - volatility**2 / 2) * dt, volatility * np.sqrt(dt)
    # The value jumps where the price regains its maximum, so each side of that shock has a rule of its own.
    edge = (-(drawdown + mean) / deviation).clip(-REACH, REACH)
    nodes, weights = np.polynomial.legendre.leggauss(48)
    below, above = (edge + REACH) / 2, (REACH - edge) / 2
    shocks = np.hstack([edge + below * (nodes - 1), edge + above * (nodes + 1)])
    chances = np.hstack([below * weights, above * weights]) * np.exp(-(shocks**2) / 2)
    logs, regains = mean + deviation * shocks, np.arange(2 * len(nodes)) >= len(nodes)
    growth = np.zeros(len(drawdown))
    for _ in range(problem.steps):
        later = np.where(regains, growth[-1], np.interp(drawdown + logs, grid, growth[:-1]))
        growth = best_growth(problem, chances, logs - keys["rate"] * dt, later)
    return float(growth[-1])


GROWTH = {"heston": heston_growth, "path_dependent": path_dependent_growth}


def exact_value(market: str, problem: DatedProblem) -> float:
    return problem.utility.at(problem.x0 * np.exp(GROWTH[market](problem)))[0]
