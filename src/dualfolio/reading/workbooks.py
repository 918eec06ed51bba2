"""The sheets of an xlsx workbook, as rows of cells."""

import io
import re
import warnings
from typing import Any

from dualfolio.errors import InputError
from dualfolio.reading.cells import HEADER_ROWS, Row, as_cell, refuse_wide_rows
from dualfolio.reading.numbers import Percent
from dualfolio.validation import checks

LITERAL_TEXT = re.compile(r'"[^"]*"|\\.')
"""In a number's format. A % sign within such text is only shown, and doesn't scale the number."""


def sheet_cell(cell: Any) -> Any:
    value = as_cell(cell.value)
    is_percent = isinstance(value, float) and "%" in LITERAL_TEXT.sub("", cell.number_format or "")
    return Percent(value) if is_percent else value


def sheet_rows(page: Any) -> list[Row]:
    """The rows that hold anything, filled out to the table's width. A stray cell far away doesn't count toward that."""
    page.reset_dimensions()
    rows, width = [], 0
    for line, cells in enumerate(page.iter_rows(), 1):
        filled = {position: sheet_cell(cell) for position, cell in enumerate(cells) if cell.value is not None}
        end = max(filled, default=-1) + 1
        if len(filled) > 1 or 0 < end <= checks.MAX_COLUMNS:
            rows.append(Row(line, [filled.get(position, "") for position in range(end)]))
        if len(filled) > 1 and end > width:
            width = end
            refuse_wide_rows([*rows[:HEADER_ROWS], rows[-1]])
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def workbook_sheets(data: bytes, sheet: Any, key: str) -> dict[str, list[Row]]:
    """Every sheet by its title, or only the `sheet` that the user chose with `key`."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            titles = list(pages) if sheet is None else [checks.choice(key, str(sheet), pages)]
            return {title: sheet_rows(pages[title]) for title in titles}
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can raise almost anything.
        raise InputError(f"it is not a readable xlsx workbook ({type(error).__name__})") from None
