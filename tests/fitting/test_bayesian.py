"""The prior, the posterior and the views. All data here is synthetic."""

import numpy as np
import pandas as pd
import pytest
from helpers import result_in
from scipy.stats import multivariate_normal
from synthetic import BRIEF

import dualfolio as df

NAMES, RATE = ["A", "B", "C"], 0.02
COVARIANCE = np.array([[0.04, 0.012, 0.002], [0.012, 0.0225, 0.003], [0.002, 0.003, 0.005]])


def prior(covariance, years, benchmark=(1 / 3,) * 3):
    risk = np.sqrt(benchmark @ covariance @ benchmark)
    beta = covariance @ benchmark / risk**2
    return 0.3 * risk * beta, (0.2 * risk) ** 2 * (
        np.outer(beta, beta) + np.outer(1 - beta, 1 - beta)
    ) + covariance / years


def history(drift, random, months=120):
    logs = random.multivariate_normal((drift - COVARIANCE.diagonal() / 2) / 12, COVARIANCE / 12, months)
    return pd.DataFrame(np.expm1(logs), pd.date_range(end="2020-12-31", periods=months, freq="ME"), NAMES)


DATA = history(np.array([0.25, -0.05, 0.04]), np.random.default_rng(0))
SAMPLE_COVARIANCE = 12 * np.log1p(DATA).cov().to_numpy()
SAMPLE = 12 * np.log1p(DATA).mean().to_numpy() + SAMPLE_COVARIANCE.diagonal() / 2 - RATE


def fit(data=DATA, **keys):
    return df.fit_bayesian(data, RATE, returns="simple", **keys)


def test_the_posterior_adds_the_precisions_of_the_prior_the_data_and_the_views():
    view, row = {"assets": {"C": -0.5, "A": 1}, "drift": 0.04, "error": 0.01}, np.array([1, 0, -0.5])
    market = fit(prior_years=50, benchmark={"B": 40, "A": 60}, views=[view])
    mean, covariance = prior(SAMPLE_COVARIANCE, 50, np.array([0.6, 0.4, 0]))
    of_prior, of_data = np.linalg.inv(covariance), 10 * np.linalg.inv(SAMPLE_COVARIANCE)
    posterior = np.linalg.inv(of_prior + of_data + np.outer(row, row) / 0.01**2)
    expected = posterior @ (of_prior @ mean + of_data @ SAMPLE + row * (0.04 - 0.5 * RATE) / 0.01**2)
    np.testing.assert_allclose(market.drift, expected + RATE)
    np.testing.assert_allclose(market.drift_covariance, posterior)
    np.testing.assert_allclose(market.covariance, SAMPLE_COVARIANCE)
    cells = (mean[0], covariance[0, 0]), (SAMPLE[0], SAMPLE_COVARIANCE[0, 0] / 10), (expected[0], posterior[0, 0])
    line = " ".join(f"{drift + RATE:.2%} ± {variance**0.5:.2%}" for drift, variance in cells)
    assert f"A {line} {SAMPLE_COVARIANCE[0, 0] ** 0.5:.2%}" in " ".join(" ".join(market.notes).split())


@pytest.mark.parametrize("drift", [[0.25, -0.05, 0.04], [0.07, 0.06, 0.03]])
def test_auto_takes_the_likeliest_years(drift):
    data = history(np.array(drift), np.random.default_rng(1), 1200)
    covariance = 12 * np.log1p(data).cov().to_numpy()
    sample = 12 * np.log1p(data).mean() + covariance.diagonal() / 2 - RATE
    laws = {years: prior(covariance, years) for years in (25, 50, 100, 200, 400)}
    best = max(
        laws, key=lambda years: multivariate_normal(laws[years][0], laws[years][1] + covariance / 100).pdf(sample)
    )
    assert (best == 25) == (drift[0] > 0.2)
    np.testing.assert_allclose(fit(data).drift, fit(data, prior_years=best).drift)


@pytest.mark.parametrize("years", [pytest.param(100, marks=pytest.mark.slow), "auto"])
def test_the_posteriors_90_percent_intervals_cover_about_90_percent_of_drifts_drawn_from_the_prior(years):
    """900 intervals, which are correlated in threes, leave a standard error of about 1.4%."""
    random, held = np.random.default_rng(2), []
    for drift in RATE + random.multivariate_normal(*prior(COVARIANCE, 100), 300):
        market = fit(history(drift, random), prior_years=years)
        held += list(abs(market.drift - drift) < 1.645 * np.sqrt(market.drift_covariance.diagonal()))
    assert np.mean(held) == pytest.approx(0.9, abs=0.04)


def test_a_sure_view_is_met_and_a_far_one_gets_a_note():
    market = fit(views={"assets": "C", "drift": 0.15, "error": 0})
    assert market.drift[2] == pytest.approx(0.15)
    assert any("market.views[0] has a drift of 15.00%, far from" in note for note in market.notes)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"benchmark": {"D": 1}}, "there is no 'D'"),
        ({"benchmark": [1, -1, 0]}, "positive sum"),
        ({"prior_years": 0}, "prior_years must be at least"),
        ({"views": "A"}, "must be a list"),
        ({"views": [{"assets": {"A": 1}, "drift": 0.05}]}, r"views\[0\] needs error"),
        ({"views": [{"assets": {"A": 1}, "drift": 5, "error": 0.01}]}, "for 5%, write 0.05"),
        ({"views": [{"assets": ["A"], "drift": 0.05, "error": 0.01}]}, "name: weight"),
        ({"views": [{"assets": {"A": 0}, "drift": 0.05, "error": 0.01}]}, "some asset a weight"),
        ({"views": [{"asset": {"A": 1}, "drift": 0.05, "error": 0.01}]}, "Did you mean assets"),
    ],
)
def test_a_prior_that_cant_be_meant_is_refused(keys, message):
    with pytest.raises(df.InputError, match=message):
        fit(**keys)


def walk(data):
    market = fit(data, views=[{"assets": {"A": 1, "B": -1}, "drift": 0.02, "error": 0.05}])
    return df.backtest(market, df.Crra(5), trading=df.Dated(4, 0.002), start="2017-06", refit_years=2, **BRIEF).table


def test_changing_later_rows_changes_no_earlier_trade():
    changed = DATA.copy()
    changed.loc["2018-10":] = history(np.zeros(3), np.random.default_rng(5)).loc["2018-10":]
    whole, other = walk(DATA), walk(changed)
    before = whole.date < "2018-10"
    assert whole[before].equals(other[before])
    assert not np.allclose(whole[~before].A, other[~before].A)


def test_between_fits_a_back_test_learns_from_the_returns():
    known, later = fit(DATA.loc[:"2017-06"]), np.log1p(DATA.loc["2017-07":"2018-06"]).sum().to_numpy()
    gain = known.drift_covariance @ np.linalg.inv(known.covariance + known.drift_covariance)
    mean = known.drift + gain @ (later + known.covariance.diagonal() / 2 - known.drift)
    test = df.backtest(
        fit(), df.Crra(20), df.Box(0, 0.33), trading=df.Dated(12), start="2017-06", refit_years=4, **BRIEF
    )
    myopic = test.table.set_index(["strategy", "date"]).loc["myopic", "2018-06-30"][NAMES].to_numpy(float)
    exact = df.solve(df.BlackScholes(RATE, mean, known.covariance), df.Crra(20), df.Box(0, 0.33), **BRIEF).weights()
    np.testing.assert_allclose(myopic, exact, atol=1.5e-3)
    assert abs(myopic - test.table.set_index("strategy").loc["myopic"][NAMES].iloc[0]).max() > 6e-3


def test_a_back_test_with_a_prior_resumes_from_its_folder_alone(command, tmp_path):
    words = "market=bayesian market.views=[{assets:{GOLD:1},drift:0.03,error:0.01}] constraint=simplex trading=dated"
    brief = "horizon=0.25 iterations=1 certificate.paths=256 report=false hydra.run.dir=run"
    assert command(words, "backtest=walk_forward backtest.start=2024", brief)[0] == 0
    table = (tmp_path / "run/backtest.csv").read_text()
    (tmp_path / "run/backtest.pt").unlink()
    assert command("resume=run report=false")[0] == 0
    assert (tmp_path / "run/backtest.csv").read_text() == table
    assert result_in("run")["estimation_bp"] is None


def test_a_fit_by_sample_means_points_to_the_prior_only_if_its_errors_are_costly():
    market = df.fit_prices(DATA, returns="simple")
    for constraint, is_costly in ((df.Unconstrained(), True), (df.Box(0.1, 0.11), False)):
        notes = df.solve(market, df.Crra(3), constraint, **BRIEF).notes
        assert any("market=bayesian" in note for note in notes) == is_costly


@pytest.mark.parametrize(
    ("keys", "text"), [({}, "returns are nominal"), ({"rate_column": "bills"}, "they are real if")]
)
def test_a_plan_with_spending_says_whether_the_returns_are_nominal(keys, text):
    market = fit(DATA.assign(bills=0.003), columns=NAMES, **keys)
    for spending in (None, df.Spending()):
        notes = df.solve(market, df.Crra(3), df.Simplex(), trading=df.Dated(2), spending=spending, **BRIEF).notes
        assert any(text in note for note in notes) == bool(spending)
