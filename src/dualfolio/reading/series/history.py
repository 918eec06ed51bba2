"""From a file to a clean table of log returns, with a note on every choice that was made."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dualfolio.errors import InputError
from dualfolio.reading.numbers import shows_percent
from dualfolio.reading.series import align, quality
from dualfolio.reading.series.columns import Column, read_columns, refuse_repeats
from dualfolio.reading.series.headings import split_heading
from dualfolio.reading.series.roles import ColumnNote, find_assets
from dualfolio.validation import checks

RETURN_CODES = (-44.0, -55.0, -66.0, -77.0, -88.0, -99.0)
"""CRSP's reasons for a missing return. It also writes single letters."""


def period(key: str, value: Any, default: str) -> pd.Period:
    """A day, a month or a year."""
    text = default if value is None else str(value)
    if isinstance(value, float) and text.endswith(".1"):
        year = text[:4]
        raise InputError(
            f"{key}={text} is a number, and may have been January or October. Write {year}-01 or {year}-10."
        )
    try:
        if not (text[:4].isdigit() and 1500 <= int(text[:4]) <= 2260):
            raise ValueError
        return pd.Period(re.sub(r"^(\d{4})[./]?(\d\d)$|^(\d{4})[./](\d)$", r"\1\3-\2\4", text))
    except ValueError:
        raise InputError(f"{key} must be a date such as 2020-01-31, not {value!r:.60}") from None


@dataclass
class Options:
    """How to read a file. docs/prices.md explains each key."""

    columns: Any = None
    start: Any = None
    end: Any = None
    periods_per_year: float | None = None
    returns: str | None = None
    day_first: bool | None = None
    decimal: str | None = None
    sheet: Any = None
    table: int | None = None
    field: str | None = None

    def __post_init__(self) -> None:
        first, last = period("market.start", self.start, "1500"), period("market.end", self.end, "2260")
        self.first, self.after = (np.datetime64(str(p.asfreq("D", "start")), "s") for p in (first, last + 1))
        if self.first >= self.after:
            raise InputError(f"market.start ({self.start}) is after market.end ({self.end})")
        if self.periods_per_year is not None:
            self.periods_per_year = checks.positive("market.periods_per_year", self.periods_per_year, 1e6)
        if self.returns is not None:
            checks.choice("market.returns", self.returns, ("simple", "log", "percent", "gross"))
        if self.day_first is not None:
            checks.flag("market.day_first", self.day_first)
        if self.table is not None:
            self.table = checks.integer("market.table", self.table)
        marks = {"point": ".", "comma": ","}
        self.mark = None if self.decimal is None else marks[checks.choice("market.decimal", self.decimal, marks)]

    @property
    def unit(self) -> str:
        """That a rate in this file is taken to have."""
        return "percent" if self.returns == "percent" else "fraction"

    def within(self, column: Column) -> Column:
        chosen = (self.first <= column.dates) & (column.dates < self.after)
        return column if chosen.all() else column.take(np.flatnonzero(chosen))


@dataclass
class History:
    logs: pd.DataFrame
    """Log returns, by the date on which each ends and by asset."""
    lengths: np.ndarray
    """The periods that each return spans."""
    periods: float
    """Periods in a year."""
    first_date: pd.Timestamp | None
    """The date of the first prices. A file of returns has none."""


def refuse_too_many(assets: int) -> None:
    if assets > checks.MAX_ASSETS:
        raise InputError(f"it has {assets:,} assets, and the limit is {checks.MAX_ASSETS:,}")


def choose(columns: list[Column], name: str, options: Options, notes: list[str]) -> dict[str, Column]:
    """The assets' columns. The user may also name any column by its own heading."""
    found: list[str] = []
    if options.columns is None:  # Before the work of finding roles, which grows faster than the columns do.
        refuse_too_many(
            len({column.group or (split_heading(column.heading) or [column.heading])[0] for column in columns})
        )
    assets = find_assets(columns, name, options.returns is not None, options.field, found)
    if options.columns is not None:
        named = [(column.label, column) for column in columns if column.label not in dict(assets)]
        known = {**dict(named), **dict(assets)}
        wanted = checks.lookups("market.columns", options.columns, known)
        refuse_repeats([name for name, _ in assets + named if name in wanted])
        found = [note for note in found if isinstance(note, ColumnNote) and any(known[n].label != n for n in wanted)]
        assets = [(name, known[name]) for name in wanted]
    notes += found
    refuse_repeats([name for name, _ in assets])
    refuse_too_many(len(assets))
    return dict(assets)


def without_signs(column: Column, notes: list[str]) -> Column:
    """Under PRC, CRSP marks a bid-ask midpoint by a minus sign, and a missing price by zero."""
    values = column.values
    if not (
        re.fullmatch("(alt|dly|mth)?prc", column.heading, re.I) and (values <= 0).any() and not np.isinf(values).any()
    ):
        return column
    notes.append(f"{column.label} has {(values < 0).sum()} negative prices, read as CRSP's bid-ask midpoints.")
    return replace(column, cells=np.where(values == 0, np.nan, np.abs(values)).tolist())


def log_prices(name: str, column: Column, notes: list[str]) -> np.ndarray:
    values = column.values
    priced = column.dates[values > 0]
    if (
        len(priced)
        and (padding := (values == 0) & ((column.dates < priced.min()) | (column.dates > priced.max()))).any()
    ):
        span = " to ".join(str(date)[:10] for date in (priced.min(), priced.max()))
        notes.append(
            f"{name} has prices only from {span}. Its {padding.sum()} zeros outside those dates count as missing."
        )
        values = np.where(padding, np.nan, values)
    column.refuse(np.isinf(values), name, "a number")
    column.refuse((values <= 0) | (values > 1e100), name, "a positive price")
    return np.log(values)


def log_returns(name: str, column: Column, returns: str) -> np.ndarray:
    values = column.values
    if returns == "percent":
        values = values / np.array([1 if shows_percent(cell) else 100 for cell in column.cells])
    letters = np.array([isinstance(cell, str) and len(cell) == 1 and cell.isupper() for cell in column.cells], bool)
    values = np.where(letters | np.isin(values, RETURN_CODES), np.nan, values - (returns == "gross"))
    column.refuse(np.isinf(values), name, "a number")
    column.refuse((values <= (-100 if returns == "log" else -1)) | (values > 1e100), name, "a possible return")
    return values if returns == "log" else np.log1p(values)


def read_assets(source: Any, options: Options, notes: list[str], columns: list[Column] | None = None) -> pd.DataFrame:
    """Log prices, or log returns if the file holds returns, by date and asset, with NaN where one is missing."""
    columns = columns or read_columns(source, notes, options.sheet, options.table, options.day_first, options.mark)
    columns = [without_signs(column, notes) for column in columns]
    chosen = choose(columns, source.stem if isinstance(source, Path) else "prices", options, notes)
    returns, keep_times = options.returns, (options.periods_per_year or 0) > 366
    quality.check_kind(chosen, returns, notes)
    series = {}
    for name, whole in chosen.items():
        column = options.within(whole)
        values = log_returns(name, column, returns) if returns else log_prices(name, column, notes)
        if np.isnan(values).all():
            raise InputError(f"column {name!r} has no prices between market.start and market.end")
        series[name] = align.by_date(name, column, values, keep_times, notes)
        if re.search(r"[-_]rf$|excess", name, re.I):
            notes.append(f"{name} seems to be a return over the riskless one, but was read as a whole return.")
    series = series if keep_times else align.daily(series, bool(returns), notes)
    series = {name: quality.without_padding(name, values, bool(returns), notes) for name, values in series.items()}
    table = pd.concat(series, axis=1, sort=True)
    quality.note_shifted_days(table, notes)
    return table


def to_history(table: pd.DataFrame, options: Options, notes: list[str]) -> History:
    """Returns over the dates that all assets share. Cash is left out, unless the user chose it."""
    found: list[str] = []
    whole = align.complete_rows(table, found)
    usual, periods = align.frequency(whole.index), options.periods_per_year
    if options.returns:
        history = History(whole, np.ones(len(whole)), periods or usual, None)
    else:
        lengths = align.periods_passed(whole.index, table.index)
        history = History(whole.diff().iloc[1:], lengths, periods or usual, whole.index[0])
    cash = quality.riskless(history.logs, history.periods)
    for name in cash:
        rate = history.logs[name].sum() / history.lengths.sum() * history.periods
        advice = f"Cash belongs in market.rate, and this earns {rate:.4f} a year."
        if options.columns is None and len(cash) < table.shape[1]:
            notes.append(f"Left out {name}, which has no risk from {align.day(whole.index[0])} on. {advice}")
        elif history.logs[name].std() < 1e-9:
            raise InputError(f"column {name!r} has no risk. {advice} Leave it out of market.columns.")
        else:
            notes.append(f"{name} has almost no risk, so it may draw huge weights. {advice}")
    if options.columns is None and 0 < len(cash) < table.shape[1]:
        return to_history(table.drop(columns=cash).dropna(how="all"), options, notes)
    notes += found
    if periods and periods <= 366 and not 0.65 < periods / usual < 1.5:
        notes.append(f"market.periods_per_year is {periods:g}, but the dates suggest {usual:.4g}.")
    if history.lengths.max() > 1.5:
        notes.append(
            f"{(history.lengths > 1.5).sum():,} return(s) span several periods, and count for the time that passed."
        )
    quality.note_stale(history.logs, notes)
    quality.note_jumps(history.logs, notes)
    return history
