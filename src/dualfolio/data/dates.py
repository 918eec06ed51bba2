"""Dates as people spell them. A time and a zone are dropped: the day is the one that is written."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from dualfolio.errors import InputError

TIME = re.compile(
    r"(?:T|,?\s+)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[AP]M)?\s*(?:[A-Z]{1,5})?\s*(?:[+-]\d\d:?\d*)?$", re.I
)
WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.I)
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
SHAPE = re.compile(
    rf"\d{{4}}([-/. ])\d\d?\1\d\d?|\d\d?([-/.]) ?\d\d?\2 ?(?:\d\d){{1,2}}|\d{{4}}[-/]\d\d|"
    rf"(?:\d{{1,4}}(?:st|nd|rd|th)?[-/. ]*)?{MONTH}[a-z]*[-/., ]*(?:\d\d?(?:st|nd|rd|th)?[-/., ]+)?\d{{1,4}}",
    re.I,
)
FORMATS = ["%Y-%m-%d", "%Y-%m", "%d-%b-%Y", "%b-%d-%Y", "%Y-%b-%d", "%d-%b-%y", "%b-%d-%y", "%b-%Y", "%b-%y", "%Y%m%d"]
DAY_FIRST, MONTH_FIRST = ["%d-%m-%Y", "%d-%m-%y"], ["%m-%d-%Y", "%m-%d-%y"]


def as_text(cell: Any) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def day_part(cell: Any) -> str:
    return WEEKDAY.sub("", TIME.sub("", unicodedata.normalize("NFKC", as_text(cell))))


def looks_like_date(cell: Any) -> bool:
    return isinstance(cell, str) and len(cell) < 64 and SHAPE.fullmatch(day_part(cell)) is not None


def looks_like_stamp(cell: Any) -> bool:
    """A date as one number: a spreadsheet's day count, 20240131, or Unix seconds or milliseconds."""
    return re.fullmatch(r"\d{5}(?:[.,]\d+)?|\d{6}|\d{8,13}", as_text(cell)) is not None


def parse_dates(cells: list[Any], lines: list[int], day_first: bool | None) -> pd.DatetimeIndex:
    """One spelling must fit the whole column."""
    written = pd.Series([day_part(cell) for cell in cells], dtype=object)
    if all(map(looks_like_stamp, written)) and not written.str.fullmatch(r"\d{6}|\d{8}").all():
        stamps = written.str.replace(",", ".").astype(float)
        days = stamps - 25569 if stamps.max() < 1e5 else stamps / (86400 if stamps.max() < 1e11 else 86400e3)
        readings = [pd.to_datetime(np.floor(days).where(days.abs() < 9e4), unit="D")]
    else:
        text = written.str.replace(r"(?<=\d)(?:st|nd|rd|th)\b", "", regex=True)
        text = text.str.replace(rf"({MONTH})[a-z]*", r"-\1-", regex=True, flags=re.I)
        text = text.str.replace(r"[-/., ]+", "-", regex=True).str.strip("-")
        text = text.str.replace(r"^(\d{4})(\d\d)$", r"\1-\2", regex=True)
        if day_first is None and "." in written[0]:
            day_first = True
        orders = DAY_FIRST + MONTH_FIRST if day_first is None else DAY_FIRST if day_first else MONTH_FIRST
        readings = [pd.to_datetime(text, format=form, errors="coerce") for form in FORMATS + orders]
        readings = [reading.where(reading.dt.year.between(1680, 2260)) for reading in readings]
    whole = [reading for reading in readings if reading.notna().all()]
    if not whole:
        index = int(max(readings, key=lambda reading: reading.notna().sum()).isna().argmax())
        raise InputError(f"line {lines[index]}: {cells[index]!r:.60} is not a date, or is not spelled like the others")
    if (differ := whole[0] != whole[-1]).any():
        index = int(differ.argmax())
        raise InputError(
            f"line {lines[index]}: {cells[index]!r} could have the day or the month first. "
            "Set market.day_first to true or false."
        )
    return pd.DatetimeIndex(whole[0])


def infer_periods(dates: pd.DatetimeIndex) -> int:
    """Rows in a year, from dates in order."""
    spacing = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
    usual = float(np.median(spacing))
    if usual == 1:
        return 365 if {5, 6} <= set(dates.day_of_week) and (dates.day_of_week >= 5).mean() > 0.2 else 252
    for low, high, periods in ((6, 8, 52), (28, 32, 12), (89, 93, 4), (364, 367, 1)):
        if low <= usual <= high:
            return periods
    raise InputError(f"the rows are usually {usual:g} days apart. Set market.periods_per_year.")
