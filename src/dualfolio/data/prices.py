"""Black–Scholes, fitted to a file of prices."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dualfolio.data import history
from dualfolio.data.dates import infer_periods
from dualfolio.data.layout import read_columns
from dualfolio.data.rows import read_rows, text_rows
from dualfolio.errors import InputError
from dualfolio.markets import BlackScholes
from dualfolio.support import checks, storage

EXAMPLE = Path(__file__).with_name("synthetic_prices.csv")
SHRINKAGE_ADVICE = "Use more dates or fewer columns, or set market.shrinkage=auto (or a number from 0 to 1)."


def period(key: str, value: Any, default: str) -> pd.Period:
    """A day, a month or a year."""
    text = default if value is None else str(value)
    if isinstance(value, float) and text.endswith(".1"):
        raise InputError(
            f"{key}={text} is a number, and may have been January or October. Write {text[:4]}-01 or {text[:4]}-10."
        )
    try:
        if not (text[:4].isdigit() and 1680 <= int(text[:4]) <= 2260):
            raise ValueError
        return pd.Period(re.sub(r"^(\d{4})[./]?(\d\d)$|^(\d{4})[./](\d)$", r"\1\3-\2\4", text))
    except ValueError:
        raise InputError(f"{key} must be a date such as 2020-01-31, not {value!r:.60}") from None


def fit_covariance(returns: pd.DataFrame, shrinkage: float | str | None, notes: list[str]) -> np.ndarray:
    """The sample covariance, with its correlations shrunk toward zero if asked."""
    (count, assets), names, deviations = returns.shape, returns.columns, returns.std().to_numpy()
    if deviations.min() < 1e-9:
        raise InputError(
            f"column {names[deviations.argmin()]!r} has no risk. Cash is market.rate: leave it out of market.columns."
        )
    scores = (returns - returns.mean()).to_numpy() / deviations
    correlation = scores.T @ scores / (count - 1)
    apart = correlation - np.eye(assets)
    if shrinkage == "auto":  # The sampling variance of the correlations over their sum of squares.
        variance = ((scores**2).T @ scores**2 / count - (scores.T @ scores / count) ** 2) * count**2 / (count - 1) ** 3
        shrinkage = float(np.clip((variance.sum() - variance.trace()) / max((apart**2).sum(), 1e-300), 1e-3, 1))
    if shrinkage:
        correlation -= float(shrinkage) * apart
        notes.append(f"Correlations were shrunk toward zero by {shrinkage:.1%}.")
    smallest = np.linalg.eigvalsh(correlation)[0]
    first, second = np.unravel_index(np.abs(apart).argmax(), apart.shape)
    alike = f"{names[first]!r} and {names[second]!r} have correlation {apart[first, second]:.6f}"
    if smallest < 1e-7:
        cause = f"{count} returns are too few rows for {assets} assets" if count <= assets else alike
        raise InputError(f"the covariance is singular, or nearly: {cause}. {SHRINKAGE_ADVICE}")
    if not shrinkage and count < max(30, 5 * assets):
        notes.append(f"{count} returns are too few rows to fit {assets} asset(s) well. {SHRINKAGE_ADVICE}")
    elif not shrinkage and smallest < 1e-3:
        notes.append(f"The covariance is nearly singular: {alike}. {SHRINKAGE_ADVICE}")
    return correlation * np.outer(deviations, deviations)


def fit_prices(
    path: Any = None,
    rate: float = 0.02,
    columns: Any = None,
    start: Any = None,
    end: Any = None,
    periods_per_year: float | None = None,
    shrinkage: float | str | None = None,
    returns: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> BlackScholes:
    """The market fitted to a file or a DataFrame, or to the synthetic example if `path` is None.

    Its `notes` say which dates were used, what was left out, and what was fitted.
    """
    if not (path is None or isinstance(path, str | os.PathLike | pd.DataFrame)):
        raise InputError(f"market.path must be the path of a file, not {path!r:.60}")
    first, last = period("market.start", start, "1680").start_time, period("market.end", end, "2260").end_time
    if first > last:
        raise InputError(f"market.start ({start}) is after market.end ({end})")
    if periods_per_year is not None:
        periods_per_year = checks.positive("market.periods_per_year", periods_per_year, 1e6)
    if shrinkage not in (None, "auto"):
        shrinkage = checks.number("market.shrinkage", shrinkage, 0, 1)
    if returns is not None:
        checks.choice("market.returns", returns, ("simple", "log"))
    if day_first is not None:
        checks.flag("market.day_first", day_first)
    mark = (
        None
        if decimal is None
        else {"point": ".", "comma": ","}[checks.choice("market.decimal", decimal, ("point", "comma"))]
    )

    notes = ["These prices are synthetic. Set market.path to use your own."] if path is None else []
    frame = path if isinstance(path, pd.DataFrame) else None
    source = Path("prices") if frame is not None else storage.locate(EXAMPLE if path is None else path)
    try:
        rows = text_rows(frame.to_csv()) if frame is not None else read_rows(source, sheet, notes)
        cells = history.select(read_columns(rows, source.stem, day_first, notes), columns, notes)
        if len(cells) > checks.MAX_ASSETS:
            raise InputError(f"it has {len(cells):,} assets, and the limit is {checks.MAX_ASSETS:,}")
        table = history.complete_rows(history.tabulate(cells, first, last, mark, returns), notes)
        periods, logs = periods_per_year or infer_periods(table.index), history.log_returns(table, returns, notes)
        covariance = periods * fit_covariance(logs, shrinkage, notes)
        drift = periods * logs.mean().to_numpy() + covariance.diagonal() / 2
        market = BlackScholes(rate, drift, covariance, list(table.columns))
    except InputError as error:
        raise InputError(f"market.path, {source}: {error}") from None
    width = max(map(len, market.names))
    fitted = zip(market.names, drift, np.sqrt(covariance.diagonal()), strict=True)
    market.notes = [
        *notes,
        f"Fitted annual drift and volatility, at {periods:g} periods a year:"
        + "".join(f"\n  {name:{width}}  {mean:8.2%}  {volatility:7.2%}" for name, mean, volatility in fitted),
        "The interval holds for this fitted model, not for the future: drifts fitted to history are very uncertain.",
    ]
    return market
