"""The familiar rules for continuous trading, so that the report can say what each gives up."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dualfolio.constraints import Unconstrained
from dualfolio.continuous.paths import GridPolicy, PathSimulator
from dualfolio.policies.base import Policy, RawControls, StepState, admissible_controls, portfolio
from dualfolio.policies.fixed_weights import FIXED, MYOPIC, best_fixed_weights
from dualfolio.policies.outlook import Outlook
from dualfolio.policies.scaling import scaler_of
from dualfolio.problems.portfolio import Problem
from dualfolio.support.noise import Noise, Stream
from dualfolio.support.parts import as_tensor


class WithOtherWeights(Policy):
    """The solution's dual, beside other weights. Their gap is then what they give up, with little sampling error."""

    def __init__(self, problem: Problem, guide: Policy, weights: Callable[[StepState], Tensor]) -> None:
        super().__init__()
        self.problem, self.guide, self.weights, self.uses_wealth = problem, guide, weights, guide.uses_wealth

    def forward(self, step_state: StepState) -> RawControls:
        return RawControls(self.weights(step_state), self.guide(step_state).dual)


@torch.no_grad()
def continuous_rules(problem: Problem, policy: Policy, outlook: Outlook) -> dict[str, Any]:
    """None where the coefficients depend on time alone, as there is then nothing to hedge."""
    if not (problem.market.factors and policy.has_dual):
        return {}
    steps, noise, rows = len(outlook.weights), Noise(0, Stream.PILOT), []
    simulator, scaler = PathSimulator(GridPolicy(problem, policy, steps), 512), scaler_of(problem, policy, steps)
    dt = simulator.grid.dt
    for _ in range(steps):
        state, shock = simulator.state, noise.increments(1, 512, problem.noise, dt)
        rows.append((state, shock + simulator.advance(shock).tilt * dt))
    states, increments = (torch.cat(column) for column in zip(*rows, strict=True))
    path = StepState.of(problem, simulator.grid.times, dt, states.new_full((1, 1, 1), problem.x0), states)
    free = Problem(problem.market, problem.utility, Unconstrained(), problem.horizon, problem.x0)

    def final_wealth(weights: Tensor) -> Tensor:
        growth = admissible_controls(free, path, RawControls(weights, None)).growth(increments, dt)[0]
        return problem.x0 * growth.sum(0, keepdim=True).exp()

    fixed = best_fixed_weights(
        problem, scaler, as_tensor(outlook.weights.mean(0))[None, None], final_wealth, simulator.log_ratio
    )
    return {
        MYOPIC: WithOtherWeights(problem, policy, lambda step_state: portfolio(problem, scaler.myopic(step_state))),
        FIXED: WithOtherWeights(problem, policy, lambda _: fixed),
    }
