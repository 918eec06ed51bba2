"""A column of riskless returns or yields, and its unit."""

import re

import numpy as np
import pandas as pd

from dualfolio.errors import InputError
from dualfolio.reading.months import fold
from dualfolio.reading.series.align import frequency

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


def refuse_doubt(rates: pd.Series, assumed: str, is_marked: bool) -> None:
    """The `assumed` unit stands only if no other is likely. If `is_marked`, % signs have settled the scale."""
    periods = frequency(rates.index)
    units = [unit for unit in UNITS if not (is_marked and "percent" in unit) and (periods != 1 or "yearly" not in unit)]
    yearly = {unit: rates.abs().mean() * scale_of(unit, periods) * periods for unit in units}
    # Beside returns in percent, a fraction a year would be two departures from the file's own unit.
    rivals = [unit for unit in units if unit != assumed and (assumed, unit) != ("percent", "yearly_fraction")]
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


def riskless_logs(rates: pd.Series, unit: str | None, assumed: str, is_marked: bool, notes: list[str]) -> pd.Series:
    """Each row's riskless log return. Without a `unit`, it takes the `assumed` one, unless that is in doubt."""
    if is_marked:  # The cells were read as fractions.
        unit, assumed = unit and unit.replace("percent", "fraction"), "fraction"
    if unit is None:
        refuse_doubt(rates, assumed, is_marked)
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
