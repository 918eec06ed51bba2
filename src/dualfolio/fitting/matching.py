"""Match returns with the predictors that were known when they began, period by period."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dualfolio.errors import InputError
from dualfolio.fitting.history_file import HistoryFile
from dualfolio.fitting.panel import Panel
from dualfolio.fitting.riskless import RateKeys, read_riskless
from dualfolio.reading.rows import opened
from dualfolio.reading.series import align
from dualfolio.reading.series.columns import read_columns
from dualfolio.reading.series.history import read_assets, to_history
from dualfolio.reading.series.named import CODES, Observed, named_series
from dualfolio.validation import checks

RARE = 0.15
"""The share of periods whose last price may come early because of a holiday or a hole in the data."""


@dataclass
class PredictorOptions:
    """docs/predictors.md explains each key."""

    predictors: Any
    predictors_path: Any
    predictors_sheet: Any
    predictor_lag: int
    rate_column: str | None
    rate_unit: str | None
    dated_by_period: bool

    def __post_init__(self) -> None:
        self.predictor_lag = checks.integer("market.predictor_lag", self.predictor_lag, 0, 10_000)
        checks.flag("market.dated_by_period", self.dated_by_period)
        RateKeys(rate_column=self.rate_column, rate_unit=self.rate_unit)  # It checks them.
        if self.predictors_sheet is not None and self.predictors_path is None:
            raise InputError("market.predictors_sheet needs market.predictors_path")


def frequency_of(dates: pd.DatetimeIndex) -> float:
    if len(dates) < 3:
        raise InputError("too few rows: the prices and the predictors need at least three dates each")
    if (periods := align.frequency(dates)) not in CODES:
        raise InputError(
            f"Rows {365.25 / periods:.0f} days apart can't be matched by period. Give daily, weekly, monthly, "
            "quarterly or yearly ones."
        )
    return periods


def by_period(table: pd.DataFrame, periods: float, how: str) -> pd.DataFrame:
    """The `how`, sum or last, of each period's rows. A period that the rows don't cover is NaN."""
    own, code = frequency_of(table.index), CODES[int(periods)]
    groups, spans = table.index.to_period(code), table.index.to_period(CODES[int(own)])
    result = table.groupby(groups).agg(how)
    if how == "sum":
        result = result.mask(table.isna().groupby(groups).any())
    if CODES[int(own)] != code:
        slack = pd.Timedelta(days=0 if own <= 12 else 3 if periods == 52 else 7)
        edges = pd.DataFrame({"first": spans.start_time, "last": spans.end_time}).groupby(groups)
        short = edges["last"].max().to_numpy() < result.index.end_time - slack
        if how == "sum":
            short |= edges["first"].min().to_numpy() > result.index.start_time + slack
        result[short] = np.nan
    return result


def lateness(prices: Observed, predictors: Observed, periods: float, calendar: pd.Index, lag: int) -> pd.Series:
    """For each period, the trading days between its last price and the day when its predictors were known."""
    priced = prices.last_days(periods).reindex(calendar)
    known = predictors.last_days(periods).reindex(calendar).shift(lag)
    both = priced.notna() & known.notna()
    first, last = ((days[both].to_numpy().astype("datetime64[D]") + 1) for days in (priced, known))
    week = "1111111" if align.frequency(prices.table.index) == 365 else "1111100"
    return pd.Series(np.busday_count(first, last, week), calendar[both]).reindex(calendar, fill_value=0)


def known_in_time(known: pd.DataFrame, late: pd.Series, notes: list[str]) -> pd.DataFrame:
    """Without the predictors that came after the next return had begun. One day, now and then, is a holiday."""
    if (late > 0).mean() > RARE:
        raise InputError(
            f"The predictors are dated after the prices of the same period, by {late.max()} trading day(s) in "
            f"{late.idxmax()}, so they would forecast returns that had already begun. Set market.predictor_lag=1. If "
            "the rows of market.path only bear the first day of the period that they cover, set "
            "market.dated_by_period=true."
        )
    if (too_late := late > 1).any():
        notes.append(
            f"Left out the predictors of {too_late.sum()} period(s), the first {too_late.idxmax()}, which came after "
            "that period's last price."
        )
    return known.mask(too_late, axis=0)


def match_periods(
    prices: Observed, are_returns: bool, predictors: Observed, riskless: pd.Series | None, lag: int, notes: list[str]
) -> tuple[Panel, np.ndarray]:
    """The panel at the coarser of the two frequencies, and the predictors that are known last."""
    assets, each = prices.table, [series.dropna().to_frame() for _, series in predictors.table.items()]
    periods = min(frequency_of(table.index) for table in (assets, *each))
    levels = by_period(assets, periods, "sum" if are_returns else "last").dropna()
    signals = pd.concat([by_period(table, periods, "last") for table in each], axis=1).sort_index()
    if not len(levels) or not len(signals := signals.dropna()):
        raise InputError("The predictors don't overlap each other, or the prices cover no whole period of theirs")
    first, last = min(levels.index[0], signals.index[0]), max(levels.index[-1], signals.index[-1])
    calendar = pd.period_range(first, last)
    if periods >= 252:  # Days on which the exchange is shut are no periods.
        calendar = levels.index.union(signals.index[signals.index > levels.index[-1]])
    logs = levels.reindex(calendar) if are_returns else levels.reindex(calendar).diff()
    known = signals.reindex(calendar).shift(lag)
    usable = logs.notna().all(axis=1) & known.notna().all(axis=1).shift(fill_value=False)
    if usable.sum() < 3:
        raise InputError(
            f"The predictors, from {signals.index[0]} to {signals.index[-1]}, don't overlap the prices, from "
            f"{levels.index[0]} to {levels.index[-1]}"
        )
    latest, forecasts = known.dropna().iloc[-1].to_numpy(), usable.shift(-1, fill_value=False)
    late = lateness(prices, predictors, periods, calendar, lag)[forecasts]
    known[forecasts] = known_in_time(known[forecasts], late, notes)
    cash = None
    if riskless is not None:
        if frequency_of(riskless.index) < min(periods, 252):
            raise InputError("market.rate_column must have a return for every period, and its rows are further apart")
        cash = by_period(riskless.to_frame(), periods, "sum").reindex(calendar).to_numpy()[:, 0]
    dates, names = calendar.end_time.normalize(), list(predictors.table)
    panel = Panel(dates, list(assets), logs.to_numpy(), np.ones(len(dates)), periods, cash, names, known.to_numpy())
    used = np.flatnonzero(usable)
    return panel.rows(slice(used[0] - 1, used[-1] + 1)), latest


def read_panel(file: HistoryFile, keys: PredictorOptions, notes: list[str]) -> tuple[Panel, np.ndarray]:
    """As `match_periods`, from the files."""
    options, signals, riskless = file.options, None, None
    if keys.predictors_path is not None:
        with opened("market.predictors_path", keys.predictors_path) as source:
            sheet, sheet_key = keys.predictors_sheet, "market.predictors_sheet"
            columns = read_columns(
                source, notes, sheet, None, options.day_first, options.mark, "a file of its own", sheet_key
            )
            others = [c for c in columns if keys.predictors is not None or c.label != keys.rate_column]
            signals = named_series("market.predictors", keys.predictors, others, options, notes)
            if keys.rate_column in [column.label for column in columns]:
                riskless = read_riskless(columns, options, keys.rate_column, keys.rate_unit, "fraction", notes)
    with opened("market.path", file.path) as source:
        columns = file.columns(source, notes)
        taken = [keys.rate_column]
        if signals is None:
            if keys.predictors is None:
                raise InputError("market.predictors must name the predictors' columns, or set market.predictors_path")
            signals = named_series("market.predictors", keys.predictors, columns, options, notes)
            taken += list(signals.table)
        if keys.rate_column is not None and riskless is None:
            riskless = read_riskless(columns, options, keys.rate_column, keys.rate_unit, options.unit, notes)
        rest = [column for column in columns if options.columns is not None or column.label not in taken]
        if not rest:
            raise InputError("no column is left for the assets")
        table = read_assets(source, options, notes, rest)
        history = to_history(table, options, notes)
    assets = history.logs if options.returns else table[list(history.logs)].dropna()
    own_periods = frequency_of(assets.index)
    if keys.dated_by_period:
        assets = assets.set_axis(assets.index.to_period(CODES[int(own_periods)]).end_time.normalize())
    prices = Observed(assets, 0 if keys.dated_by_period else min(column.months_named for column in rest))
    panel, latest = match_periods(prices, bool(options.returns), signals, riskless, keys.predictor_lag, notes)
    if options.periods_per_year and panel.periods == own_periods:
        panel.periods = options.periods_per_year
    return panel, latest
