"""Put the assets' numbers on common dates, and measure the time that passed between those."""

import numpy as np
import pandas as pd

from dualfolio.errors import InputError
from dualfolio.reading.series.columns import Column

FREQUENCIES = ((6, 8, 52), (28, 32, 12), (89, 93, 4), (181, 185, 2), (364, 367, 1))
"""The fewest and the most days between rows, and the rows in a year."""
LONGEST_HOLIDAY = 8
HOLIDAY_SHARE = 0.08
"""Exchanges close for up to this many weekdays in a row, and for up to this share of a year's."""


def day(date: pd.Timestamp) -> str:
    return f"{date:%Y-%m-%d}"


def by_date(name: str, column: Column, values: np.ndarray, keep_times: bool, notes: list[str]) -> pd.Series:
    """The `values` that aren't missing, in order, with one for each date."""
    known = ~np.isnan(values)
    table = pd.DataFrame({"date": column.dates[known], "value": values[known], "line": column.lines[known]})
    if (again := table.duplicated(["date", "value"])).any():
        notes.append(f"Dropped {again.sum()} repeated row(s) of {name}, the first on line {table.line[again].iloc[0]}.")
        table = table[~again]
    for date, _, line in table[table.date.duplicated()].itertuples(index=False):
        first = table.line[table.date == date].iloc[0]
        raise InputError(f"line {line}, column {name!r}: the date {day(date)} repeats line {first}")
    series = pd.Series(table.value.to_numpy(), pd.DatetimeIndex(table.date)).sort_index()
    days = series.index.normalize()
    if days.has_duplicates and series.diff().abs().median() > 3 * series.diff(2).abs().median() > 0:
        raise InputError(
            f"column {name!r} zigzags within each day, as if it held several assets. Add a column of tickers."
        )
    late = set(days[series.index.hour >= 10].day_of_week)
    if not keep_times and not days.has_duplicates and {6, 0, 3} <= late and not late & {4, 5}:
        notes.append(
            f"{name} has Sundays and no Fridays, from {day(days[0])} to {day(days[-1])}. A time zone seems to have "
            "shifted its midnights back, so they were moved to the next day."
        )
        series.index = series.index + pd.to_timedelta(14 * (series.index.hour >= 10), unit="h")
    return series


def daily(series: dict[str, pd.Series], are_returns: bool, notes: list[str]) -> dict[str, pd.Series]:
    """One number a day: the last log price, or the sum of the log returns."""
    if several := [name for name, values in series.items() if values.index.normalize().has_duplicates]:
        notes.append(
            f"Used the end of each day for {', '.join(several)}, which had several rows a day. "
            "To keep every row, set market.periods_per_year to their number in a year."
        )
    days = {name: values.set_axis(values.index.normalize()) for name, values in series.items()}
    days |= {name: days[name].groupby(level=0).agg("sum" if are_returns else "last") for name in several}
    if len(days) > 1 and all(len(values) > 2 and usual_days(values.index) >= 28 for values in days.values()):
        # Monthly rows may be dated by each market's own last trading day.
        ends = {name: values.index - pd.Timedelta(days=5) + pd.offsets.MonthEnd(0) for name, values in days.items()}
        count = len(pd.Index(np.concatenate([values.index for values in days.values()])).unique())
        near = all((abs((ends[name] - days[name].index).days) <= 5).all() and ends[name].is_unique for name in days)
        if near and len(pd.Index(np.concatenate(list(ends.values()))).unique()) < count:
            notes.append("The assets' dates differ by a few days, and were matched by the nearest month's end.")
            return {name: values.set_axis(ends[name]) for name, values in days.items()}
    return days


def complete_rows(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The dates on which every asset has a number."""
    firsts, lasts = table.apply(pd.Series.first_valid_index), table.apply(pd.Series.last_valid_index)
    window = table.loc[firsts.max() : lasts.min()]
    whole = window.dropna()
    if len(whole) < 3:
        raise InputError(
            f"too few rows: only {len(whole)} dates have a price for every asset. {firsts.idxmax()!r} starts on "
            f"{day(firsts.max())} and {lasts.idxmin()!r} ends on {day(lasts.min())}. Change market.columns, "
            "market.start or market.end. For several rows a day, set market.periods_per_year."
        )
    notes.append(f"Used {len(whole):,} dates from {day(whole.index[0])} to {day(whole.index[-1])}.")
    if firsts.max() > firsts.min():
        notes.append(f"{firsts.idxmax()} cut the start short: others have prices from {day(firsts.min())}.")
    if lasts.min() < lasts.max():
        notes.append(f"{lasts.idxmin()} cut the end short: others have prices until {day(lasts.max())}.")
    if len(whole) < len(window):
        holes = window.isna()
        notes.append(
            f"Gaps: dropped {len(window) - len(whole):,} date(s) with a missing price, the first on "
            f"{day(holes.any(axis=1).idxmax())} and the most in {holes.sum().idxmax()}. Nothing was filled in."
        )
    spacing = whole.index.to_series().diff().dt.days
    if spacing.max() > 2 * spacing.median() + 7:
        notes.append(f"Gaps: there are no prices for the {spacing.max():.0f} days before {day(spacing.idxmax())}.")
    return whole


def usual_days(dates: pd.DatetimeIndex) -> float:
    return float(np.median(np.diff(dates.to_numpy()) / np.timedelta64(1, "D")))


def frequency(dates: pd.DatetimeIndex) -> float:
    """The periods in a year, from dates in order."""
    usual, share = usual_days(dates), np.bincount(dates.day_of_week, minlength=7) / len(dates)
    if usual < 6:
        return 365 if np.sort(share)[:2].sum() > 0.15 else 252
    return next((periods for low, high, periods in FREQUENCIES if low <= usual <= high), 365.25 / usual)


def periods_passed(dates: pd.DatetimeIndex, listed: pd.DatetimeIndex) -> np.ndarray:
    """The length of each step between `dates`, in periods. `listed` also has the dates that were dropped.

    Weekends and an exchange's holidays take no time, so each step of a complete calendar is one period.
    """
    if (dates != dates.normalize()).any():
        return np.diff(listed.get_indexer(dates)).astype(float)
    periods = frequency(dates)
    if periods != 252:
        steps = np.diff(dates.to_numpy()) / np.timedelta64(1, "D") * periods / 365.25
        return steps if periods % 1 else np.where(steps > 0.6, steps.round(), steps)
    counts = np.bincount(dates.day_of_week, minlength=7)
    is_open = np.isin(np.arange(7), np.argsort(-counts, kind="stable")[:5]) | (counts > len(dates) / 50)
    listed = listed[is_open[listed.day_of_week] & (listed >= dates[0]) & (listed <= dates[-1])].union(dates)
    days = listed.to_numpy().astype("datetime64[D]")
    weekdays = np.busday_count(days[:-1], days[1:], is_open.tolist()).clip(min=1)
    missing = weekdays > LONGEST_HOLIDAY + 1
    if (weekdays[~missing] - 1).sum() > HOLIDAY_SHARE * weekdays[~missing].sum() + 3:
        missing[:] = True
    clock = np.append(0, np.where(missing, weekdays * 252 / (52.18 * is_open.sum()), 1.0).cumsum())
    return np.diff(clock[listed.get_indexer(dates)])
