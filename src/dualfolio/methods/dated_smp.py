"""The maximum principle on dates: learn the marginal value Y, and the law Q under which it prices every stock.

Each iteration rolls the policy forward without gradients, and then fits one period at a time:

    log Y′ = log Y + log dQ/dP − log R_f (1 + δ),    ending in Y = U′.

The misses in this equation add up to the gap's first term. A feature with networks of its own adds their losses.
"""

import dataclasses
import math
from collections import defaultdict

import torch
from torch import Tensor

from dualfolio.dated.decision import NO_SAVINGS, Inputs, Tuning
from dualfolio.dated.policy import DatedSmpPolicy
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import ByName, DateState, Period
from dualfolio.dated.step import DatedSimulator, first_date
from dualfolio.errors import InputError
from dualfolio.methods.base import Method, relative
from dualfolio.methods.schedule import TrainingSchedule
from dualfolio.problems.settings import Settings
from dualfolio.support.matrices import carried_back
from dualfolio.support.noise import Noise, Stream
from dualfolio.support.parts import dot

NEEDED = {"per_step": False, "batch_norm": False, "scaled": True, "myopic_start": True, "smp_loss": "terminal"}
PLAIN_ITERATIONS, VARYING_ITERATIONS, SLOW_ITERATIONS = 24, 48, 20
"""Where no feature has a wish; the least where factors or wealth move the weights; and for slow roll-outs."""
RATE_DIVISOR = 3
"""Of the recipe's learning rate, since each iteration takes many steps."""
STEPS_FOR_AN_UPDATE, ROWS_FOR_A_PATH = 6, 4
"""The minibatches for each of recipe.smp_updates, and their rows for each path of recipe.batch."""
EXPLORING = 0.25
"""The share of paths that start from other states and follow the real measure, where users will also ask."""
MISS_DECAY, LARGEST_MISS = 10, 3
"""A later miss in log Y fades by exp(−this) over the horizon. Slower decay has less bias and more noise."""
HUBER_WIDTH = 0.3
"""Larger misses count linearly, so that rare shocks don't steer the fit."""


def refuse_other_settings(problem: DatedProblem, settings: Settings) -> None:
    for key, value in NEEDED.items():
        if getattr(settings.recipe, key) != value:
            raise InputError(f"trading=dated needs recipe.{key}={str(value).lower()}, as in recipe=tuned")
    if settings.steps not in (None, problem.steps):
        raise InputError(
            f"With trading=dated the steps are the {problem.steps} periods. Set trading.per_year, not steps."
        )


def default_iterations(problem: DatedProblem, tuning: Tuning) -> int:
    if tuning.is_slow:
        return SLOW_ITERATIONS
    if problem.market.factors or not problem.utility.homothetic:
        return max(tuning.iterations, VARYING_ITERATIONS)
    return tuning.iterations or PLAIN_ITERATIONS


class DatedSmp(Method):
    policy: DatedSmpPolicy  # type: ignore[assignment]
    stops_early = True

    def __init__(self, problem: DatedProblem, settings: Settings) -> None:
        refuse_other_settings(problem, settings)
        policy = DatedSmpPolicy(problem, settings.recipe)
        on_dates = dataclasses.replace(settings, steps=problem.steps)
        width = problem.noise + policy.tuning.numbers_per_date
        schedule = TrainingSchedule.of(on_dates, problem.steps, default_iterations(problem, policy.tuning), width)
        super().__init__(settings, schedule, problem.horizon, problem.noise)
        self.problem, self.policy = problem, policy
        self.measures_every = policy.tuning.measures_every

    def groups(self) -> dict[str, torch.optim.Optimizer]:
        rate = self.recipe.learning_rate / RATE_DIVISOR
        parameters = {
            "bsde": list(self.policy.value.network.parameters()),
            "control": [parameter for adviser in self.policy.advisers for parameter in adviser.trained_parameters()],
        }
        return {name: self.optimiser(own, rate) for name, own in parameters.items() if own}

    def scattered_start(self, paths: int, noise: Noise) -> tuple[DateState, Tensor]:
        """The first date, and 1 on the paths that are tilted."""
        market, start = self.problem.market, first_date(self.problem, paths)
        sizes = [1, 1, market.factors, market.assets]
        draws = noise.increments(1, paths, sum(sizes), 1.0, antithetic=False).to(self.device)
        chance, log_wealth, state, holdings = draws.split(sizes, -1)
        explores = torch.special.ndtr(chance) < EXPLORING
        wealth = start.wealth * (explores * log_wealth).exp()
        state = start.state + explores * market.markov * state * self.policy.scaler.state_spread
        within_budget = (holdings.abs() / market.assets).clamp(max=1 / market.assets)
        holdings = torch.where(explores, within_budget, start.holdings)
        return self.problem.state_at(start.date, wealth, state, holdings), (~explores).double() * self.recipe.tilt

    def training_rows(self, period: Period) -> ByName:
        """What the losses need of one period, with a row for each path."""
        problem, now, orders = self.problem, period.now, period.orders
        decision = orders.decision
        multipliers = decision.choice.optimum.multipliers(problem.constraint)
        discount = -dot(multipliers.face, multipliers.compounded)
        drift = -now.market.rate * problem.dt - torch.log1p(discount)
        rows = {
            **decision.inputs._asdict(),
            **decision.hedge_rules,
            "shocks": period.shocks,
            "drift": drift,
            "saves": period.trade.invested > NO_SAVINGS * now.wealth,
            "portfolio_loading": decision.savings.rule_aversion * problem.exposure(now, orders.weights),
            "log_marginal": self.policy.log_marginal(now, orders),
            "predicted": decision.forecast.log_marginal + drift + decision.law.log_density_ratio(period.shocks),
        }
        for adviser in self.policy.advisers:
            rows |= adviser.training_rows(period, multipliers)
        return {name: value.expand(1, now.wealth.shape[1], *value.shape[2:]) for name, value in rows.items()}

    def value_targets(self, rows: ByName, last: DateState) -> Tensor:
        """For log Y′: the next date's estimate, corrected by the later dates' misses."""
        problem = self.problem
        final = problem.log_weights[-1] + problem.utility.log_marginal(last.wealth / problem.payout_period)
        misses = torch.cat([rows["log_marginal"][1:], final]) - rows["predicted"]
        # Where nothing is saved, marginal value doesn't depend on later dates.
        decay = rows["saves"].double() * math.exp(-MISS_DECAY / problem.steps)
        return rows["predicted"] + carried_back(misses.clamp(-LARGEST_MISS, LARGEST_MISS), decay)

    @torch.no_grad()
    def roll_out(self, increments: Tensor, noise: Noise) -> ByName:
        """Tensors with a row for each date and path: (rows, 1, ...)."""
        problem, by_date = self.problem, defaultdict(list)
        simulator = DatedSimulator(problem, self.policy, *self.scattered_start(increments.shape[1], noise))
        for normals in (increments / math.sqrt(problem.dt)).split(1):
            with torch.inference_mode():
                of_period = self.training_rows(simulator.advance(normals))
            for name, value in of_period.items():
                by_date[name].append(value)
        rows = {name: torch.cat(values) for name, values in by_date.items()}
        rows["target"] = self.value_targets(rows, simulator.now)
        for adviser in self.policy.advisers:
            rows |= adviser.targets(rows)
        return {name: value.flatten(0, 1)[:, None] for name, value in rows.items()}

    def value_loss(self, batch: ByName) -> Tensor:
        forecast = self.policy.value(Inputs(*(batch[key] for key in Inputs._fields)))
        mean = self.policy.hedge(forecast, batch) - forecast.aversion_ratio * batch["portfolio_loading"]
        law = forecast.law._replace(mean=mean)
        predicted = forecast.log_marginal + batch["drift"] + law.log_density_ratio(batch["shocks"])
        return torch.nn.functional.huber_loss(predicted, batch["target"], delta=HUBER_WIDTH)

    def learn(self, increments: Tensor) -> ByName:
        noise = Noise(self.settings.seed, Stream.MINIBATCH, self.global_rank, self.iteration)
        rows = self.roll_out(increments, noise)
        shape = STEPS_FOR_AN_UPDATE * self.recipe.smp_updates, ROWS_FOR_A_PATH * self.recipe.batch
        for chosen in torch.from_numpy(noise.generator.integers(len(rows["t"]), size=shape)).to(self.device):
            batch = {name: value[chosen] for name, value in rows.items()}
            value_loss = self.value_loss(batch)
            own_losses = [loss for adviser in self.policy.advisers for loss in adviser.losses(batch)]
            self.descend(sum(map(relative, own_losses), relative(value_loss)), *self.named_optimisers)
        first_date_rows = rows["log_marginal"][: increments.shape[1]]
        metrics = {"loss/bsde": value_loss, "y": first_date_rows.median().exp()}
        return metrics | ({"loss/control": torch.stack(own_losses).sum()} if own_losses else {})
