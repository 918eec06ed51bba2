"""A column of inflation, as rates or as an index of prices."""

from typing import Any

import numpy as np
import pandas as pd

from dualfolio.errors import InputError
from dualfolio.fitting.riskless import UNITS, has_percent_signs, scale_of
from dualfolio.reading.series.align import frequency
from dualfolio.reading.series.columns import Column
from dualfolio.reading.series.history import Options
from dualfolio.reading.series.named import named_series
from dualfolio.validation import checks

INFLATION_UNITS = (*UNITS, "index")
USUAL_SIZES, MOST_VOLATILITY = (0.002, 0.12), 0.12
"""A year: the typical size of the rates, and their volatility. Outside these, a unit that wasn't named is refused."""


def log_inflation(values: pd.Series, unit: str) -> pd.Series:
    """Over each row's own period. It isn't finite where the `unit` can't be right."""
    with np.errstate(all="ignore"):
        if unit == "index":
            return np.log(values).diff().iloc[1:]
        return np.log1p(values * scale_of(unit, frequency(values.index)))


def read_inflation(columns: list[Column], options: Options, name: Any, unit: str | None, notes: list[str]) -> pd.Series:
    """Without a `unit` it is an index beside prices, and beside returns it is a rate in their unit."""
    values = named_series("backtest.inflation_column", [name], columns, options, notes).table.iloc[:, 0]
    taken = options.unit if options.returns else "index"
    if unit is not None:
        taken = checks.choice("backtest.inflation_unit", unit, INFLATION_UNITS)
    if has_percent_signs(columns, name):  # The cells were read as fractions.
        taken = taken.replace("percent", "fraction")
    logs, periods = log_inflation(values, taken), frequency(values.index)
    size, volatility = abs(logs).mean() * periods, logs.std() * periods**0.5
    is_usual = size == 0 or (USUAL_SIZES[0] <= size <= USUAL_SIZES[1] and volatility <= MOST_VOLATILITY)
    if not (np.isfinite(logs).all() and (unit or is_usual)):
        raise InputError(
            f"backtest.inflation_column: {name!r} doesn't look like inflation when it is read as {taken}. Set "
            f"backtest.inflation_unit to one of {', '.join(INFLATION_UNITS)}."
        )
    notes.append(f"Inflation {name!r} was read as {taken}: {np.expm1(logs.mean() * periods):.2%} a year on average.")
    return logs
