"""The deep stochastic maximum principle: run X and Y forward, and learn the controls that make Y_T = U′(X_T)."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from dualfolio.continuous.smp_policy import HedgedPolicy, SmpPolicy
from dualfolio.methods.base import Method, relative, schedule_for, tracking_optimiser
from dualfolio.policies.base import Controls, StepState, admissible_controls
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings
from dualfolio.support.noise import Noise, Stream
from dualfolio.utilities import where_positive


class Smp(Method):
    policy: SmpPolicy
    stops_early = True

    def __init__(self, problem: Problem, settings: Settings) -> None:
        recipe = settings.recipe
        hedged = recipe.myopic_start and recipe.smp_loss == "terminal"
        iterations, fewest_steps = 5000 if recipe.per_step else 600, 1
        if hedged and not recipe.per_step:
            iterations = int(min(48 + 8 * problem.horizon, 120) * (1 if problem.market.factors < 2 else 1.5))
            if problem.market.factors > 1 and not problem.utility.homothetic:  # The weights move fastest here.
                iterations, fewest_steps = max(iterations, 120), 32
            if problem.constraint.cost * problem.market.assets > 100:  # The time is better spent on the certificate.
                iterations //= 2
        schedule = schedule_for(problem, settings, iterations, problem.market.noise, fewest_steps)
        super().__init__(settings, schedule, problem.horizon, problem.market.noise)
        self.problem = problem
        self.policy = (HedgedPolicy if hedged else SmpPolicy)(problem, recipe, schedule.steps)

    def groups(self) -> dict[str, torch.optim.Optimizer]:
        policy, rate = self.policy, self.recipe.learning_rate
        groups = {"bsde": self.optimiser(policy.network.parameters(), rate)}
        if policy.dual_network is None:
            return {**groups, "y": tracking_optimiser(policy.log_y)}
        control = self.optimiser(policy.dual_network.parameters(), rate)
        return {**groups, "control": control, "y": self.optimiser([policy.log_y], rate)}

    def compound(self, growth: Tensor) -> Tensor:
        """The factor by which X or Y grows in a step."""
        return growth.exp() if self.recipe.log_steps else 1 + growth

    @torch.no_grad()
    def roll_out(self, increments: Tensor, tilt: bool) -> tuple[StepState, Tensor, Controls, Tensor]:
        """The first pass. For all steps: the moments, Y/y, the controls, and ΔW with the tilt in it."""
        problem, policy, market = self.problem, self.policy, self.problem.market
        steps, paths, _ = increments.shape
        dt, times = self.horizon / steps, problem.times(steps)[:-1]
        price = increments.new_ones(1, paths if policy.uses_wealth else 1, 1)
        wealth, state = price * problem.x0, market.initial_state.expand(1, paths if market.factors else 1, -1)
        if not (market.factors or policy.uses_wealth):
            step_state = StepState.of(problem, times, dt, wealth, state.expand(steps, 1, -1))
            controls = admissible_controls(problem, step_state, policy(step_state, price))
            return step_state, price, controls, increments + controls.tilt * dt if tilt else increments
        rows = []
        for step, (t, increment) in enumerate(zip(times.split(1), increments.split(1), strict=True)):
            step_state = StepState.of(problem, t, dt, wealth, state)
            controls = admissible_controls(problem, step_state, policy(step_state, price, step))
            if tilt:
                increment = increment.add(controls.tilt, alpha=dt)
            rows.append((wealth, state, price, increment, *controls))
            state = market.step(t, dt, state, increment)
            if policy.uses_wealth:
                wealth_growth, price_growth = controls.growth(increment, dt, self.recipe.log_steps)
                wealth, price = wealth * self.compound(wealth_growth), price * self.compound(price_growth)
        wealth, state, price, increments, *stacked = (
            torch.cat(column) if column[0].ndim == 3 else torch.stack(column)[:, None]
            for column in zip(*rows, strict=True)
        )
        return StepState.of(problem, times, dt, wealth, state), price, Controls(*stacked), increments

    def terminal(self, controls: Controls, increments: Tensor) -> tuple[Tensor, Tensor]:
        """X_T and Y_T/y, each (paths, 1)."""
        growths = controls.growth(increments, self.horizon / len(increments), self.recipe.log_steps)
        wealth, price = (g.sum(0).clamp(-600, 600).exp() if self.recipe.log_steps else (1 + g).prod(0) for g in growths)
        return self.problem.x0 * wealth, price

    def learn(self, increments: Tensor) -> dict[str, Tensor]:
        step_state, prices, rolled, increments = self.roll_out(increments, self.recipe.tilt)
        passes = self.policy.controls_with_gradients(step_state, prices, rolled)
        if self.policy.dual_network is not None:
            return self.learn_as_published(step_state, passes, rolled, increments)
        for controls in itertools.islice(passes, self.recipe.smp_updates):
            wealth, price = self.terminal(controls, increments)
            miss = where_positive(self.problem.utility.log_marginal, wealth) - where_positive(torch.log, price)
            # The best log y is the mean of the miss, which leaves its variance to the network.
            loss, y_loss = miss.var(), (self.policy.log_y - miss.detach().mean()).square()
            self.descend(relative(loss) + y_loss, "bsde", "y")
        return {"loss/bsde": loss, "loss/y": y_loss, "y": self.policy.log_y.exp()}

    def learn_as_published(
        self, step_state: StepState, passes: Iterator[Controls], rolled: Controls, increments: Tensor
    ) -> dict[str, Tensor]:
        """The paper's three losses in turn: for y, for the terminal condition, and for v."""
        policy, utility = self.policy, self.problem.utility
        weight: Tensor | float = 1.0
        if self.recipe.tilt:
            shift = rolled.tilt
            weight = (shift * (shift * step_state.dt / 2 - increments)).sum((0, 2)).exp()[:, None]
        y, price = policy.log_y.exp(), self.terminal(rolled, increments)[1]
        y_loss = (weight * where_positive(utility.conjugate, y * price)).mean() + self.problem.x0 * y
        self.descend(y_loss, "y")
        y = policy.log_y.detach().exp()
        wealth = self.terminal(next(passes), increments)[0]
        loss = (weight * (wealth - where_positive(utility.demand, y * price)).square()).mean()
        self.descend(loss, "bsde")
        control_loss = torch.zeros(())
        if self.problem.constraint.restricts:
            control_loss = (step_state.wealth * next(passes).slack).square().mean(1).sum()
            self.descend(control_loss, "control")
        return {"loss/bsde": loss, "loss/control": control_loss, "loss/y": y_loss, "y": y}

    def paper_bounds(self) -> tuple[float, float]:
        """The paper's u_low and u_high: plain means over fresh paths, with the training grid's bias."""
        steps, utility, y = self.schedule.steps, self.problem.utility, self.policy.log_y.detach().exp()
        noise, sums, batches = Noise(self.settings.seed, Stream.DISPLAY), torch.zeros(2, dtype=y.dtype), 32
        paths = max(64, min(8192, 2**21 // (steps * self.noise)))
        for _ in range(batches):
            increments = noise.increments(steps, paths, self.noise, self.horizon / steps)
            wealth, price = self.terminal(self.roll_out(increments, tilt=False)[2], increments)
            upper = where_positive(utility.conjugate, y * price).mean() + self.problem.x0 * y
            sums += torch.stack([where_positive(utility.value, wealth).mean(), upper])
        return float(sums[0]) / batches, float(sums[1]) / batches

    def own_figures(self) -> dict[str, float]:
        if self.policy.dual_network is None:
            return {}
        low, high = self.paper_bounds()
        return {"method_value": (low + high) / 2, "u_low": low, "u_high": high}
