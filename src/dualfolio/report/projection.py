"""What a policy does on a sample of paths under the real measure."""

import math
from typing import NamedTuple

import numpy as np
import torch

from dualfolio.policies.base import Policy
from dualfolio.problems.portfolio import Problem
from dualfolio.simulation.continuous import GridPolicy, PathSimulator
from dualfolio.support.noise import Noise, Stream

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


class WealthProjection(NamedTuple):
    times: np.ndarray
    """(steps + 1,)."""
    wealth: np.ndarray
    """Quantiles at LEVELS: (steps + 1, levels)."""
    state: np.ndarray
    """(steps + 1, levels, factors)."""
    binding: dict[str, float]
    """For each limit, the share of paths and steps on which it binds."""


@torch.no_grad()
def project_wealth(problem: Problem, policy: Policy, steps: int, seed: int) -> WealthProjection:
    market = problem.market
    steps = math.ceil(max(steps, 24) / market.step_multiple) * market.step_multiple
    simulator, noise = PathSimulator(GridPolicy(problem, policy, steps), 1024, tilt=False), Noise(seed, Stream.DISPLAY)
    snapshots, weights = [(simulator.wealth, simulator.state)], []
    for _ in range(steps):
        controls = simulator.advance(noise.increments(1, 1024, market.noise, simulator.grid.dt))
        snapshots.append((simulator.wealth, simulator.state))
        weights.append(controls.weights[0, :128])
    rooms = problem.constraint.room(torch.cat(weights))
    binding = {label: float((room < 1e-6).double().mean()) for label, room in rooms.items()}
    wealth, state = (
        np.moveaxis(np.quantile(torch.cat(x).numpy(), LEVELS, 1), 0, 1) for x in zip(*snapshots, strict=True)
    )
    return WealthProjection(problem.times(steps).flatten().numpy(), wealth[..., 0], state, binding)
