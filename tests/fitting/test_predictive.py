"""Markets fitted with predictors, and what their errors cost. All data here is synthetic."""

import numpy as np
import pytest
from synthetic import BRIEF, DATA, TRUE, fit, history

import dualfolio as df
from dualfolio.fitting.record import fit_of


def test_the_fit_recovers_a_simulated_model():
    market = fit(history(3600))
    assert np.abs(market.slopes - TRUE.slopes).max() < 3 * np.max(fit_of(market).regression["errors"]) < 0.004
    assert market.persistence == pytest.approx(0.95, abs=0.015)
    np.testing.assert_allclose(market.covariance, TRUE.covariance, rtol=0.1, atol=2e-4)
    assert "no better than noise" not in " ".join(market.notes)
    assert "bias the slopes" in " ".join(market.notes)


def test_the_fit_is_least_squares_on_the_predictors_before():
    data = DATA.assign(rf=np.linspace(0.001, 0.003, 120))
    market, design = fit(data, rate_column="rf"), np.column_stack([np.ones(119), DATA.signal[:-1]])
    targets = np.column_stack([np.log1p(DATA[["A", "B"]]).sub(np.log1p(data.rf), axis=0), DATA.signal])[1:]
    best = np.linalg.lstsq(design, targets)[0]
    np.testing.assert_allclose(np.append(market.intercept, market.factor_intercept), best[0])
    np.testing.assert_allclose(np.append(market.slopes, market.persistence), best[1])
    np.testing.assert_allclose(market.covariance, (targets - design @ best).T @ (targets - design @ best) / 117)
    assert (market.names, market.start) == (["A", "B"], pytest.approx([DATA.signal.iloc[-1]]))


def test_finer_prices_are_taken_at_the_ends_of_the_predictors_periods():
    monthly = 100 * (1 + DATA[["A", "B"]]).cumprod()
    daily = monthly.resample("D").interpolate() * np.exp(np.random.default_rng(0).normal(0, 0.002, (3623, 2)))
    daily.loc[monthly.index] = monthly
    signal = DATA[["signal"]].set_axis(DATA.index.strftime("%Y%m"))
    np.testing.assert_allclose(df.fit_predictive(daily, predictors_path=signal).slopes, fit().slopes)


def test_a_lag_delays_the_predictor():
    lagged, shifted = fit(predictor_lag=2), fit(DATA.assign(signal=DATA.signal.shift(2)))
    np.testing.assert_allclose([*lagged.slopes.ravel(), *lagged.start], [*shifted.slopes.ravel(), *shifted.start])


def test_shrinkage_keeps_the_means_or_pulls_them_together():
    plain, halved, centre = fit(), fit(slope_shrinkage=0.5), DATA.signal[:-1].mean()
    np.testing.assert_allclose(halved.slopes, plain.slopes / 2)
    np.testing.assert_allclose(
        halved.intercept + halved.slopes[:, 0] * centre, plain.intercept + plain.slopes[:, 0] * centre
    )
    plain, common = (df.fit_prices(drift_shrinkage=share).excess for share in (0, 1))
    np.testing.assert_allclose(common, plain.mean())
    assert df.fit_prices(drift_shrinkage="auto").excess.std() < plain.std()


@pytest.mark.parametrize(
    ("signal", "words"),
    [
        (np.random.default_rng(1).normal(size=120), "no better than noise"),
        (1.03 ** np.arange(120) + DATA.signal / 10, "root of 1.0"),
    ],
)
def test_doubtful_predictors_get_a_note(signal, words):
    assert words in " ".join(fit(DATA.assign(signal=signal)).notes)


@pytest.mark.parametrize(
    ("data", "options", "expected"),
    [
        (DATA.assign(twin=2 * DATA.signal), {"predictors": ["signal", "twin"]}, "collinear"),
        (DATA[["A"]], {"predictors_path": DATA.shift(300, "ME")}, "don't overlap"),
        (DATA, {"predictors": ["signl"]}, "Did you mean signal"),
        (DATA.assign(rf=0.04), {"rate_column": "rf"}, "yearly rate"),
    ],
)
def test_bad_predictors_are_refused(data, options, expected):
    with pytest.raises(df.InputError, match=expected):
        fit(data, **options)


def test_the_cost_of_estimation_matches_its_formula():
    """Without constraints it is about the number of assets over 2γ times the years."""
    solution = df.solve(df.fit_prices(), df.Crra(4), **BRIEF)
    assert solution.estimation_bp == pytest.approx(1e4 * 4 / (2 * 4 * 10), rel=0.25)
    assert df.solve(df.BlackScholes(), **BRIEF).estimation_bp is None


def test_the_cost_of_estimation_is_the_same_for_a_mandate_that_is_the_simplex():
    plain, written_out = (
        df.solve(df.fit_prices(), df.Crra(4), limits, **BRIEF).estimation_bp
        for limits in (df.Simplex(), df.Mandate(lower=0, net_max=1))
    )
    assert written_out == pytest.approx(plain, rel=1e-3)
