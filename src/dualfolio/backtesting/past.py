"""The history that a solved plan is replayed on, and where each cohort's dates fall in it."""

import dataclasses
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dualfolio.backtesting.calendar import source_of
from dualfolio.dated.problem import DatedProblem
from dualfolio.errors import InputError, suggest
from dualfolio.fitting.history_file import HistoryFile, covered, over_rows
from dualfolio.fitting.inflation import read_inflation
from dualfolio.fitting.panel import Panel
from dualfolio.fitting.riskless import RateKeys
from dualfolio.problems.portfolio import Problem
from dualfolio.reading.rows import opened
from dualfolio.reading.series.align import day
from dualfolio.reading.series.history import Options
from dualfolio.support.parts import as_tensor
from dualfolio.validation import checks, labels

MOST_COHORT_DATES = 600_000
"""Cohorts times trading dates. Each strategy has so many rows in the table."""
READING_KEYS = tuple(field.name for field in dataclasses.fields(Options))
RATE_KEYS = tuple(field.name for field in dataclasses.fields(RateKeys))


@dataclass
class CohortKeys:
    """docs/backtests.md explains each."""

    path: Any = None
    rate_column: str | None = None
    inflation_column: str | None = None
    rate_path: Any = None
    rate_unit: str | None = None
    inflation_unit: str | None = None
    columns: Any = None
    start: Any = None
    end: Any = None
    periods_per_year: float | None = None
    returns: str | None = None
    day_first: bool | None = None
    decimal: str | None = None
    sheet: str | None = None
    table: int | None = None
    field: str | None = None

    @classmethod
    def read(cls, values: dict[str, Any]) -> "CohortKeys":
        for key in values.keys() - vars(cls()).keys():
            raise InputError(f"There is no key backtest.{key}. {suggest(key, vars(cls()))}")
        return cls(**values)

    def given(self, keys: tuple[str, ...]) -> dict[str, Any]:
        return {key: getattr(self, key) for key in keys if getattr(self, key) is not None}


def as_own_keys(text: str) -> str:
    """The reader speaks of the market's keys."""
    return re.sub(rf"\bmarket\.({'|'.join(('path', *READING_KEYS, *RATE_KEYS))})\b", r"backtest.\1", text)


def columns_for(columns: Any, names: list[str]) -> list[str]:
    """The file's heading for each asset: its name, unless a mapping or a list gives another."""
    if labels.has_labels(columns):
        by_asset = dict(labels.entries("backtest.columns", columns))
        checks.lookups("backtest.columns", list(by_asset), names)
        return [by_asset.get(name, name) for name in names]
    listed = names if columns is None else checks.names("backtest.columns", columns)
    if len(listed) != len(names):
        raise InputError(f"backtest.columns must name a column for each of the {len(names)} assets")
    return names if set(listed) == set(names) else listed


def file_for(problem: Problem, keys: CohortKeys) -> HistoryFile:
    """The market's own is read as it was for the fit, but on all of its dates."""
    reading, rate = keys.given(READING_KEYS), RateKeys(**keys.given(RATE_KEYS))
    reading["columns"] = columns_for(keys.columns, problem.market.names)
    if keys.path is not None:
        return HistoryFile(keys.path, Options(**reading), rate)
    if not ((source := source_of(problem)) and (own := source.file)):
        raise InputError("backtest=cohorts needs backtest.path, a file with a column for each asset")
    options = dataclasses.replace(own.options, **{"start": None, "end": None, **reading})
    return HistoryFile(own.path, options, rate if rate.rate_column else own.rate)


def panel_for(problem: Problem, keys: CohortKeys, file: HistoryFile, notes: list[str]) -> Panel:
    """History shows factors only if they are the market's own predictors, or are learned from returns."""
    market, source = problem.market, source_of(problem)
    if market.state_after(0.0, market.mixing.new_zeros(1, 1, market.assets)) is not None:
        return file.read(notes)
    if not (source and source.panel.predictors is not None):
        raise InputError(
            f"backtest=cohorts can't tell what {market.factor_names[0]!r} was in history. It takes a market with no "
            "factors, or market=learning, bayesian or predictive."
        )
    if given := keys.given(("path", *READING_KEYS, *RATE_KEYS)):
        raise InputError(f"market=predictive is replayed on its own data, so leave out backtest.{next(iter(given))}")
    return source.panel


def inflation_over(panel: Panel, file: HistoryFile, keys: CohortKeys, notes: list[str]) -> tuple[Panel, np.ndarray]:
    """The rows that have it, and its log over each."""
    if keys.inflation_column is None:
        if keys.inflation_unit is not None:
            raise InputError("backtest.inflation_unit needs backtest.inflation_column")
        return panel, 0 * panel.lengths
    with opened("backtest.path", file.path) as source:
        whole = dataclasses.replace(file.options, start=None, end=None)
        logs = read_inflation(file.columns(source, []), whole, keys.inflation_column, keys.inflation_unit, notes)
    panel = covered(panel, over_rows(logs, panel), "backtest.inflation_column", notes)
    return panel, over_rows(logs, panel)


class Past:
    """Bad input is refused here, before any training. A **mark** is a moment between two rows' returns."""

    def __init__(self, problem: Problem, keys: CohortKeys) -> None:
        if not isinstance(problem, DatedProblem):
            raise InputError("backtest=cohorts needs trading=dated")
        self.problem, self.is_real, notes = problem, keys.inflation_column is not None, list[str]()
        try:
            file = file_for(problem, keys)
            panel, inflation = inflation_over(panel_for(problem, keys, file, notes), file, keys, notes)
        except InputError as error:
            raise InputError(as_own_keys(str(error))) from None
        rate = float(problem.market.first_coefficients().rate)
        if panel.riskless is None and self.is_real:
            notes.append(f"With no backtest.rate_column, cash earned market.rate={rate:g} before inflation.")
        self.panel, self.notes = panel, list(map(as_own_keys, notes))
        self.first_row = int(panel.has_first_prices or panel.predictors is not None)
        """The first whose return can be held."""
        logs = (np.column_stack([panel.cash(rate), panel.logs]) - inflation[:, None])[self.first_row :]
        self.logs = as_tensor(np.pad(np.nan_to_num(logs).cumsum(0), ((1, 0), (0, 0))))
        """The real log growth of cash, and then of each asset, up to each mark."""
        self.marks = self.cohort_marks(np.append(0, np.isnan(logs).any(1).cumsum()))
        """Of each date, the last too: (steps + 1, cohorts)."""

    def cohort_marks(self, holes: np.ndarray) -> np.ndarray:
        """Each date is the first mark by which its time has passed. `holes` counts the missing returns up to each."""
        problem, panel = self.problem, self.panel
        panel.rows_in(problem.dt)  # It refuses a period that is shorter than a row.
        years = np.append(0, panel.lengths[self.first_row :].cumsum()) / panel.periods
        starts = np.flatnonzero(years + problem.horizon <= years[-1] + 1e-9)
        if len(starts) * problem.steps > MOST_COHORT_DATES:
            raise InputError(
                f"{len(starts):,} cohorts of {problem.steps:,} dates are too many: the limit is {MOST_COHORT_DATES:,} "
                "in all. Use a file with fewer rows a year, or set backtest.start or backtest.end."
            )
        marks = np.searchsorted(years, years[starts] + problem.dates_in_years[:, None] - 2e-9)
        marks = marks[:, holes[marks[0]] == holes[marks[-1]]]
        if not marks.size:
            raise InputError(
                f"No cohort has a whole horizon of {problem.horizon:g} years: the data has {years[-1]:.3g}, from "
                f"{day(panel.dates[0])} to {day(panel.dates[-1])}"
            )
        return marks

    @cached_property
    def dates(self) -> np.ndarray:
        """Of the trading dates: (steps, cohorts). In a file of returns, each is that of the row which follows it."""
        return np.array(self.panel.dates.strftime("%Y-%m-%d"))[self.marks[:-1]]

    def returns_after(self, date: int) -> tuple[Tensor, Tensor]:
        """The gross ones of cash and of the stocks, up to the next date: (1, cohorts, ...)."""
        growth = (self.logs[self.marks[date + 1]] - self.logs[self.marks[date]]).exp()[None]
        return growth[..., :1], growth[..., 1:]

    def factors_at(self, date: int) -> Tensor:
        """(1, cohorts, factors). What is learned starts afresh in each cohort, from the plan's own prior."""
        if self.panel.predictors is not None:
            return torch.from_numpy(self.panel.predictors_at(self.marks[date]))[None]
        logs = (self.logs[self.marks[date]] - self.logs[self.marks[0]])[None]
        state = self.problem.market.state_after(date * self.problem.dt, logs[..., 1:] - logs[..., :1])
        assert state is not None
        return state
