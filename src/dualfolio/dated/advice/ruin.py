"""Whether a spending rule can leave nothing to spend, and how often it does."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import DateState
from dualfolio.dated.step import DatedSimulator, first_date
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


def crashed(problem: DatedProblem, now: DateState, pay: Tensor, left: Tensor) -> DateState:
    """The date as it would be if only the share `left` of the stocks, and of any cash and pay at risk, had remained."""
    left = torch.where(now.wealth > DEEPEST_FALL * problem.first_wealth, left, 1.0)
    stocks = now.holdings * now.wealth
    cash = (now.wealth - stocks.sum(-1, keepdim=True) - pay).clamp(min=0)
    lasting, transitory = (bool(problem.shocked[now.date] * row.norm()) for row in problem.income_loadings)
    cash = cash * left if has_random_rate(problem, now) else cash
    pay = pay * left if lasting or transitory else pay
    wealth = (cash + pay + (stocks * left).sum(-1, keepdim=True)).clamp(min=1e-300)
    permanent = now.permanent * left if lasting else now.permanent
    return DateState.of(problem, now.date, wealth, now.state, stocks * left / wealth, permanent)


def can_run_out(policy: Any, seed: int) -> bool:
    """Whether some run of crashes, however unlikely, leaves nothing to spend. Each path has its own size and start."""
    problem, noise = policy.problem, Noise(seed, Stream.DISPLAY, 1)
    simulator = DatedSimulator(problem, policy, first_date(problem, STRESSED_PATHS), 0.0)
    sizes = torch.from_numpy(np.geomspace(MILDEST_CRASH, WORST_CRASH, STRESSED_PATHS)).view(1, -1, 1)
    starts = torch.from_numpy(noise.generator.integers(-problem.steps, problem.steps + 1, sizes.shape))

    def crash() -> None:
        left = torch.where(simulator.now.date >= starts, sizes, 1.0)
        simulator.now = crashed(problem, simulator.now, simulator.income, left)

    return bool(run_out(simulator, noise, crash).any())


@torch.no_grad()
def ruin_probability(policy: Any, seed: int) -> float | None:
    """The chance of being alive with nothing to spend: 0 if it is too small to see, and None if it can't happen."""
    problem = policy.problem
    if policy.spending is None:
        return None
    simulator = DatedSimulator(problem, policy, first_date(problem, PATHS), 0.0)
    alive = np.exp(problem.spending.log_survival(problem.times(problem.steps).flatten().numpy()))
    ruined = run_out(simulator, Noise(seed, Stream.DISPLAY))
    if ruined.any():
        return float((ruined * torch.from_numpy(alive)[:, None]).amax(0).mean())
    return 0.0 if can_run_out(policy, seed) else None
