"""Black–Scholes, fitted to a file of prices."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dualfolio.errors import InputError
from dualfolio.fitting.history_file import HistoryFile
from dualfolio.fitting.panel import Panel
from dualfolio.fitting.record import Fit, Fitted, fit_of, remembering_call
from dualfolio.fitting.regression import pull_to_common
from dualfolio.fitting.riskless import RateKeys
from dualfolio.markets import BlackScholes
from dualfolio.reading.rows import opened
from dualfolio.reading.series.history import History, Options
from dualfolio.reading.series.quality import JumpNote
from dualfolio.support.text import printable
from dualfolio.validation import checks

DATA = Path(__file__).parents[1] / "data"
EXAMPLE = DATA / "synthetic_prices.csv"
SHRINKAGE_ADVICE = "Use more dates or fewer columns, or set market.shrinkage=auto (or a number from 0 to 1)."
GROWTH_POINTS = 400
LONG_HOLE = 5
"""In periods. Each day counts alike in the covariance, but a longer hole mustn't outweigh the rest."""


def share_or_auto(key: str, value: Any) -> float | str:
    return value if value == "auto" else checks.number(key, value or 0, 0, 1)


def read_rate(rate: Any, notes: list[str]) -> float:
    rate = checks.number("market.rate", rate)
    warning = (
        f"market.rate={rate:g} is {rate:.0%} a year. It is a fraction: for {rate:g} percent, set "
        f"market.rate={rate / 100:g}."
    )
    if abs(rate) >= 1:
        raise InputError(warning)
    notes += [warning] if rate > 0.2 or rate < -0.05 else []
    return rate


def fit_covariance(shocks: np.ndarray, names: list[str], shrinkage: float | str, notes: list[str]) -> np.ndarray:
    """The sample covariance of `shocks` (dates, assets), whose mean is zero, with its correlations shrunk if asked."""
    count, assets = shocks.shape
    deviations = np.sqrt((shocks**2).sum(0) / (count - 1))
    if deviations.min() < 1e-9:
        raise InputError(
            f"column {names[deviations.argmin()]!r} has no risk. Cash is market.rate: leave it out of market.columns."
        )
    scores = shocks / deviations
    correlation = scores.T @ scores / (count - 1)
    off_diagonal = correlation - np.eye(assets)
    if shrinkage == "auto":  # The sampling variance of the correlations over their sum of squares.
        variance = ((scores**2).T @ scores**2 / count - (scores.T @ scores / count) ** 2) * count**2 / (count - 1) ** 3
        shrinkage = float(np.clip((variance.sum() - variance.trace()) / max((off_diagonal**2).sum(), 1e-300), 1e-3, 1))
    if shrinkage:
        correlation -= float(shrinkage) * off_diagonal
        notes.append(f"Correlations were shrunk toward zero by {shrinkage:.1%}.")
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    parts = np.linalg.norm(eigenvectors[:, eigenvalues <= max(eigenvalues[0], 1e-3)], axis=1)
    linked = " and ".join(repr(name) for name, part in zip(names, parts, strict=True) if part > 0.03 * parts.max())
    alike = f"a mix of {linked} has almost no risk, as with an index and its members, or one asset given twice"
    if eigenvalues[0] < 1e-7:
        cause = f"{count} returns are too few rows for {assets} assets" if count <= assets else alike
        raise InputError(f"the covariance is singular, or nearly: {cause}. {SHRINKAGE_ADVICE}")
    if not shrinkage and count < max(30, 5 * assets):
        notes.append(f"{count} returns are too few rows to fit {assets} asset(s) well. {SHRINKAGE_ADVICE}")
    if not shrinkage and eigenvalues[0] < 1e-3 and count > 1.5 * assets:
        notes.append(f"The covariance is nearly singular: {alike}. {SHRINKAGE_ADVICE}")
    return correlation * np.outer(deviations, deviations)


def fit_moments(history: History, shrinkage: float | str, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The annual drifts and covariance. A return over k periods has k times the mean and the variance of one."""
    logs, lengths = history.logs.to_numpy(), history.lengths[:, None]
    mean = logs.sum(0) / lengths.sum()
    weights = np.where(lengths > LONG_HOLE, 1 / lengths, 1.0)
    shocks = (logs - mean * lengths) * np.sqrt(weights / (weights * lengths).mean())
    covariance = fit_covariance(shocks, list(history.logs), shrinkage, notes)
    return history.periods * (mean + covariance.diagonal() / 2), history.periods * covariance


def growth_of(history: History) -> dict[str, Any]:
    """Each asset's log growth on some of the dates, for the report."""
    growth = history.logs.cumsum()
    points = max(30, min(GROWTH_POINTS, 40_000 // growth.shape[1]))
    growth = growth.iloc[np.unique(np.linspace(0, len(growth) - 1, points).round().astype(int))]
    return {"dates": [date.isoformat() for date in growth.index], "logs": growth.to_numpy().round(4).tolist()}


def absurd_fits(names: list[str], drift: np.ndarray, covariance: np.ndarray) -> list[str]:
    """A warning, if one is due."""
    volatilities = np.sqrt(covariance.diagonal())
    odd = [names[index] for index in np.flatnonzero((volatilities > 2) | (abs(drift) > 2 + volatilities))]
    advice = "Check market.returns, market.periods_per_year and market.columns."
    return [f"The fit of {', '.join(odd)} is absurd for an asset. {advice}"] if odd else []


def describe_fit(names: list[str], drift: np.ndarray, covariance: np.ndarray, periods: float) -> list[str]:
    width, fitted = max(map(len, names)), zip(names, drift, np.sqrt(covariance.diagonal()), strict=True)
    return [
        *absurd_fits(names, drift, covariance),
        f"Fitted annual drift and volatility, at {periods:g} periods a year:"
        + "".join(f"\n  {name:{width}}  {mean:8.2%}  {volatility:7.2%}" for name, mean, volatility in fitted),
        "The interval holds for this fitted model, not for the future: drifts fitted to history are very uncertain.",
    ]


@dataclass
class Source:
    """The data behind a fitted market, and how it was fitted, so that a back-test can fit a part of it again."""

    panel: Panel
    rate: float
    shrinkage: float | str
    drift_shrinkage: float | str = 0.0
    slope_shrinkage: float | str = 0.0
    prior: dict[str, Any] | None = None
    """Of a Bayesian fit."""
    file: HistoryFile | None = None
    """That the panel was read from. It is never stored."""

    @property
    def choices(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("panel", "file") and value is not None}

    def named_in_errors(self) -> AbstractContextManager:
        assert self.file
        return opened("market.path", self.file.path)

    def shrink_drifts(self, drift: np.ndarray, covariance: np.ndarray, years: float, notes: list[str]) -> np.ndarray:
        if not self.drift_shrinkage:
            return drift
        drift, share = pull_to_common(drift, covariance, years, self.drift_shrinkage)
        notes.append(f"Drifts were pulled {share:.0%} of the way to their average.")
        return drift


def sample_moments(source: Source, notes: list[str]) -> tuple[np.ndarray, np.ndarray, float]:
    """The annual drifts and covariance, and the periods behind them. Over a riskless column, the rate is added back."""
    history = source.panel.history(over_cash=True)
    drift, covariance = fit_moments(history, source.shrinkage, notes)
    if np.abs(drift).max() > 100:
        jumps = [note for note in notes if isinstance(note, JumpNote)]
        raise InputError(" ".join(absurd_fits(source.panel.names, drift, covariance) + jumps))
    return drift + source.rate * (source.panel.riskless is not None), covariance, float(history.lengths.sum())


def black_scholes_of(source: Source, notes: list[str]) -> BlackScholes:
    (drift, covariance, rows), periods = sample_moments(source, notes), source.panel.periods
    drift = source.shrink_drifts(drift, covariance, rows / periods, notes)
    market = BlackScholes(source.rate, drift, covariance, source.panel.names)
    market.notes = [*notes, *describe_fit(market.names, drift, covariance, periods)]
    Fit(round(rows), periods, source.choices).attach_to(market)
    return market


def read_source(
    path: Any, options: Options, rate_keys: RateKeys, rate: Any, shrinkage: float | str, notes: list[str]
) -> Source:
    """Of a file of prices or returns, or of the synthetic example."""
    notes += ["These prices are synthetic. Set market.path to use your own."] if path is None else []
    rate, file = read_rate(rate, notes), HistoryFile(EXAMPLE if path is None else path, options, rate_keys)
    return Source(file.read(notes), rate, shrinkage, file=file)


def with_source(market: Fitted, source: Source, check: bool) -> Fitted:
    """The market that a user asked for, whose fit also keeps the data."""
    fit = fit_of(market)
    assert fit is not None
    fit.source, fit.growth = source, growth_of(source.panel.history())
    fit.is_over_cash = source.panel.riskless is not None
    if checks.flag("market.check", check):
        print(printable("\n".join(market.notes)))
    return market


@remembering_call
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
    table: int | None = None,
    field: str | None = None,
    check: bool = False,
    drift_shrinkage: float | str = 0,
    rate_column: str | None = None,
    rate_path: Any = None,
    rate_unit: str | None = None,
) -> BlackScholes:
    """The market fitted to a file or a DataFrame, or to the synthetic example if `path` is None.

    Its `notes` say which dates were used, what was left out, and what was fitted. `check` prints them.
    """
    options = Options(columns, start, end, periods_per_year, returns, day_first, decimal, sheet, table, field)
    shrinkage, notes = share_or_auto("market.shrinkage", shrinkage), list[str]()
    drift_shrinkage = share_or_auto("market.drift_shrinkage", drift_shrinkage)
    source = read_source(path, options, RateKeys(rate_column, rate_path, rate_unit), rate, shrinkage, notes)
    source.drift_shrinkage = drift_shrinkage
    with source.named_in_errors():
        return with_source(black_scholes_of(source, notes), source, check)
