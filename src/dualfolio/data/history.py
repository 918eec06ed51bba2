"""From a file's cells to a clean table of log returns, with a note on everything that was left out."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd

from dualfolio.data.layout import Cell
from dualfolio.data.numbers import decimal_mark, read_number
from dualfolio.errors import InputError
from dualfolio.support import checks

RETURNS_ADVICE = "it looks like returns, not prices. Set market.returns=simple or market.returns=log, for fractions."


def select(columns: dict[str, list[Cell]], wanted: Any, notes: list[str]) -> dict[str, list[Cell]]:
    if wanted is not None:
        return {name: columns[name] for name in checks.lookups("market.columns", wanted, columns)}

    def has_numbers(cells: list[Cell]) -> bool:
        numbers = (read_number(cell.content, mark) for cell in cells for mark in ".,")
        return any(number is not None and not math.isnan(number) for number in numbers)

    chosen = {name: cells for name, cells in columns.items() if has_numbers(cells)}
    if not chosen:
        raise InputError("no column holds prices")
    if len(chosen) < len(columns):
        notes.append(
            f"Left out the columns with no prices: {', '.join(name for name in columns if name not in chosen)}."
        )
    return chosen


def tabulate(
    columns: dict[str, list[Cell]], start: pd.Timestamp, end: pd.Timestamp, decimal: str | None, returns: str | None
) -> pd.DataFrame:
    """The numbers from `start` to `end`, by date and asset, with NaN where one is missing."""
    mark = decimal or decimal_mark((cell.line, cell.content) for cell in itertools.chain(*columns.values()))
    series = {}
    for name, every_cell in columns.items():
        cells = [cell for cell in every_cell if start <= cell.date <= end]
        numbers = [read_number(cell.content, mark) for cell in cells]
        values = np.array(numbers, dtype=float)
        known = values[np.isfinite(values)]
        if not returns and len(known) > 3:
            about_one = (
                len(known) > 30 and abs(known.mean() - 1) < known.std() / 3 and known.std() < 0.8 * np.diff(known).std()
            )
            if (known < 0).mean() > 0.15 or about_one:
                raise InputError(f"column {name!r}: {RETURNS_ADVICE}")
        least, first_lines = {None: 0.0, "simple": -1.0, "log": -100.0}[returns], dict[pd.Timestamp, int]()
        for cell, number in zip(cells, numbers, strict=True):
            if number is None or number <= least or number > 1e100:
                wanted = "a number" if number is None else "a possible return" if returns else "a positive price"
                raise InputError(f"line {cell.line}, column {name!r}: {cell.content!r:.60} is not {wanted}")
            if (first := first_lines.setdefault(cell.date, cell.line)) != cell.line:
                raise InputError(
                    f"line {cell.line}, column {name!r}: the date {cell.date:%Y-%m-%d} repeats line {first}"
                )
        if not len(known):
            raise InputError(f"column {name!r} has no prices between market.start and market.end")
        series[name] = pd.Series(values, pd.DatetimeIndex([cell.date for cell in cells]))
    return pd.concat(series, axis=1, sort=True).sort_index()


def complete_rows(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The dates on which every asset has a number."""
    firsts, lasts = table.apply(pd.Series.first_valid_index), table.apply(pd.Series.last_valid_index)
    window = table.loc[firsts.max() : lasts.min()]
    whole = window.dropna()
    if len(whole) < 3:
        raise InputError(
            f"too few rows: only {len(whole)} dates have a price for every asset. {firsts.idxmax()!r} starts on "
            f"{firsts.max():%Y-%m-%d} and {lasts.idxmin()!r} ends on {lasts.min():%Y-%m-%d}. "
            "Change market.columns, market.start or market.end."
        )
    notes.append(f"Used {len(whole):,} dates from {whole.index[0]:%Y-%m-%d} to {whole.index[-1]:%Y-%m-%d}.")
    if firsts.max() > firsts.min():
        notes.append(f"{firsts.idxmax()} cut the start short: others have prices from {firsts.min():%Y-%m-%d}.")
    if lasts.min() < lasts.max():
        notes.append(f"{lasts.idxmin()} cut the end short: others have prices until {lasts.max():%Y-%m-%d}.")
    if len(whole) < len(window):
        holes = window.isna()
        notes.append(
            f"Gaps: dropped {len(window) - len(whole):,} date(s) with a missing price, the first on "
            f"{holes.any(axis=1).idxmax():%Y-%m-%d} and the most in {holes.sum().idxmax()}. Nothing was filled in: "
            "a return across a gap counts as one period."
        )
    spacing = whole.index.to_series().diff().dt.days
    if spacing.max() > 2 * spacing.median() + 7:
        notes.append(f"Gaps: there are no prices for the {spacing.max():.0f} days before {spacing.idxmax():%Y-%m-%d}.")
    return whole


def log_returns(table: pd.DataFrame, returns: str | None, notes: list[str]) -> pd.DataFrame:
    logs = table if returns == "log" else np.log1p(table) if returns else np.log(table).diff().iloc[1:]
    moves = logs.abs()
    if moves.max().max() > math.log(1.9):
        name = moves.max().idxmax()
        date = moves[name].idxmax()
        factor = math.exp(min(logs[name][date], 700))
        notes.append(f"{name} moves by a factor of {factor:.3g} on {date:%Y-%m-%d}. Check for a split or a typo.")
    return logs
