"""A column of riskless returns or yields, and its unit."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dualfolio.errors import InputError
from dualfolio.reading.months import fold
from dualfolio.reading.numbers import shows_percent
from dualfolio.reading.rows import opened
from dualfolio.reading.series.align import frequency
from dualfolio.reading.series.columns import Column, read_columns
from dualfolio.reading.series.history import Options
from dualfolio.reading.series.named import named_series
from dualfolio.validation import checks

UNITS = ("fraction", "percent", "yearly_fraction", "yearly_percent")
USUAL_RATES = (0.006, 0.2)
"""A year. A unit that puts the mean rate between these could be the right one."""
HIGH_RATE, ABSURD_RATE = 0.07, 0.25
"""A year. Over the first, each row may well hold a yearly yield. Over the second, even yearly rows are doubted."""
YIELD = re.compile(r"yield|annual|yearly|\bp\.?a\b|^tbl$|^d?tb\d|^d?gs\d|ibor|sofr|sonia|fed ?funds")
"""Headings that rates a year usually have."""


def scale_of(unit: str, periods: float) -> float:
    """What turns a number in `unit` into one row's return, where a year has `periods` rows."""
    return (0.01 if unit.endswith("percent") else 1.0) / (periods if unit.startswith("yearly") else 1)


def refuse_doubt(rates: pd.Series, assumed: str, is_marked: bool, is_apart: bool) -> None:
    """The `assumed` unit stands only if no other is likely. If `is_marked`, % signs have settled the scale.

    `is_apart` says that the unit was assumed from another file.
    """
    periods = frequency(rates.index)
    units = [unit for unit in UNITS if not (is_marked and "percent" in unit) and (periods != 1 or "yearly" not in unit)]
    yearly = {unit: rates.abs().mean() * scale_of(unit, periods) * periods for unit in units}
    # Beside returns in percent, a fraction a year would be two departures from the file's own unit.
    unlikely = ["yearly_fraction"] if assumed == "percent" and not is_apart else []
    rivals = [unit for unit in units if unit not in (assumed, *unlikely)]
    seems_yearly = periods > 1 and (yearly[assumed] > HIGH_RATE or YIELD.search(fold(str(rates.name))))
    if (
        seems_yearly
        or yearly[assumed] > ABSURD_RATE
        or any(USUAL_RATES[0] <= yearly[u] <= USUAL_RATES[1] for u in rivals)
    ):
        readings = "; ".join(f"{unit}, {rate:.2%} a year" for unit, rate in yearly.items())
        raise InputError(
            f"market.rate_column: {rates.name!r} could be each period's return or a yearly rate, as a fraction or in "
            f"percent. Set market.rate_unit. On average it would be: {readings}."
        )


def has_percent_signs(columns: list[Column], name: Any) -> bool:
    cells = (cell for column in columns if name in (column.label, column.group) for cell in column.cells)
    return any(map(shows_percent, cells))


def read_riskless(
    columns: list[Column],
    options: Options,
    name: Any,
    unit: str | None,
    assumed: str,
    notes: list[str],
    is_apart: bool = False,
) -> pd.Series:
    """Each row's riskless log return. Without a `unit`, it takes the `assumed` one, unless that is in doubt."""
    rates = named_series("market.rate_column", [name], columns, options, notes).table.iloc[:, 0]
    if is_marked := has_percent_signs(columns, name):  # The cells were read as fractions.
        unit, assumed = unit and unit.replace("percent", "fraction"), "fraction"
    if unit is None:
        refuse_doubt(rates, assumed, is_marked, is_apart)
    periods = frequency(rates.index)
    returns = rates * scale_of(unit or assumed, periods)
    if returns.min() <= -1 or returns.abs().median() * periods >= 1:
        raise InputError(
            f"market.rate_unit={unit or assumed} makes {rates.name!r} {returns.median() * periods:.0%} a year. Is it a "
            "yearly rate, or in percent?"
        )
    mean = returns.mean() * periods
    notes.append(f"The riskless rate {rates.name!r} was read as {unit or assumed}: {mean:.2%} a year on average.")
    return np.log1p(returns)


@dataclass
class RateKeys:
    """Where a history's riskless return is, if it has one."""

    rate_column: str | None = None
    rate_path: Any = None
    rate_unit: str | None = None

    def __post_init__(self) -> None:
        if self.rate_unit is not None:
            checks.choice("market.rate_unit", self.rate_unit, UNITS)
        for key in ("rate_path", "rate_unit"):
            if getattr(self, key) is not None and self.rate_column is None:
                raise InputError(f"market.{key} needs market.rate_column")

    def from_own_file(self, options: Options, notes: list[str]) -> pd.Series:
        """Its first table, for the returns that `options` read."""
        with opened("market.rate_path", self.rate_path) as file:
            columns = read_columns(file, notes, None, None, options.day_first, options.mark, "a file of its own")
            return read_riskless(columns, options, self.rate_column, self.rate_unit, options.unit, notes, is_apart=True)
