"""A file of prices or returns as a panel, with any riskless return beside them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dualfolio.errors import InputError
from dualfolio.fitting.panel import Panel
from dualfolio.fitting.riskless import RateKeys, read_riskless
from dualfolio.reading.rows import opened
from dualfolio.reading.series import align
from dualfolio.reading.series.columns import Column, read_columns
from dualfolio.reading.series.history import Options, read_assets, to_history

DAY = np.timedelta64(1, "D")
LONGEST_HOLIDAY, HOLE_MULTIPLE = 12, 1.5
"""In days, and times the usual gap. Daily or weekly rows that are further apart than both leave a hole."""
MONTH_DAYS, SHORTEST_MONTH_DAYS = 30.44, 28


def spans_of(dates: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """When each row's own period begins and ends, in days. Rows of months cover whole ones, whichever day they bear."""
    usual = align.usual_days(dates)
    if usual < SHORTEST_MONTH_DAYS:
        ends = (dates.to_numpy() - np.datetime64(0, "D")) / DAY + 1
        gaps = np.diff(ends, prepend=ends[0] - usual)
        return ends - np.where(gaps > max(LONGEST_HOLIDAY, HOLE_MULTIPLE * usual), usual, gaps), ends
    months, length = dates.to_numpy().astype("datetime64[M]"), round(usual / MONTH_DAYS)
    names_its_start = (dates.day == 1).all() and not (months.astype(int) % length).any()
    ends = months + (length if names_its_start else 1)
    return (ends - length).astype("datetime64[D]").astype(float), ends.astype("datetime64[D]").astype(float)


def over_rows(logs: pd.Series, panel: Panel) -> np.ndarray:
    """What accrues of `logs`, at any frequency, over each of the panel's returns. It is NaN where some are missing."""
    own_starts, own_ends = spans_of(pd.DatetimeIndex(logs.index))
    starts, ends = spans_of(panel.dates)
    if panel.has_first_prices:  # A return then spans any hole.
        starts = np.append(starts[0], ends[:-1])
    knots = np.maximum.accumulate(np.column_stack([own_starts, own_ends]).ravel())

    def accrued(amounts: np.ndarray) -> np.ndarray:
        totals = np.repeat(np.append(0, amounts.cumsum()), 2)[1:-1]
        return np.interp(ends, knots, totals) - np.interp(starts, knots, totals)

    missing_days = ends - starts - accrued(own_ends - own_starts)
    allowed = np.minimum(LONGEST_HOLIDAY / 2, (ends - starts) / 2)
    return np.where(missing_days <= allowed, accrued(logs.to_numpy()), np.nan)


def covered(panel: Panel, values: np.ndarray, what: str, notes: list[str]) -> Panel:
    """The rows from the first to the last return for which `values` has a number. A hole between them is refused."""
    has_return = ~np.isnan(panel.logs).any(1)
    known = np.flatnonzero(~np.isnan(values) & has_return)
    if len(known) < 3:
        span = f"{align.day(panel.dates[0])} to {align.day(panel.dates[-1])}"
        raise InputError(f"{what} doesn't overlap the returns, from {span}")
    first, last = known[0], known[-1]
    for row in first + np.flatnonzero((np.isnan(values) & has_return)[first:last]):
        raise InputError(f"{what} has no number for {align.day(panel.dates[row])}. Nothing is filled in.")
    if len(known) == has_return.sum():
        return panel
    notes.append(f"{what} cut the returns short, to {align.day(panel.dates[first])} to {align.day(panel.dates[last])}.")
    if not panel.has_first_prices:
        return panel.rows(slice(first, last + 1))
    return panel.rows(slice(first - 1, last + 1)).without_first_return()


class HistoryFile(NamedTuple):
    path: Any
    options: Options
    rate: RateKeys

    def columns(self, source: Any, notes: list[str]) -> list[Column]:
        options = self.options
        return read_columns(source, notes, options.sheet, options.table, options.day_first, options.mark)

    def read(self, notes: list[str]) -> Panel:
        options, rate = self.options, self.rate
        riskless = None if rate.rate_path is None else rate.from_own_file(options, notes)
        with opened("market.path", self.path) as source:
            columns = self.columns(source, notes)
            if rate.rate_column is not None and riskless is None:
                riskless = read_riskless(columns, options, rate.rate_column, rate.rate_unit, options.unit, notes)
                columns = [column for column in columns if column.label != riskless.name]
                if not columns:
                    raise InputError("no column is left for the assets")
            panel = Panel.of(to_history(read_assets(source, options, notes, columns), options, notes))
        if riskless is None:
            return panel
        panel.riskless = over_rows(riskless, panel)
        return covered(panel, panel.riskless, "market.rate_column", notes)
