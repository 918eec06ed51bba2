"""A user's own weights, as a policy that has no dual."""

from typing import Any

from dualfolio.constraints import Unconstrained
from dualfolio.policies.base import Policy, RawControls, StepState
from dualfolio.policies.strategies import ask, keeps_to
from dualfolio.problems.portfolio import Problem
from dualfolio.support.parts import as_tensor
from dualfolio.validation import checks


class ContinuousStrategy(Policy):
    """A user's weights, rebalanced continuously. They are valued as they are, in a problem with no constraint."""

    has_dual = False

    def __init__(self, problem: Problem, weights: Any) -> None:
        """`weights` are fixed, or a function."""
        super().__init__()
        self.limited, self.uses_wealth = problem, callable(weights)
        self.problem = Problem(problem.market, problem.utility, Unconstrained(), problem.horizon, problem.x0)
        self.rule = weights if callable(weights) else as_tensor(checks.weights("audit", weights, problem.market.names))
        self.within_limits = callable(self.rule) or keeps_to(problem, self.rule[None, None])

    def forward(self, step_state: StepState) -> RawControls:
        assets = self.problem.market.names
        weights = ask("The strategy", self.rule, step_state, assets) if callable(self.rule) else self.rule[None, None]
        self.within_limits &= keeps_to(self.limited, weights)
        return RawControls(weights, None)
