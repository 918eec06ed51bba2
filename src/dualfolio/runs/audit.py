"""How much a user's own strategy gives up against the optimum."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from dualfolio.certificate import certify
from dualfolio.constraints import Unconstrained
from dualfolio.errors import InputError
from dualfolio.policies.base import Policy, RawControls, StepState
from dualfolio.problems.portfolio import Problem
from dualfolio.runs.solution import Solution
from dualfolio.support import checks
from dualfolio.support.environment import solver_environment
from dualfolio.support.parts import as_tensor


@dataclass(frozen=True)
class Audit:
    loss_bp: float
    """What the strategy gives up, in basis points of certainty-equivalent return a year."""
    interval_bp: tuple[float, float | None]
    """Holds that loss with 99% confidence. The high end is None if the solution has no upper bound."""
    value: float
    """The strategy's expected utility."""
    within_limits: bool
    """Whether it kept to the constraint. It is valued as it is, so one that doesn't may beat the optimum."""


class Strategy(Policy):
    has_dual = False

    def __init__(self, problem: Problem, strategy: Any) -> None:
        super().__init__()
        self.problem, self.uses_wealth, self.within_limits = problem, callable(strategy), True
        weights = None if callable(strategy) else checks.weights("audit", strategy, problem.market.names)
        self.function: Callable = strategy if weights is None else lambda *_: weights

    def forward(self, step_state: StepState) -> RawControls:
        market, shape = self.problem.market, step_state.wealth.shape[:-1]
        if self.uses_wealth:
            t, wealth, state = (
                x[0].expand(shape[1], -1).clone().numpy() for x in (step_state.t, step_state.wealth, step_state.state)
            )
            answer = self.function(t[:, 0], wealth[:, 0], state)
        else:
            answer, shape = self.function(), torch.Size([1, 1])
        try:
            weights = as_tensor(np.asarray(answer, dtype=float))
            weights = (weights[:, None] if market.assets == 1 and weights.ndim == 1 else weights).expand(
                *shape, market.assets
            )
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"The strategy must return weights of shape (rows, {market.assets})") from None
        if not weights.isfinite().all():
            raise InputError(f"The strategy returned a weight that is not finite at t = {float(step_state.t[0]):g}")
        sample = weights[:, :16]
        self.within_limits &= bool((self.problem.constraint.project(sample) - sample).abs().max() < 1e-7)
        return RawControls(weights, None)


def audit(solution: Solution, strategy: Any) -> Audit:
    """Compare a strategy, rebalanced continuously, with the solution's optimum.

    It is fixed weights, as a list or by name, or a function like `Solution.weights`: from NumPy arrays t (rows,),
    wealth (rows,) and state (rows, factors) to weights (rows, assets).
    """
    problem, settings = solution.problem, solution.settings
    policy, free = (
        Strategy(problem, strategy),
        Problem(problem.market, problem.utility, Unconstrained(), problem.horizon, problem.x0),
    )
    with solver_environment(settings.trainer.threads):
        # Another seed makes the two intervals independent, so their margins added are more than enough for 99%.
        own = certify(
            free, policy, solution.training["steps"], settings.seed + 1, settings.tolerance_bp, settings.certificate
        )
    (least, most), (low, high) = own.policy_interval, solution.interval
    interval = problem.basis_points(most, low), None if high is None else problem.basis_points(least, high)
    return Audit(problem.basis_points(own.value, solution.value), interval, own.value, policy.within_limits)
