"""Find the dates, names and prices in a file's rows: wide, long, OHLCV or yfinance's."""

import re
from collections import Counter
from typing import Any, NamedTuple

import pandas as pd

from dualfolio.data.dates import as_text, looks_like_date, looks_like_stamp, parse_dates
from dualfolio.data.numbers import read_number
from dualfolio.data.rows import Row
from dualfolio.errors import InputError

DATE_LABELS = {"date", "dates", "datetime", "time", "timestamp", "day", "month", "datum", "fecha", "data", "tradedate"}
TICKER_LABELS = ["ticker", "symbol", "tic", "asset", "stock", "security", "instrument", "isin", "code", "name"]
CLOSES = ["adjclose", "adjustedclose", "closeadj", "adjusted", "close", "closelast", "last", "pxlast", "price", "value"]
"""Best first."""
FIELDS = {*CLOSES, "open", "high", "low", "volume", "vol", "dividends", "stocksplits", "capitalgains"}
FIELD = r"(?P<field>adj(?:usted)?[ ._]?close|adjusted|open|high|low|close|volume)"
COMPOUNDS = [re.compile(form, re.I) for form in (rf"(?P<name>.+?)[ ._:-]+{FIELD}", rf"{FIELD}[ ._:-]+(?P<name>.+)")]


class Cell(NamedTuple):
    date: pd.Timestamp
    line: int
    content: Any


def key(label: Any) -> str:
    return re.sub(r"[\W_]", "", as_text(label).lower())


def cell_at(row: Row, column: int) -> Any:
    return row.cells[column] if column < len(row.cells) else ""


def find_dates(rows: list[Row]) -> tuple[int, list[int]]:
    """The date column, and the indices of the rows that have a date in it."""
    counts = Counter(i for row in rows[:200] for i, cell in enumerate(row.cells) if looks_like_date(cell))
    labelled = [i for row in rows[:50] for i, cell in enumerate(row.cells) if key(cell) in DATE_LABELS]
    if counts and max(counts.values()) >= min(len(rows), 200) / 3:
        column = max(counts, key=lambda i: (counts[i] > max(counts.values()) / 2, i in labelled, -i))
        return column, [i for i, row in enumerate(rows) if looks_like_date(cell_at(row, column))]
    for column in reversed(labelled):
        if found := [i for i, row in enumerate(rows) if looks_like_stamp(cell_at(row, column))]:
            return column, found
    raise InputError("it has no column of dates, such as 2024-01-31, with rows of prices beside them")


def separate(rows: list[Row], notes: list[str]) -> tuple[int, list[Row], list[Row]]:
    """The date column, the rows above the data, and the data."""
    column, found = find_dates(rows)

    def has_numbers(row: Row) -> bool:
        return any(cell != "" and (read_number(cell, ".") or read_number(cell, ",")) for cell in row.cells)

    labelled = [i for i in range(found[min(3, len(found) - 1)]) if key(cell_at(rows[i], column)) in DATE_LABELS]
    first, last = next(i for i in found if not labelled or i > labelled[-1]), found[-1]
    # A row at either end with numbers and a damaged date belongs to the data, and will be named.
    while first > 1 and re.search(r"\d", as_text(cell_at(rows[first - 1], column))) and has_numbers(rows[first - 1]):
        first -= 1
    while last + 1 < len(rows) and re.match(r"\d", as_text(cell_at(rows[last + 1], column))):
        last += 1
    if last + 1 < len(rows):
        notes.append(f"Ignored the text below the prices, from line {rows[last + 1].line}.")
    if not first:
        raise InputError(f"line {rows[0].line} has a date, but a header with the assets' names must come first")
    return column, rows[:first], rows[first : last + 1]


def best_close(fields: dict[int, str]) -> list[int]:
    """The columns of the best kind of price among `fields`."""
    best = next((close for close in CLOSES if close in fields.values()), None)
    return [column for column, field in fields.items() if field == best]


def price_columns(
    header: list[Row], date_column: int, width: int, default_name: str
) -> tuple[dict[int, str], int | None]:
    """Each price column's name and, for a file in long format, the column of tickers."""
    columns = [i for i in range(width) if i != date_column]
    labels = [{i: as_text(cell_at(row, i)) for i in columns if cell_at(row, i) != ""} for row in header]
    fullest = max(map(len, labels))
    full = [i for i, row in enumerate(labels) if len(row) >= max(fullest - 1, 1)]
    if not full:
        raise InputError(f"line {header[-1].line} must name the assets")
    for index in reversed(full):
        fields = {i: key(label) for i, label in labels[index].items()}
        if not (closes := best_close(fields)):
            continue
        tickers = [i for label in TICKER_LABELS for i in fields if fields[i] == label]
        if tickers and len(closes) == 1:
            return {closes[0]: labels[index][closes[0]]}, tickers[0]
        only_fields = set(fields.values()) <= FIELDS
        above = [labels[j] for j in (index + 1, index - 1) if 0 <= j < len(labels) and labels[j]]
        if above and only_fields and (len(closes) > 1 or len(above[0]) == len(fields)):
            # A merged cell names only the first of its columns.
            return {i: above[0][max((j for j in above[0] if j <= i), default=min(above[0]))] for i in closes}, None
        if len(closes) == 1 and (only_fields or len(FIELDS.intersection(fields.values())) > 2):
            return {closes[0]: default_name}, None

    def rank(index: int) -> tuple:
        return len(set(labels[index].values())), key(cell_at(header[index], date_column)) in DATE_LABELS, index

    names = labels[max(full, key=rank)]
    matches = {
        i: match for i, name in names.items() if (match := COMPOUNDS[0].fullmatch(name) or COMPOUNDS[1].fullmatch(name))
    }
    if closes := best_close({i: key(match["field"]) for i, match in matches.items()}):
        return {
            i: matches[i]["name"] if i in matches else names[i] for i in names if i in closes or i not in matches
        }, None
    return {i: name for i, name in names.items() if "volume" not in key(name)}, None


def read_columns(rows: list[Row], default_name: str, day_first: bool | None, notes: list[str]) -> dict[str, list[Cell]]:
    """Each asset's cells, with their dates and lines."""
    date_column, header, data = separate(rows, notes)
    width = max(i for row in header[-3:] for i, cell in enumerate(row.cells) if cell != "") + 1
    for row in data:
        if len(row.cells) < width or any(cell != "" for cell in row.cells[max(width, date_column + 1) :]):
            raise InputError(f"line {row.line} has {len(row.cells)} cells, but the header names {width} columns")
    names, ticker_column = price_columns(header, date_column, width, default_name)
    for i in range(date_column + 1, width):
        if all(cell_at(row, i) == "" for row in header[-3:]) and any(row.cells[i] != "" for row in data):
            raise InputError(f"line {header[-1].line}: column {i + 1} has values but no name")
    if repeated := [name for name, count in Counter(names.values()).items() if count > 1]:
        raise InputError(f"line {header[-1].line}: two columns are named {repeated[0]!r}")
    dates = list(parse_dates([cell_at(row, date_column) for row in data], [row.line for row in data], day_first))
    columns: dict[str, list[Cell]] = {}
    for i, name in names.items():
        for date, row in zip(dates, data, strict=True):
            asset = name if ticker_column is None else as_text(row.cells[ticker_column])
            if not asset:
                raise InputError(f"line {row.line} has no ticker")
            columns.setdefault(asset, []).append(Cell(date, row.line, row.cells[i]))
    return columns
