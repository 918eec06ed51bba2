"""Find the tables in a file's rows, and the columns that hold their dates."""

import itertools
import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from dualfolio.errors import InputError
from dualfolio.reading.cells import HEADER_ROWS, Row, is_spelled, transposed
from dualfolio.reading.dates import evenness, likeliest_dates, looks_like_date, reversals, spell
from dualfolio.reading.months import fold, is_month
from dualfolio.reading.numbers import as_text, is_number, whole
from dualfolio.reading.series.headings import field_of

FEWEST_ROWS = 3
SAMPLE_ROWS = 200


class Table(NamedTuple):
    header: list[Row]
    """The rows between the last table and this one's data."""
    data: list[Row]

    @property
    def title(self) -> str:
        texts = [[as_text(cell) for cell in row.cells if cell != ""] for row in self.header[-2:-1]]
        title = f"{texts[0][0]!r:.70}, " if texts and len(texts[0]) == 1 else ""
        return f"{title}lines {self.data[0].line} to {self.data[-1].line}"


class DateColumn(NamedTuple):
    positions: tuple[int, ...]
    """One column, or several that make a date together: the year, the month, the day and the time."""
    template: str = "{}"

    def cell(self, row: Row) -> Any:
        parts = [row.at(position) for position in self.positions]
        return parts[0] if len(parts) == 1 or parts[0] == "" else self.template.format(*map(whole, parts))


def first_run(rows: list[Row], column: DateColumn) -> list[Row]:
    """The first few dated rows in a row, and those that follow them."""
    runs = (list(run) for dated, run in itertools.groupby(rows, lambda row: looks_like_date(column.cell(row))) if dated)
    return next((run for run in runs if len(run) >= FEWEST_ROWS), [])


def composites(rows: list[Row], year: int) -> list[DateColumn]:
    """The columns near a column of years that could hold its quarter, its month, or its month and day."""
    run = first_run(rows, DateColumn((year,)))
    run = run[:: len(run) // 1000 + 1]
    near = [position for position in (year + 1, year - 1, year + 2, year - 2) if position >= 0]
    seen = {position: {fold(whole(row.at(position))) for row in run} for position in near}

    def counts_to(position: int, most: int) -> bool:
        return len(seen[position]) > 1 and all(text.isdecimal() and 1 <= int(text) <= most for text in seen[position])

    months = [p for p in near if counts_to(p, 12) or all(is_month(text.rstrip(".")) for text in seen[p] or [""])]
    days = [p for p in near if counts_to(p, 31)]
    return [
        *(DateColumn((year, p), "{}Q{}") for p in near if counts_to(p, 4)),
        *(DateColumn((year, p), "{}{}") for p in near if seen[p] and seen[p] <= {"q1", "q2", "q3", "q4"}),
        *(DateColumn((year, month), "{}-{}") for month in months),
        *(DateColumn((year, month, day), "{}-{}-{}") for month in months for day in days if day != month),
    ]


def rate_column(rows: list[Row], column: DateColumn, labelled: bool) -> tuple | None:
    """How good a column of dates this is, or None. Bare numbers must be in order and evenly spaced to count."""
    run = first_run(rows, column)
    cells = list(dict.fromkeys(map(column.cell, run)))[:500]
    if len(cells) < 2:
        return None
    if len(column.positions) == 1 and not is_number(cells[1]):
        return True, 2, len(cells) // 2
    dates = likeliest_dates(cells)
    if dates is not None and evenness(dates) > 0.3 and reversals(dates) <= len(np.unique(dates)) / 10 > len(cells) / 11:
        return True, int(labelled or len(column.positions) > 1 or len(as_text(cells[0])) > 5), len(cells) // 2
    return (False, 1, 0) if labelled else None


def find_date_columns(rows: list[Row]) -> list[DateColumn]:
    """The best column of dates, and any others like it, as where each asset has its own."""
    sample = rows[:SAMPLE_ROWS]
    counts = Counter(
        i for row in sample[:60] + sample[60::10] for i, cell in enumerate(row.cells) if looks_like_date(cell)
    )
    ratings, labels = {}, {}
    for position in sorted(i for i, count in counts.items() if count >= FEWEST_ROWS):
        single = DateColumn((position,))
        if not (run := first_run(sample, single)):
            continue
        above = [row.at(position) for row in sample if row.line < run[0].line][-3:]
        labels[position] = as_text(above[-1]) if above else ""
        is_year = all(re.fullmatch(r"(1[5-9]|2[0-2])\d\d", whole(row.at(position))) for row in run)
        for column in [single, *(composites(rows, position) if is_year else ())]:
            if rating := rate_column(rows, column, "date" in map(field_of, above)):
                ratings[column] = rating
    if not ratings:  # Too few rows to judge by their spacing, or damaged ones.
        spelled = Counter(i for row in sample for i, cell in enumerate(row.cells) if is_spelled(cell))
        return [DateColumn((i,)) for i, _ in spelled.most_common(1)]
    top = max(ratings.values())
    close = [column for column, rating in ratings.items() if rating[:2] == top[:2] and rating[2] >= 0.6 * top[2]]
    best = max(close, key=lambda column: (field_of(labels[column.positions[0]]) == "date", len(column.positions)))

    def form(column: DateColumn) -> tuple:
        cell = column.cell(first_run(rows, column)[0])
        return spell(cell).form, spell(cell).kind == "number" and (len(as_text(cell)), labels[column.positions[0]][:4])

    alike = [
        c for c in ratings if c == best or (len(c.positions) == len(best.positions) == 1 and form(c) == form(best))
    ]
    return [with_time(rows, column) for column in alike]


def with_time(rows: list[Row], column: DateColumn) -> DateColumn:
    """The date column, joined by a column of times beside it."""
    beside = max(column.positions) + 1
    if all(re.fullmatch(r"\d\d?:\d\d(:\d\d)?( ?[AP]M)?", as_text(row.at(beside))) for row in first_run(rows, column)):
        return DateColumn((*column.positions, beside), column.template + " {}")
    return column


def split_tables(rows: list[Row], columns: list[DateColumn], notes: list[str]) -> list[Table]:
    """A table is a run of dated rows, and a new header ends it. A row with a damaged date stays, to be named later."""
    taken = {position for column in columns for position in column.positions}

    def values(row: Row) -> list[Any]:
        return [cell for position, cell in enumerate(row.cells) if position not in taken and cell != ""]

    def is_damaged(row: Row) -> bool:
        return bool(re.search(r"\d", as_text(columns[0].cell(row)))) and any(map(is_number, values(row)))

    def is_header(row: Row) -> bool:
        return bool(values(row)) and (field_of(columns[0].cell(row)) == "date" or not any(map(is_number, values(row))))

    tables: list[Table] = []
    between: list[Row] = []
    runs = itertools.groupby(rows, lambda row: any(looks_like_date(column.cell(row)) for column in columns))
    for dated, run in ((dated, list(run)) for dated, run in runs):
        if not dated:
            between += run
            continue
        headers = list(filter(is_header, between))
        repeats = tables and [row.cells for row in between] == [row.cells for row in tables[-1].header[-1:]]
        if tables and (repeats or not headers):
            tables[-1].data.extend([row for row in between if values(row) and not repeats] + run)
        else:
            if tables and len(tables[-1].data) < FEWEST_ROWS:  # Those dates were part of a title.
                between = [*itertools.chain(*tables.pop()), *between]
            while len(between) > 1 and is_damaged(between[-1]):
                run.insert(0, between.pop())
            tables.append(Table(between, run))
        between = []
    if len(tables) > 1 and len(tables[-1].data) < FEWEST_ROWS:
        between = [*itertools.chain(*tables.pop()), *between]
    while between and re.match(r"\d", as_text(columns[0].cell(between[0]))) and values(between[0]):
        tables[-1].data.append(between.pop(0))
    if between:
        notes.append(f"Ignored the text below the data, from line {between[0].line}.")
    return tables


def find_table(rows: list[Row], number: int | None, key: str, notes: list[str]) -> tuple[Table, list[DateColumn]]:
    """The table with this `number`, which the user sets by `key`, or else the first."""
    across = max((sum(is_spelled(cell) for cell in row.cells) for row in rows[:HEADER_ROWS]), default=0)
    columns = find_date_columns(rows)
    if across >= FEWEST_ROWS and not any(
        first_run(rows, c) and is_spelled(c.cell(first_run(rows, c)[0])) for c in columns
    ):
        turned = transposed(rows)
        if (found := find_date_columns(turned)) and len(first_run(turned, found[0])) >= 0.9 * len(turned) - 2 > len(
            columns
        ):
            rows, columns = turned, found
            notes.append("The dates run along a row, so each later row was read as a column.")
    if not columns:
        raise InputError("it has no column of dates, such as 2024-01-31, with rows of numbers beside them")
    tables = split_tables(rows, columns, notes)
    listing = "; ".join(f"{index}: {table.title}" for index, table in enumerate(tables[:20], 1))
    if (number or 1) > len(tables):
        raise InputError(f"{key}={number}, but it holds {len(tables)} table(s). {listing}")
    table = tables[(number or 1) - 1]
    if len(tables) > 1:
        notes.append(f"Used table {number or 1} of {len(tables)}. Choose another with {key}. They are {listing}.")
    if not table.header:
        raise InputError(f"line {table.data[0].line} has a date, but a header with the columns' names must come first")
    return table, columns
