"""A DataFrame or a Series, read as it is: numbers stay numbers, dates stay dates, and labels stay labels."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dualfolio.errors import InputError
from dualfolio.reading.cells import Row, as_cell, refuse_width


class Frame(NamedTuple):
    """The index's levels count as the first columns."""

    header: list[Row]
    """A row for each level of the columns' labels."""
    columns: list[pd.Series]

    @classmethod
    def of(cls, table: pd.DataFrame | pd.Series) -> "Frame":
        table = table.to_frame(table.name or "value") if isinstance(table, pd.Series) else table
        if not is_dated(table.columns):
            refuse_width(table.shape[1])
        index, depth = table.index, table.columns.nlevels
        levels = [pd.Series(index.get_level_values(level)) for level in range(index.nlevels)]
        labels = [[name, *[None] * (depth - 1)] for name in index.names]
        labels += [list(label) if depth > 1 else [label] for label in table.columns]
        header = [Row(0, [label_cell(label[level]) for label in labels]) for level in range(depth)]
        return cls(header, [*levels, *(column for _, column in table.items())])

    @property
    def lines(self) -> np.ndarray:
        """What messages call the rows. The first is 1."""
        return np.arange(1, len(self.columns[0]) + 1)

    def rows(self) -> list[Row]:
        body = zip(*map(cells_of, self.columns), strict=True)
        return [*self.header, *(Row(line, list(cells)) for line, cells in enumerate(body, 1))]


def label_cell(label: Any) -> str:
    return as_cell(label) if isinstance(label, datetime.date) else "" if label is None else str(label).strip()


def cells_of(column: pd.Series) -> list[Any]:
    if pd.api.types.is_float_dtype(column) and not column.hasnans:
        return column.tolist()
    return ["" if missing else as_cell(value) for value, missing in zip(column, column.isna(), strict=True)]


def is_dated(values: pd.Series | pd.Index) -> bool:
    return isinstance(values.dtype, pd.PeriodDtype) or pd.api.types.is_datetime64_any_dtype(values)


def dates_of(column: pd.Series) -> tuple[np.ndarray, int]:
    """datetime64[s] on the local clock, and the months that each names. Those go by their first days."""
    if column.hasnans:
        raise InputError(f"line {column.isna().to_numpy().argmax() + 1} has no date")
    dates, months_named = pd.Index(column), 0
    if isinstance(dates, pd.PeriodIndex):
        months_named = round((dates[0].end_time - dates[0].start_time).days / 30.4) if len(dates) else 0
        is_weekly = dates.freqstr.startswith("W")
        dates = dates.end_time.normalize() if is_weekly else dates.start_time
    elif dates.tz is not None:
        local = dates.tz_localize(None)
        if local.nunique() < dates.nunique():  # The clocks went back, so winter time is kept all year.
            universal = dates.tz_convert(None)
            local = universal + (local - universal).min()
        dates = local
    return dates.to_numpy().astype("datetime64[s]"), months_named
