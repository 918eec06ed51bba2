"""A back-test: fit to the past, solve, trade on the real returns until the next fit, and go on."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from dualfolio.backtesting.performance import STRATEGIES, Ledger, performance
from dualfolio.certificate import estimate_value_and_gap
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.sampler import DatedSampler
from dualfolio.dated.step import execute, grow
from dualfolio.errors import InputError
from dualfolio.fitting.panel import Panel
from dualfolio.fitting.predictive import refit
from dualfolio.fitting.prices import Source
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings
from dualfolio.problems.trading import Dated
from dualfolio.reading.series.align import day
from dualfolio.reading.series.history import period
from dualfolio.report.tables import beside, csv_text
from dualfolio.runs import outputs, runner
from dualfolio.runs.engines import build_method
from dualfolio.runs.solution import Solution
from dualfolio.runs.training import TrainingMonitor, train
from dualfolio.support import storage
from dualfolio.support.descriptions import differences
from dualfolio.support.environment import solver_environment
from dualfolio.support.parts import as_tensor
from dualfolio.validation import checks

WARM_SHARE = 1 / 6
"""Of the usual iterations, for a solve that starts from the last."""
LONGEST_WINDOW = 290
"""In years. pandas can't hold a longer span of time."""


@dataclass(frozen=True)
class Backtest:
    solution: Solution
    """For the market fitted to all the data."""
    table: pd.DataFrame
    """The rows of backtest.csv."""
    performance: dict[str, Any]
    """The field `backtest` of result.json."""


class Plan:
    """The panel's rows on which a back-test trades, and those on which it refits. Bad input is refused here."""

    def __init__(
        self,
        problem: Problem,
        start: Any = None,
        refit_years: Any = 1,
        window_years: Any = None,
        source: Source | None = None,
    ) -> None:
        if not isinstance(problem, DatedProblem):
            raise InputError("backtest=walk_forward needs trading=dated")
        if problem.parts:
            raise InputError(
                f"A back-test takes no {' and no '.join(problem.parts)}, since the data has no history of that"
            )
        if not (source := source or problem.posed_market.fit_source):
            raise InputError("backtest=walk_forward needs a market fitted to data: market=prices or market=predictive")
        self.problem, self.source, panel = problem, source, source.panel
        self.refit_years = checks.positive("backtest.refit_years", refit_years, 1000)
        self.window_years = (
            None if window_years is None else checks.positive("backtest.window_years", window_years, 1000)
        )
        self.start = day(
            panel.dates[len(panel.dates) // 2] if start is None else period("backtest.start", start, "").start_time
        )
        self.rows = self.trading_rows(int(panel.dates.searchsorted(pd.Timestamp(self.start))))
        if len(self.rows) < 3:
            raise InputError(
                f"backtest.start={self.start} leaves too few trading dates: the data ends on {day(panel.dates[-1])}"
            )
        stop = self.rows[-1] + 1
        if missing := np.flatnonzero(
            np.isnan(panel.logs + self.cash[:, None])[self.rows[0] + 1 : stop].any(1)
        ).tolist():
            raise InputError(
                "A back-test needs every period's returns, and has none for "
                f"{day(panel.dates[self.rows[0] + 1 + missing[0]])}"
            )
        self.dates_per_fit = max(1, round(self.refit_years / problem.dt))
        self.fits = list(range(0, len(self.rows) - 1, self.dates_per_fit))
        for index in self.fits:
            self.problem_at(index, problem.x0, 0)

    @property
    def choices(self) -> dict[str, Any]:
        return {"start": self.start, "refit_years": self.refit_years, "window_years": self.window_years}

    @property
    def cash(self) -> np.ndarray:
        panel = self.source.panel
        return self.source.rate * panel.lengths / panel.periods if panel.riskless is None else panel.riskless

    def trading_rows(self, first: int) -> list[int]:
        """The first row at or after each trading date, by the time that has passed, and then the data's last row."""
        panel, spacing = self.source.panel, self.source.panel.periods * self.problem.dt
        if spacing < 1 - 1e-9:
            raise InputError(f"trading.per_year is more than the data's {panel.periods:g} rows a year")
        passed = np.append(0, panel.lengths[first + 1 :].cumsum())[: len(panel.dates) - first]
        rows = (first + np.flatnonzero(np.diff(np.floor(passed / spacing + 1e-9), prepend=-1))).tolist()
        return sorted({*rows, len(panel.dates) - 1})

    def problem_at(self, index: int, wealth: float, holdings: Any) -> DatedProblem:
        """The problem as it is seen on a trading date. Its market is fitted to no later row."""
        problem, panel, row = self.problem, self.source.panel, self.rows[index]
        since = panel.dates[row] - pd.Timedelta(
            days=int(365.25 * min(self.window_years or LONGEST_WINDOW, LONGEST_WINDOW)) + 3
        )
        known = panel.rows(slice(int(panel.dates.searchsorted(since)), row + 1))
        known.logs = (
            np.vstack([np.full_like(known.logs[:1], np.nan), known.logs[1:]])
            if known.dates[0] > panel.dates[0]
            else known.logs
        )
        try:
            if len(known.dates) < 4:
                raise InputError("too few rows come before it.")
            market = refit(dataclasses.replace(self.source, panel=known))
            trading = Dated(1 / problem.dt, problem.cost.tolist(), holdings)
            return DatedProblem(market, problem.utility, problem.constraint, problem.horizon, wealth, trading)
        except InputError as error:
            raise InputError(
                f"The back-test can't fit the data up to {day(panel.dates[row])}: {error} Set a later "
                "backtest.start, or a longer backtest.window_years."
            ) from None


def solve_from(problem: DatedProblem, settings: Settings, last: dict[str, Tensor] | None) -> Any:
    """A trained method. It starts from the `last` one's networks, and the scales of their inputs."""
    settings = dataclasses.replace(
        settings, tolerance_bp=None, trainer=dataclasses.replace(settings.trainer, devices=1)
    )
    method = build_method(problem, settings)
    if last:
        method.load_state_dict(last, strict=False)
        method.schedule = dataclasses.replace(
            method.schedule, iterations=math.ceil(WARM_SHARE * method.schedule.iterations)
        )
    train(TrainingMonitor(method, None))
    return method


@torch.no_grad()
def trade_between(
    plan: Plan, first: int, policy: Any, stocks: Tensor, wealth: Tensor
) -> tuple[list[list], Tensor, Tensor]:
    """Trade from one fit to the next. `stocks` (1, strategies, assets) and `wealth` (1, strategies, 1) are money."""
    problem, panel, rows = policy.problem, plan.source.panel, []
    equal = problem.constraint.project(torch.full_like(stocks[:, :1], 1 / problem.market.assets))
    for index in range(first, min(first + plan.dates_per_fit, len(plan.rows) - 1)):
        row, later = plan.rows[index], slice(plan.rows[index] + 1, plan.rows[index + 1] + 1)
        known = np.zeros((1, 0)) if panel.predictors is None else panel.predictors[: row + 1]
        state = as_tensor(known[~np.isnan(known).any(1)][-1]).expand(1, len(STRATEGIES), -1)
        date = torch.tensor([[[(index - first) % problem.steps]]])
        now = problem.state_at(date, wealth, state, stocks / wealth)
        myopic = policy.myopic_weights(now).expand(stocks.shape)
        weights = problem.constraint.project(torch.cat([policy(now).weights[:, :1], myopic[:, 1:2], equal], 1))
        trade = execute(problem, now, torch.zeros_like(wealth), weights)
        columns = torch.cat(
            [wealth, trade.amounts.abs() @ problem.cost[:, None], trade.amounts.abs().sum(-1, keepdim=True), weights],
            -1,
        )
        rows += [
            [day(panel.dates[row]), name, *cells] for name, cells in zip(STRATEGIES, columns[0].tolist(), strict=True)
        ]
        stocks, wealth = grow(trade, math.exp(plan.cash[later].sum()), as_tensor(np.exp(panel.logs[later].sum(0))))
    return rows, stocks, wealth


def walk(
    plan: Plan, settings: Settings, saved: dict[str, Any], save: Callable[[], None], progress: bool | None
) -> None:
    """Go on from the state in `saved`, and keep that up to date."""
    hidden, done = None if progress is None else not progress, len(saved["promised"])
    # Format 2 stopped on the last trading date, so its walk may go on from between two fits.
    starts = range(len(saved["rows"]) // len(STRATEGIES), len(plan.rows) - 1, plan.dates_per_fit)
    for index in tqdm(starts, "Back-test", done + len(starts), False, unit=" fits", initial=done, disable=hidden):
        stocks, wealth = saved["stocks"], saved["wealth"]
        problem = plan.problem_at(index, float(wealth[0, 0]), (stocks / wealth)[0, 0].clamp(min=0).tolist())
        method = solve_from(problem, settings, saved["networks"])
        value, gap_bp = estimate_value_and_gap(DatedSampler, problem, method.policy, problem.steps, settings.seed)
        rows, saved["stocks"], saved["wealth"] = trade_between(plan, index, method.policy, stocks, wealth)
        saved["rows"] += rows
        saved["promised"].append([math.log(problem.certainty_equivalent(value) / problem.x0) / problem.horizon, gap_bp])
        learned = {name for name, _ in method.named_parameters()} | {
            "policy.scaler.centre",
            "policy.scaler.feature_spread",
        }
        saved["networks"] = {name: tensor for name, tensor in method.state_dict().items() if name in learned}
        save()


def ledger_of(plan: Plan, rows: list[list]) -> Ledger:
    """Follow the trades in `rows` through every row of the data, so that a fall between two of them shows."""
    panel, first = plan.source.panel, plan.rows[0]
    trades = np.array([row[2:] for row in rows]).reshape(len(plan.rows) - 1, len(STRATEGIES), -1)
    before, costs, traded, weights = trades[..., 0], trades[..., 1], trades[..., 2], trades[..., 3:]
    wealth = [before[:1]]
    for index, (start, end) in enumerate(itertools.pairwise(plan.rows)):
        held = slice(start + 1, end + 1)
        stocks, cash = np.exp(panel.logs[held].cumsum(0)), np.exp(plan.cash[held].cumsum())[:, None]
        wealth.append((before[index] - costs[index]) * (cash + (stocks - cash) @ weights[index].T))
    years = np.append(0, panel.lengths[first + 1 :].cumsum()) / panel.periods
    trading_rows = [row - first for row in plan.rows[:-1]]
    return Ledger(list(map(day, panel.dates[first:])), years, np.vstack(wealth), trading_rows, costs, traded)


def stored_plan(problem: Problem, folder: Path, **changes: Any) -> Plan | None:
    """The back-test of the run in `folder`, if it has one."""
    if not (folder / storage.BACKTEST_PLAN).exists():
        return None
    stored = storage.read(folder / storage.BACKTEST_PLAN, "choices", "source", "panel")
    return Plan(
        problem, **{**stored["choices"], **changes}, source=Source(Panel.from_json(stored["panel"]), **stored["source"])
    )


def run(
    plan: Plan, settings: Settings, folder: Path | None, resume: Path | None, progress: bool | None, report: bool
) -> Backtest:
    """Solve the problem itself, then walk forward. With a `folder`, each fit's end is saved, and can be resumed."""
    problem, ones = plan.problem, torch.ones(1, len(STRATEGIES), 1, dtype=torch.float64)
    description = {"choices": plan.choices, "source": plan.source.choices, "panel": plan.source.panel.as_json()}
    saved: dict[str, Any] = {
        "stocks": ones * problem.x0 * problem.holdings,
        "wealth": ones * problem.x0,
        "networks": None,
        "rows": [],
        "promised": [],
    }
    if resume and (resume / storage.BACKTEST_PLAN).exists():
        before = storage.read(resume / storage.BACKTEST_PLAN, *description)
        if changed := next(differences({key: before[key] for key in description}, description), None):
            raise InputError(f"This is not the stored run's back-test: {changed}. Its keys were {before['choices']}.")
        if (resume / storage.BACKTEST_STATE).exists():
            saved = storage.read(resume / storage.BACKTEST_STATE, *saved)

    def claimed() -> None:
        if folder:
            storage.write_json(folder / storage.BACKTEST_PLAN, description)

    def save() -> None:
        if folder:
            storage.write_checkpoint(folder / storage.BACKTEST_STATE, saved)

    solution = runner.run(problem, settings, folder, resume, progress, False, claimed)
    is_finished = "backtest" in solution.result and bool(saved["rows"])
    with solver_environment(settings.trainer.threads, problem):
        if not is_finished:
            claimed()
            walk(plan, settings, saved, save, progress)
            found = performance(problem, ledger_of(plan, saved["rows"]), saved["promised"])
            solution.result["backtest"] = {**plan.choices, **found}
            save()
        header = beside(["date", "strategy", "wealth", "cost"], problem.market.names)
        rows = [row[:4] + row[5:] for row in saved["rows"]]
        if folder:
            storage.write_atomically(folder / storage.BACKTEST, csv_text([header, *rows]).encode())
            storage.write_json(folder / storage.RESULT, solution.result)
            if report:
                outputs.report(solution, folder, storage.read(folder / storage.CHECKPOINT)["history"])
    return Backtest(solution, pd.DataFrame(rows, columns=header), solution.result["backtest"])
