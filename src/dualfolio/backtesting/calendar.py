"""When a back-test trades and refits, and the problem that it sees on each of those dates."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from dualfolio.dated.features.flows import Flows
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.step import grow
from dualfolio.errors import InputError, Unaffordable
from dualfolio.fitting.panel import Panel
from dualfolio.fitting.prices import Source
from dualfolio.fitting.record import fit_of
from dualfolio.fitting.refitting import refit
from dualfolio.markets import Market
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.trading import Dated
from dualfolio.reading.series.align import day
from dualfolio.reading.series.history import period
from dualfolio.support.parts import as_tensor
from dualfolio.validation import checks

LONGEST_WINDOW = 290
"""In years. pandas can't hold a longer span of time."""
WINDOW_SLACK_DAYS = 3
"""So that a window of whole years reaches the row that a weekend moved."""
FEWEST_TRADING_ROWS, FEWEST_FITTED_ROWS = 3, 4


def source_of(problem: Problem) -> Source | None:
    """The data that its market was fitted to, if that is at hand."""
    fit = fit_of(problem.posed_market)
    return fit.source if fit else None


class Calendar:
    """Bad input is refused here, before any training."""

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
        if unknown := [key for key, part in problem.parts.items() if not isinstance(part, Flows)]:
            raise InputError(f"A back-test takes no {' and no '.join(unknown)}, since the data has no history of that")
        if not (source := source or source_of(problem)):
            raise InputError(
                "backtest=walk_forward needs a market fitted to data: market=bayesian, prices or predictive"
            )
        self.problem, self.source, self.panel = problem, source, source.panel
        self.refit_years = checks.positive("backtest.refit_years", refit_years, 1000)
        self.window_years = (
            None if window_years is None else checks.positive("backtest.window_years", window_years, 1000)
        )
        dates = self.panel.dates
        self.start = day(dates[len(dates) // 2] if start is None else period("backtest.start", start, "").start_time)
        self.rows = self.trading_rows(int(dates.searchsorted(pd.Timestamp(self.start))))
        """Of the panel: one for each trading date, and then the last, which only ends the test."""
        self.dates_per_fit = max(1, round(self.refit_years / problem.dt))
        self.flows = Flows.of(problem.parts.get("flows"))
        if self.flows and self.dates_per_fit > problem.steps:
            raise InputError("With flows, backtest.refit_years can be at most the horizon")
        times = problem.dt * np.arange(self.trading_dates)
        self.inflows = self.flows.money(times, problem.dt).sum(0) if self.flows else 0 * times
        """On each trading date. The flows' times count from the first."""
        self.refuse_missing_data()

    @property
    def choices(self) -> dict[str, Any]:
        return {"start": self.start, "refit_years": self.refit_years, "window_years": self.window_years}

    @property
    def trading_dates(self) -> int:
        return len(self.rows) - 1

    @property
    def cash(self) -> np.ndarray:
        """Its log return over each row."""
        return self.panel.cash(self.source.rate)

    def held_over(self, index: int) -> slice:
        """The rows whose returns follow a trading date, up to the next."""
        return slice(self.rows[index] + 1, self.rows[index + 1] + 1)

    def growth_after(self, index: int, weights: np.ndarray) -> np.ndarray:
        """Of 1 that is invested on a trading date, on each row up to the next: (rows, strategies).

        It is nothing from the first row on which a short or borrowed position is ruined.
        """
        problem, panel, held = self.problem, self.panel, self.held_over(index)
        returns, cash = np.exp(panel.logs[held].cumsum(0)), np.exp(self.cash[held].cumsum())
        shares, cash_return = as_tensor(weights), as_tensor(cash).view(-1, 1, 1)
        stocks, grown = grow(1.0, shares, cash_return, as_tensor(returns)[:, None])
        if problem.leverage:
            periods = as_tensor(panel.lengths[held].cumsum() / panel.rows_in(problem.dt)).view(-1, 1, 1)
            grown, is_ruined = problem.leverage.settle(1.0, shares, cash_return * periods, stocks, grown)
            grown = grown.where(is_ruined.cumsum(0) == 0, 0.0)
        return grown[..., 0].numpy()

    def trading_rows(self, first: int) -> list[int]:
        """The first row at or after each trading date, by the time that has passed, and then the data's last row."""
        panel, rows_between_trades = self.panel, self.panel.rows_in(self.problem.dt)
        passed = np.append(0, panel.lengths[first + 1 :].cumsum())[: len(panel.dates) - first]
        starts_period = np.diff(np.floor(passed / rows_between_trades + 1e-9), prepend=-1)
        return sorted({*(first + np.flatnonzero(starts_period)).tolist(), len(panel.dates) - 1})

    def refuse_missing_data(self) -> None:
        dates, first = self.panel.dates, self.rows[0] + 1
        if len(self.rows) < FEWEST_TRADING_ROWS:
            raise InputError(
                f"backtest.start={self.start} leaves too few trading dates: the data ends on {day(dates[-1])}"
            )
        if len(holes := np.flatnonzero(np.isnan(self.panel.logs + self.cash[:, None])[first:].any(1))):
            raise InputError(
                f"A back-test needs every period's returns, and has none for {day(dates[first + holes[0]])}"
            )
        for index in range(0, self.trading_dates, self.dates_per_fit):
            self.problem_at(index, self.problem.first_wealth, 0, with_flows=False)

    def known_at(self, row: int) -> Panel:
        """The window that ends with a row. The return up to its first row began before it, and is left out."""
        years = min(self.window_years or LONGEST_WINDOW, LONGEST_WINDOW)
        since = self.panel.dates[row] - pd.Timedelta(days=int(365.25 * years) + WINDOW_SLACK_DAYS)
        first = int(self.panel.dates.searchsorted(since))
        known = self.panel.rows(slice(first, row + 1))
        return known.without_first_return() if first else known

    def factors_at(self, index: int, fit_index: int, market: Market) -> Tensor:
        """The predictors on a trading date, or what the `market` has learned since the date of its fit."""
        panel, row = self.panel, self.rows[index]
        if panel.predictors is not None:
            return as_tensor(panel.predictors_at(row))[None, None]
        since = slice(self.rows[fit_index] + 1, row + 1)
        excess = as_tensor(panel.logs[since].sum(0) - self.cash[since].sum())[None, None]
        state = market.state_after(panel.lengths[since].sum() / panel.periods, excess)
        assert state is not None
        return state

    def equal_mix_reward(self, index: int) -> float:
        """The mean of equal weights' return over cash, over its variance, in the data up to a trading date."""
        known = self.known_at(self.rows[index])
        excess = np.expm1(known.logs - known.cash(self.source.rate)[:, None]).mean(1)
        excess, lengths = excess[~np.isnan(excess)], known.lengths[~np.isnan(excess)]
        return float(excess.sum() / ((excess - lengths * excess.sum() / lengths.sum()) ** 2).sum())

    def problem_at(self, index: int, wealth: float, holdings: Any, with_flows: bool = True) -> DatedProblem:
        """The problem as it is seen on a trading date, before its flows. Its market is fitted to no later row."""
        problem, known = self.problem, self.known_at(self.rows[index])
        flows = self.flows.seen_after(index * problem.dt, problem.dt) if self.flows and with_flows else None
        try:
            if len(known.dates) < FEWEST_FITTED_ROWS:
                raise InputError("too few rows come before it.")
            market = refit(dataclasses.replace(self.source, panel=known))
            trading = Dated(**problem.trading.validated | {"per_year": 1 / problem.dt, "holdings": holdings})
            return DatedProblem(
                market, problem.utility, problem.constraint, problem.horizon, wealth, trading, flows=flows
            )
        except Unaffordable:
            raise
        except InputError as error:
            raise InputError(
                f"The back-test can't fit the data up to {day(known.dates[-1])}: {error} Set a later "
                "backtest.start, or a longer backtest.window_years."
            ) from None
