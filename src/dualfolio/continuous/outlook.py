"""What a policy does on a sample of paths under the real measure."""

import math

import torch

from dualfolio.continuous.paths import GridPolicy, PathSimulator
from dualfolio.policies.base import Policy
from dualfolio.policies.outlook import PATHS, WEIGHT_PATHS, Outlook
from dualfolio.problems.portfolio import Problem
from dualfolio.support.noise import Noise, Stream


@torch.no_grad()
def continuous_outlook(problem: Problem, policy: Policy, steps: int, seed: int) -> Outlook:
    market = problem.market
    steps = math.ceil(max(steps, 24) / market.step_multiple) * market.step_multiple
    simulator, noise = PathSimulator(GridPolicy(problem, policy, steps), PATHS, tilt=False), Noise(seed, Stream.DISPLAY)
    wealth, state, weights = [simulator.wealth], [simulator.state], []
    for _ in range(steps):
        weights.append(
            simulator.advance(noise.increments(1, PATHS, market.noise, simulator.grid.dt)).weights[:, :WEIGHT_PATHS]
        )
        wealth.append(simulator.wealth)
        state.append(simulator.state)
    return Outlook.of(problem, wealth, state, weights)
