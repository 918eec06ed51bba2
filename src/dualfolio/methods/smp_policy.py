"""The networks of the deep SMP, and how their outputs become a portfolio and a dual control."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from dualfolio.networks import Network
from dualfolio.parts import as_tensor, dot
from dualfolio.policy import Controls, Decision, Dual, Moment, Policy, settle
from dualfolio.problem import Problem
from dualfolio.settings import Recipe
from dualfolio.survey import Survey


class SmpPolicy(Policy):
    """One network gives z and γ. The published loss needs a second network for v, and has γ = 0."""

    def __init__(self, problem: Problem, recipe: Recipe, steps: int, outputs: int | None = None) -> None:
        super().__init__()
        self.problem, self.recipe, self.survey = problem, recipe, Survey(problem, steps)
        market, clock = problem.market, self.survey.clock
        self.sees_dual, published = recipe.smp_inputs == "dual", recipe.smp_loss == "published"
        self.uses_wealth = self.sees_dual or self.survey.uses_wealth
        inputs = 1 if self.sees_dual else self.survey.size
        if outputs is None:
            outputs = market.assets + (0 if published else market.factors)
        self.network = Network(inputs, outputs, recipe, clock, steps)
        self.dual_network = Network(inputs, market.assets, recipe, clock, steps) if published else None
        cash = as_tensor(math.log(problem.utility.at(problem.x0)[1]))
        self.log_y = nn.Parameter(self.survey.likely_log_y() if recipe.scaled else cash)

    def observe(self, moment: Moment, price: Tensor | None) -> Tensor:
        """The networks' inputs. In training `price` is Y/y; afterwards Y is inferred from wealth."""
        if not self.sees_dual:
            return self.survey(moment.wealth, moment.state)
        y = self.log_y.detach().exp()
        return self.survey.shadow_price(moment, y) / y if price is None else price

    def hedge(self, moment: Moment, output: Tensor) -> Tensor:
        """h from the outputs for ∂log Y/∂s. What a step hedges is the value at its end, hence t + dt."""
        sensitivity = output * (self.survey.sensitivity_unit * self.survey.clock.memory(moment.t + moment.dt))
        return self.problem.market.hedge(moment.t, moment.state, sensitivity)

    def forward(self, moment: Moment, price: Tensor | None = None, step: int | None = None) -> Decision:
        market, myopic = self.problem.market, self.survey.myopic
        features = self.observe(moment, price)
        output = self.network(moment.t, features, step)
        anchor, untraded = output[..., : market.assets], output.new_zeros(1, 1, market.noise - market.assets)
        alive = moment._replace(wealth=moment.wealth.abs() + 1e-300)
        if self.recipe.myopic_start:
            anchor = anchor + myopic.dual(alive).anchor
        stiffness = myopic.stiffness(alive)
        if self.dual_network is not None:
            return Decision(anchor, Dual(self.dual_network(moment.t, features, step), stiffness, untraded))
        if market.factors:
            untraded = -self.hedge(moment, output[..., market.assets :])[..., market.assets :]
        return Decision(None, Dual(anchor, stiffness, untraded))

    def revisit(self, moment: Moment, price: Tensor, rolled: Controls) -> Iterator[Controls]:
        """The controls along a roll-out, for all steps at once and with gradients, anew after each update."""
        while True:
            yield settle(self.problem, moment, self(moment, price))


class HedgedPolicy(SmpPolicy):
    """The myopic start: z is the best portfolio for an instant, and the network corrects that instant's problem.

    It gives the hedge h and, if wealth matters, the ratio of the value function's risk aversion to the utility's.
    """

    def __init__(self, problem: Problem, recipe: Recipe, steps: int) -> None:
        super().__init__(problem, recipe, steps, problem.market.factors + (not problem.utility.homothetic))

    def correct(self, moment: Moment, price: Tensor | None, step: int | None) -> tuple[Tensor, Tensor | None]:
        """R and h."""
        problem, factors = self.problem, self.problem.market.factors
        stacked = self.recipe.per_step or self.recipe.batch_norm
        output = self.network(moment.t if stacked else moment.t + moment.dt, self.observe(moment, price), step)
        if not self.survey.uses_wealth:
            return problem.utility.risk_aversion(moment.wealth), self.hedge(moment, output)
        share_left = 1 - (moment.t + moment.dt / 2) / problem.horizon
        ratio = torch.exp(2 * torch.tanh(0.05 * share_left * output[..., factors:]))
        risk_aversion = ratio * problem.utility.risk_aversion(moment.wealth.abs() + 1e-300)
        return risk_aversion, self.hedge(moment, output[..., :factors]) if factors else None

    def forward(self, moment: Moment, price: Tensor | None = None, step: int | None = None) -> Decision:
        if self.problem.is_static:
            return self.survey.myopic(moment)
        return Decision(None, self.survey.myopic.respond(moment, *self.correct(moment, price, step)))

    def revisit(self, moment: Moment, price: Tensor, rolled: Controls) -> Iterator[Controls]:
        """λ = R σᵀπ − h, and π is optimal for its instant, so by the envelope theorem π may be held fixed."""
        while self.problem.is_static:
            yield rolled
        first = None
        while True:
            risk_aversion, hedge = self.correct(moment, price, None)
            implied = risk_aversion * rolled.exposure - (0 if hedge is None else hedge)
            first = implied.detach() if first is None else first
            change = implied - first
            yield rolled._replace(
                price=rolled.price + change, dual_rate=rolled.dual_rate - dot(rolled.exposure, change)
            )
