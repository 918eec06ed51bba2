"""What the baselines that learn only the weights have in common."""

from dualfolio.continuous.controller import Controller
from dualfolio.continuous.portfolio_control import PrimalProblem
from dualfolio.methods.base import Method, schedule_for
from dualfolio.methods.schedule import cold_iterations
from dualfolio.policies.base import Policy, RawControls, StepState
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings


class PrimalPolicy(Policy):
    """A controller's weights, with no dual."""

    has_dual = False

    def __init__(self, controller: Controller, primal: PrimalProblem) -> None:
        super().__init__()
        self.controller, self.primal, self.uses_wealth = controller, primal, not primal.first_observed

    def forward(self, step_state: StepState) -> RawControls:
        return RawControls(
            self.controller(step_state.t, self.primal.state_at(step_state.wealth, step_state.state))[2], None
        )


class PrimalOnly(Method):
    def __init__(self, problem: Problem, settings: Settings) -> None:
        schedule = schedule_for(problem, settings, cold_iterations(settings.recipe), problem.market.noise)
        super().__init__(settings, schedule, problem.horizon, problem.market.noise)
        self.primal = PrimalProblem(problem, settings, schedule.steps)
        self.controller = Controller(self.primal, self.recipe, schedule.steps)
        self.policy = PrimalPolicy(self.controller, self.primal)
