"""Whether a strategy can leave nothing to spend or fail to meet a need, and how often it does."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dualfolio.dated.advice.strategies import DatedStrategy
from dualfolio.dated.payouts import Payout
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import DateState, Fork
from dualfolio.dated.step import LEAST_WEALTH, DatedSimulator, first_date
from dualfolio.support.noise import Noise, Stream
from dualfolio.support.parts import as_tensor

PATHS, STRESSED_PATHS = 4096, 256
NOTHING = 1e-13
"""Of the wealth one date before. Spending everything leaves no more than this, by rounding."""
MILDEST_CRASH, WORST_CRASH = 0.95, 1e-3
"""What a crash leaves of all that is at risk. A lognormal shock can do either."""
DEEPEST_FALL, NEAREST_TO_NEEDS = 1e-9, 1e-4
"""Of the first wealth, and of the least that a date needs. Crashes stop there, well before rounding matters."""


def is_fatal_to_run_out(problem: DatedProblem) -> bool:
    """Otherwise there is no need to meet, and nothing has a finite utility."""
    return bool(problem.floor or problem.reserve) or not problem.utility.value(as_tensor(0.0)).isfinite()


def run_out(simulator: DatedSimulator, noise: Noise, after_period: Callable[[], None] = lambda: None) -> Tensor:
    """The chance of living to each date of each path, where it fails there, and else 0: (steps + 1, paths)."""
    problem, earlier_wealth, rows = simulator.problem, simulator.now.wealth, []
    just_enough_will_do = is_fatal_to_run_out(problem) and bool(problem.utility.value(as_tensor(0.0)).isfinite())
    margin = -NOTHING if just_enough_will_do else NOTHING

    def falls_short(payouts: list[Payout]) -> Tensor:
        failed = torch.zeros_like(earlier_wealth, dtype=torch.bool)
        for payout in payouts:
            failed = failed | (payout.money - payout.use.base <= margin * earlier_wealth)
        return failed

    def fails(now: DateState, fork: Fork | None, payouts: list[Payout]) -> Tensor:
        """Heirs count by the chance of the date before."""
        failed = falls_short(payouts) | ((now.wealth <= LEAST_WEALTH) & (now.inflow < 0))
        for_heirs = falls_short(fork.exits) * chances[-2] if fork else torch.zeros_like(earlier_wealth)
        return torch.maximum(failed * chances[-1], for_heirs)

    chances = [torch.ones_like(earlier_wealth)]
    for date in range(problem.steps):
        period = simulator.advance(noise.increments(1, earlier_wealth.shape[1], problem.draws, 1.0))
        rows.append(fails(period.now, period.fork, problem.payouts(period)))
        earlier_wealth, chances = (
            period.now.wealth,
            [chances[-1], (simulator.log_life_ratio + problem.log_survival[date + 1]).exp()],
        )
        after_period()
    return torch.cat([*rows, fails(simulator.now, simulator.fork, problem.last_payouts(simulator.now))])[..., 0]


def has_random_rate(problem: DatedProblem, now: DateState) -> bool:
    rate = now.market.rate
    return isinstance(rate, Tensor) and bool(problem.market.factors) and float(rate.max()) > float(rate.min())


def crashed(problem: DatedProblem, now: DateState, left: Tensor) -> DateState:
    """The date as it would be if only the share `left` of the stocks, and of all else that is at risk, had remained."""
    deepest = DEEPEST_FALL * problem.first_wealth + (1 + NEAREST_TO_NEEDS) * problem.least_wealth(now)
    left = torch.where(now.wealth > deepest, left, 1.0)
    stocks, inflow = now.holdings * now.wealth, torch.as_tensor(now.inflow)
    cash = now.wealth - stocks.sum(-1, keepdim=True) - inflow
    cash = cash * left if problem.leverage or has_random_rate(problem, now) else cash.clamp(min=0)
    own, sure, is_at_risk = dict(now.own), torch.zeros_like(cash), False
    for feature in problem.features:
        is_risky, changed = feature.in_crash(now, left)
        own, is_at_risk = own | changed, is_at_risk or is_risky
        sure += 0.0 if is_risky else problem.household.table(feature.expected_inflows())[now.row]
    if is_at_risk:
        inflow = sure + (inflow - sure) * left
    wealth = (cash + inflow + (stocks * left).sum(-1, keepdim=True)).clamp(min=LEAST_WEALTH)
    return problem.state_at(now.date, wealth, now.state, stocks * left / wealth, own, now.status)._replace(
        inflow=inflow
    )


def can_run_out(strategy: DatedStrategy, seed: int) -> bool:
    """Whether some run of crashes, however unlikely, leaves nothing to spend. Each path has its own size and start."""
    problem, noise = strategy.problem, Noise(seed, Stream.DISPLAY, 1)
    simulator = DatedSimulator(problem, strategy, first_date(problem, STRESSED_PATHS), 0.0)
    sizes = torch.from_numpy(np.geomspace(MILDEST_CRASH, WORST_CRASH, STRESSED_PATHS)).view(1, -1, 1)
    starts = torch.from_numpy(noise.generator.integers(-problem.steps, problem.steps + 1, sizes.shape))

    def crash() -> None:
        left = torch.where(simulator.now.date >= starts, sizes, 1.0)
        simulator.now = crashed(problem, simulator.now, left)

    return bool(run_out(simulator, noise, crash).any())


@torch.no_grad()
def ruin_probability(strategy: DatedStrategy, seed: int) -> float | None:
    """The chance of failing while alive: 0 if it is too small to see, and None if it can't happen."""
    problem = strategy.problem
    if strategy.spending_rule is None and (strategy.keeps_reserve or not problem.reserve):
        return None
    ruined = run_out(DatedSimulator(problem, strategy, first_date(problem, PATHS), 0.0), Noise(seed, Stream.DISPLAY))
    if not ruined.any():
        return 0.0 if can_run_out(strategy, seed) else None
    first = (ruined > 0).byte().argmax(0, keepdim=True)
    return min(float(ruined.gather(0, first).mean()), 1.0)
