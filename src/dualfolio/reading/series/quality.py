"""Checks on the numbers as read. Each names every asset that it finds, and the dates."""

import math

import numpy as np
import pandas as pd

from dualfolio.errors import InputError
from dualfolio.reading.numbers import shows_percent
from dualfolio.reading.series.align import day, frequency
from dualfolio.reading.series.columns import Column
from dualfolio.reading.series.roles import is_fleeting, looks_like_returns

STALE_ROWS = 5


class JumpNote(str):
    """A note on moves that may be splits or typos. It is repeated if the fit comes out absurd."""


def rough_volatility(series: pd.Series) -> float:
    """A year, from the median size of returns, which one wild row doesn't move."""
    periods = frequency(series.index) if series.index.normalize().is_unique else 252
    return 1.48 * float((series - series.median()).abs().median()) * math.sqrt(periods)


def check_kind(columns: dict[str, Column], returns: str | None, notes: list[str]) -> None:
    """Refuse returns that were given as prices, prices given as returns, and percent given as fractions."""
    sized = {name: column.series for name, column in columns.items() if len(column.series) > 3}
    if not sized:
        return
    in_percent = any(shows_percent(cell) for c in columns.values() for cell in c.cells[:50])
    name, series = next(iter(sized.items()))
    volatility = float(np.median([rough_volatility(series) for series in sized.values()]))
    is_gross = all(abs(series.median() - 1) < 0.2 and series.min() > 0 for series in sized.values())
    too_large = volatility > 2.5 or np.mean([(series <= -1).mean() for series in sized.values()]) > 0.05
    kind = "gross" if is_gross else "percent" if too_large and not in_percent else "simple"
    if returns is None:
        for name in (name for name in sized if looks_like_returns(columns[name])):
            if all(series.min() < 0 or series.median() < 2 for series in sized.values()):
                logs = ", or log if they are logarithms" if kind == "simple" else ""
                raise InputError(f"column {name!r} looks like returns, not prices. Set market.returns={kind}{logs}.")
            raise InputError(f"column {name!r} holds changes, among columns of prices. Choose with market.columns.")
    elif all(
        series.min() > 0 and series.median() > 0.5 and not is_fleeting(series.to_numpy()) for series in sized.values()
    ) or (returns != "percent" and all(series.min() > 2 for series in sized.values())):
        raise InputError(
            f"its numbers look like prices, not returns: {name!r} is never under {series.min():g}. Set "
            "market.returns=null."
        )
    elif returns != kind and (kind != "simple" or returns == "gross") and (returns, kind) != ("percent", "gross"):
        meaning = {"percent": "percent", "gross": "1 plus the return", "simple": "fractions"}[kind]
        raise InputError(f"its returns look like {meaning}, as in column {name!r}. Set market.returns={kind}.")
    elif returns == "percent" and not in_percent and volatility < 0.6:
        notes.append(
            f"A volatility of {volatility:.2g}% a year is very low. If these are fractions, not percent, set "
            "market.returns=simple."
        )
    elif returns != "percent" and volatility > 1.2:
        notes.append(
            f"A volatility of {volatility:.0%} a year is very high. If these are percent, set market.returns=percent."
        )


def runs_of(flags: np.ndarray, shortest: int) -> list[tuple[int, int]]:
    """The start and the end, exclusive, of each run of True."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return [(start, end) for start, end in edges.tolist() if end - start >= shortest]


def without_padding(name: str, series: pd.Series, are_returns: bool, notes: list[str]) -> pd.Series:
    """Drop a price that was copied back before a listing, or on after its end."""
    still = (series.to_numpy() if are_returns else np.diff(series.to_numpy())) == 0
    runs, dates, lag, first, last = runs_of(still, STALE_ROWS), series.index, int(not are_returns), 0, len(series)
    for start, end in runs if (~still).sum() > 3 and len(runs) < 4 else ():
        if start == 0 or end == len(still):
            span = f"{day(dates[start])} to {day(dates[end + lag - 1])}"
            notes.append(f"{name} doesn't move from {span}. Those rows look filled in, and were dropped.")
            first, last = (end, last) if start == 0 else (first, start + lag)
    return series.iloc[first:last]


def note_stale(logs: pd.DataFrame, notes: list[str]) -> None:
    """Prices that stand still, or that follow a straight line, as filled-in ones do."""
    dates = logs.index
    for name, series in logs.items():
        still, steps = series.to_numpy() == 0, np.diff(np.exp(series.cumsum().to_numpy().clip(-300, 300)), prepend=1)
        straight = np.append(False, np.abs(np.diff(steps)) < 1e-6 * np.abs(steps[1:]))
        if runs := runs_of(still, STALE_ROWS - 1) + runs_of(straight, STALE_ROWS):
            spans = ", ".join(f"{day(dates[start])} to {day(dates[end - 1])}" for start, end in runs[:5])
            notes.append(f"{name} has {len(runs)} run(s) of stale or filled prices, which hide its risk: {spans}.")
        elif len(dates) > 20 and still.mean() > 0.2:
            span = f"{still.mean():.0%} of the rows from {day(dates[0])} to {day(dates[-1])}"
            notes.append(f"{name} is unchanged on {span}. Stale or filled prices hide its risk.")


def riskless(logs: pd.DataFrame, periods: float) -> list[str]:
    """The columns that accrue like cash: they never fall, and hardly vary."""
    calm = logs.std() * math.sqrt(periods) < 0.02
    never_falls = (logs.min() > -1e-3 / math.sqrt(periods) * 0.5) & ((logs < 0).mean() < 0.1) & (len(logs) >= 8)
    return list(logs.columns[(calm & never_falls) | (logs.std() < 1e-9)])


def note_jumps(logs: pd.DataFrame, notes: list[str]) -> None:
    """A move by a factor of 1.9, or of 1.3 that is also 22 times the median move."""
    sizes = logs.abs()
    jumps = (sizes > math.log(1.9)) | ((sizes > math.log(1.3)) & (sizes > 22 * sizes.median()))
    found = [
        f"{name} by a factor of "
        + ", ".join(
            f"{math.exp(min(move, 700)):.3g} on {day(date)}" for date, move in logs[name][jumps[name]][:6].items()
        )
        for name in logs.columns[jumps.any()]
    ]
    if found:
        notes.append(JumpNote(f"Check these moves for a split or a typo: {'; '.join(found)}."))


def note_shifted_days(table: pd.DataFrame, notes: list[str]) -> None:
    weekdays = {name: set(series.dropna().index.day_of_week) for name, series in table.items()}
    for name, days in weekdays.items():
        if days in ({6, 0, 1, 2, 3}, {1, 2, 3, 4, 5}) and {0, 1, 2, 3, 4} in weekdays.values():
            dates, odd = (
                table[name].dropna().index,
                "Sundays and no Fridays" if 6 in days else "Saturdays and no Mondays",
            )
            notes.append(
                f"{name} has {odd}, from {day(dates[0])} to {day(dates[-1])}. If a time zone shifted its days, "
                "its correlations are wrong."
            )
