"""A column of dates as people spell them. Where it can be read in several ways, the rows' order and spacing decide.

A zone is dropped, so the day is the one that is written.
"""

import datetime
import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dualfolio.errors import InputError
from dualfolio.reading.months import fold, is_month, month_readings
from dualfolio.reading.numbers import as_text

TIME = re.compile(
    r"(?:T|,?\s+)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([AP]M)?\s*(?:[A-Z]{1,5})?\s*(?:[+-]\d\d:?\d*)?$", re.I
)
NUMERIC = re.compile(r"\d{4,5}(?:[.,]\d+)?|\d{6}|\d{8,19}")
"""A date as one number: a year, 1871.01, a spreadsheet's day count, 192607, 20240131, or a Unix time."""
SEPARATED = re.compile(
    r"\d{4}\D{1,2}\d\d?(?:\D{1,2}\d\d?)?(?:[^\W\d]|\.)?|\d\d?([-/. ]) ?\d\d?\1 ?(?:\d\d){1,2}\D{0,3}"
    r"|[01]?\d[-/.](?:19|20)\d\d|\d\d?[-/]\d\d"
)
QUARTER = re.compile(r"(\d{4})\W{0,2}[qtk]([1-4])|[qtk]([1-4])\W{0,2}(\d{4})|([1-4])[qt]\W?(\d{4})")
YEARS = (1500, 2260)


class Spelling(NamedTuple):
    kind: str
    """number, digits, month, quarter, or empty if it is no date."""
    numbers: tuple[str, ...] = ()
    words: tuple[str, ...] = ()
    seconds: int = 0

    @property
    def form(self) -> tuple:
        return self.kind, len(self.numbers), self.kind == "digits" and len(self.numbers[0]) == 4


class Reading(NamedTuple):
    order: str
    """dmy or mdy where the day and the month could change places, else another name for the reading."""
    dates: np.ndarray
    """datetime64[s], with NaT where a cell doesn't fit."""
    months_named: int = 0
    """1, 3 or 12 where the cells name months, quarters or years. The dates are then their first days."""


def by_month(name: str, year: Any, month: Any, months: int = 1) -> Reading:
    return Reading(name, assemble(year, month), months)


@functools.lru_cache(100_000)
def spell(cell: Any) -> Spelling:
    text, seconds = unicodedata.normalize("NFKC", as_text(cell)), 0
    if len(text) > 64 or not re.search(r"\d", text):
        return Spelling("")
    if time := TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4].upper() == "PM") if time[4] else int(time[1])
        text, seconds = text[: time.start()], min(3600 * hour + 60 * int(time[2]) + int(time[3] or 0), 86399)
    if NUMERIC.fullmatch(text):
        return Spelling("number", (text.replace(",", "."),), (), seconds)
    text = fold(text)
    if quarter := QUARTER.fullmatch(text):
        return Spelling("quarter", tuple(sorted(filter(None, quarter.groups()), key=len)))
    numbers, words = tuple(re.findall(r"\d+", text)), tuple(re.findall(r"[^\W\d_]{3,}", text))
    if 0 < len(numbers) < 3 and 0 < len(words) < 4 and 1 < max(map(len, numbers)) < 5 and any(map(is_month, words)):
        return Spelling("month", numbers, words, seconds)
    bare = re.sub(r"^[^\W\d_]{2,10}\.?,?\s+|,?\s+\(?[^\W\d_]{2,10}\)?$", "", text) if len(numbers) == 3 else text
    return Spelling("digits", numbers, (), seconds) if SEPARATED.fullmatch(bare) else Spelling("")


def looks_like_date(cell: Any) -> bool:
    return bool(spell(cell).kind)


def assemble(year: Any, month: Any, day: Any = 1) -> np.ndarray:
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    valid = (YEARS[0] <= year) & (year <= YEARS[1]) & (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    return np.where(valid, days, np.datetime64("NaT", "D")).astype("datetime64[s]")


def with_century(years: np.ndarray) -> np.ndarray:
    """Two-digit years as one unbroken history, which ends by next year."""
    if not len(years) or years.max() > 99:
        return years
    steps = (np.diff(years) + 50) % 100 - 50
    if (steps >= 0).all() or (steps <= 0).all():
        years = years[0] + np.append(0, steps.cumsum())
    else:  # The history starts after the longest run of years that has no row.
        known = np.unique(years)
        first = known[np.diff(known, prepend=known[-1] - 100).argmax()]
        years = first + (years - first) % 100
    return years + (datetime.date.today().year + 1 - years.max()) // 100 * 100


def number_readings(texts: list[str]) -> Iterator[Reading]:
    values = np.array(texts, dtype=float)
    whole = np.minimum(values, 1e15).astype(np.int64)
    digits = len(str(int(np.median(values))))
    if digits == 4:
        decimals = [text.partition(".")[2] for text in texts]
        if not (values > whole).any():
            yield by_month("years", whole, 1, months=12)
            return
        if max(map(len, decimals)) <= 2:
            yield by_month("year.month", whole, np.rint(100 * (values - whole)).astype(int))
            part = np.array([int(text or 0) for text in decimals])
            yield by_month("year.month", whole, part)
            yield by_month("year.quarter", whole, 3 * part - 2, months=3)
        yield by_month("fraction of a year", whole, (12 * (values - whole) + 1.1).astype(int))
    elif digits == 6:
        yield by_month("yyyymm", whole // 100, whole % 100)
        yield Reading("ymd", assemble(with_century(whole // 10**4), whole // 100 % 100, whole % 100))
    elif digits == 8:
        yield Reading("yyyymmdd", assemble(whole // 10**4, whole // 100 % 100, whole % 100))
        yield Reading("dmy", assemble(whole % 10**4, whole // 10**4 % 100, whole // 10**6))
        yield Reading("mdy", assemble(whole % 10**4, whole // 10**6, whole // 10**4 % 100))
    else:
        if digits == 5:
            yield by_month("yyyyq", whole // 10, 3 * (whole % 10) - 2, months=3)
        seconds = (values - 25569) * 86400 if digits == 5 else values / 1000 ** ((digits - 8) // 3)
        dates = (seconds.clip(-1e10, 1e10) + 1e-4).astype(np.int64).astype("datetime64[s]")
        yield Reading("count", np.where(np.abs(seconds) < 9e9, dates, np.datetime64("NaT", "s")))


def readings(spellings: list[Spelling]) -> Iterator[Reading]:
    """Every way to read dates that share one form, the likeliest first."""
    kind, count, year_first = spellings[0].form
    if kind == "number":
        yield from number_readings([spelling.numbers[0] for spelling in spellings])
        return
    parts = np.array([spelling.numbers for spelling in spellings]).astype(np.int64).T
    if kind == "quarter":
        yield by_month("quarters", parts[1], 3 * parts[0] - 2, months=3)
    elif kind == "month":
        for months in month_readings([spelling.words for spelling in spellings]):
            yield Reading("named", assemble(with_century(parts[-1]), np.array(months), *parts[:-1]), int(count == 1))
            if count == 2:
                yield Reading("ymd", assemble(with_century(parts[0]), np.array(months), parts[1]))
    elif year_first:
        yield Reading("iso", assemble(*parts), int(count == 2))
    elif count == 2:
        yield by_month("month/year", with_century(parts[1]), parts[0])
        yield by_month("year/month", with_century(parts[0]), parts[1])
    else:
        yield Reading("dmy", assemble(with_century(parts[2]), parts[1], parts[0]))
        yield Reading("mdy", assemble(with_century(parts[2]), parts[0], parts[1]))
        yield Reading("ymd", assemble(with_century(parts[0]), parts[1], parts[2]))


def evenness(dates: np.ndarray) -> float:
    """The share of their span that the dates fill at their usual spacing: 1 if even, and 5/7 for weekdays."""
    gaps = np.diff(np.unique(dates.astype("datetime64[D]"))).astype(float)
    return float(np.minimum(gaps, np.median(gaps)).sum() / gaps.sum()) if len(gaps) else 1.0


def reversals(dates: np.ndarray) -> int:
    """The steps that go against the rows' order."""
    steps = np.diff(dates).astype(float)
    return int(min((steps < 0).sum(), (steps > 0).sum()))


def plausible(candidates: list[Reading]) -> list[Reading]:
    """Those that order and spacing leave standing."""
    most = max(len(np.unique(reading.dates)) for reading in candidates)
    candidates = [reading for reading in candidates if len(np.unique(reading.dates)) == most]
    best = max(evenness(reading.dates) for reading in candidates)
    candidates = [reading for reading in candidates if evenness(reading.dates) > 0.45 * best]
    fewest = min(reversals(reading.dates) for reading in candidates)
    return [reading for reading in candidates if fewest or not reversals(reading.dates)]


def likeliest_dates(cells: list[Any]) -> np.ndarray | None:
    """The best reading of the cells, or None if they aren't all dates of one form."""
    spellings = list(map(spell, cells))
    if len({spelling.form for spelling in spellings}) > 1:
        return None
    whole = [reading for reading in readings(spellings) if not np.isnat(reading.dates).any()]
    return plausible(whole)[0].dates + np.array([spelling.seconds for spelling in spellings]) if whole else None


def parse_dates(cells: list[Any], lines: list[int], day_first: bool | None) -> tuple[np.ndarray, int]:
    """datetime64[s], and the months that each names. One spelling must fit the whole column."""
    spellings = list(map(spell, cells))
    form = Counter(spelling.form for spelling in spellings).most_common(1)[0][0]
    misfits, candidates = [spelling.form != form or not spelling.kind for spelling in spellings], []
    if not any(misfits):
        candidates = list(readings(spellings))
        misfits = min((np.isnat(reading.dates) for reading in candidates), key=np.sum).tolist()
    if any(misfits):
        index = misfits.index(True)
        raise InputError(f"line {lines[index]}: {cells[index]!r:.60} is not a date, or is not spelled like the others")
    whole = [reading for reading in candidates if not np.isnat(reading.dates).any()]
    standing = plausible(whole)
    swapped = {order: dates for order, dates, _ in standing if order in ("dmy", "mdy")}
    if swapped and day_first is not None and ("dmy" if day_first else "mdy") not in swapped:
        raise InputError(
            f"market.day_first={str(day_first).lower()} doesn't fit dates such as {cells[len(cells) // 2]!r}: only the "
            f"other order makes them valid and evenly spaced. Set market.day_first={str(not day_first).lower()}."
        )
    dates = standing[0].dates
    if len(swapped) == 2 and (differ := swapped["dmy"] != swapped["mdy"]).any():
        index = int(differ.argmax())
        if day_first is None and "." not in as_text(cells[0]).split()[0]:
            raise InputError(
                f"line {lines[index]}: {cells[index]!r} could have the day or the month first. "
                "Set market.day_first to true or false."
            )
        dates = swapped["mdy" if day_first is False else "dmy"]
    return dates + np.array([spelling.seconds for spelling in spellings]), standing[0].months_named
