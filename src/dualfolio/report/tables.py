"""Rows as Markdown and as CSV, in which users' text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*\[\]<>|&~$]|(?<!\w)_)", r"\\\1", " ".join(text.split()))


def spreadsheet_text(cell: Any) -> Any:
    """A leading quote keeps a spreadsheet from running text as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") and not re.fullmatch(r"-[\d.e-]+", cell)
    return f"'{cell}" if is_formula else cell


def markdown_cell(column: str, cell: Any) -> str:
    """Values get eight digits. Errors and times get two or three."""
    if not isinstance(cell, float):
        return "" if cell is None else markdown_text(str(cell))
    if not column.endswith(("_bp", "_percent", "seconds")):
        return f"{cell:.8g}"
    return format(cell, ".2g" if abs(cell) < 10 else ".1f" if abs(cell) < 100 else ".0f")


def markdown(rows: list[dict[str, Any]], columns: list[str]) -> str:
    """Columns with nothing in them are left out."""
    columns = [column for column in columns if any(row.get(column) is not None for row in rows)]
    lines = [[markdown_text(column) for column in columns], ["---"] * len(columns)]
    lines += [[markdown_cell(column, row.get(column)) for column in columns] for row in rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Each line is written with the ending CR LF, so that a cell with either of those in it is quoted."""
    lines = []
    for row in rows:
        buffer = io.StringIO()
        csv.writer(buffer).writerow(map(spreadsheet_text, row))
        lines.append(buffer.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def as_csv(rows: list[dict[str, Any]]) -> str:
    columns = list({key: None for row in rows for key in row})
    return csv_text([columns, *([row.get(column) for column in columns] for row in rows)])


def beside(fixed: Sequence[str], names: Sequence[str]) -> list[str]:
    """The `fixed` headings, and then one for each asset's weight. A name that is taken gets "weight of" before it."""
    header, taken = list(fixed), {*fixed, *names}
    for name in names:
        heading = name
        while name in fixed and heading in taken:
            heading = f"weight of {heading}"
        header.append(heading)
    return header
