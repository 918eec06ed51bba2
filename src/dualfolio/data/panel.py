"""Returns, the riskless return and predictors, matched period by period. Fits and back-tests are cut from it."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dualfolio.data import align
from dualfolio.data.columns import Column, read_columns, refuse_repeats
from dualfolio.data.history import History, Options, opened, read_assets, to_history
from dualfolio.errors import InputError
from dualfolio.support import checks

CODES = {365: "D", 252: "D", 52: "W", 12: "M", 4: "Q", 1: "Y"}
"""pandas' names for the periods in which rows can be matched."""


@dataclass
class Panel:
    """A row for the end of each period. The returns are those up to it, and the predictors those known by then."""

    dates: pd.DatetimeIndex
    names: list[str]
    logs: np.ndarray
    """Log returns: (rows, assets). A row that has none, such as the first of a file of prices, is NaN."""
    lengths: np.ndarray
    """The periods that each row spans."""
    periods: float
    """Periods in a year."""
    riskless: np.ndarray | None = None
    """The riskless log return over each row, if the data has it."""
    predictor_names: list[str] = dataclasses.field(default_factory=list)
    predictors: np.ndarray | None = None
    """(rows, predictors), with NaN where one is missing."""

    @classmethod
    def of(cls, history: History) -> "Panel":
        dates, logs, lengths = history.logs.index, history.logs.to_numpy(), history.lengths
        if history.first_date is not None:
            dates, lengths = dates.insert(0, history.first_date), np.append(1, lengths)
            logs = np.vstack([np.full(logs.shape[1], np.nan), logs])
        return cls(dates, list(history.logs), logs, lengths, history.periods)

    def rows(self, chosen: slice) -> "Panel":
        columns = ("dates", "logs", "lengths", "riskless", "predictors")
        return dataclasses.replace(self, **{key: x[chosen] for key in columns if (x := getattr(self, key)) is not None})

    def history(self) -> History:
        known = ~np.isnan(self.logs).any(1)
        return History(pd.DataFrame(self.logs, self.dates, self.names)[known], self.lengths[known], self.periods, None)

    def as_json(self) -> dict[str, Any]:
        arrays = {
            key: np.where(np.isnan(x), np.array(None), x).tolist()
            for key, x in vars(self).items()
            if isinstance(x, np.ndarray)
        }
        return {**vars(self), **arrays, "dates": [date.isoformat() for date in self.dates]}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Panel":
        keys = ("logs", "lengths", "riskless", "predictors")
        arrays = {key: np.array(stored[key], dtype=float) for key in keys if stored[key] is not None}
        return cls(**{**stored, **arrays, "dates": pd.DatetimeIndex(stored["dates"])})


def named_series(key: str, wanted: Any, columns: list[Column], options: Options, notes: list[str]) -> pd.DataFrame:
    """The columns with these names, as plain numbers by day."""
    known = {column.label: column for column in columns if len(column.series) and column.heading}
    known |= {c.group: c for c in known.values() if c.group and sum(o.group == c.group for o in columns) == 1}
    names = (
        list({c.label: None for c in known.values()})
        if wanted is None
        else checks.lookups(key, wanted, known, "column")
    )
    refuse_repeats([column.label for column in columns if column.label in names])
    series = {}
    for name in names:
        column = options.within(known[name])
        column.refuse(np.isinf(column.values), name, "a number")
        if len(column.series) < 3:
            raise InputError(
                f"{key}: {name!r} has too few numbers between market.start and market.end to overlap the prices"
            )
        series[name] = align.by_date(name, column, column.values, False, notes)
    return pd.concat(align.daily(series, False, notes), axis=1, sort=True)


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
    result = table.groupby(groups).last() if how == "last" else table.groupby(groups).sum(skipna=False)
    if CODES[int(own)] != code:
        slack = pd.Timedelta(days=0 if own <= 12 else 3 if periods == 52 else 7)
        edges = pd.DataFrame({"first": spans.start_time, "last": spans.end_time}).groupby(groups)
        short = edges["last"].max().to_numpy() < result.index.end_time - slack
        if how == "sum":
            short |= edges["first"].min().to_numpy() > result.index.start_time + slack
        result[short] = np.nan
    return result


def match_periods(
    assets: pd.DataFrame, are_returns: bool, predictors: pd.DataFrame, riskless: pd.DataFrame | None, lag: int
) -> tuple[Panel, np.ndarray]:
    """The panel at the coarser of the two frequencies, and the predictors that are known last."""
    frequencies = [frequency_of(series.dropna().index) for _, series in predictors.items()]
    periods = min(frequency_of(assets.index), *frequencies)
    levels = by_period(assets, periods, "sum" if are_returns else "last").dropna()
    signals = pd.concat(
        [by_period(series.dropna().to_frame(), periods, "last") for _, series in predictors.items()], axis=1
    ).sort_index()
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
    cash = None
    if riskless is not None:
        if frequency_of(riskless.index) < min(periods, 252):
            raise InputError("market.rate_column must have a return for every period, and its rows are further apart")
        cash = by_period(riskless, periods, "sum").reindex(calendar).to_numpy()[:, 0]
    dates = calendar.end_time.normalize()
    panel = Panel(
        dates, list(assets), logs.to_numpy(), np.ones(len(dates)), periods, cash, list(predictors), known.to_numpy()
    )
    used = np.flatnonzero(usable)
    return panel.rows(slice(used[0] - 1, used[-1] + 1)), known.dropna().iloc[-1].to_numpy()


def read_panel(
    path: Any,
    options: Options,
    predictors: Any,
    predictors_path: Any,
    lag: int,
    rate_column: str | None,
    notes: list[str],
) -> tuple[Panel, np.ndarray]:
    """As `match_periods`, from the files."""

    def pick(columns: list[Column], in_percent: bool) -> pd.DataFrame:
        rates = named_series("market.rate_column", [rate_column], columns, options, notes)
        marked = any("%" in str(cell) for column in columns if column.label == rate_column for cell in column.cells)
        rates = rates / (100 if in_percent and not marked else 1)
        if not rates.abs().median().item() * frequency_of(rates.index) < 0.25 or rates.min().item() <= -1:
            raise InputError(
                f"market.rate_column must hold each period's return as a fraction, but {rate_column!r} comes to "
                f"{rates.median().item() * frequency_of(rates.index):.0%} a year. Is it a yearly rate, or in percent?"
            )
        return np.log1p(rates)

    signals = riskless = None
    if predictors_path is not None:
        with opened("market.predictors_path", predictors_path) as source:
            columns = read_columns(source, notes, None, None, options.day_first, options.mark, "a file of its own")
            signals = named_series("market.predictors", predictors, columns, options, notes)
            signals = signals.drop(columns=[rate_column] if predictors is None else [], errors="ignore")
            if rate_column in [column.label for column in columns]:
                riskless = pick(columns, False)
    with opened("market.path", path) as source:
        columns = read_columns(source, notes, options.sheet, options.table, options.day_first, options.mark)
        taken = [rate_column]
        if signals is None:
            if predictors is None:
                raise InputError("market.predictors must name the predictors' columns, or set market.predictors_path")
            signals = named_series("market.predictors", predictors, columns, options, notes)
            taken += list(signals)
        if rate_column is not None and riskless is None:
            riskless = pick(columns, options.returns == "percent")
        rest = [column for column in columns if options.columns is not None or column.label not in taken]
        if not rest:
            raise InputError("no column is left for the assets")
        table = read_assets(source, options, notes, rest)
        history = to_history(table, options, notes)
    assets = history.logs if options.returns else table[list(history.logs)].dropna()
    panel, latest = match_periods(assets, bool(options.returns), signals, riskless, lag)
    panel.periods = (
        options.periods_per_year
        if options.periods_per_year and panel.periods == align.frequency(assets.index)
        else panel.periods
    )
    return panel, latest
