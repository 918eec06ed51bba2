"""Pay and a pension, on the trading dates."""

import copy
import math
from typing import Any, Self

import numpy as np

from dualfolio.errors import InputError
from dualfolio.support.parts import Part
from dualfolio.validation import checks, labels
from dualfolio.validation.slips import Slip

OLDEST = 150
YOUNGEST_RETIREE, OLDEST_RETIREE = 35, 75
"""An `income.retire` of the first or more may be an age. It probably is if it means working beyond the second."""
ODD_REPLACEMENT, ODD_MULTIPLIER = 2.0, 100.0


def read_profile(profile: Any) -> tuple[np.ndarray, int]:
    """The multipliers in order, and the label of the first: 0 for a list, or else a year or an age."""
    first = 0
    if labels.has_labels(profile):
        pairs = labels.entries("income.profile", profile)
        by_year = {checks.integer("A label of income.profile", label, 0): value for label, value in pairs}
        first = min(by_year, default=0)
        if sorted(by_year) != list(range(first, first + len(pairs))):
            raise InputError("The labels of income.profile must be years or ages, with none missing or repeated")
        profile = [by_year[year] for year in sorted(by_year)]
    if not isinstance(profile := checks.plain(profile), list) or not profile:
        raise InputError("income.profile must be a list with a multiplier for each year")
    return np.array([checks.number(f"income.profile[{i}]", item, 0, 1e30) for i, item in enumerate(profile)]), first


class Salary(Part):
    """Date k pays Δ · level · exp(growth t) · P · T, where P holds the lasting shocks and T is that date's own.

    From `retire` years on, or from `retire_age`, there are no more shocks, and the pay is `replacement` times the pay
    at that time.
    """

    def __init__(
        self,
        level: float = 1.0,
        growth: float = 0.0,
        profile: Any = None,
        volatility: float = 0.1,
        transitory: float = 0.0,
        correlation: Any = 0.0,
        retire: float | None = None,
        replacement: float = 0.0,
        retire_age: float | None = None,
    ) -> None:
        super().__init__()
        if retire is not None and retire_age is not None:
            raise InputError("Give income.retire, in years from now, or income.retire_age, not both")
        self.level = checks.number("income.level", level, 0, 1e30)
        self.growth = checks.number("income.growth", growth, -0.5, 0.5)
        self.volatility = checks.number("income.volatility", volatility, 0, 1)
        self.transitory = checks.number("income.transitory", transitory, 0, 2)
        self.retire = math.inf if retire is None else checks.number("income.retire", retire, 0, 1000)
        self.retire_age = None if retire_age is None else checks.number("income.retire_age", retire_age, 0, OLDEST)
        self.replacement = checks.number("income.replacement", replacement, 0, 10)
        self.correlation = correlation
        if profile is not None and self.growth:
            raise InputError("Give income.profile or income.growth, not both")
        self.profile: np.ndarray | None
        self.profile, self.profile_start = (None, 0) if profile is None else read_profile(profile)
        self.keep()

    def keep(self) -> None:
        keys = "level", "growth", "profile", "volatility", "transitory", "correlation", "replacement", "retire_age"
        self.validated = {key: getattr(self, key) for key in keys}
        self.validated["retire"] = self.retire if self.retire < math.inf else None

    def for_investor(self, assets: list[str], age: float | None, horizon: float) -> Self:
        """This pay, with its correlations in the order of `assets`, and its ages turned into years from now."""
        salary = copy.deepcopy(self)
        salary.correlation = checks.vector("income.correlation", self.correlation, assets, -1, 1, default=0.0)
        if self.retire_age is not None:
            if age is None:
                raise InputError(
                    "income.retire_age needs spending.age. Without it, give income.retire in years from now."
                )
            salary.retire, salary.retire_age = max(self.retire_age - age, 0.0), None
        if self.profile is not None and age is not None and 1 < self.profile_start < OLDEST:
            if not 0 <= (past := math.floor(age) - self.profile_start) < len(self.profile):
                raise InputError(f"income.profile goes by age, and has none for spending.age={age:g}")
            salary.profile, salary.profile_start = self.profile[past:], 0
        salary.slips = [*self.retirement_slips(age, horizon), *salary.pension_slips(horizon)]
        if self.profile is not None and min(self.profile.max(), self.level) >= ODD_MULTIPLIER:
            text = "income.profile multiplies income.level, and both look like money. Set income.level=1."
            salary.slips.append(Slip("income.profile", text))
        salary.keep()
        return salary

    def retirement_slips(self, age: float | None, horizon: float) -> list[Slip]:
        too_late = self.retire > horizon or (age is not None and age + self.retire > OLDEST_RETIREE)
        if not (YOUNGEST_RETIREE <= self.retire < OLDEST and too_late):
            return []
        text = (
            f"income.retire={self.retire:g} means {self.retire:g} years from now. For an age, set "
            f"income.retire_age={self.retire:g} and spending.age."
        )
        return [Slip("income.retire", text)]

    def pension_slips(self, horizon: float) -> list[Slip]:
        if self.retire == 0 and not self.replacement and self.level:
            text = "There is no income at all: work has ended, and income.replacement is 0. For a pension of "
            return [Slip("income.replacement", f"{text}income.level, set income.replacement=1.")]
        if self.replacement >= ODD_REPLACEMENT:
            text = f"income.replacement={self.replacement:g} makes the pension {self.replacement:.0%} of the pay."
            return [Slip("income.replacement", f"{text} It is a fraction: 0.4 for 40%.")]
        if self.replacement and self.retire <= horizon and not self.trend(np.array([self.retire]))[0]:
            text = (
                f"There is no pension: it is income.replacement times the pay in year {self.retire:g}, where "
                "income.profile is 0. End the profile with the last year of work."
            )
            return [Slip("income.profile", text, is_sure=True)]
        return []

    def works(self, times: np.ndarray) -> np.ndarray:
        return times < self.retire - 1e-9

    def trend(self, years: np.ndarray) -> np.ndarray:
        """The pay after so many years of work, over `level`. A profile's last year goes on."""
        if self.profile is None:
            return np.exp(self.growth * years)
        return self.profile[np.minimum((years + 1e-9).astype(int), len(self.profile) - 1)]

    def expected_pay(self, times: np.ndarray) -> np.ndarray:
        """A year, at each of the `times`."""
        years = np.minimum(times, self.retire)
        if self.profile is not None and len(self.profile) < (needed := math.ceil(years[-1] - 1e-9)):
            raise InputError(f"income.profile has {len(self.profile)} years, and the working life has {needed}")
        return self.level * self.trend(years) * np.where(self.works(times), 1, self.replacement)
