"""A life table as a statistical office publishes it, read as the chance of dying within a year at each age.

`layout` finds every series in the file, `measures` says what each holds, and this module chooses one.
"""

import contextlib
import itertools
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from dualfolio.errors import InputError
from dualfolio.reading.frames import Frame
from dualfolio.reading.life_tables import words
from dualfolio.reading.life_tables.layout import Series, find_series
from dualfolio.reading.life_tables.measures import OPTIONS, PREFERRED, Measured, yearly_deaths
from dualfolio.reading.rows import opened, read_sheets
from dualfolio.validation import checks

MOST_LISTED = 24
FEW_LEFT = 0.01
"""A table that leaves fewer than this alive at its end gives the whole life expectancy."""


class Choices(NamedTuple):
    """The keys that choose among a file's tables."""

    column: Any
    sheet: Any
    sex: Any
    year: Any
    measure: str | None


@dataclass
class Candidate:
    measured: Measured
    sheet: str
    sex: str | None
    year: str | None

    @classmethod
    def of(cls, series: Series, sheet: str) -> "Candidate":
        """The nearest label that names a sex or a year decides each."""
        labels = [*series.headings, *series.titles, sheet]
        sex = (
            (words.sex_in(series.sex) or series.sex)
            if series.sex
            else next(filter(None, map(words.sex_in, labels)), None)
        )
        return cls(Measured.of(series), sheet, sex, next(filter(None, map(words.year_in, labels)), None))

    @property
    def labels(self) -> list[str]:
        """Whatever spending.column may call it."""
        series = self.measured.series
        return [*series.headings, *series.titles, f"column {series.position + 1}"]

    @property
    def name(self) -> str:
        return next(iter(self.measured.series.headings), self.labels[-1])

    @property
    def population(self) -> tuple:
        """What it is the table of: the same for all the measures of one table."""
        said = [label for label in self.measured.series.headings if not words.measure_in(label)]
        return self.sheet, self.sex, self.year, frozenset([*said, *self.measured.series.titles])


def mark_actuarial_sexes(candidates: list[Candidate]) -> None:
    """Where qy stands beside qx, actuaries mean women by y and men by x."""
    letters = [re.fullmatch(r"[n\d]*[qlpdm] ?([xy])", words.words_of(candidate.name)) for candidate in candidates]
    if any(match and match[1] == "y" for match in letters):
        for candidate, match in zip(candidates, letters, strict=True):
            candidate.sex = {"x": "male", "y": "female"}[match[1]] if match else candidate.sex


def read_candidates(source: Any, sheet: Any, notes: list[str]) -> list[Candidate]:
    if isinstance(source, Path):
        sheets = read_sheets(source, sheet, "spending.sheet", lambda cell: bool(words.ages_in(cell)), notes)
    else:
        sheets = {"": Frame.of(source).rows()}
    found = [Candidate.of(series, title) for title, rows in sheets.items() for series in find_series(rows)]
    if not found:
        raise InputError("it has no column of ages that rise by one year or by five, with numbers beside them")
    mark_actuarial_sexes(found)
    return found


def listed(options: list[Any]) -> str:
    distinct = [str(option) for option in dict.fromkeys(options) if option]
    shown = distinct if len(distinct) <= MOST_LISTED else [*distinct[: MOST_LISTED - 1], "…", distinct[-1]]
    return ", ".join(shown)


def narrow(candidates: list[Candidate], key: str, wanted: Any, *tests: Callable[[Candidate], bool]) -> list[Candidate]:
    """Those that pass the first of the `tests` that any passes."""
    for test in tests:
        if passed := list(filter(test, candidates)):
            return passed
    options = listed([c.name if key == "column" else getattr(c, key) for c in candidates])
    remedy = f"It has {options}" if options else f"It doesn't say, so leave spending.{key} out"
    raise InputError(f"there is no table for spending.{key}={wanted!s:.60}. {remedy}.")


def as_chosen(candidates: list[Candidate], choices: Choices) -> list[Candidate]:
    if choices.sex is not None:
        sex = words.sex_in(str(choices.sex)) or str(choices.sex)
        candidates = narrow(candidates, "sex", choices.sex, lambda c: c.sex == sex)
    if choices.year is not None:
        year = words.year_in(str(choices.year)) or str(choices.year)
        tests = (lambda c: c.year == year), (lambda c: bool(c.year) and words.covers(c.year, year))
        candidates = narrow(candidates, "year", choices.year, *tests)
    if choices.column is not None:
        given = checks.plain(choices.column)
        wanted = {str(label) for label in (given if isinstance(given, list) else [given])}
        tests = (lambda c: wanted == {c.name}), (lambda c: wanted <= set(c.labels))
        candidates = narrow(candidates, "column", choices.column, *tests)
    return candidates


def best_measures(candidates: list[Candidate]) -> list[Candidate]:
    """One column of each table, or several if they measure the same. Columns that say nothing count only if all do."""

    def rank(candidate: Candidate) -> int:
        measured = candidate.measured
        # Survivors are exact for groups of ages, where a chance may be for one year or for five.
        return -1 if measured.measure == "survivors" and measured.is_grouped else PREFERRED.index(str(measured.measure))

    useful = [c for c in candidates if c.measured.measure in PREFERRED]
    best: dict[tuple, int] = {}
    for candidate in useful:
        best[candidate.population] = min(rank(candidate), best.get(candidate.population, len(PREFERRED)))
    unknown = [c for c in candidates if c.measured.measure is None and not counts_rows(c)]
    return [c for c in useful if rank(c) == best[c.population]] or unknown or candidates


def counts_rows(candidate: Candidate) -> bool:
    return all(abs(later - earlier) == 1 for earlier, later in itertools.pairwise(candidate.measured.numbers))


def refuse_several(candidates: list[Candidate]) -> None:
    """List what tells them apart, by the key that chooses it."""
    ways = [
        f"spending.{key} ({listed(options)})"
        for key in ("sheet", "sex", "year")
        if len(set(options := [getattr(candidate, key) for candidate in candidates]) - {None}) > 1
    ]
    shared = set.intersection(*(set(candidate.labels) for candidate in candidates))
    own = [label for candidate in candidates for label in candidate.labels[:-1] if label not in shared]
    if own or not ways:
        ways.append(f"spending.column ({listed(own or [candidate.labels[-1] for candidate in candidates])})")
    raise InputError(f"it holds {len(candidates)} life tables. Choose one with {', or '.join(ways)}.")


def life_expectancy(deaths: dict[int, float], age: float) -> str:
    """In words, from the last birthday. Those who die in a year live half of it."""
    first = max(math.floor(age), min(deaths))
    alive, years, reached = 1.0, 0.0, first
    while reached in deaths:
        years, alive = years + alive * (1 - deaths[reached] / 2), alive * (1 - deaths[reached])
        reached += 1
    if alive < FEW_LEFT:
        return f"Life expectancy at {first} is {years:.1f} years."
    return f"Life expectancy at {first} is over {years:.1f} years: {alive:.0%} outlive the table, at {reached}."


@contextlib.contextmanager
def in_group(group: str) -> Iterator[None]:
    """The messages within name the keys as `spending` has them."""
    try:
        yield
    except InputError as error:
        raise InputError(re.sub(rf"\bspending(?=\.({'|'.join(Choices._fields)})\b)", group, str(error))) from None


def read_life_table(
    path: Any, choices: Choices, age: float, notes: list[str], group: str = "spending"
) -> dict[int, float]:
    """The chance of dying within a year, by age. A note says what was read, and the life expectancy at `age`."""
    if choices.measure is not None:
        checks.choice(f"{group}.measure", choices.measure, OPTIONS)
    with opened(f"{group}.life_table", path) as source, in_group(group):
        candidates = as_chosen(read_candidates(source, choices.sheet, notes), choices)
        named = [c for c in candidates if choices.measure and c.measured.measure == choices.measure]
        candidates = best_measures(named or candidates)
        if len(candidates) > 1:
            refuse_several(candidates)
        (chosen,) = candidates
        if len(chosen.measured.finite) < 2:
            raise InputError(f"column {chosen.name!r} has fewer than two numbers")
        deaths, meaning = yearly_deaths(chosen.measured, chosen.name, choices.measure)
    owner = "" if group == "spending" else f"{group}'s "
    whose = [f"{key} {value}" for key in ("sheet", "sex", "year") if (value := getattr(chosen, key))]
    notes.append(
        f"Read the {owner}life table's column {chosen.name!r}{''.join(f', {text}' for text in whose)}, as {meaning}, "
        f"for ages {min(deaths)} to {max(deaths)}. {life_expectancy(deaths, age)}"
    )
    return deaths
