"""What every source is read into: numbered rows of cells."""

import datetime
import itertools
from numbers import Real
from typing import Any, NamedTuple

from dualfolio.errors import InputError
from dualfolio.reading.dates import looks_like_date
from dualfolio.reading.numbers import is_number
from dualfolio.validation import checks

HEADER_ROWS = 10
"""Dates that run along a row are looked for this far down."""


class Row(NamedTuple):
    line: int
    cells: list[Any]
    """Trimmed text, or a float from a spreadsheet or a DataFrame."""

    def at(self, column: int) -> Any:
        return self.cells[column] if column < len(self.cells) else ""


def as_cell(value: Any) -> Any:
    """The cell for a value that has a type of its own."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def is_spelled(cell: Any) -> bool:
    """Whether a cell is a date that can't be taken for a number."""
    return looks_like_date(cell) and not is_number(cell)


def refuse_width(columns: int, where: str = "it") -> None:
    if columns > checks.MAX_COLUMNS:
        raise InputError(f"{where} has {columns:,} columns, and the limit is {checks.MAX_COLUMNS:,}")


def refuse_wide_rows(rows: list[Row]) -> None:
    """Refuse too many columns, before any work is spent on them. A row of dates may be as long as it likes."""
    samples = (row.cells[:: -max(len(row.cells) // 40, 1)] for row in rows[:HEADER_ROWS])
    if not any(sum(map(is_spelled, sample)) > 0.9 * len(sample) > 10 for sample in samples):
        for row in rows:
            refuse_width(len(row.cells), f"line {row.line}")


def transposed(rows: list[Row]) -> list[Row]:
    """For dates that run along a row. A column's number then stands in for a line's."""
    width = max((len(row.cells) for row in rows), default=0)
    full = [row.cells for row in rows if len(row.cells) > width / 2]
    return [Row(i, list(cells)) for i, cells in enumerate(itertools.zip_longest(*full, fillvalue=""), 1)]
