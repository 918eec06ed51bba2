"""Whether a spending rule can leave nothing to spend, and how often it does."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dualfolio.dated.advice.strategies import DatedStrategy
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import DateState
from dualfolio.dated.step import LEAST_WEALTH, DatedSimulator, first_date
from dualfolio.support.noise import Noise, Stream

PATHS, STRESSED_PATHS = 4096, 256
NOTHING = 1e-13
"""Of the wealth one date before. Spending everything leaves no more than this, by rounding."""
MILDEST_CRASH, WORST_CRASH = 0.95, 1e-3
"""What a crash leaves of all that is at risk. A lognormal shock can do either."""
DEEPEST_FALL = 1e-9
"""Of the first wealth. Crashes stop there, well before any number underflows."""


def run_out(simulator: DatedSimulator, noise: Noise, after_period: Callable[[], None] = lambda: None) -> Tensor:
    """Whether each path has nothing to spend on each date: (steps + 1, paths)."""
    problem, earlier_wealth, rows = simulator.problem, simulator.now.wealth, []
    for _ in range(problem.steps):
        period = simulator.advance(noise.increments(1, earlier_wealth.shape[1], problem.noise, 1.0))
        rows.append(period.trade.spending <= NOTHING * earlier_wealth)
        earlier_wealth = period.now.wealth
        after_period()
    return torch.cat([*rows, simulator.now.wealth <= NOTHING * earlier_wealth])[..., 0]


def has_random_rate(problem: DatedProblem, now: DateState) -> bool:
    rate = now.market.rate
    return isinstance(rate, Tensor) and bool(problem.market.factors) and float(rate.max()) > float(rate.min())


def crashed(problem: DatedProblem, now: DateState, inflow: Tensor, left: Tensor) -> DateState:
    """The date as it would be if only the share `left` of the stocks, and of all else that is at risk, had remained."""
    left = torch.where(now.wealth > DEEPEST_FALL * problem.first_wealth, left, 1.0)
    stocks = now.holdings * now.wealth
    cash = (now.wealth - stocks.sum(-1, keepdim=True) - inflow).clamp(min=0)
    if has_random_rate(problem, now):
        cash = cash * left
    own = dict(now.own)
    for feature in problem.features:
        inflow, changed = feature.in_crash(now, inflow, left)
        own |= changed
    wealth = (cash + inflow + (stocks * left).sum(-1, keepdim=True)).clamp(min=LEAST_WEALTH)
    return problem.state_at(now.date, wealth, now.state, stocks * left / wealth, own)


def can_run_out(strategy: DatedStrategy, seed: int) -> bool:
    """Whether some run of crashes, however unlikely, leaves nothing to spend. Each path has its own size and start."""
    problem, noise = strategy.problem, Noise(seed, Stream.DISPLAY, 1)
    simulator = DatedSimulator(problem, strategy, first_date(problem, STRESSED_PATHS), 0.0)
    sizes = torch.from_numpy(np.geomspace(MILDEST_CRASH, WORST_CRASH, STRESSED_PATHS)).view(1, -1, 1)
    starts = torch.from_numpy(noise.generator.integers(-problem.steps, problem.steps + 1, sizes.shape))

    def crash() -> None:
        left = torch.where(simulator.now.date >= starts, sizes, 1.0)
        simulator.now = crashed(problem, simulator.now, simulator.inflow, left)

    return bool(run_out(simulator, noise, crash).any())


@torch.no_grad()
def ruin_probability(strategy: DatedStrategy, seed: int) -> float | None:
    """The chance of being alive with nothing to spend: 0 if it is too small to see, and None if it can't happen."""
    if strategy.spending_rule is None:
        return None
    problem = strategy.problem
    ruined = run_out(DatedSimulator(problem, strategy, first_date(problem, PATHS), 0.0), Noise(seed, Stream.DISPLAY))
    if not ruined.any():
        return 0.0 if can_run_out(strategy, seed) else None
    return float((ruined * problem.survival[:, None]).amax(0).mean())
