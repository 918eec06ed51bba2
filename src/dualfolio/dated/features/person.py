"""One life: an age, and a law or a table of survival. `spending` and `partner` each have one, with the same keys."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dualfolio.dated.features.base import FeaturePart
from dualfolio.errors import InputError
from dualfolio.validation import checks
from dualfolio.validation.slips import Slip

ODD_MODAL_AGE = 50
"""Below this, modal_age may be the years that are left."""


def read_deaths(key: str, table: Mapping[Any, Any]) -> dict[int, float]:
    deaths = {
        checks.integer(f"{key}'s age", age, 0): checks.number(f"{key}[{age}]", chance, 0, 1)
        for age, chance in table.items()
    }
    return dict(sorted(deaths.items()))


class Person(FeaturePart):
    group: str
    """Of its keys."""

    def __init__(self, age: Any, modal_age: Any, dispersion: Any, life_table: Any, **choices: Any) -> None:
        """The `choices` pick one of a file's tables."""
        super().__init__()
        group = self.group
        self.age = None if age is None else checks.number(f"{group}.age", age, 0, 150)
        self.modal_age = None if modal_age is None else checks.number(f"{group}.modal_age", modal_age, 0, 200)
        self.dispersion = checks.number(f"{group}.dispersion", dispersion, 0.5, 100)
        if modal_age is not None and life_table is not None:
            raise InputError(f"Give {group}.modal_age or {group}.life_table, not both")
        if age is None and not (modal_age is None and life_table is None):
            raise InputError(f"{group}.age is needed with {group}.modal_age or {group}.life_table")
        if self.modal_age is not None and self.modal_age < ODD_MODAL_AGE:
            text = (
                f"{group}.modal_age={self.modal_age:g} is the likeliest age of death, and not the years that are left."
            )
            self.slips.append(Slip(f"{group}.modal_age", text))
        self.notes: list[str] = []
        if life_table is None or isinstance(life_table, Mapping):
            # A run of format 2 stored its column beside the table that it had read.
            if misplaced := [key for key, choice in choices.items() if choice is not None and key != "column"]:
                raise InputError(f"{group}.{misplaced[0]} applies to a file, and {group}.life_table is none")
        else:
            from dualfolio.reading.life_tables import Choices, read_life_table  # Other runs needn't wait for pandas.

            life_table = read_life_table(life_table, Choices(**choices), self.age or 0.0, self.notes, group)
        self.deaths = None if life_table is None else read_deaths(f"{group}.life_table", life_table)
        self.validated = {key: getattr(self, key) for key in ("age", "modal_age", "dispersion")}
        self.validated["life_table"] = self.deaths

    def log_survival(self, times: np.ndarray) -> np.ndarray:
        """log S, which is −∞ once no one is left. Within a year of a life table, the force of mortality is constant."""
        if self.age is not None and self.modal_age is not None:
            hazard = np.exp(np.minimum((self.age + times - self.modal_age) / self.dispersion, 100))
            return hazard[0] - hazard
        if self.age is None or self.deaths is None:
            return np.zeros_like(times)
        first, last = math.floor(self.age), math.ceil(self.age + times[-1] - 1e-9)
        logs = [0.0]
        for age in range(first, last):
            if age not in self.deaths:
                raise InputError(
                    f"{self.group}.life_table is too short: it has no age {age}, and the plan needs {first} to "
                    f"{last - 1}. Extend it, or shorten the horizon."
                )
            if self.deaths[age] == 1:
                break
            logs.append(logs[-1] + math.log1p(-self.deaths[age]))
        birthdays = first + np.arange(len(logs))
        alive = np.interp(self.age + times, birthdays, logs)
        return np.where(times <= max(birthdays[-1] - self.age, 0) + 1e-9, alive - alive[0], -np.inf)
