"""A learning market, fitted to a file from a benchmark and the user's views.

Before the data, the benchmark is about the best mix. The data's sample drifts are one noisy observation of the true
ones, and each view is another.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from dualfolio.errors import InputError, suggest
from dualfolio.fitting.prices import (
    Source,
    absurd_fits,
    read_source,
    sample_moments,
    share_or_auto,
    with_source,
)
from dualfolio.fitting.record import Fit, remembering_call
from dualfolio.fitting.riskless import RateKeys
from dualfolio.markets import Learning
from dualfolio.reading.series.history import Options
from dualfolio.support.text import aligned
from dualfolio.validation import checks, labels, slips

SHARPE_RATIO, SHARPE_ERROR = 0.3, 0.2
"""The benchmark's, before the data. The second is also how much less steeply risk may be paid."""
PRIOR_YEARS = (25, 50, 100, 200, 400)
"""`auto` takes the likeliest."""
VIEW_KEYS = ("assets", "drift", "error")
LEAST_ERROR = 1e-6
"""Of a view. Two that are sure could contradict each other."""
FAR_VIEW = 3
"""In standard errors from what the prior and the data say."""


class Belief(NamedTuple):
    """A normal law for the excess drifts."""

    mean: np.ndarray
    covariance: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal().clip(min=0))

    def of(self, rows: np.ndarray) -> "Belief":
        """For these combinations of the drifts."""
        return Belief(rows @ self.mean, rows @ self.covariance @ rows.T)

    def given(self, rows: np.ndarray, observed: "Belief") -> "Belief":
        """The posterior, after observing the combinations `rows` with the error of `observed`."""
        expected = self.of(rows)
        gain = np.linalg.solve(expected.covariance + observed.covariance, rows @ self.covariance).T
        kept = np.eye(len(self.mean)) - gain @ rows
        covariance = kept @ self.covariance @ kept.T + gain @ observed.covariance @ gain.T
        return Belief(self.mean + gain @ (observed.mean - expected.mean), (covariance + covariance.T) / 2)

    def log_likelihood(self, observed: "Belief") -> float:
        """Of an observation of all the drifts, up to a constant."""
        factor, surprise = cho_factor(self.covariance + observed.covariance), observed.mean - self.mean
        return float(-np.log(factor[0].diagonal()).sum() - surprise @ cho_solve(factor, surprise) / 2)


def prior_for(covariance: np.ndarray, benchmark: np.ndarray, years: float) -> Belief:
    """The mean 0.3 σ_b β, and the covariance (0.2 σ_b)² (ββᵀ + (1 − β)(1 − β)ᵀ) + Σ/years."""
    variance = benchmark @ covariance @ benchmark
    betas = covariance @ benchmark / variance
    shared = SHARPE_ERROR**2 * variance * (np.outer(betas, betas) + np.outer(1 - betas, 1 - betas))
    return Belief(SHARPE_RATIO * np.sqrt(variance) * betas, shared + covariance / years)


def read_benchmark(benchmark: Any, names: list[str], notes: list[str]) -> list[float]:
    weights = checks.vector("market.benchmark", 1 / len(names) if benchmark is None else benchmark, names, default=0.0)
    if weights.sum() <= 1e-6 * np.abs(weights).sum():
        raise InputError(f"market.benchmark must be weights with a positive sum, not {weights.sum():g}")
    if abs(weights.sum() - 1) > 1e-6:
        notes.append(f"market.benchmark adds up to {weights.sum():g}, and was scaled to 1.")
    return (weights / weights.sum()).tolist()


def read_view(key: str, view: Any, names: list[str], notes: list[str]) -> dict[str, Any]:
    """With a weight for every asset. One name alone stands for that asset's drift."""
    if not isinstance(view, Mapping):
        raise InputError(f"{key} must be a mapping, such as {{assets:{{A:1,B:-1}},drift:0.02,error:0.01}}")
    for name in view.keys() - set(VIEW_KEYS):
        raise InputError(f"There is no key {key}.{name}. {suggest(name, VIEW_KEYS)}")
    for name in (name for name in VIEW_KEYS if view.get(name) is None):
        raise InputError(f"{key} needs {name}: the combination of assets has this drift, give or take error")
    assets = {view["assets"]: 1} if isinstance(view["assets"], str) else view["assets"]
    if not labels.has_labels(assets):
        raise InputError(f"{key}.assets must be {{name: weight}}, not {assets!r:.60}")
    weights = checks.weights(f"{key}.assets", assets, names)
    if not weights.any():
        raise InputError(f"{key}.assets must give some asset a weight")
    drift, error = checks.number(f"{key}.drift", view["drift"]), checks.number(f"{key}.error", view["error"], 0)
    odd_drift = slips.percent_slips(f"{key}.drift", drift, slips.RATE)
    for slip in odd_drift + slips.percent_slips(f"{key}.error", error, slips.DRIFT):
        if slip.is_sure:
            raise InputError(slip.text)
        notes.append(slip.text)
    return {"assets": weights.tolist(), "drift": drift, "error": max(error, LEAST_ERROR)}


def read_prior(benchmark: Any, years: Any, views: Any, names: list[str], notes: list[str]) -> dict[str, Any]:
    """As plain data, for `Source.prior`."""
    views = [] if views is None else [views] if isinstance(views, Mapping) else checks.plain(views)
    if not isinstance(views, list) or len(views) > checks.MAX_ASSETS:
        raise InputError(f"market.views must be a list of at most {checks.MAX_ASSETS:,} {{assets, drift, error}}")
    return {
        "benchmark": read_benchmark(benchmark, names, notes),
        "years": years if years == "auto" else checks.number("market.prior_years", years, 0.1, 1e12),
        "views": [read_view(f"market.views[{index}]", view, names, notes) for index, view in enumerate(views)],
    }


def with_views(belief: Belief, views: list[dict[str, Any]], rate: float, notes: list[str]) -> Belief:
    """A view is of whole drifts, so the rate is taken out of it."""
    if not views:
        return belief
    rows, drifts, errors = (np.array([view[key] for view in views]) for key in VIEW_KEYS)
    observed, expected = Belief(drifts - rate * rows.sum(1), np.diag(errors**2)), belief.of(rows)
    for index in np.flatnonzero(abs(observed.mean - expected.mean) > FAR_VIEW * np.hypot(errors, expected.errors)):
        notes.append(
            f"market.views[{index}] has a drift of {drifts[index]:.2%}, far from the "
            f"{expected.mean[index] + rate * rows[index].sum():.2%} ± {expected.errors[index]:.2%} that the prior and "
            "the data give. A view is of whole drifts, and not of those over the rate."
        )
    return belief.given(rows, observed)


def describe_beliefs(market: Learning, beliefs: dict[str, Belief], periods: float) -> list[str]:
    rows = [["", *beliefs, "volatility"]]
    for index, name in enumerate(market.names):
        cells = (f"{own.mean[index] + market.rate:.2%} ± {own.errors[index]:.2%}" for own in beliefs.values())
        rows.append([name, *cells, f"{market.covariance[index, index] ** 0.5:.2%}"])
    return [
        "\n".join([f"Annual drifts with their standard errors, at {periods:g} periods a year:", *aligned(rows)]),
        "The policy and the interval allow for the posterior's errors. They take the covariance as known, and the "
        "drifts as constant.",
    ]


def learning_of(source: Source, notes: list[str]) -> Learning:
    assert source.prior
    names, rate, panel = source.panel.names, source.rate, source.panel
    drift, covariance, rows = sample_moments(source, notes)
    sample = Belief(drift - rate, covariance * panel.periods / rows)
    choices = PRIOR_YEARS if source.prior["years"] == "auto" else [source.prior["years"]]
    priors = {years: prior_for(covariance, np.array(source.prior["benchmark"]), years) for years in choices}
    years = max(priors, key=lambda years: priors[years].log_likelihood(sample))
    notes.append(f"The prior counts for {years:g} years, and the data has {rows / panel.periods:.3g}.")
    posterior = with_views(priors[years].given(np.eye(len(names)), sample), source.prior["views"], rate, notes)
    market = Learning(rate, posterior.mean + rate, covariance, names, drift_error=posterior.covariance)
    beliefs = {"prior": priors[years], "sample": sample, "posterior": posterior}
    market.notes = [*notes, *absurd_fits(names, drift, covariance), *describe_beliefs(market, beliefs, panel.periods)]
    Fit(round(rows), panel.periods, source.choices).attach_to(market)
    return market


@remembering_call
def fit_bayesian(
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
    rate_column: str | None = None,
    rate_path: Any = None,
    rate_unit: str | None = None,
    benchmark: Any = None,
    prior_years: float | str = "auto",
    views: Any = None,
) -> Learning:
    """The posterior, given a file or a DataFrame that is read as by `fit_prices`.

    `benchmark` is weights, by default equal. Each of `views` is {assets: {name: weight}, drift, error}.
    """
    options = Options(columns, start, end, periods_per_year, returns, day_first, decimal, sheet, table, field)
    shrinkage, notes = share_or_auto("market.shrinkage", shrinkage), list[str]()
    source = read_source(path, options, RateKeys(rate_column, rate_path, rate_unit), rate, shrinkage, notes)
    source.prior = read_prior(benchmark, prior_years, views, source.panel.names, notes)
    with source.named_in_errors():
        return with_source(learning_of(source, notes), source, check)
