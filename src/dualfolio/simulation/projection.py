"""What a policy does on a sample of paths under the real measure."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dualfolio.policies.base import Policy
from dualfolio.policies.dated import DatedPolicy
from dualfolio.problems.dated import DatedProblem
from dualfolio.problems.portfolio import Problem
from dualfolio.simulation.continuous import GridPolicy, PathSimulator
from dualfolio.simulation.dated import DatedSimulator, first_date
from dualfolio.support.noise import Noise, Stream

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
PATHS = 1024


class WealthProjection(NamedTuple):
    times: np.ndarray
    """(steps + 1,)."""
    wealth: np.ndarray
    """Quantiles at LEVELS: (steps + 1, levels)."""
    state: np.ndarray
    """(steps + 1, levels, factors)."""
    binding: dict[str, float]
    """For each limit, the share of paths and steps on which it binds."""
    weights: np.ndarray
    """The mean weights: (steps, assets)."""
    flows: dict[str, np.ndarray]
    """On dates, the quantiles of the share in stocks, and of spending and pay a year: each (steps, levels)."""
    figures: dict[str, Any]
    """On dates, the result's fields on turnover and costs."""


def quantiles(rows: list[Tensor]) -> np.ndarray:
    """(rows, levels, components), from tensors of shape (1, paths, components)."""
    return np.array([np.quantile(row[0].numpy(), LEVELS, 0) for row in rows]).reshape(len(rows), len(LEVELS), -1)


def summarise(problem: Problem, wealth: list[Tensor], state: list[Tensor], weights: list[Tensor]) -> WealthProjection:
    sample = torch.cat([row.expand(1, 128, -1) if row.shape[1] == 1 else row[:, :128] for row in weights])
    binding = {label: float((room < 1e-6).double().mean()) for label, room in problem.constraint.room(sample).items()}
    times = problem.times(len(weights)).flatten().numpy()
    return WealthProjection(times, quantiles(wealth)[..., 0], quantiles(state), binding, sample.mean(1).numpy(), {}, {})


@torch.no_grad()
def project_continuous(problem: Problem, policy: Policy, steps: int, seed: int) -> WealthProjection:
    market = problem.market
    steps = math.ceil(max(steps, 24) / market.step_multiple) * market.step_multiple
    simulator, noise = PathSimulator(GridPolicy(problem, policy, steps), PATHS, tilt=False), Noise(seed, Stream.DISPLAY)
    wealth, state, weights = [simulator.wealth], [simulator.state], []
    for _ in range(steps):
        weights.append(simulator.advance(noise.increments(1, PATHS, market.noise, simulator.grid.dt)).weights[:, :128])
        wealth.append(simulator.wealth)
        state.append(simulator.state)
    return summarise(problem, wealth, state, weights)


@torch.no_grad()
def project_dated(problem: DatedProblem, policy: DatedPolicy, steps: int, seed: int) -> WealthProjection:
    simulator, noise = DatedSimulator(problem, policy, first_date(problem, PATHS), 0.0), Noise(seed, Stream.DISPLAY)
    wealth, state, weights, flows, traded = [simulator.now.wealth], [simulator.now.state], [], [], []
    for _ in range(steps):
        now, _, trade, *_ = simulator.advance(noise.increments(1, PATHS, problem.noise, 1.0))
        wealth.append(simulator.now.wealth)
        state.append(simulator.now.state)
        weights.append(trade.weights[:, :128].clone())
        stocks = trade.weights.sum(-1, keepdim=True)
        flows.append(
            torch.cat([stocks, trade.spending / problem.dt, problem.pay[now.date] * now.permanent / problem.dt], -1)
        )
        traded.append((trade.amounts.abs() / now.wealth).mean((0, 1)))
    later = torch.stack(traded)[1:].sum(0) / (max(steps - 1, 1) * problem.dt)
    figures = {
        "turnover": float(later.sum()),
        "cost_bp": 1e4 * float(later @ problem.cost),
        "first_cost": float(traded[0] @ problem.cost) * problem.first_wealth,
    }
    named = dict(zip(("stocks", "spending", "income"), np.moveaxis(quantiles(flows), -1, 0), strict=True))
    return summarise(problem, wealth, state, weights)._replace(flows=named, figures=figures)
