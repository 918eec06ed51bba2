"""Spending on the trading dates, and the chance of being alive to enjoy it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dualfolio.errors import InputError
from dualfolio.support.parts import Part
from dualfolio.validation import checks
from dualfolio.validation.slips import Slip

ODD_DISCOUNT = 0.5
"""Below this, spending.discount was probably meant as a rate."""
ODD_MODAL_AGE = 50


def read_discount(discount: Any) -> tuple[float, list[Slip]]:
    factor = checks.number("spending.discount", discount)
    in_percent = factor / 100 if factor > 1.5 else factor
    meant = in_percent if in_percent >= ODD_DISCOUNT else 1 - in_percent
    advice = f"It is what next year's utility is worth now: for a rate of {1 - meant:.3g} a year, write {meant:.4g}."
    if not 0.01 <= factor <= 1.5:
        raise InputError(f"spending.discount must be from 0.01 to 1.5, not {factor:g}. {advice}")
    text = f"spending.discount={factor:g} takes {1 - factor:.0%} off utility each year. {advice}"
    return factor, [Slip("spending.discount", text)] * (factor < ODD_DISCOUNT)


def read_deaths(table: Mapping[Any, Any]) -> dict[int, float]:
    deaths = {
        checks.integer("spending.life_table's age", age, 0): checks.number(f"spending.life_table[{age}]", chance, 0, 1)
        for age, chance in table.items()
    }
    return dict(sorted(deaths.items()))


class Spending(Part):
    """Maximise Σ Δ · discountᵗ · S(t) · E U(spending a year), where S is the chance of being alive.

    S follows Gompertz's law if there is a `modal_age`, or a `life_table`: a file, a DataFrame or {age: probability}.
    The keys after that choose among a file's tables. The table is stored as it was read.
    """

    def __init__(
        self,
        discount: float = 0.97,
        age: float | None = None,
        modal_age: float | None = None,
        dispersion: float = 9.5,
        life_table: Any = None,
        column: Any = None,
        sheet: str | None = None,
        sex: str | None = None,
        year: int | str | None = None,
        measure: str | None = None,
    ) -> None:
        super().__init__()
        self.discount, self.slips = read_discount(discount)
        self.age = None if age is None else checks.number("spending.age", age, 0, 150)
        self.modal_age = None if modal_age is None else checks.number("spending.modal_age", modal_age, 0, 200)
        self.dispersion = checks.number("spending.dispersion", dispersion, 0.5, 100)
        if modal_age is not None and life_table is not None:
            raise InputError("Give spending.modal_age or spending.life_table, not both")
        if age is None and not (modal_age is None and life_table is None):
            raise InputError("spending.age is needed with spending.modal_age or spending.life_table")
        if self.modal_age is not None and self.modal_age < ODD_MODAL_AGE:
            text = (
                f"spending.modal_age={self.modal_age:g} is the likeliest age of death, and not the years that are left."
            )
            self.slips.append(Slip("spending.modal_age", text))
        self.notes: list[str] = []
        choices = {"column": column, "sheet": sheet, "sex": sex, "year": year, "measure": measure}
        if life_table is None or isinstance(life_table, Mapping):
            for key in (key for key, choice in choices.items() if choice is not None and key != "column"):
                raise InputError(f"spending.{key} applies to a file, and spending.life_table is none")
        else:
            from dualfolio.reading.life_tables import Choices, read_life_table  # Other runs needn't wait for pandas.

            life_table = read_life_table(life_table, Choices(**choices), self.age or 0.0, self.notes)
        self.deaths = None if life_table is None else read_deaths(life_table)
        self.validated = {key: getattr(self, key) for key in ("discount", "age", "modal_age", "dispersion")}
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
                    f"spending.life_table is too short: it has no age {age}, and the plan needs {first} to "
                    f"{last - 1}. Extend it, or shorten the horizon."
                )
            if self.deaths[age] == 1:
                break
            logs.append(logs[-1] + math.log1p(-self.deaths[age]))
        birthdays = first + np.arange(len(logs))
        alive = np.interp(self.age + times, birthdays, logs)
        return np.where(times <= max(birthdays[-1] - self.age, 0) + 1e-9, alive - alive[0], -np.inf)
