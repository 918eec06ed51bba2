"""The maximum principle on dates: learn the marginal value Y, and the law Q under which it prices every stock.

Each iteration rolls the policy forward without gradients, and then fits one period at a time:

    log Y′ = log Y + log dQ/dP − log R_f (1 + δ),    ending in Y = U′.

The misses in this equation add up to the gap's first term. With costs, the shadow premium q′ is fitted likewise.
"""

import dataclasses
import math
from collections import defaultdict

import torch
from torch import Tensor

from dualfolio.dated.features.costs.markup import markup_of
from dualfolio.dated.marginal_value import Inputs
from dualfolio.dated.policy import DatedSmpPolicy, compounded
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import DateState
from dualfolio.dated.step import DatedSimulator, Period, first_date
from dualfolio.errors import InputError
from dualfolio.methods.base import Method, relative
from dualfolio.methods.schedule import TrainingSchedule
from dualfolio.problems.settings import Settings
from dualfolio.support.noise import Noise, Stream
from dualfolio.support.parts import dot

Rows = dict[str, Tensor]
"""Tensors with a row for each date and path."""
NEEDED = {"per_step": False, "batch_norm": False, "scaled": True, "myopic_start": True, "smp_loss": "terminal"}
EXPLORING = 0.25
"""The share of paths that start from other states and follow the real measure, where users will also ask."""


def carried_back(misses: Tensor, decay: Tensor) -> Tensor:
    """Each date's miss, plus the later ones faded by `decay`. Both are (dates, paths, size)."""
    sums = misses.clone()
    for date in range(len(misses) - 2, -1, -1):
        sums[date].addcmul_(decay[date + 1], sums[date + 1])
    return sums


class DatedSmp(Method):
    policy: DatedSmpPolicy  # type: ignore[assignment]
    stops_early = True

    def __init__(self, problem: DatedProblem, settings: Settings) -> None:
        for key, value in NEEDED.items():
            if getattr(settings.recipe, key) != value:
                raise InputError(f"trading=dated needs recipe.{key}={str(value).lower()}, as in recipe=tuned")
        if settings.steps not in (None, problem.steps):
            raise InputError(
                f"With trading=dated the steps are the {problem.steps} periods. Set trading.per_year, not steps."
            )
        varies = problem.market.factors or not problem.utility.homothetic
        iterations = 60 if problem.has_income else 48 if varies else 18 if problem.has_costs else 24
        if (
            problem.has_costs and problem.steps * problem.market.assets > 500
        ):  # Each roll-out is slow, and has many rows.
            iterations = 20
        width = problem.noise + problem.has_costs * 24 * problem.market.assets
        schedule = TrainingSchedule.of(
            dataclasses.replace(settings, steps=problem.steps), problem.steps, iterations, width
        )
        super().__init__(settings, schedule, problem.horizon, problem.noise)
        self.measures_every = 3 if problem.has_costs else 1
        self.problem, self.policy = problem, DatedSmpPolicy(problem, settings.recipe)

    def groups(self) -> dict[str, torch.optim.Optimizer]:
        rate, costs = self.recipe.learning_rate / 3, self.policy.costs
        groups = {"bsde": self.optimiser(self.policy.value.network.parameters(), rate)}
        if costs is None:
            return groups
        return {
            **groups,
            "control": self.optimiser(
                [costs.embedding, *costs.region.parameters(), *costs.response.parameters()], rate
            ),
        }

    def scattered_start(self, paths: int, noise: Noise) -> tuple[DateState, Tensor]:
        """The first date, and 1 on the paths that are tilted."""
        problem, start, scaler = self.problem, first_date(self.problem, paths), self.policy.scaler
        draws = noise.increments(1, paths, 2 + problem.market.factors + problem.market.assets, 1.0, False).to(
            self.device
        )
        chance, wealth, state, holdings = draws.split([1, 1, problem.market.factors, problem.market.assets], -1)
        explores = torch.special.ndtr(chance) < EXPLORING
        anywhere = (holdings.abs() / problem.market.assets).clamp(max=1 / problem.market.assets)
        state = start.state + explores * problem.market.markov * state * scaler.state_spread
        holdings = torch.where(explores, anywhere, start.holdings)
        scattered = DateState.of(
            problem, start.date, start.wealth * (explores * wealth).exp(), state, holdings, start.permanent
        )
        return scattered, (~explores).double() * self.recipe.tilt

    def record(self, period: Period) -> Rows:
        problem, policy, now, orders = self.problem, self.policy, period.now, period.orders
        decision = orders.decision
        face, normal, _ = policy.multiplier(decision.optimum)
        drift = -now.market.rate * problem.dt - torch.log1p(-dot(face, compounded(normal)))
        row = {
            **decision.inputs._asdict(),
            "shocks": period.shocks,
            "drift": drift,
            "saves": period.trade.invested > 1e-9 * now.wealth,
            "pull": decision.rule_aversion * policy.exposure(now, orders.weights),
            "elasticities": decision.rule_elasticities,
            "log_marginal": policy.log_marginal(now, orders),
            "predicted": decision.forecast.log_marginal + drift + decision.law.log_density_ratio(period.shocks),
        }
        if policy.costs:
            premiums, position = policy.premiums(now, orders), decision.position
            noise = period.shocks - decision.law.mean
            index = premiums.function.centre + (
                premiums.function.loadings * noise[..., None, : problem.market.noise]
            ).sum(-1)
            row |= {
                "weights": orders.weights,
                "aversion": position.period.aversion,
                "gradient": position.period.gradient(orders.weights),
                "on_edge": (position.traded != 0) & (orders.weights > 1e-6),
                "position": premiums.features.float(),
                "standardised": policy.costs.standardised(now, orders.weights, noise),
                "premium": premiums.current,
                "expected_premium": premiums.expected,
                "predicted_premium": markup_of(index, premiums.function.curve),
            }
        return {name: value.expand(1, now.wealth.shape[1], *value.shape[2:]) for name, value in row.items()}

    @torch.no_grad()
    def roll_out(self, increments: Tensor, noise: Noise) -> Rows:
        """What each period's fit needs. A target is the next date's estimate, corrected by the later dates' misses."""
        problem, columns = self.problem, defaultdict(list)
        simulator = DatedSimulator(problem, self.policy, *self.scattered_start(increments.shape[1], noise))
        for normals in (increments / math.sqrt(problem.dt)).split(1):
            with torch.inference_mode():
                row = self.record(simulator.advance(normals))
            for name, value in row.items():
                columns[name].append(value)
        rows = {name: torch.cat(column) for name, column in columns.items()}
        final = simulator.now.wealth / problem.dt if problem.spending else simulator.now.wealth
        last = problem.log_weights[-1] + problem.utility.log_marginal(final)
        misses = torch.cat([rows["log_marginal"][1:], last]) - rows["predicted"]
        saves = rows["saves"].double()  # Where nothing is saved, marginal value doesn't depend on later dates.
        rows["target"] = rows["predicted"] + carried_back(misses.clamp(-3, 3), saves * math.exp(-10 / problem.steps))
        if self.policy.costs:
            later = torch.cat([rows["premium"][1:].clamp(-1, 1), torch.zeros_like(rows["premium"][:1])])
            rows["live"] = (rows["date"] < problem.steps - 1).double()
            decay = (rows["premium"].abs() < 1) * torch.exp(-2 / (1 + self.policy.costs.periods[0]))
            misses = carried_back((later - rows["predicted_premium"]) * rows["live"], decay)
            rows["premium_target"], rows["expected_target"] = (
                rows["predicted_premium"] + misses,
                rows["expected_premium"] + misses,
            )
        return {name: value.flatten(0, 1)[:, None] for name, value in rows.items()}

    def value_loss(self, rows: Rows) -> Tensor:
        forecast = self.policy.value(Inputs(*(rows[key] for key in Inputs._fields)))
        mean = self.policy.hedges(forecast, rows["elasticities"]) - forecast.aversion_ratio * rows["pull"]
        predicted = (
            forecast.log_marginal + rows["drift"] + forecast.law._replace(mean=mean).log_density_ratio(rows["shocks"])
        )
        return torch.nn.functional.huber_loss(predicted, rows["target"], delta=0.3)

    def premium_loss(self, rows: Rows) -> Tensor:
        """The misses of q′, and those of its linear model, which matter most at the edges of the no-trade region."""
        costs, t, shared, weights = self.policy.costs, rows["t"], rows["features"], rows["weights"]
        assert costs is not None
        centre, curve, slopes = costs.index(t, shared, rows["position"], weights)
        index = centre + (slopes * rows["standardised"]).sum(-1)
        # Beyond ±1 the premium is flat, so a small leak keeps the gradient alive where it is on the wrong side.
        leak = 0.2 * (index - index.clamp(-1, 1))
        miss = markup_of(index, curve) + (leak - leak.detach()) - rows["premium_target"]
        linear = costs.continuation(t, rows["date"], shared, rows["position"][..., :3], rows["aversion"])
        linear_miss = linear.gradient(rows["gradient"], weights) / costs.cost - rows["expected_target"]
        linear_loss = torch.nn.functional.huber_loss(linear_miss, torch.zeros_like(linear_miss), reduction="none")
        losses = miss.square() + linear_loss * (0.02 + 2 * rows["on_edge"])
        return (losses * rows["live"] * (costs.cost / costs.cost.max())).mean()

    def learn(self, increments: Tensor) -> dict[str, Tensor]:
        noise = Noise(self.settings.seed, Stream.MINIBATCH, self.global_rank, self.iteration)
        rows, metrics = self.roll_out(increments, noise), {}
        size = 4 * self.recipe.batch
        picks = torch.from_numpy(noise.generator.integers(len(rows["t"]), size=(6 * self.recipe.smp_updates, size)))
        for chosen in picks.to(self.device):
            batch = {name: value[chosen] for name, value in rows.items()}
            metrics["loss/bsde"] = self.value_loss(batch)
            loss = relative(metrics["loss/bsde"])
            if self.policy.costs:
                fewer = max(size // self.problem.market.assets, size // 4)
                metrics["loss/control"] = self.premium_loss({name: value[:fewer] for name, value in batch.items()})
                loss = loss + relative(metrics["loss/control"])
            self.descend(loss, *self.named_optimisers)
        return {**metrics, "y": rows["log_marginal"][: increments.shape[1]].median().exp()}
