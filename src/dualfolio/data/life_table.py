"""A file of ages and yearly death probabilities, read as tolerantly as prices are."""

import itertools
import re
from typing import Any

import numpy as np

from dualfolio.data.history import opened
from dualfolio.data.months import fold
from dualfolio.data.numbers import as_text, decimal_mark, read_number
from dualfolio.data.rows import Row, read_rows
from dualfolio.errors import InputError

AGE = re.compile(r"(\d{1,3})(?:[.,]0+|\s*\+|\s*[-–]\s*\d{1,3}|\s+[^\d]+)?")
"""65, 65.0, 110+, 65-66 or "100 and over"."""
PROBABILITY = re.compile(r"\bq\W?x?\b|death|dying|mortal|sterbe|deces|prob")


def age_in(cell: Any) -> int | None:
    return int(match[1]) if (match := AGE.fullmatch(as_text(cell))) and int(match[1]) < 150 else None


def find_ages(rows: list[Row]) -> tuple[int, list[Row]]:
    """The column that counts up by years, and its rows. Row numbers count too, so a heading or a later place wins."""
    found = []
    for position in range(min(max((len(row.cells) for row in rows), default=0), 20)):
        aged = [row for row in rows if age_in(row.at(position)) is not None and sum(c != "" for c in row.cells) > 1]
        steps = np.abs(np.diff([age_in(row.at(position)) or 0 for row in aged]))
        if len(steps) and (steps == 1).mean() > 0.8:
            named = any(re.match(r"age|alter|edad|eta|x$", fold(as_text(row.at(position)))) for row in rows[:20])
            found.append(((named, position), position, aged))
    if not found:
        raise InputError("it has no column of ages that rise by one year, with numbers beside them")
    return max(found)[1:]


def read_life_table(path: Any, column: str | None, notes: list[str]) -> dict[int, float]:
    """The chance of dying within a year, by age."""
    with opened("spending.life_table", path) as source:
        rows = read_rows(source, None, notes)
        ages, data = find_ages(rows)
        header = [row for row in rows if row.line < data[0].line][-2:]
        cells = [(row.line, cell) for row in data for cell in row.cells[ages + 1 :]]
        mark, columns = decimal_mark(cells), {}
        for position in range(max(len(row.cells) for row in data)):
            numbers = np.array([read_number(row.at(position), mark) for row in data], dtype=float)
            counts = (np.abs(np.diff(numbers)) == 1).mean() > 0.8
            if (
                position != ages
                and np.isfinite(numbers).mean() > 0.5
                and not counts
                and np.nanstd(numbers) + (position > ages) > 0
            ):
                heading = as_text(header[-1].at(position)) if header else ""
                columns[heading if heading and heading not in columns else f"column {position + 1}"] = position, numbers
        candidates = [name for name, (_, numbers) in columns.items() if np.nanmedian(numbers) < 0.5] or list(columns)
        candidates = [name for name in candidates if PROBABILITY.search(fold(name))] or candidates
        if column not in (None, *columns) or (column is None and len(candidates) != 1):
            raise InputError(f"choose its column of death probabilities with spending.column: {', '.join(columns)}")
        name = column or candidates[0]
        position, numbers = columns[name]
        table: dict[int, float] = {}
        for row, number in zip(data, numbers, strict=True):
            age = age_in(row.at(ages)) or 0
            if not 0 <= number <= 1:
                raise InputError(
                    f"line {row.line}, column {name!r}: {row.at(position)!r:.60} is not a probability from 0 to 1"
                )
            if table.setdefault(age, float(number)) != number:
                raise InputError(f"line {row.line}: the age {age} comes twice. Keep one year and one sex.")
        rising = [later >= earlier for earlier, later in itertools.pairwise(table[age] for age in sorted(table))]
        if np.median(numbers) > 0.5 and np.mean(rising) < 0.5:
            raise InputError(
                f"column {name!r} looks like the chance of surviving. Give the chance of dying in each year."
            )
    notes.append(f"Used the life table's column {name!r}, for ages {min(table)} to {max(table)}.")
    return table
