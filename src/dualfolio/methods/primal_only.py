"""What the baselines that learn only the weights have in common."""

from dualfolio.control import PrimalProblem
from dualfolio.methods.base import Method, plan_for
from dualfolio.methods.controller import Controller
from dualfolio.plan import cold_iterations
from dualfolio.policy import Decision, Moment, Policy
from dualfolio.problem import Problem
from dualfolio.settings import Settings


class PrimalPolicy(Policy):
    """A controller's weights, with no dual."""

    has_dual = False

    def __init__(self, controller: Controller, primal: PrimalProblem) -> None:
        super().__init__()
        self.controller, self.primal, self.uses_wealth = controller, primal, not primal.first_observed

    def forward(self, moment: Moment) -> Decision:
        return Decision(self.controller(moment.t, self.primal.state_at(moment.wealth, moment.state))[2], None)


class PrimalOnly(Method):
    def __init__(self, problem: Problem, settings: Settings) -> None:
        plan = plan_for(problem, settings, cold_iterations(settings.recipe), problem.market.noise)
        super().__init__(settings, plan, problem.horizon, problem.market.noise)
        self.primal = PrimalProblem(problem, settings, plan.steps)
        self.controller = Controller(self.primal, self.recipe, plan.steps)
        self.policy = PrimalPolicy(self.controller, self.primal)
