"""What a series of a life table measures, and the yearly chances of dying that follow from it."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from dualfolio.errors import InputError
from dualfolio.reading.life_tables import words
from dualfolio.reading.life_tables.layout import Series, numbers_of, refuse_repeated_ages
from dualfolio.reading.life_tables.words import Ages
from dualfolio.reading.numbers import shows_percent

PREFERRED = ("probability", "survivors", "survival_probability", "deaths", "rate")
"""Of one table's columns, the first of these is used."""
SCALED = {"percent": 1e2, "per_thousand": 1e3, "per_10000": 1e4, "per_100000": 1e5}
"""Further options of spending.measure, which are all probabilities."""
OPTIONS = (*PREFERRED, *SCALED, "group_probability")
MEANINGS = {
    "probability": "the chance of dying",
    "survivors": "survivors",
    "survival_probability": "the chance of surviving each age",
    "deaths": "the deaths of one cohort",
    "rate": "a central death rate",
}
LAST_AGE = 100
"""A last group such as 100+, in which all die, may stand for one year from here on. A younger one lasts far longer."""
UNLIKELY_HIGH, UNLIKELY_LOW = 30, 1 / 100
"""Multiples of ordinary human mortality, beyond which a unit must have been misread."""


def is_radix(number: float) -> bool:
    """Whether it is a power of ten, as the size of a table's cohort is."""
    return number > 0 and abs(math.log10(number) - round(math.log10(number))) < 0.002


@dataclass
class Measured:
    """A series in order of age, without its empty cells."""

    series: Series
    ages: list[Ages]
    numbers: np.ndarray
    measure: str | None = None
    """One of PREFERRED, or `other`. It is None where neither the labels nor the numbers tell."""
    unit: float = 1.0

    @classmethod
    def of(cls, series: Series) -> "Measured":
        numbers = numbers_of(series)
        by_age = {entry.ages.first: index for index, entry in enumerate(series.entries) if not np.isnan(numbers[index])}
        order = [by_age[age] for age in sorted(by_age)]
        measured = cls(series, [series.entries[index].ages for index in order], numbers[order])
        if len(measured.finite) < 2:
            measured.measure = "other"
            return measured
        if not any(shows_percent(entry.cell) for entry in series.entries):
            titles = series.titles if measured.finite.max() > 1 else []
            measured.unit = next(filter(None, map(words.unit_in, [*series.headings, *titles])), 1.0)
        measured.measure = measured.find_measure()
        return measured

    @property
    def finite(self) -> np.ndarray:
        return self.numbers[np.isfinite(self.numbers)]

    @property
    def is_grouped(self) -> bool:
        return bool(np.median(np.diff([ages.first for ages in self.ages])) > 1)

    def find_measure(self) -> str | None:
        """By the nearest heading that tells, where the numbers agree, and else by the numbers alone."""
        numbers, steps = self.finite, np.diff(self.finite)
        named = next(filter(None, map(words.measure_in, self.series.headings)), None)
        falls = bool((steps <= 0).all() and numbers[-1] < numbers[0])
        is_chance = not falls and np.median(numbers) / self.unit < 0.5 and not (np.abs(steps) == 1).all()
        if named == "survivors" and numbers.max() < 1:  # "Survival" may be over one year, or since birth.
            has_symbol = any(words.SURVIVORS_SYMBOL.search(words.words_of(text)) for text in self.series.headings)
            return "survivors" if has_symbol else None
        if named == "survival_probability" and numbers[0] == self.unit:
            return "survivors"  # No one year is survived for certain, so this is since the first age.
        if named == "mortality":
            is_rate = any("rate" in words.words_of(heading) for heading in self.series.headings)
            if self.unit == 1 and not is_rate and is_radix(numbers.sum()) and numbers.argmax() < len(numbers) - 1:
                return "deaths"
            return "rate" if is_rate and self.is_grouped else "probability" if is_chance else None
        if named:
            return named
        return "survivors" if falls and is_radix(numbers[0]) else "probability" if is_chance else None

    def widths(self) -> np.ndarray:
        """The years in each row: as its label says, or else as is usual in the table. A missing row is a hole."""
        steps = np.diff([ages.first for ages in self.ages])
        usual = int(np.median(steps))
        # 60-64 holds its last age. Where 60-65 is followed by 65-70, it doesn't.
        holds_last = not any(ages.last == later.first for ages, later in itertools.pairwise(self.ages))
        written = [usual if ages.last is None else ages.last - ages.first + holds_last for ages in self.ages]
        return np.minimum(written, np.append(steps, written[-1])).clip(min=1)


def refuse_numbers(measured: Measured, name: str) -> None:
    """Name the first cell that can't be what its column is said to hold."""
    numbers, measure = measured.numbers, str(measured.measure)
    is_chance = "probability" in measure
    bad = np.isinf(numbers) | (numbers < 0) | (is_chance & (numbers > measured.unit))
    if measure == "survivors":
        bad[1:] |= np.diff(np.where(bad, np.nan, numbers)) > 0
    for index in np.flatnonzero(bad):
        line, _, cell = next(entry for entry in measured.series.entries if entry.ages == measured.ages[index])
        wanted = f"a probability from 0 to {measured.unit:g}" if is_chance else f"possible as {MEANINGS[measure]}"
        raise InputError(
            f"line {line}, column {name!r}: {cell!r:.60} is not {wanted}. If the column holds something else, set "
            f"spending.measure: {', '.join(OPTIONS)}"
        )


def chances_by_row(measured: Measured, name: str, option: str | None) -> np.ndarray:
    """The chance of dying within each row's ages. It is NaN where the table doesn't tell."""
    numbers, widths, firsts = measured.numbers, measured.widths(), np.array([ages.first for ages in measured.ages])
    follows = np.append(firsts[1:] == (firsts + widths)[:-1], False)
    if measured.measure == "rate":
        return -np.expm1(-widths * numbers / measured.unit)
    if measured.measure == "deaths":
        has_ended = measured.ages[-1].is_open or numbers[-1] < 1e-3 * numbers.sum()
        if not (has_ended and follows[:-1].all()):
            raise InputError(f"column {name!r} holds deaths, but not at every age until no one is left")
        numbers = np.append(numbers[::-1].cumsum()[::-1], 0)
    elif measured.measure == "survivors":
        numbers = np.append(numbers, 0 if measured.ages[-1].is_open else np.nan)
    else:
        chances = numbers / measured.unit if measured.measure == "probability" else 1 - numbers / measured.unit
        return chances if is_over_groups(measured, name, option) else 1 - (1 - chances) ** widths
    follows[-1] = True
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(follows, 1 - numbers[1:] / numbers[:-1], np.nan)


def is_over_groups(measured: Measured, name: str, option: str | None) -> bool:
    """Whether each chance covers its whole group of ages, and not one year of it."""
    has_symbol = any(words.GROUP_SYMBOL.search(words.words_of(heading)) for heading in measured.series.headings)
    if not measured.is_grouped or has_symbol or measured.ages[-2].last is not None or option == "group_probability":
        return True
    if option is None:
        raise InputError(
            f"column {name!r} has a chance every few years of age. Set spending.measure to group_probability if each "
            "lasts until the next row, or to probability if each is for one year."
        )
    return False


def spread_over_years(firsts: np.ndarray, widths: np.ndarray, chances: np.ndarray) -> dict[int, float]:
    """For groups with no hole between them, by a smooth cumulative hazard, which keeps each group's own chance."""
    from scipy.interpolate import PchipInterpolator

    edges = np.append(firsts[0], firsts + widths)
    hazard = PchipInterpolator(edges, np.append(0, -np.log1p(-chances).cumsum()))
    years = np.arange(edges[0], edges[-1] + 1)
    return dict(zip(years[:-1].tolist(), (-np.expm1(-np.diff(hazard(years)))).tolist(), strict=True))


def by_year(firsts: np.ndarray, widths: np.ndarray, chances: np.ndarray) -> dict[int, float]:
    """A row in which all die stands for its first year."""
    deaths = dict(zip(firsts.tolist(), chances.tolist(), strict=True))
    if (widths > 1).any():
        rows = np.flatnonzero(chances < 1)
        holes = np.flatnonzero(firsts[rows][1:] != (firsts + widths)[rows][:-1]) + 1
        for run in np.split(rows, holes):
            deaths |= spread_over_years(firsts[run], widths[run], chances[run])
    return deaths


def refuse_unlikely(deaths: dict[int, float], name: str, meaning: str) -> None:
    """Ordinary mortality is taken as 0.1% a year, and 10% more at 85, which halves for every seven years before."""
    multiple = np.median([chance / min(0.001 + 0.1 * 2 ** ((age - 85) / 7), 0.5) for age, chance in deaths.items()])
    if multiple > UNLIKELY_HIGH or 0 < multiple < UNLIKELY_LOW:
        raise InputError(
            f"read as {meaning}, column {name!r} gives {multiple:.3g} times the usual human mortality. Say what it "
            f"holds with spending.measure: {', '.join(OPTIONS)}"
        )


def yearly_deaths(measured: Measured, name: str, option: str | None) -> tuple[dict[int, float], str]:
    """The chance of dying within a year by age, and what was read, in words. `option` is spending.measure."""
    refuse_repeated_ages(measured.series, name)
    if option is not None:
        measured.measure = option if option in PREFERRED else "probability"
        measured.unit = SCALED.get(option, measured.unit)
    if measured.measure not in PREFERRED:
        raise InputError(f"say what column {name!r} holds with spending.measure: {', '.join(OPTIONS)}")
    refuse_numbers(measured, name)
    chances, firsts = chances_by_row(measured, name, option), np.array([ages.first for ages in measured.ages])
    widths = measured.widths()
    known = ~np.isnan(chances) & (np.cumsum(chances == 1) - (chances == 1) == 0)
    is_open = np.array([ages.is_open for ages in measured.ages]) | (widths > 1)
    known &= ~(is_open & (chances == 1) & (firsts < LAST_AGE))
    if not (known & (chances < 1)).any():
        raise InputError(f"column {name!r} has no age that anyone survives")
    meaning = MEANINGS[str(measured.measure)]
    if measured.unit > 1 and measured.measure not in ("survivors", "deaths"):
        meaning += f" per {measured.unit:,.0f}"
    deaths = by_year(firsts[known], widths[known], chances[known])
    if option is None:
        refuse_unlikely(deaths, name, meaning)
    return deaths, meaning + (", in groups of ages that were spread over their years" if measured.is_grouped else "")
