"""What a policy does on a sample of paths under the real measure."""

import math
from typing import NamedTuple

import numpy as np
import torch

from dualfolio.certificate.walk import Grid, Walk
from dualfolio.noise import Noise, Stream
from dualfolio.policy import Policy
from dualfolio.problem import Problem

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


class Outlook(NamedTuple):
    times: np.ndarray
    """(steps + 1,)."""
    wealth: np.ndarray
    """Quantiles at LEVELS: (steps + 1, levels)."""
    state: np.ndarray
    """(steps + 1, levels, factors)."""
    binding: dict[str, float]
    """For each limit, the share of paths and steps on which it binds."""


@torch.no_grad()
def look_ahead(problem: Problem, policy: Policy, steps: int, seed: int) -> Outlook:
    market = problem.market
    steps = math.ceil(max(steps, 24) / market.step_multiple) * market.step_multiple
    walk, noise = Walk(Grid(problem, policy, steps), 1024, tilt=False), Noise(seed, Stream.DISPLAY)
    snapshots, weights = [(walk.wealth, walk.state)], []
    for _ in range(steps):
        controls = walk.advance(noise.increments(1, 1024, market.noise, walk.grid.dt))
        snapshots.append((walk.wealth, walk.state))
        weights.append(controls.weights[0, :128])
    rooms = problem.constraint.room(torch.cat(weights))
    binding = {label: float((room < 1e-6).double().mean()) for label, room in rooms.items()}
    wealth, state = (
        np.moveaxis(np.quantile(torch.cat(x).numpy(), LEVELS, 1), 0, 1) for x in zip(*snapshots, strict=True)
    )
    return Outlook(problem.times(steps).flatten().numpy(), wealth[..., 0], state, binding)
