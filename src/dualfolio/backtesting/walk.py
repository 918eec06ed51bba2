"""Walk forward: fit to the past, solve, trade until the next fit, and go on."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import brentq
from torch import Tensor
from tqdm import tqdm

from dualfolio.backtesting.calendar import Calendar
from dualfolio.backtesting.ledger import Ledger
from dualfolio.certificate import estimate_value_and_gap
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.sampling.sampler import DatedSampler
from dualfolio.dated.state import DateState, Period
from dualfolio.errors import Unaffordable
from dualfolio.problems.settings import Settings
from dualfolio.reading.series.align import day
from dualfolio.runs.engines import build_method
from dualfolio.runs.training import TrainingMonitor, train

INPUT_SCALES = ("policy.scaler.centre", "policy.scaler.feature_spread")
"""Predictors keep their scales from fit to fit. Learned drifts are seen against each fit's own."""
MOST_DRIFT = 1.5
"""Of the limit on gross size. A fit starts from no larger holdings, though the trade itself is from the real ones."""
MOST_LOG_GROWTH, RATES = 50, 201
"""Over the horizon. With outflows several rates may give one sum, so a grid of them finds the highest."""


@dataclass
class Walk:
    """How far a back-test has come."""

    ledger: Ledger
    networks: dict[str, Tensor] | None = None
    """The last fit's, with any INPUT_SCALES."""
    promised: list[list[float]] = field(default_factory=list)
    """Each fit's sure return a year, and its gap in bp."""
    unaffordable: list[str] = field(default_factory=list)
    """The dates of the fits at which the outflows ahead were more than the policy's wealth could be sure to meet."""


class RoughSampler(DatedSampler):
    def check_ruin(self, period: Period, later: DateState) -> None:
        """The fits along the way aren't certified, so a path that one of them ruins only lowers its promise."""


def sure_return(problem: DatedProblem, value: float) -> float:
    """The rate a year at which the first wealth and the flows grow to the certainty equivalent of a `value`."""
    sure, years_left = problem.certainty_equivalent(value), problem.horizon - problem.dates_in_years
    money = np.append(problem.first_wealth, problem.inflows[1:])

    def miss(rate: float) -> float:
        return float(money @ np.exp(rate * years_left)) - sure

    rates = np.linspace(-MOST_LOG_GROWTH, MOST_LOG_GROWTH, RATES) / problem.horizon
    last_short = max(index for index, rate in enumerate(rates[:-1]) if not index or miss(rate) <= 0)
    return brentq(miss, *rates[last_short:][:2]) if miss(rates[last_short]) <= 0 else float(rates[0])


def have_shapes(networks: dict[str, Tensor], wanted: dict[str, Tensor]) -> bool:
    return all(name in networks and networks[name].shape == own.shape for name, own in wanted.items())


def solve_from(problem: DatedProblem, settings: Settings, networks: dict[str, Tensor] | None) -> Any:
    """A trained method, which starts from any `networks`, unless the flows ahead now need others."""
    one_device = dataclasses.replace(settings.trainer, devices=1)
    method = build_method(problem, dataclasses.replace(settings, tolerance_bp=None, trainer=one_device))
    if networks and have_shapes(networks, method.networks()):
        method.start_from(networks)
    train(TrainingMonitor(method, problem))
    return method


def fit_and_trade(walk: Walk, calendar: Calendar, settings: Settings) -> None:
    """Solve for the policy's own wealth and holdings on the next trading date, and trade by that until the next fit."""
    ledger, first = walk.ledger, walk.ledger.trading_dates
    shares, wealth = (ledger.stocks / ledger.wealth)[0, 0].nan_to_num(), float(ledger.wealth[0, 0])
    holdings = (shares / (shares.abs().sum() / (MOST_DRIFT * calendar.problem.extent.gross)).clamp(min=1)).tolist()
    if first and not wealth:  # The policy is ruined, but a rival still needs its fits.
        wealth = calendar.problem.first_wealth
    try:
        problem, holds_cash = calendar.problem_at(first, wealth, holdings), False
    except Unaffordable:  # New outflows have come within the horizon. Cash meets them for as long as anything can.
        problem, holds_cash = calendar.problem_at(first, wealth, holdings, with_flows=False), True
        walk.unaffordable.append(day(calendar.panel.dates[calendar.rows[first]]))
    method = solve_from(problem, settings, walk.networks)
    value, gap_bp = estimate_value_and_gap(RoughSampler, problem, method.policy, problem.steps, settings.seed)
    for dates_since_fit in range(min(calendar.dates_per_fit, calendar.trading_dates - first)):
        ledger.trade(calendar, method.policy, dates_since_fit, holds_cash)
    on_cash = float(problem.market.first_coefficients().rate)
    walk.promised.append([on_cash if holds_cash else sure_return(problem, value), gap_bp])
    scales = INPUT_SCALES if calendar.panel.predictors is not None else ()
    walk.networks = method.networks() | {name: method.get_buffer(name) for name in scales}


def walk_on(
    walk: Walk, calendar: Calendar, settings: Settings, save: Callable[[], None], progress: bool | None
) -> None:
    """To the end of the calendar, with a `save` after each fit."""
    done, hidden = len(walk.promised), None if progress is None else not progress
    left = math.ceil((calendar.trading_dates - walk.ledger.trading_dates) / calendar.dates_per_fit)
    for _ in tqdm(range(left), "Back-test", done + left, leave=False, unit=" fits", initial=done, disable=hidden):
        fit_and_trade(walk, calendar, settings)
        save()
