"""A vector autoregression, fitted to returns and their predictors."""

from typing import Any

import numpy as np

from dualfolio.errors import InputError
from dualfolio.fitting.history_file import HistoryFile
from dualfolio.fitting.matching import PredictorOptions, read_panel
from dualfolio.fitting.prices import (
    DATA,
    Source,
    describe_fit,
    fit_covariance,
    read_rate,
    share_or_auto,
    with_source,
)
from dualfolio.fitting.record import Fit, remembering_call
from dualfolio.fitting.regression import describe_regression, diagnose, refuse_collinear, regress
from dualfolio.fitting.riskless import RateKeys
from dualfolio.markets import VAR
from dualfolio.reading.series.align import day
from dualfolio.reading.series.history import Options

EXAMPLE = DATA / "synthetic_returns.csv"
EXAMPLE_PREDICTORS = DATA / "synthetic_predictors.csv"


def var_of(source: Source, notes: list[str], start: np.ndarray | None = None, explain: bool = True) -> VAR:
    """`start` is by default the panel's last row of predictors. Unless it must `explain`, it skips the diagnosis."""
    panel, assets = source.panel, len(source.panel.names)
    assert panel.predictors is not None
    cash = panel.cash(source.rate)
    before, after = panel.predictors[:-1], np.hstack([panel.logs - cash[:, None], panel.predictors])[1:]
    usable = ~np.isnan(np.hstack([before, after])).any(1)
    before, after, size = before[usable], after[usable], len(panel.predictor_names)
    if len(before) < 2 * size + (3 if source.shrinkage else assets + 2):
        raise InputError(
            f"too few rows: the predictors overlap the prices in {len(before)} periods, for {assets} asset(s) and "
            f"{size} predictor(s)"
        )
    dates = panel.dates[1:][usable]
    notes.append(
        f"Fitted {len(dates):,} returns that end from {day(dates[0])} to {day(dates[-1])}, each on the predictors "
        "before it."
    )
    refuse_collinear(before, panel.predictor_names, "market.predictors")
    fit = regress(before, after)
    for index in np.flatnonzero(fit.residuals[:, assets:].std(0) < 1e-7 * before.std(0)):
        raise InputError(
            f"market.predictors: {panel.predictor_names[index]!r} has no shocks of its own: it is collinear with "
            "the predictors before it, as a trend or a lagged copy is"
        )
    refuse_collinear(fit.residuals[:, assets:], panel.predictor_names, "market.predictors")
    covariance = fit_covariance(fit.residuals, panel.names + panel.predictor_names, source.shrinkage, notes)
    covariance *= (len(before) - 1) / (len(before) - 1 - size)
    share, slopes = source.slope_shrinkage, fit.slopes.copy()
    if share == "auto":
        share = min(1.0, assets * size / max(fit.noise_statistic(assets), 1e-300))
    if share:
        notes.append(f"The model's slopes are those below, shrunk by {share:.0%}. Mean returns were kept.")
    slopes[:assets] *= 1 - float(share)
    yearly, means = panel.periods * covariance[:assets, :assets], after.mean(0)
    drift = source.shrink_drifts(
        panel.periods * means[:assets] + yearly.diagonal() / 2, yearly, len(before) / panel.periods, notes
    )
    means[:assets] = (drift - yearly.diagonal() / 2) / panel.periods
    intercepts = means - slopes @ before.mean(0)
    start = panel.predictors[~np.isnan(panel.predictors).any(1)][-1] if start is None else start
    laws = intercepts[:assets], slopes[:assets], intercepts[assets:], slopes[assets:], covariance
    market = VAR(panel.periods, source.rate, *laws, start, panel.names, panel.predictor_names)
    found = diagnose(fit, before, after[:, :assets]) if explain else None
    Fit(len(before), panel.periods, source.choices, before[0].tolist(), found).attach_to(market)
    if found:
        now = ", ".join(f"{name} {level:.4g}" for name, level in zip(panel.predictor_names, start, strict=True))
        findings = describe_regression(found, panel.names, panel.predictor_names)
        moments = describe_fit(panel.names, drift + source.rate, yearly, panel.periods)
        market.notes = [*notes, f"The predictors now: {now}.", *findings, *moments]
    return market


@remembering_call
def fit_predictive(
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
    predictors: Any = None,
    predictors_path: Any = None,
    predictor_lag: int = 0,
    rate_column: str | None = None,
    slope_shrinkage: float | str = 0,
    predictors_sheet: str | None = None,
    rate_unit: str | None = None,
    dated_by_period: bool = False,
) -> VAR:
    """The VAR fitted to files or DataFrames, or to the synthetic example if `path` is None.

    Each period's log excess return, and the predictors at its end, are regressed on the predictors at its start.
    """
    notes = []
    if path is None:
        path, returns = EXAMPLE, "percent"
        predictors_path = EXAMPLE_PREDICTORS if predictors_path is None else predictors_path
        notes.append("These returns are synthetic. Set market.path to use your own.")
    options = Options(columns, start, end, periods_per_year, returns, day_first, decimal, sheet, table, field)
    shares: dict[str, Any] = {
        "shrinkage": shrinkage,
        "drift_shrinkage": drift_shrinkage,
        "slope_shrinkage": slope_shrinkage,
    }
    shares, rate = {key: share_or_auto(f"market.{key}", value) for key, value in shares.items()}, read_rate(rate, notes)
    keys = PredictorOptions(
        predictors, predictors_path, predictors_sheet, predictor_lag, rate_column, rate_unit, dated_by_period
    )
    panel, latest = read_panel(file := HistoryFile(path, options, RateKeys()), keys, notes)
    source = Source(panel, rate, **shares, file=file)
    return with_source(var_of(source, notes, latest), source, check)
