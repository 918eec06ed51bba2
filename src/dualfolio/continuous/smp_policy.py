"""The networks of the deep SMP, and how their outputs become a portfolio and a dual control."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from dualfolio.policies.base import Controls, DualControl, Policy, RawControls, StepState, admissible_controls
from dualfolio.policies.networks import Network
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Recipe
from dualfolio.support.parts import as_tensor, dot


class SmpPolicy(Policy):
    """One network gives z and γ. The published loss needs a second network for v, and has γ = 0."""

    def __init__(self, problem: Problem, recipe: Recipe, steps: int, outputs: int | None = None) -> None:
        super().__init__()
        self.problem, self.recipe, self.scaler = problem, recipe, StateScaler(problem, steps)
        market, time_features = problem.market, self.scaler.time_features
        self.sees_dual, published = recipe.smp_inputs == "dual", recipe.smp_loss == "published"
        self.uses_wealth = self.sees_dual or self.scaler.uses_wealth
        inputs = 1 if self.sees_dual else self.scaler.size
        if outputs is None:
            outputs = market.assets + (0 if published else market.factors)
        self.network = Network(inputs, outputs, recipe, time_features, steps)
        self.dual_network = Network(inputs, market.assets, recipe, time_features, steps) if published else None
        cash = as_tensor(math.log(problem.utility.at(problem.x0)[1]))
        self.log_y = nn.Parameter(self.scaler.likely_log_y() if recipe.scaled else cash)

    def observe(self, step_state: StepState, price: Tensor | None) -> Tensor:
        """The networks' inputs. In training `price` is Y/y; afterwards Y is inferred from wealth."""
        if not self.sees_dual:
            return self.scaler(step_state.wealth, step_state.state)
        y = self.log_y.detach().exp()
        return self.scaler.shadow_price(step_state, y) / y if price is None else price

    def hedge(self, step_state: StepState, output: Tensor) -> Tensor:
        """h from the outputs for ∂log Y/∂s. What a step hedges is the value at its end, hence t + dt."""
        sensitivity = output * (
            self.scaler.sensitivity_unit * self.scaler.time_features.memory(step_state.t + step_state.dt)
        )
        return self.problem.market.hedge(step_state.t, step_state.state, sensitivity)

    def forward(self, step_state: StepState, price: Tensor | None = None, step: int | None = None) -> RawControls:
        market, myopic = self.problem.market, self.scaler.myopic
        features = self.observe(step_state, price)
        output = self.network(step_state.t, features, step)
        unprojected, untraded = output[..., : market.assets], output.new_zeros(1, 1, market.noise - market.assets)
        alive = step_state._replace(wealth=step_state.wealth.abs() + 1e-300)
        if self.recipe.myopic_start:
            unprojected = unprojected + myopic.dual(alive).unprojected
        projection_scale = myopic.projection_scale(alive)
        if self.dual_network is not None:
            return RawControls(
                unprojected, DualControl(self.dual_network(step_state.t, features, step), projection_scale, untraded)
            )
        if market.factors:
            untraded = -self.hedge(step_state, output[..., market.assets :])[..., market.assets :]
        return RawControls(None, DualControl(unprojected, projection_scale, untraded))

    def controls_with_gradients(self, step_state: StepState, price: Tensor, rolled: Controls) -> Iterator[Controls]:
        """The controls along a roll-out, for all steps at once and with gradients, anew after each update."""
        while True:
            yield admissible_controls(self.problem, step_state, self(step_state, price))


class HedgedPolicy(SmpPolicy):
    """The myopic start: z is the best portfolio for an instant, and the network corrects that instant's problem.

    It gives the hedge h and, if wealth matters, the ratio of the value function's risk aversion to the utility's.
    """

    def __init__(self, problem: Problem, recipe: Recipe, steps: int) -> None:
        super().__init__(problem, recipe, steps, problem.market.factors + (not problem.utility.homothetic))

    def correct(self, step_state: StepState, price: Tensor | None, step: int | None) -> tuple[Tensor, Tensor | None]:
        """R and h."""
        problem, factors = self.problem, self.problem.market.factors
        stacked = self.recipe.per_step or self.recipe.batch_norm
        output = self.network(
            step_state.t if stacked else step_state.t + step_state.dt, self.observe(step_state, price), step
        )
        if not self.scaler.uses_wealth:
            return problem.utility.risk_aversion(step_state.wealth), self.hedge(step_state, output)
        share_left = 1 - (step_state.t + step_state.dt / 2) / problem.horizon
        ratio = torch.exp(2 * torch.tanh(0.05 * share_left * output[..., factors:]))
        risk_aversion = ratio * problem.utility.risk_aversion(step_state.wealth.abs() + 1e-300)
        return risk_aversion, self.hedge(step_state, output[..., :factors]) if factors else None

    def forward(self, step_state: StepState, price: Tensor | None = None, step: int | None = None) -> RawControls:
        if self.problem.is_static:
            return self.scaler.myopic(step_state)
        return RawControls(None, self.scaler.myopic.best_response(step_state, *self.correct(step_state, price, step)))

    def controls_with_gradients(self, step_state: StepState, price: Tensor, rolled: Controls) -> Iterator[Controls]:
        """λ = R σᵀπ − h, and π is optimal for its instant, so by the envelope theorem π may be held fixed."""
        while self.problem.is_static:
            yield rolled
        first = None
        while True:
            risk_aversion, hedge = self.correct(step_state, price, None)
            implied = risk_aversion * rolled.exposure - (0 if hedge is None else hedge)
            first = implied.detach() if first is None else first
            change = implied - first
            yield rolled._replace(
                price=rolled.price + change, dual_rate=rolled.dual_rate - dot(rolled.exposure, change)
            )
