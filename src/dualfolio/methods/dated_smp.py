"""The maximum principle on dates: learn the marginal value Y, and the law Q under which it prices every stock.

Each iteration rolls the policy forward without gradients, and then fits one period at a time:

    log Y′ = log Y + log dQ/dP − log R_f (1 + δ),    ending in Y = U′.

The misses in this equation add up to the gap's first term. A feature with networks of its own adds their losses.
"""

import math
from collections import defaultdict

import torch
from torch import Tensor

from dualfolio.dated.advice.strategies import DatedStrategy
from dualfolio.dated.decision import Inputs, Multipliers
from dualfolio.dated.features.base import WeightRule
from dualfolio.dated.marginal_value import AMPLE_KEPT_SHARE
from dualfolio.dated.policy import DatedSmpPolicy
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.sampling.sampler import path_work
from dualfolio.dated.sharing import claims_at
from dualfolio.dated.state import ByName, DateState, Fork, Orders, Period
from dualfolio.dated.step import DatedSimulator, first_date
from dualfolio.errors import InputError
from dualfolio.methods.base import Method, relative
from dualfolio.methods.schedule import WARMING_STEPS, TrainingSchedule, annealed, refuse_large_batches
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings
from dualfolio.support.matrices import carried_back
from dualfolio.support.noise import Noise, Stream
from dualfolio.support.parts import dot
from dualfolio.support.rotated_adam import Layer, RotatedAdam

NEEDED = {"per_step": False, "batch_norm": False, "scaled": True, "myopic_start": True, "smp_loss": "terminal"}
MOST_ITERATIONS, MOST_FOR_A_TOLERANCE = 32, 256
GAP_SHARE, RETURN_GAP_BP = 0.5, 0.1
"""Of the interval's wanted width, and the most in return a year. There a wider gap costs more paths than it saves."""
CUT_BY_AN_ITERATION = 2.5
"""Of the gap, by the one that runs beside a measurement. The newest networks are then measured too."""
WORK_FOR_A_BP = 2400
"""With no tolerance named, each bp of gap is worth so many iterations times dates times `path_work`."""
STALLED, STALLED_FOR_A_TOLERANCE, FIRST_COMPARED = 0.6, 0.9, 3
"""Training ends when its last half has left more than this share of the gap. The first iterations are too erratic."""
RELAPSE = 1.3
"""A gap that is this many times the least so far has not stalled. A lower learning rate will bring it back."""
RATE_DIVISOR = 3
"""Of the recipe's learning rate, since each iteration takes many steps."""
RATE_HALVES, WARM_ITERATIONS = 3, 2
"""The rate falls as 1/(this + the iteration). A warm start counts as so many iterations."""
STEPS_FOR_AN_UPDATE, ROWS_FOR_A_PATH = 12, 4
"""The minibatches for each of recipe.smp_updates, and their rows for each path of recipe.batch."""
QUICK_TRADES, MOST_STEP_MULTIPLE = 150, 3
"""Beyond so many dates times assets a roll-out is slow, and is worth more minibatches: by the root of the excess."""
EXPLORING = 0.25
"""The share of paths that start from other states and follow the real measure, where users will also ask."""
LARGEST_MISS = 3
"""In log Y. A larger one comes from a policy near ruin, and says only which way to go."""
DECAY_GROWTH, MOST_DECAY = 2, 10
"""A later miss in log Y fades by exp(−d) over the horizon, where d grows from 0 by so much in each iteration.
Slow decay brings news from the last date at once, and fast decay has less noise."""
SAVED_SHARE_POWER = 0.4
"""A miss also fades by this power of the share of cash that is saved, since spending takes up part of it."""
MOST_SHARE_OF_PATH = 1.5
"""A later miss counts by its status's share in marginal value, over the chance with which that was drawn."""
MOST_Q_RATIO = 10
"""Of a row's weight in a mean under Q. A larger one comes from a wild network."""
HUBER_WIDTH = 0.3
"""Larger misses count linearly, so that rare shocks don't steer the fit."""
KINK_PRIOR = 1.0
"""Of the loss, for a kink of Q one deviation out. Until Q has a skew, nothing else keeps it among the shocks."""


def refuse_other_settings(problem: DatedProblem, settings: Settings) -> None:
    for key, value in NEEDED.items():
        if getattr(settings.recipe, key) != value:
            raise InputError(f"trading=dated needs recipe.{key}={str(value).lower()}, as in recipe=tuned")
    if settings.steps not in (None, problem.steps):
        raise InputError(
            f"With trading=dated the steps are the {problem.steps} periods. Set trading.per_year, not steps."
        )


class DatedSmp(Method):
    policy: DatedSmpPolicy  # type: ignore[assignment]
    is_measured_beside = True

    def __init__(self, problem: DatedProblem, settings: Settings, weights: WeightRule | None = None) -> None:
        """With `weights` given, it learns only the best spending beside them."""
        refuse_other_settings(problem, settings)
        policy = DatedSmpPolicy(problem, settings.recipe)
        refuse_large_batches(settings.recipe, problem.steps, problem.draws + policy.tuning.numbers_per_date)
        most = MOST_FOR_A_TOLERANCE if settings.tolerance_bp else MOST_ITERATIONS
        schedule = TrainingSchedule(problem.steps, settings.iterations or most, is_open=not settings.iterations)
        super().__init__(settings, schedule, problem.horizon, problem.draws)
        self.problem, self.policy, self.weights = problem, policy, weights
        self.trained_advisers = [own for own in policy.advisers if not (weights and own.tuning.solves_trade)]

    def groups(self) -> dict[str, torch.optim.Optimizer]:
        layers = {
            "bsde": self.policy.value.network.trained_layers(),
            "control": [layer for adviser in self.trained_advisers for layer in adviser.trained_layers()],
        }
        return {name: self.optimiser_of(own) for name, own in layers.items() if own}

    def optimiser_of(self, layers: list[Layer]) -> torch.optim.Optimizer:
        rate = self.recipe.learning_rate / RATE_DIVISOR
        if self.recipe.optimiser == "adam":
            return RotatedAdam(layers, rate)
        return self.optimiser([parameter for layer in layers for parameter in layer.parameters], rate)

    def is_measured(self, iterations: int) -> bool:
        """A measurement takes about as long as an iteration, so where none decides anything there are few."""
        if self.settings.iterations:
            return iterations.bit_count() == 1
        return iterations > 0 or self.schedule.starts_warm

    def has_converged(self, gaps_bp: dict[int, float]) -> bool:
        if self.settings.iterations:
            return False
        tolerance, last = self.settings.tolerance_bp, max(gaps_bp)
        halfway = [gap for iterations, gap in gaps_bp.items() if FIRST_COMPARED <= iterations <= last / 2]
        stalled = STALLED_FOR_A_TOLERANCE if tolerance else STALLED
        has_stalled = bool(halfway) and stalled * halfway[-1] < gaps_bp[last] < RELAPSE * min(gaps_bp.values())
        work = last * self.problem.steps * path_work(self.problem, self.policy)
        wanted_bp = GAP_SHARE * (tolerance or self.problem.wanted_width_bp)
        if not tolerance and self.problem.unit == Problem.unit:
            wanted_bp = min(wanted_bp, RETURN_GAP_BP)
        wanted_bp *= CUT_BY_AN_ITERATION ** (self.iteration - last)
        return has_stalled or gaps_bp[last] < max(wanted_bp, 0 if tolerance else work / WORK_FOR_A_BP)

    @property
    def iterations_with_head_start(self) -> int:
        return self.iteration + WARM_ITERATIONS * self.schedule.starts_warm

    @property
    def minibatches(self) -> int:
        multiple = math.sqrt(max(self.problem.steps * self.problem.market.assets / QUICK_TRADES, 1))
        multiple *= self.policy.tuning.step_multiple
        return round(STEPS_FOR_AN_UPDATE * self.recipe.smp_updates * min(multiple, MOST_STEP_MULTIPLE))

    def scattered_start(self, paths: int, noise: Noise) -> tuple[DateState, Tensor]:
        """The first date, and 1 on the paths that are tilted."""
        market, start = self.problem.market, first_date(self.problem, paths)
        sizes = [1, 1, market.factors, market.assets]
        draws = noise.increments(1, paths, sum(sizes), 1.0, antithetic=False).to(self.device)
        chance, log_wealth, state, holdings = draws.split(sizes, -1)
        explores = torch.special.ndtr(chance) < EXPLORING
        free = (start.wealth - self.problem.least_wealth(start)) * (explores * log_wealth).exp()
        for adviser in self.policy.advisers:
            start = adviser.scattered(start, explores, noise)
        state = start.state + explores * market.markov * state * self.policy.scaler.state_spread
        holdings = torch.where(explores, self.problem.extent.scattered(holdings), start.holdings)
        start = self.problem.state_at(start.date, free, state, holdings, start.own, start.status)
        return start._replace(wealth=free + self.problem.least_wealth(start)), (~explores).double() * self.recipe.tilt

    def pricing_rows(self, period: Period) -> ByName:
        """δ, and what the features' own networks need. Given weights have the δ at which they are fairly priced."""
        problem, decision = self.problem, period.orders.decision
        if self.weights:
            drifts = decision.law.excess_drifts(period.now.market, problem.market.assets, problem.dt)
            nothing = torch.zeros_like(period.now.wealth)
            multipliers = Multipliers(period.trade.weights, -drifts * problem.dt, nothing + 1, nothing)
        else:
            multipliers = decision.multipliers()
        rows = {"discount": multipliers.discount - (problem.carrying_cost(period.trade.weights) if self.weights else 0)}
        for adviser in self.trained_advisers:
            rows |= adviser.training_rows(period, multipliers)
        return rows

    def arrival_rows(self, fork: Fork, orders: Orders | None) -> ByName:
        """They go with the period that has ended. Its target sums over who may be alive, and isn't drawn."""
        claims = claims_at(self.problem, self.policy, fork, orders)
        shares = claims.shares[: len(fork.outcomes.wealth)]
        shares = shares if fork.surprises is None else fork.of_drawn(shares * (1 + fork.surprises))
        rows = {"claimed": claims.log_total, "share_of_path": shares.clamp(max=MOST_SHARE_OF_PATH)}
        for adviser in self.trained_advisers:
            rows |= adviser.arrival_rows(fork, claims)
        return rows

    def training_rows(self, period: Period, tilt: Tensor | float) -> ByName:
        """What the losses need of one period, which was drawn under this share of its `tilt`."""
        problem, now, orders, rows = self.problem, period.now, period.orders, self.pricing_rows(period)
        plan, law = orders.decision.plan, orders.decision.law
        log_density = law.log_density_ratio(period.shocks)
        drift = -now.market.rate * problem.dt - torch.log1p(rows.pop("discount"))
        if (whole_law := self.policy.with_curvature(law, now, orders)) is not law:
            drift = drift + whole_law.log_density_ratio(period.shocks) - log_density
        rows |= {
            **plan.inputs._asdict(),
            **plan.hedge_rules,
            "shocks": period.shocks,
            "drift": drift,
            "saved_share": (period.trade.invested + period.trade.premium - now.reserve) / plan.means.cash,
            "kept_share": plan.savings.total / plan.means.total,
            "portfolio_loading": plan.savings.rule_aversion * problem.exposure(now, orders.weights),
            "predicted": plan.forecast.log_marginal + drift + log_density,
        }
        if self.policy.tuning.needs_q:
            mean = tilt * period.tilt
            rows["q_over_sampled"] = (log_density - dot(mean, period.shocks - mean / 2)).exp().clamp(max=MOST_Q_RATIO)
        return rows | self.arrival_rows(period.fork, orders) if period.fork else rows

    def value_targets(self, rows: ByName) -> Tensor:
        """For log Y′: the next date's estimate, corrected by the later dates' misses."""
        problem = self.problem
        misses = rows["claimed"] - rows["predicted"]
        over_horizon = min(DECAY_GROWTH * self.iterations_with_head_start, MOST_DECAY)
        decay = rows["saved_share"].clamp(0, 1) ** SAVED_SHARE_POWER * math.exp(-over_horizon / problem.steps)
        decay = decay * rows["share_of_path"].roll(1, 0)
        # Today's spending moves the next date's by the inverse of what is kept, so a whole step would overshoot.
        step = self.policy.value.level_damping[rows["row"]].minimum(rows["kept_share"] / AMPLE_KEPT_SHARE)
        return rows["predicted"] + step * carried_back(misses.clamp(-LARGEST_MISS, LARGEST_MISS), decay)

    @torch.no_grad()
    def roll_out(self, increments: Tensor, noise: Noise) -> ByName:
        """Tensors with a row for each date and path: (rows, 1, ...)."""
        problem, by_date = self.problem, defaultdict(list)

        def keep(rows: ByName) -> None:
            for name, value in rows.items():
                by_date[name].append(value.expand(1, increments.shape[1], *value.shape[2:]))

        trader = DatedStrategy(self.policy, self.weights) if self.weights else self.policy
        simulator = DatedSimulator(problem, trader, *self.scattered_start(increments.shape[1], noise))
        for normals in (increments / math.sqrt(problem.dt)).split(1):
            with torch.inference_mode():
                of_period = self.training_rows(simulator.advance(normals), simulator.tilt)
            keep(of_period)
        assert simulator.fork
        keep(self.arrival_rows(simulator.fork, None))
        rows = {name: torch.cat(values) for name, values in by_date.items()}
        for adviser in self.trained_advisers:
            rows |= adviser.targets(rows)
        rows["target"] = self.value_targets(rows)
        return {name: value.flatten(0, 1)[:, None] for name, value in rows.items()}

    def value_loss(self, batch: ByName) -> Tensor:
        forecast = self.policy.value(Inputs(*(batch[key] for key in Inputs._fields)))
        mean = self.policy.hedge(forecast, batch) - forecast.aversion_ratio * batch["portfolio_loading"]
        law = forecast.law._replace(mean=mean)
        predicted = forecast.log_marginal + batch["drift"] + law.log_density_ratio(batch["shocks"])
        loss = torch.nn.functional.huber_loss(predicted, batch["target"], delta=HUBER_WIDTH)
        return loss + KINK_PRIOR * loss.detach() * law.kink.square().sum() / len(predicted)

    def learn(self, increments: Tensor) -> ByName:
        noise = Noise(self.settings.seed, Stream.MINIBATCH, self.global_rank, self.iteration)
        rows = self.roll_out(increments, noise)
        shape = self.minibatches, ROWS_FOR_A_PATH * self.recipe.batch
        rate = RATE_HALVES / (RATE_HALVES + self.iterations_with_head_start)
        for step, chosen in enumerate(torch.from_numpy(noise.generator.integers(len(rows["t"]), size=shape))):
            warmth = 1 if self.iteration else min(1, (step + 1) / WARMING_STEPS)
            self.set_rates(rate * warmth * annealed(self.recipe.schedule, step / shape[0]))
            batch = {name: value.index_select(0, chosen.to(self.device)) for name, value in rows.items()}
            value_loss = self.value_loss(batch)
            own_losses = [loss for adviser in self.trained_advisers for loss in adviser.losses(batch)]
            self.descend(sum(map(relative, own_losses), relative(value_loss)), *self.named_optimisers)
        with torch.no_grad():
            log_y = self.policy.wanted_prices(first_date(self.problem, 1)).log_price
        metrics = {"loss/bsde": value_loss, "y": log_y.exp().squeeze()}
        return metrics | ({"loss/control": torch.stack(own_losses).sum()} if own_losses else {})
