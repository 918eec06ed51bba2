"""The 2BSDE on the portfolio problem or on its dual. Either side's Z and Γ imply the other side's control."""

import dataclasses

import torch
from torch import Tensor

from dualfolio.continuous.controller import Paths
from dualfolio.continuous.portfolio_control import DualProblem, PortfolioControl, PrimalProblem
from dualfolio.continuous.value_model import ValueModel
from dualfolio.methods.base import schedule_for, tracking_optimiser
from dualfolio.methods.bsde import Bsde
from dualfolio.methods.schedule import TrainingSchedule, cold_iterations
from dualfolio.policies.base import DualControl, Policy, RawControls, StepState
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings
from dualfolio.utilities import where_positive

FEWEST_COLD_STEPS = 64
"""Weights that move with time are held for a step, and a coarser grid leaves that in the gap."""
COLD_PACE, COLD_LEAK = 3.0, 0.1
"""Cold weights have far to go, and their gradient has no noise. Outside K a proposal need only stay outside."""
COLD_STEEPNESS = 6
"""Of the first layer, since the weights turn sharply when a limit starts to bind."""


class BsdePolicy(Policy):
    def __init__(self, values: ValueModel, control: PortfolioControl) -> None:
        super().__init__()
        self.values, self.control, self.uses_wealth = values, control, not control.first_observed

    def implied(self, step_state: StepState, x: Tensor) -> DualControl:
        """The best response to the R and h in (Z, Γ): Y = u_x on the primal side, and X = −ũ_y on the dual side."""
        control, problem, myopic = self.control, self.control.problem, self.control.scaler.myopic
        if not self.values.controller.observed:
            return myopic.dual(step_state)
        v, z, gamma = self.values(step_state.t, x)
        # The gradient of the other side's logarithm, in this side's logarithm and in the factors.
        gradient = (gamma[..., 0, :] / z[..., :1] + control.curvature(v) * z).nan_to_num(0.0, 0.0, 0.0)
        elasticity = 1 - gradient[..., :1] if control.in_logs else -gradient[..., :1] * x[..., :1]
        own = problem.utility.risk_aversion(step_state.wealth)
        # An untrained Γ may imply anything. Limits keep the bound finite, and any control gives a valid one.
        ratio = (elasticity / own**control.orientation).clamp(1 / 3, 3)
        risk_aversion, limit = own * ratio**control.orientation, 5 / control.scaler.state_spread
        sensitivity = gradient[..., 1:] * (1 if control.orientation > 0 else risk_aversion)
        hedge = problem.market.hedge(step_state.t, step_state.state, sensitivity.clamp(-limit, limit))
        return myopic.best_response(step_state, risk_aversion, hedge)

    def forward(self, step_state: StepState) -> RawControls:
        control, controller = self.control, self.values.controller
        if not isinstance(control, DualProblem):
            x = control.state_at(step_state.wealth, step_state.state)
            return RawControls(controller(step_state.t, x)[2], self.implied(step_state, x))
        x = control.state_at(control.scaler.shadow_price(step_state, control.log_y.detach().exp()), step_state.state)
        implied = self.implied(step_state, x)
        weights = control.problem.constraint.nearest(implied.unprojected, implied.projection_scale)
        return RawControls(
            weights, control.dual(control.step_state(step_state.t, *control.split(x)), controller(step_state.t, x)[2])
        )


def starts_far(problem: Problem, settings: Settings) -> bool:
    """Whether the tuned recipe must learn, from nothing, weights that depend on time alone."""
    recipe = settings.recipe
    return problem.is_static and recipe.scaled and recipe.log_steps and not (recipe.myopic_start or recipe.shooting)


def schedule_2bsde(problem: Problem, settings: Settings) -> TrainingSchedule:
    recipe, market = settings.recipe, problem.market
    iterations = 60 if problem.is_static else 300
    if recipe.shooting or not recipe.myopic_start:
        iterations = cold_iterations(recipe, 1500)
    return schedule_for(problem, settings, iterations, (1 + market.factors) * max(market.noise, 1 + market.factors))


class BsdePrimal(Bsde):
    def __init__(self, problem: Problem, settings: Settings) -> None:
        schedule, is_cold = schedule_2bsde(problem, settings), starts_far(problem, settings)
        # Without factors, steps are exact just where the coefficients are constant.
        target_moves = is_cold and not problem.market.exact_steps
        if target_moves and not settings.steps:
            schedule = dataclasses.replace(schedule, steps=max(2 * schedule.steps, FEWEST_COLD_STEPS))
        primal = PrimalProblem(problem, settings, schedule.steps, settings.recipe.shooting)
        super().__init__(primal, settings, schedule)
        self.policy = BsdePolicy(self.values, primal)
        if is_cold:
            self.control_pace, self.controller.leak = COLD_PACE, COLD_LEAK
        if target_moves and problem.constraint.restricts:
            for parameter in self.controller.network.layers[0]:
                parameter.data *= COLD_STEEPNESS


class BsdeDual(Bsde):
    """A third optimiser chooses y, to minimise E Ũ(Y_T) + x₀y."""

    control: DualProblem

    def __init__(self, problem: Problem, settings: Settings) -> None:
        schedule = schedule_2bsde(problem, settings)
        super().__init__(DualProblem(problem, settings, schedule.steps, settings.recipe.shooting), settings, schedule)
        self.policy = BsdePolicy(self.values, self.control)

    def groups(self) -> dict[str, torch.optim.Optimizer]:
        log_y = self.control.log_y
        optimiser = (
            tracking_optimiser(log_y)
            if self.control.is_distorted
            else self.optimiser([log_y], self.recipe.learning_rate)
        )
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
