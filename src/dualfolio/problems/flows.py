"""Money that comes in and goes out on the trading dates."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dualfolio.errors import InputError
from dualfolio.support import checks
from dualfolio.support.parts import Part


class Salary(Part):
    """Date k pays Δ · level · exp(growth t) · P · T, where P holds the lasting shocks and T is that date's own.

    From `retire` years on there are no more shocks, and the pay is `replacement` times the pay at that time.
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
    ) -> None:
        super().__init__()
        self.level = checks.number("income.level", level, 0, 1e30)
        self.growth = checks.number("income.growth", growth, -0.5, 0.5)
        self.volatility = checks.number("income.volatility", volatility, 0, 1)
        self.transitory = checks.number("income.transitory", transitory, 0, 2)
        self.retire = math.inf if retire is None else checks.number("income.retire", retire, 0, 1000)
        self.replacement = checks.number("income.replacement", replacement, 0, 10)
        self.correlation, self.profile = correlation, None
        if profile is not None:
            if not isinstance(profile := checks.plain(profile), list) or not profile or self.growth:
                raise InputError("income.profile must be a list with a multiplier for each year, and income.growth 0")
            self.profile = checks.vector("income.profile", profile, len(profile), 0, 1e30)

    def works(self, times: np.ndarray) -> np.ndarray:
        return times < self.retire - 1e-9

    def expected_pay(self, times: np.ndarray) -> np.ndarray:
        """A year, at each of the `times`."""
        years = np.minimum(times, self.retire)
        if self.profile is None:
            trend = np.exp(self.growth * years)
        elif len(self.profile) < (needed := math.ceil(years[-1] - 1e-9)):
            raise InputError(f"income.profile has {len(self.profile)} years, and the working life has {needed}")
        else:
            trend = self.profile[np.minimum((years + 1e-9).astype(int), len(self.profile) - 1)]
        return self.level * trend * np.where(self.works(times), 1, self.replacement)


class Spending(Part):
    """Maximise Σ Δ · discountᵗ · S(t) · E U(spending a year), where S is the chance of being alive.

    S follows Gompertz's law if there is a `modal_age`, or a `life_table`: a file, a DataFrame or {age: probability}.
    """

    def __init__(
        self,
        discount: float = 0.97,
        age: float | None = None,
        modal_age: float | None = None,
        dispersion: float = 9.5,
        life_table: Any = None,
        column: str | None = None,
    ) -> None:
        super().__init__()
        self.discount = checks.number("spending.discount", discount, 0.01, 1.5)
        self.age = None if age is None else checks.number("spending.age", age, 0, 150)
        self.modal_age = None if modal_age is None else checks.number("spending.modal_age", modal_age, 0, 200)
        self.dispersion = checks.number("spending.dispersion", dispersion, 0.5, 100)
        self.notes: list[str] = []
        if modal_age is not None and life_table is not None:
            raise InputError("Give spending.modal_age or spending.life_table, not both")
        if age is None and not (modal_age is None and life_table is None):
            raise InputError("spending.age is needed with spending.modal_age or spending.life_table")
        if not (life_table is None or isinstance(life_table, Mapping)):
            from dualfolio.data.life_table import read_life_table

            life_table = read_life_table(life_table, column, self.notes)
        self.deaths = (
            None
            if life_table is None
            else {
                checks.integer("spending.life_table's age", key, 0): checks.number(
                    f"spending.life_table[{key}]", q, 0, 1
                )
                for key, q in life_table.items()
            }
        )

    def describe(self) -> dict[str, Any]:
        """A life table is stored as it was read."""
        table = None if self.deaths is None else {str(age): chance for age, chance in self.deaths.items()}
        return {**super().describe(), "life_table": table, "column": None}

    def log_survival(self, times: np.ndarray) -> np.ndarray:
        """log S. Within a year of a life table, the force of mortality is constant."""
        if self.age is not None and self.modal_age is not None:
            hazard = np.exp(np.minimum((self.age + times - self.modal_age) / self.dispersion, 100))
            return hazard[0] - hazard
        if self.age is None or self.deaths is None:
            return np.zeros_like(times)
        ages = range(math.floor(self.age), math.ceil(self.age + times[-1] - 1e-9))
        if missing := [age for age in ages if age not in self.deaths]:
            raise InputError(
                f"spending.life_table is too short: it has no age {missing[0]}, and the plan needs {ages[0]} to "
                f"{ages[-1]}. Extend it, or shorten the horizon."
            )
        logs = np.append(0, np.log([max(1 - self.deaths[age], 1e-12) for age in ages]).cumsum())
        alive = np.interp(self.age + times, range(ages[0], ages[-1] + 2), logs)
        return alive - alive[0]
