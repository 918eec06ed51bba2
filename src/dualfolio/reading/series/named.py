"""Columns that are asked for by name, and read as plain numbers: predictors, a riskless rate, inflation."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dualfolio.errors import InputError
from dualfolio.reading.series import align
from dualfolio.reading.series.columns import Column, refuse_repeats
from dualfolio.reading.series.history import Options
from dualfolio.validation import checks

CODES = {365: "D", 252: "D", 52: "W", 12: "M", 4: "Q", 1: "Y"}
"""pandas' names for the periods in which rows can be matched."""


class Observed(NamedTuple):
    """Numbers by the date that the file gives them."""

    table: pd.DataFrame
    months_named: int
    """The months that each date names, as 3 for 2020Q1. It is 0 where dates are days."""

    def last_days(self, periods: float) -> pd.Series:
        """For each period, the day by which its last row was known."""
        dates = self.table.dropna(how="all").index
        days = dates + pd.offsets.MonthEnd(self.months_named) if self.months_named else dates
        return pd.Series(days, dates.to_period(CODES[int(periods)])).groupby(level=0).max()


def named_series(key: str, wanted: Any, columns: list[Column], options: Options, notes: list[str]) -> Observed:
    """The columns with these names, as plain numbers by day."""
    known = {column.label: column for column in columns if len(column.series) and column.heading}
    known |= {c.group: c for c in known.values() if c.group and sum(o.group == c.group for o in columns) == 1}
    names = (
        list({c.label: None for c in known.values()})
        if wanted is None
        else checks.lookups(key, wanted, known, "column")
    )
    refuse_repeats([column.label for column in columns if column.label in names])
    if not names or len(names) > checks.MAX_FACTORS:
        raise InputError(f"{key} must be 1 to {checks.MAX_FACTORS} columns of numbers, not {len(names):,}")
    series: dict[str, pd.Series] = {}
    for name in names:
        column = options.within(known[name])
        column.refuse(np.isinf(column.values), name, "a number")
        if len(column.series) < 3:
            raise InputError(
                f"{key}: {name!r} has too few numbers between market.start and market.end to overlap the prices"
            )
        # One at a time, or a date might be moved back to agree with another column's.
        series |= align.daily({name: align.by_date(name, column, column.values, False, notes)}, False, notes)
    return Observed(pd.concat(series, axis=1, sort=True), max(known[name].months_named for name in names))
