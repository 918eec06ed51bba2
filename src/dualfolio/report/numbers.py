"""Numbers and names, as a reader wants them."""

import math
from typing import Any, NamedTuple

from dualfolio.support.text import printable

THOUSANDS = ((1e12, "tn"), (1e9, "bn"), (1e6, "M"), (1e3, "k"))
MOST_DIGITS = 5
"""Of an interval's ends, beyond the first."""


def number(value: float) -> str:
    return f"{value + 0.0:.2g}" if abs(value) < 10 else f"{value:,.0f}"


def percent(weight: float) -> str:
    return f"{round(weight, 4) + 0.0:.2%}"


def money(amount: float) -> str:
    return f"{amount + 0.0:,.0f}" if abs(amount) >= 1e3 else f"{amount + 0.0:.4g}"


def rough(amount: float) -> str:
    """To three digits, for a figure that is itself an estimate."""
    return money(float(f"{amount:.3g}"))


def one_line(name: str) -> str:
    return printable(name).replace("\n", " ")


def short(amount: float) -> str:
    """For an axis: 1.5M, 250k or 0.3."""
    size, letter = next(((size, letter) for size, letter in THOUSANDS if abs(amount) >= size), (1, ""))
    return f"{amount / size + 0.0:g}{letter}"


def outward(*ends: float, least_decimals: int = 0) -> tuple[str, str]:
    """The ends of an interval, rounded away from each other, with enough decimals to show its width."""
    low, high = ends
    width = max(high - low, abs(low) * 10**-MOST_DIGITS, 1e-300)
    decimals = max(least_decimals, -math.floor(math.log10(width)))
    low, high = math.floor(low * 10**decimals) / 10**decimals, math.ceil(high * 10**decimals) / 10**decimals
    return f"{low:,.{decimals}f}", f"{high:,.{decimals}f}"


class Clock(NamedTuple):
    """Time as the reader thinks of it: an age where there is one, and else years from now."""

    age: float | None

    @property
    def unit(self) -> str:
        return "year" if self.age is None else "age"

    def at(self, years: Any) -> Any:
        return years + (self.age or 0)

    def number(self, years: float) -> str:
        return f"{round(self.at(years), 3):g}"

    def text(self, years: float) -> str:
        return f"{self.unit} {self.number(years)}"
