"""The 2BSDE on the portfolio problem or on its dual. Either side's Z and Γ imply the other side's control."""

import torch
from torch import Tensor

from dualfolio.control import DualProblem, PortfolioControl, PrimalProblem
from dualfolio.methods.base import follower, plan_for
from dualfolio.methods.bsde import Bsde
from dualfolio.methods.controller import Paths
from dualfolio.methods.value_model import ValueModel
from dualfolio.plan import Plan, cold_iterations
from dualfolio.policy import Decision, Dual, Moment, Policy
from dualfolio.problem import Problem
from dualfolio.settings import Settings
from dualfolio.utilities import where_positive


class BsdePolicy(Policy):
    def __init__(self, values: ValueModel, control: PortfolioControl) -> None:
        super().__init__()
        self.values, self.control, self.uses_wealth = values, control, not control.first_observed

    def implied(self, moment: Moment, x: Tensor) -> Dual:
        """The best response to the R and h in (Z, Γ): Y = u_x on the primal side, and X = −ũ_y on the dual side."""
        control, problem, myopic = self.control, self.control.problem, self.control.survey.myopic
        if not self.values.controller.observed:
            return myopic.dual(moment)
        v, z, gamma = self.values(moment.t, x)
        # The gradient of the other side's logarithm, in this side's logarithm and in the factors.
        gradient = (gamma[..., 0, :] / z[..., :1] + control.curvature(v) * z).nan_to_num(0.0, 0.0, 0.0)
        elasticity = 1 - gradient[..., :1] if control.in_logs else -gradient[..., :1] * x[..., :1]
        own = problem.utility.risk_aversion(moment.wealth)
        # An untrained Γ may imply anything. Limits keep the bound finite, and any control gives a valid one.
        ratio = (elasticity / own**control.orientation).clamp(1 / 3, 3)
        risk_aversion, limit = own * ratio**control.orientation, 5 / control.survey.state_spread
        sensitivity = gradient[..., 1:] * (1 if control.orientation > 0 else risk_aversion)
        hedge = problem.market.hedge(moment.t, moment.state, sensitivity.clamp(-limit, limit))
        return myopic.respond(moment, risk_aversion, hedge)

    def forward(self, moment: Moment) -> Decision:
        control, controller = self.control, self.values.controller
        if not isinstance(control, DualProblem):
            x = control.state_at(moment.wealth, moment.state)
            return Decision(controller(moment.t, x)[2], self.implied(moment, x))
        x = control.state_at(control.survey.shadow_price(moment, control.log_y.detach().exp()), moment.state)
        implied = self.implied(moment, x)
        weights = control.problem.constraint.nearest(implied.anchor, implied.stiffness)
        return Decision(weights, control.dual(control.moment(moment.t, *control.split(x)), controller(moment.t, x)[2]))


def plan_2bsde(problem: Problem, settings: Settings) -> Plan:
    recipe, market = settings.recipe, problem.market
    iterations = 60 if problem.is_static else 300
    if recipe.shooting or not recipe.myopic_start:
        iterations = cold_iterations(recipe, 1500)
    return plan_for(problem, settings, iterations, (1 + market.factors) * max(market.noise, 1 + market.factors))


class BsdePrimal(Bsde):
    def __init__(self, problem: Problem, settings: Settings) -> None:
        plan = plan_2bsde(problem, settings)
        primal = PrimalProblem(problem, settings, plan.steps, settings.recipe.shooting)
        super().__init__(primal, settings, plan)
        self.policy = BsdePolicy(self.values, primal)


class BsdeDual(Bsde):
    """A third optimiser chooses y, to minimise E Ũ(Y_T) + x₀y."""

    control: DualProblem

    def __init__(self, problem: Problem, settings: Settings) -> None:
        plan = plan_2bsde(problem, settings)
        super().__init__(DualProblem(problem, settings, plan.steps, settings.recipe.shooting), settings, plan)
        self.policy = BsdePolicy(self.values, self.control)

    def groups(self) -> dict[str, torch.optim.Optimizer]:
        log_y = self.control.log_y
        optimiser = follower(log_y) if self.control.is_distorted else self.optimiser([log_y], self.recipe.learning_rate)
        return {**super().groups(), "y": optimiser}

    def learn_origin(self, paths: Paths, z: Tensor) -> dict[str, Tensor]:
        dual, problem = self.control, self.control.problem
        y = dual.log_y.exp()
        if dual.is_distorted:  # The minimum is where the wealth −ũ_y is x₀, and log wealth has slope −1/R in log y.
            sure = torch.exp(-self.values.start.detach()[0, 0, 0]) * y.detach()
            wealth = sure * problem.utility.demand(sure) * z[0, :, 0].detach().mean().abs() / y.detach()
            target = dual.log_y.detach() + problem.utility.at(problem.x0)[2] * (wealth / problem.x0).log()
            loss = (dual.log_y - target).square()
        else:
            final = dual.level(paths.states[-1].detach()) * (y / y.detach())
            loss = where_positive(problem.utility.conjugate, final).mean() + problem.x0 * y
        self.descend(loss, "y")
        return {"loss/y": loss, "y": dual.log_y.exp()}

    def own_figures(self) -> dict[str, float]:
        return {
            "method_value": float(self.initial_value() + self.control.problem.x0 * self.control.log_y.detach().exp())
        }
