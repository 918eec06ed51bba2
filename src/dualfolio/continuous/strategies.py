"""A user's own weights, as a policy that has no dual."""

from typing import Any

from dualfolio.constraints import Unconstrained
from dualfolio.errors import InputError
from dualfolio.policies.base import Policy, RawControls, StepState
from dualfolio.policies.strategies import ask, keeps_to
from dualfolio.problems.portfolio import Problem
from dualfolio.support.parts import as_tensor
from dualfolio.validation import checks


class Strategy(Policy):
    """A user's weights, rebalanced continuously. They are valued as they are, in a problem with no constraint."""

    has_dual = False

    def __init__(self, problem: Problem, guide: Any, strategy: Any, spending: Any = None) -> None:
        super().__init__()
        if strategy is None or spending is not None:
            raise InputError("Give audit a strategy. A spending rule needs a solution with spending=optimal.")
        self.limited, self.uses_wealth, self.within_limits = problem, callable(strategy), True
        self.problem = Problem(problem.market, problem.utility, Unconstrained(), problem.horizon, problem.x0)
        self.rule = (
            strategy if callable(strategy) else as_tensor(checks.weights("audit", strategy, problem.market.names))
        )

    def forward(self, step_state: StepState) -> RawControls:
        assets = self.problem.market.names
        weights = ask("The strategy", self.rule, step_state, assets) if callable(self.rule) else self.rule[None, None]
        self.within_limits &= keeps_to(self.limited, weights)
        return RawControls(weights, None)
