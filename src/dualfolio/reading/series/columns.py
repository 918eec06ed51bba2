"""A table's columns of numbers, each with its dates and its headings. A long table is spread out by ticker."""

import functools
import itertools
import math
import unicodedata
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dualfolio.errors import InputError
from dualfolio.reading.dates import parse_dates
from dualfolio.reading.frames import Frame, cells_of, dates_of, is_dated
from dualfolio.reading.numbers import MISSING_CODES, as_text, decimal_mark, is_number, read_number
from dualfolio.reading.rows import dated_rows
from dualfolio.reading.series.headings import FIELDS, field_of
from dualfolio.reading.series.tables import FEWEST_ROWS, DateColumn, Table, find_table


@dataclass(eq=False)
class Column:
    heading: str
    group: str | None
    """The ticker that a second row of headings, or a long table, gives it."""
    dates: np.ndarray
    lines: np.ndarray
    cells: list[Any]
    months_named: int = 0
    """1, 3 or 12 where the dates were given as months, quarters or years, and 0 where they are days."""
    mark: str = "."

    @functools.cached_property
    def values(self) -> np.ndarray:
        """NaN where a number is missing, and ∞ where a cell is not a number."""
        numbers = (read_number(cell, self.mark) for cell in self.cells)
        values = np.array([math.inf if number is None else number for number in numbers], dtype=float)
        return np.where(np.isin(values, MISSING_CODES), np.nan, values)

    @functools.cached_property
    def series(self) -> pd.Series:
        """The numbers alone, by date."""
        known = np.isfinite(self.values)
        series = pd.Series(self.values[known], self.dates[known]).sort_index(kind="stable")
        return series[~series.index.duplicated()]

    @functools.cached_property
    def field(self) -> str | None:
        return field_of(self.heading)

    @property
    def label(self) -> str:
        return f"{self.group} {self.heading}" if self.group else self.heading

    def take(self, rows: Any, **changes: Any) -> "Column":
        return replace(
            self, dates=self.dates[rows], lines=self.lines[rows], cells=[self.cells[i] for i in rows], **changes
        )

    def refuse(self, bad: np.ndarray, name: str, wanted: str) -> None:
        for index in np.flatnonzero(bad):
            raise InputError(f"line {self.lines[index]}, column {name!r}: {self.cells[index]!r:.60} is not {wanted}")


def read_headings(table: Table, positions: list[int], dated: list[int]) -> list[tuple[str, str | None]]:
    """Each position's heading, and its group where there are two rows of them: one of tickers and one of fields."""
    rows = [[as_text(row.at(i)) for i in positions] for row in table.header[-6:]]
    filled = [sum(map(bool, row)) for row in rows]
    if not max(filled):
        raise InputError(f"line {table.header[-1].line} must name the columns")
    full = [index for index, count in enumerate(filled) if count >= max(0.6 * max(filled), 1)]

    def rank(index: int) -> tuple:
        beside_date = field_of(table.header[index - len(rows)].at(dated[0])) == "date"
        return len(set(rows[index]) - {""}), beside_date, index

    def spread(index: int) -> list[str]:
        """A merged cell names only the first of its columns, which may be a column of dates."""
        cells = table.header[index - len(rows)].cells
        labels = pd.Series([as_text(cell) or None for cell in cells], dtype=object).ffill().fillna("").tolist()
        return [labels[min(i, len(labels) - 1)] for i in positions]

    def share_of_fields(index: int) -> float:
        return sum(field_of(label) in FIELDS for label in rows[index]) / filled[index]

    best = max(full, key=rank)
    fields = max(full, key=lambda index: (filled[index] >= 0.9 * filled[best], share_of_fields(index), index))
    if share_of_fields(fields) < 0.5:
        fields = best
    repeats = len(set(rows[fields]) - {""}) < filled[fields]
    others = [
        index
        for index in range(len(rows))
        if index != fields
        and (filled[index] or len(dated) > 1)
        and len(set(zip(spread(index), rows[fields], strict=True))) >= filled[fields]
        and not (index in full and share_of_fields(index) > 0.5 and share_of_fields(fields) >= 0.5)
        and (
            repeats
            or (
                index in full
                and share_of_fields(fields) >= 0.5
                and (index == best or len(positions) == 1 or len(set(rows[index])) == 1)
            )
        )
    ]
    if not others:
        return [(label, None) for label in rows[best]]
    groups = spread(max(others, key=lambda index: (index in full, rank(index))))
    return [(label, group or None) for label, group in zip(rows[fields], groups, strict=True)]


def dated_columns(table: Table, date_columns: list[DateColumn], day_first: bool | None) -> list[Column]:
    """Each column goes with the dates to its left, or to its right if dates come last."""
    header, data = table
    dated = sorted(position for column in date_columns for position in column.positions)
    width = max(dated[-1], *(i for row in header[-3:] for i, cell in enumerate(row.cells) if cell != "")) + 1
    for row in data:
        if (len(row.cells) < width and len(date_columns) == 1) or any(cell != "" for cell in row.cells[width:]):
            raise InputError(f"line {row.line} has {len(row.cells)} cells, but the header names {width} columns")
    positions = [i for i in range(width) if i not in dated and any(row.at(i) != "" for row in (*header[-3:], *data))]
    if not positions:
        raise InputError("no column of numbers stands beside the dates")
    starts, side = (
        [column.positions[0] for column in date_columns],
        int(positions[-1] > dated[-1] or positions[0] > dated[0]),
    )
    owners = (np.searchsorted(starts, positions) - side).clip(0, len(starts) - 1)
    headings, columns = dict(zip(positions, read_headings(table, positions, dated), strict=True)), []
    for owner in np.unique(owners):
        own, date_column = np.array(positions)[owners == owner].tolist(), date_columns[owner]
        rows = [row for row in data if date_column.cell(row) != "" or any(is_number(row.at(i)) for i in own)]
        lines = [row.line for row in rows]
        dates, months_named = parse_dates(list(map(date_column.cell, rows)), lines, day_first)
        numbers = np.array(lines)
        for i in own:
            cells = [row.at(i) for row in rows]
            if headings[i][0] or i < starts[0]:
                columns.append(Column(*headings[i], dates, numbers, cells, months_named))
            elif any(map(is_number, cells)):
                raise InputError(f"line {header[-1].line}: column {i + 1} has values but no name")
    return columns


def frame_columns(frame: Frame, day_first: bool | None, notes: list[str]) -> list[Column]:
    """The dates are the first level or column that has their type. Without one, they are looked for as in a file."""
    position = next((i for i, column in enumerate(frame.columns) if is_dated(column)), None)
    if position is None:
        return dated_columns(*find_table(frame.rows(), None, "market.table", notes), day_first)
    dates, months_named = dates_of(frame.columns[position])
    others, lines = [i for i, column in enumerate(frame.columns) if not is_dated(column)], frame.lines
    if not others or len(dates) < FEWEST_ROWS:
        raise InputError(f"it needs at least {FEWEST_ROWS} dates, with a column of numbers beside them")
    headings = read_headings(Table(frame.header, []), others, [position])
    return [
        Column(heading, group, dates, lines, cells_of(frame.columns[i]), months_named)
        for i, (heading, group) in zip(others, headings, strict=True)
    ]


def find_keys(columns: list[Column]) -> list[Column]:
    """In a long table, the column of tickers that tells a date's rows apart, and perhaps a column of fields."""
    dates = columns[0].dates
    if any(column.group for column in columns):
        return []
    stamps, repeated = dates.tolist(), len(np.unique(dates.astype("datetime64[D]"))) < 0.75 * len(dates)

    def is_text(column: Column) -> bool:
        return not all(is_number(cell) for cell in column.cells[:: len(column.cells) // 50 + 1] if cell != "")

    def tells_apart(*keys: Column) -> bool:
        return len(set(zip(stamps, *(key.cells for key in keys), strict=True))) > 0.9 * len(stamps)

    candidates = [
        column
        for column in columns
        if column.dates is dates
        and (repeated or column.field == "ticker")
        and 1 <= len(set(column.cells) - {""}) <= len(dates) / 2
        and (is_text(column) or all(as_text(cell).isdecimal() for cell in column.cells))
        and (is_text(column) or len(set(column.cells)) == 1 or len(set(stamps)) < len(stamps))
        and (column.field == "ticker" or (len(set(column.cells)) > 1 and len(set(stamps)) < len(stamps)))
    ]
    # An identifier that changes, as a ticker may, has more values than one that doesn't.
    candidates.sort(key=lambda c: ("" in c.cells, len(set(c.cells)), c.field != "ticker", not is_text(c)))
    for keys in itertools.chain(zip(candidates), itertools.combinations(candidates[:6], 2)):
        if tells_apart(*keys):
            return sorted(keys, key=lambda key: any(field_of(cell) in FIELDS for cell in set(key.cells)))
    return []


def by_ticker(columns: list[Column], notes: list[str]) -> list[Column]:
    if not (keys := find_keys(columns)):
        return columns
    rows: dict[tuple, list[int]] = defaultdict(list)
    for index, names in enumerate(zip(*(map(as_text, key.cells) for key in keys), strict=True)):
        if not names[0]:
            raise InputError(f"line {keys[0].lines[index]} has no ticker")
        rows[tuple(unicodedata.normalize("NFC", name) for name in names)].append(index)
    notes.append(f"The table is long: the column {keys[0].heading!r} names the assets.")
    rest = [c for c in columns if c not in keys and c.dates is keys[0].dates and c.field != "ticker"]
    rest = [column for column in rest if any(map(is_number, column.cells))]
    return [
        column.take(chosen, group=names[0], heading=names[1] if names[1:] else column.heading)
        for names, chosen in rows.items()
        for column in rest
    ]


def read_columns(
    source: Any,
    notes: list[str],
    sheet: Any = None,
    table: int | None = None,
    day_first: bool | None = None,
    mark: str | None = None,
    key: str = "market.table",
    sheet_key: str = "market.sheet",
) -> list[Column]:
    """A dated table of any numbers, from a Path or a pandas table. The keys choose the `table` and the `sheet`."""
    if isinstance(source, Path):
        columns = dated_columns(*find_table(dated_rows(source, sheet, sheet_key, notes), table, key, notes), day_first)
    else:
        columns = frame_columns(Frame.of(source), day_first, notes)
    numeric = [column for column in columns if column.field != "ticker" and column.heading] or columns
    mark = mark or decimal_mark(pair for column in numeric for pair in zip(column.lines, column.cells, strict=True))
    for column in columns:
        column.mark = mark
    columns = by_ticker(columns, notes)
    if not columns:
        raise InputError("no column holds numbers")
    return columns


def refuse_repeats(names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"two columns are named {name!r}")
