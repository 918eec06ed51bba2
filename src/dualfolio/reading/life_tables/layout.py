"""Find every series of numbers by age in a sheet, however its tables are laid out, with the labels that it bears."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dualfolio.errors import InputError
from dualfolio.reading.cells import HEADER_ROWS, Row, transposed
from dualfolio.reading.life_tables import words
from dualfolio.reading.life_tables.words import Ages, ages_in
from dualfolio.reading.numbers import as_text, is_number, read_number, whole

HEADING_ROWS = 4
"""Above a table. Text that is further up is a title."""


class Entry(NamedTuple):
    line: int
    ages: Ages
    cell: Any


class Series(NamedTuple):
    entries: list[Entry]
    headings: list[str]
    """Its column's, from the nearest up, and then what a long table's other columns say of its rows."""
    titles: list[str]
    """What stands above all of its table's columns, from the nearest up."""
    position: int
    sex: str | None
    """What a column for the sex says of it, which may be a code."""


class Section(NamedTuple):
    header: list[Row]
    data: list[Row]


def is_title(row: Row) -> bool:
    return sum(cell != "" for cell in row.cells) == 1


def counts_years(rows: list[Row], position: int) -> bool:
    """Whether a column's values, taken in order of size, rise by one year or by five, and its rows have an order."""
    cells = [row.at(position) for row in rows if is_number(row.at(position)) or ages_in(row.at(position))]
    firsts = [ages.first for cell in cells if (ages := ages_in(cell))]
    if len(set(firsts)) < 2 or len(firsts) < 0.8 * len(cells):
        return False
    steps, moves = np.diff(sorted(set(firsts))), np.diff(firsts)
    is_ordered = max((moves >= 0).mean(), (moves <= 0).mean()) > 0.7
    return bool(np.isin(steps, (1, 4, 5, 10)).mean() > 0.8 and (is_ordered or is_named_age(rows, position)))


def is_named_age(rows: list[Row], position: int) -> bool:
    above = itertools.takewhile(lambda row: not ages_in(row.at(position)), rows)
    labels = [as_text(row.at(position)) for row in above][-HEADING_ROWS:]
    return any(words.AGE_HEADING.search(words.words_of(label)) and not words.measure_in(label) for label in labels)


def age_columns(rows: list[Row]) -> list[int]:
    """Row numbers and rounded expectancies count too. So a heading decides, and else the last of several neighbours."""
    width = max((len(row.cells) for row in rows), default=0)
    counting = [position for position in range(width) if counts_years(rows, position)]
    named = [position for position in counting if is_named_age(rows, position)]
    found = named or [position for position in counting if position + 1 not in counting]
    return found[:1] + [p for p in found[1:] if named or all(row.at(p - 1) == "" for row in rows)]


def sections(rows: list[Row], age: int, others: list[int]) -> list[Section]:
    """The tables that lie one below another. A header that is repeated while the ages go on is a new page."""

    def is_data(row: Row) -> bool:
        return bool(ages_in(row.at(age))) and any(row.at(position) != "" for position in others)

    def ages_of(data: list[Row]) -> set[Ages | None]:
        return {ages_in(row.at(age)) for row in data}

    def is_damaged(row: Row) -> bool:
        """Its age can't be read, as when a spreadsheet has taken 5-9 for a date. That leaves a hole."""
        numbers = [read_number(row.at(position), ".") or read_number(row.at(position), ",") for position in others]
        return any(number and math.isfinite(number) and number % 1 for number in numbers)

    found: list[Section] = []
    between: list[Row] = []
    for has_ages, run in ((has_ages, list(run)) for has_ages, run in itertools.groupby(rows, is_data)):
        if not has_ages:
            between = [row for row in run if not is_damaged(row)]
        elif found and not ages_of(run) & ages_of(found[-1].data):
            found[-1].data.extend(run)
        elif found and all(map(is_title, between)):
            headings = [row for row in found[-1].header if not is_title(row)]
            found.append(Section(between + headings, run))
        else:
            found.append(Section(between, run))
    return found


def names_sex(section: Section, position: int) -> bool:
    headings = (words.words_of(as_text(row.at(position))) for row in section.header[-1:])
    return any(map(words.SEX_HEADING.search, headings))


def is_key(section: Section, position: int) -> bool:
    """Whether a column tells the tables of a long file apart, as one of years, sexes or countries does."""
    cells = [whole(row.at(position)) for row in section.data if row.at(position) != ""]
    if not cells or len(set(cells)) > max(len(section.data) / 2, 1):
        return False
    is_text = np.mean([read_number(cell, ".") is None and read_number(cell, ",") is None for cell in cells]) > 0.5
    return bool(is_text or names_sex(section, position) or all(map(words.YEAR.fullmatch, cells)))


def filled_down(rows: list[Row], position: int) -> list[str]:
    """A column's texts. A merged cell names only the first of its rows."""
    texts = [""]
    for row in rows:
        texts.append(whole(row.at(position)) or texts[-1])
    return texts[1:]


def groups(section: Section, age: int, keys: list[int]) -> Iterator[tuple[list[Row], dict[int, str]]]:
    """The rows of each table in a long one, and what each of the `keys` says of them all."""
    filled = {key: filled_down(section.data, key) for key in keys}

    def distinct(chosen: list[int]) -> int:
        return len(
            set(zip((ages_in(row.at(age)) for row in section.data), *(filled[key] for key in chosen), strict=True))
        )

    # A column of flags or notes would cut a table in pieces, so only those count that keep an age from repeating.
    needed, most = list(keys), distinct(keys)
    for key in reversed(keys):
        if distinct([other for other in needed if other != key]) == most:
            needed.remove(key)
    members = defaultdict(list)
    for index in range(len(section.data)):
        members[tuple(filled[key][index] for key in needed)].append(index)
    for indices in members.values():
        said = {key: {filled[key][index] for index in indices} for key in keys}
        yield [section.data[i] for i in indices], {key: min(texts) for key, texts in said.items() if len(texts) == 1}


def split_header(header: list[Row], block: list[int]) -> tuple[list[Row], list[str]]:
    """The rows that head the `block`'s columns, and its titles. Both are from the nearest up."""
    headings, titles = [], []
    for distance, row in enumerate(reversed(header)):
        texts = [as_text(row.at(position)) for position in block if row.at(position) != ""]
        heads_all = len(texts) < 2 and row.at(block[0]) != "" and (distance > 0 or len(block) > 2)
        if heads_all or distance >= HEADING_ROWS:
            titles += [" ".join(texts)] if texts else []
        else:
            headings.append(row)
    return headings, titles


def runs_of(row: Row, columns: list[int]) -> list[list[int]]:
    """The columns, cut wherever a heading in `row` comes round again, as in qx, lx, qx, lx."""
    runs: list[list[int]] = [[]]
    for position in columns:
        if row.at(position) != "" and row.at(position) in map(row.at, runs[-1]):
            runs.append([])
        runs[-1].append(position)
    return runs


def headings_of(rows: list[Row], position: int, columns: list[int]) -> list[str]:
    """From the nearest of the `rows` up.

    A heading over several `columns` stands above only one of them. That is the first, unless it is alone above a run.
    """
    if not rows:
        return []
    runs, found = runs_of(rows[0], columns), [as_text(rows[0].at(position))]
    run = next(run for run in runs if position in run)
    for row in rows[1:]:
        above = [as_text(row.at(other)) for other in run if row.at(other) != ""]
        if len(above) == 1 and (len(runs) > 1 or words.sex_in(above[0]) or words.year_in(above[0])):
            found += above
        else:
            found += [as_text(row.at(other)) for other in columns if other <= position and row.at(other) != ""][-1:]
    return [text for text in found if text]


def block_series(rows: list[Row], age: int, block: list[int]) -> Iterator[Series]:
    """The series in the columns `block`, whose ages are in the column `age`."""
    others = [position for position in block if position != age]
    for section in sections(rows, age, others):
        used = [p for p in block if any(row.at(p) != "" for row in (*section.header, *section.data))]
        heading_rows, titles = split_header(section.header, used)
        titles += [as_text(row.at(0)) for row in section.header if is_title(row) and row.at(0) != ""]
        keys = [position for position in others if is_key(section, position)]
        values = [p for p in others if p not in keys and any(is_number(row.at(p)) for row in section.data)]
        for data, said in groups(section, age, keys):
            sex = next((text for key, text in said.items() if names_sex(section, key)), None)
            for position in values:
                entries = [Entry(row.line, ages, row.at(position)) for row in data if (ages := ages_in(row.at(age)))]
                headings = [*headings_of(heading_rows, position, others), *filter(None, said.values())]
                yield Series(entries, headings, list(dict.fromkeys(titles)), position, sex)


def upright(rows: list[Row]) -> list[Row]:
    """Where the ages run along a row, as they may with a row for each year, the table is turned."""
    for index, row in enumerate(rows[:HEADER_ROWS]):
        ages = [found.first for cell in row.cells if (found := ages_in(cell))]
        if len(ages) > max(0.8 * len(row.cells), 8) and np.isin(np.diff(ages), (1, 4, 5)).all():
            first = next(position for position, cell in enumerate(row.cells) if ages_in(cell))
            turned = transposed([Row(0, [*["age"] * first, *row.cells[first:]]), *rows[index + 1 :]])
            return [Row(0, title.cells[:1]) for title in rows[:index]] + turned
    return rows


def find_series(rows: list[Row]) -> list[Series]:
    """Each column goes with the ages to its left. Those before the first ages go with the first."""
    rows = upright(rows)
    ages, width = age_columns(rows), max((len(row.cells) for row in rows), default=0)
    edges = [0, *(start_of_block(rows, before, age) for before, age in itertools.pairwise(ages)), width]
    blocks = [list(range(start, end)) for start, end in itertools.pairwise(edges)]
    return [series for age, block in zip(ages, blocks, strict=False) for series in block_series(rows, age, block)]


def start_of_block(rows: list[Row], before: int, age: int) -> int:
    """Just after the last empty column between two columns of ages, or else at the second."""
    gaps = [position for position in range(before + 1, age) if all(row.at(position) == "" for row in rows)]
    return gaps[-1] + 1 if gaps else age


def numbers_of(series: Series) -> np.ndarray:
    """NaN where a number is missing, and ∞ where a cell is none.

    99,523 may have a decimal mark or not. Where no other cell tells, the smoother of the two readings is right.
    """

    def reading(mark: str) -> np.ndarray:
        numbers = (
            read_number(re.sub(r"\*+$", "", cell) if isinstance(cell, str) else cell, mark)
            for _, _, cell in series.entries
        )
        return np.array([math.inf if number is None else number for number in numbers], dtype=float)

    def faults(numbers: np.ndarray) -> tuple[int, float]:
        logs = np.log(numbers[np.isfinite(numbers) & (numbers > 0)])
        return int(np.isinf(numbers).sum()), round(float(np.abs(np.diff(logs)).sum()), 6)

    return min(reading("."), reading(","), key=faults)


def refuse_repeated_ages(series: Series, name: str) -> None:
    cells: dict[int, Any] = {}
    for line, ages, cell in series.entries:
        if cells.setdefault(ages.first, cell) != cell:
            raise InputError(
                f"line {line}, column {name!r}: the age {ages.first} comes twice, and no column of years, sexes or "
                "names tells the rows apart"
            )
