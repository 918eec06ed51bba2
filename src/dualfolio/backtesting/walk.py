"""Walk forward: fit to the past, solve, trade until the next fit, and go on."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from tqdm import tqdm

from dualfolio.backtesting.calendar import Calendar
from dualfolio.backtesting.ledger import Ledger
from dualfolio.certificate import estimate_value_and_gap
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.sampler import DatedSampler
from dualfolio.problems.settings import Settings
from dualfolio.runs.engines import build_method
from dualfolio.runs.training import TrainingMonitor, train

INPUT_SCALES = ("policy.scaler.centre", "policy.scaler.feature_spread")


@dataclass
class Walk:
    """How far a back-test has come."""

    ledger: Ledger
    networks: dict[str, Tensor] | None = None
    """The last fit's, with the scales of their inputs."""
    promised: list[list[float]] = field(default_factory=list)
    """Each fit's sure return a year, and its gap in bp."""


def solve_from(problem: DatedProblem, settings: Settings, networks: dict[str, Tensor] | None) -> Any:
    """A trained method, which starts from any `networks`."""
    one_device = dataclasses.replace(settings.trainer, devices=1)
    method = build_method(problem, dataclasses.replace(settings, tolerance_bp=None, trainer=one_device))
    if networks:
        method.start_from(networks)
    train(TrainingMonitor(method, problem))
    return method


def fit_and_trade(walk: Walk, calendar: Calendar, settings: Settings) -> None:
    """Solve for the policy's own wealth and holdings on the next trading date, and trade by that until the next fit."""
    ledger, first = walk.ledger, walk.ledger.trading_dates
    holdings = (ledger.stocks / ledger.wealth)[0, 0].clamp(min=0).tolist()
    problem = calendar.problem_at(first, float(ledger.wealth[0, 0]), holdings)
    method = solve_from(problem, settings, walk.networks)
    value, gap_bp = estimate_value_and_gap(DatedSampler, problem, method.policy, problem.steps, settings.seed)
    for dates_since_fit in range(min(calendar.dates_per_fit, calendar.trading_dates - first)):
        ledger.trade(calendar, method.policy, dates_since_fit % problem.steps)
    walk.promised.append([math.log(problem.certainty_equivalent(value) / problem.x0) / problem.horizon, gap_bp])
    walk.networks = method.networks() | {name: method.get_buffer(name) for name in INPUT_SCALES}


def walk_on(
    walk: Walk, calendar: Calendar, settings: Settings, save: Callable[[], None], progress: bool | None
) -> None:
    """To the end of the calendar, with a `save` after each fit."""
    done, hidden = len(walk.promised), None if progress is None else not progress
    left = math.ceil((calendar.trading_dates - walk.ledger.trading_dates) / calendar.dates_per_fit)
    for _ in tqdm(range(left), "Back-test", done + left, leave=False, unit=" fits", initial=done, disable=hidden):
        fit_and_trade(walk, calendar, settings)
        save()
