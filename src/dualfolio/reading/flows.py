"""A table of flows: a row for each, under headings that are their keys."""

import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from dualfolio.errors import InputError, suggest
from dualfolio.reading.cells import Row
from dualfolio.reading.frames import Frame
from dualfolio.reading.numbers import as_text, is_number, read_number, shows_percent
from dualfolio.reading.rows import opened, read_sheets

FRACTIONS = ("growth", "survivor")


def as_key(cell: Any) -> str:
    return re.sub(r"[\s-]+", "_", as_text(cell).strip().lower())


def from_header(rows: list[Row]) -> list[Row]:
    """Without any titles above it. Empty if there is none."""
    first = next((index for index, row in enumerate(rows) if "amount" in map(as_key, row.cells)), len(rows))
    return rows[first:]


def table_rows(source: Path | pd.DataFrame, notes: list[str]) -> list[Row]:
    if isinstance(source, Path):
        sheets = read_sheets(source, None, "flows", is_number, notes)
    else:
        if source.index.name is None and source.index.inferred_type == "string" and "name" not in source:
            source = source.rename_axis("name")
        has_index = any(source.index.names)
        sheets = {"": [Row(line, cells if has_index else cells[1:]) for line, cells in Frame.of(source).rows()]}
    tables = {title: table for title, rows in sheets.items() if (table := from_header(rows))}
    if len(tables) > 1:
        raise InputError(f"several sheets have a column called amount: {', '.join(tables)}. Keep one.")
    if not tables:
        raise InputError("it needs a header with a column called amount")
    return next(iter(tables.values()))


def read_header(rows: list[Row], keys: Collection[str]) -> list[str]:
    """A column that is wholly empty has no key."""
    header = list(map(as_key, rows[0].cells))
    for key in filter(None, header):
        if key not in keys:
            raise InputError(f"there is no column {key!r:.60}. {suggest(key, keys)}")
        if header.count(key) > 1:
            raise InputError(f"it has two columns called {key}")
    for line, cells in rows[1:]:
        for position, cell in enumerate(cells):
            if cell != "" and not (position < len(header) and header[position]):
                raise InputError(
                    f"line {line} has {as_text(cell)!r:.60} under no heading. Quote any number that has a comma in it."
                )
    return header


def possible_marks(cells: list[Any]) -> list[str]:
    """The decimal marks with which the most cells are numbers."""
    counts = {mark: sum(read_number(cell, mark) is not None for cell in cells) for mark in ".,"}
    return [mark for mark, count in counts.items() if count == max(counts.values())]


def read_cell(line: int, key: str, cell: Any, marks: list[str]) -> float | None:
    """None if it says that there is no value."""
    readings = [number for mark in marks if (number := read_number(cell, mark)) is not None]
    if not readings or (shows_percent(cell) and key not in FRACTIONS):
        raise InputError(f"line {line}: {key} must be a plain number, not {as_text(cell)!r:.60}")
    if math.isnan(readings[0]):
        return None
    if len(set(readings)) > 1:
        raise InputError(
            f"line {line}: {cell!r:.60} could be {min(readings, key=abs):g} or {max(readings, key=abs):g}. Write it "
            "without a thousands separator, or with one more decimal."
        )
    return float(readings[0])


def read_flows(path: Any, keys: Collection[str], notes: list[str]) -> dict[str, dict[str, Any]]:
    """Each row's cells by their keys, under what messages should call it."""
    with opened("flows", path) as source:
        rows = table_rows(source, notes)
        header = read_header(rows, keys)
        filled = {
            line: {key: cell for key, cell in zip(header, cells, strict=False) if cell != ""}
            for line, cells in rows[1:]
        }
        if not any(filled.values()):
            raise InputError("it has no rows under its header")
        marks = possible_marks([cell for row in filled.values() for key, cell in row.items() if key != "name"])
        return {
            f"flows[line {line}]": {
                key: as_text(cell) if key == "name" else read_cell(line, key, cell, marks) for key, cell in row.items()
            }
            for line, row in filled.items()
            if row
        }
