"""The learning market, against Bayes's rule written out in plain matrices."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_certified, dated, tensor

import dualfolio as df
from dualfolio.dated.step import gross_returns
from dualfolio.support.loops import Columns

DRIFT, COVARIANCE = np.array([0.07, 0.05, 0.04]), np.array([[0.04, 0.01, 0], [0.01, 0.0225, 0.003], [0, 0.003, 0.01]])
ERRORS = {"whole": np.array([[9, 2, 0], [2, 4, -1], [0, -1, 3]]) * 1e-3, "singular": np.full((3, 3), 0.004)}


def market_with(error):
    return df.Learning(0.02, DRIFT, COVARIANCE, drift_error=error)


@pytest.mark.parametrize("name", ERRORS)
def test_each_period_has_the_predictive_law_and_the_factors_follow_bayess_rule(name):
    posed, dt = dated(market_with(ERRORS[name]), horizon=6, per_year=0.5), 2
    mean, error, state, total = DRIFT, ERRORS[name], posed.market.initial_state, 0
    for date, shock in enumerate(np.random.default_rng(0).standard_normal((3, 3))):
        now = posed.state_at(torch.tensor([[[date]]]), tensor([[[1.0]]]), state, posed.holdings)
        centre, *moved = gross_returns(posed, now.market, tensor([[[0, 0, 0], *np.eye(3).tolist(), shock.tolist()]]))[
            1
        ][0].log()
        root, variance = (torch.stack(moved[:3]) - centre).numpy(), COVARIANCE * dt + error * dt**2
        np.testing.assert_allclose(centre, (mean - COVARIANCE.diagonal() / 2) * dt)
        np.testing.assert_allclose(root.T @ root, variance, atol=1e-14)
        gain = error * dt @ np.linalg.inv(variance)
        mean, error = mean + gain @ (moved[3] - centre).numpy(), error - gain @ error * dt
        state, total = posed.market.step(now.t, dt, state, tensor(shock * dt**0.5)), total + moved[3] - 0.02 * dt
        np.testing.assert_allclose(state[0, 0], mean)
        np.testing.assert_allclose(posed.market.state_after(dt * (date + 1), total)[0, 0], mean)


def test_in_continuous_time_the_factors_load_on_the_noise_by_p_over_sigma():
    market, t = market_with(ERRORS["whole"]), tensor([[[4.0]]])
    error = np.linalg.inv(np.linalg.inv(ERRORS["whole"]) + 4 * np.linalg.inv(COVARIANCE))
    expected = error @ np.linalg.inv(np.linalg.cholesky(COVARIANCE)).T
    np.testing.assert_allclose(market.diffusion(t, market.initial_state)[0, 0], expected, atol=1e-14)
    np.testing.assert_allclose(market.hedge(t, market.initial_state, torch.eye(3).double())[0], expected, atol=1e-14)


@pytest.mark.parametrize("times", [[1.0], [0.0, 3.0]])
def test_a_volatility_by_date_inverts_and_damps_as_its_matrix_does(times):
    market = market_with(ERRORS["whole"]).for_dates(0.5)
    volatility = market.coefficients(tensor(times).view(-1, 1, 1), market.initial_state).volatility
    vectors = torch.randn(len(times), 5, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    np.testing.assert_allclose(volatility.solve(volatility.times(vectors)), vectors)
    np.testing.assert_allclose(volatility.replicate(volatility.exposure(vectors)), vectors)
    for ridge in (tensor([[[0.03]]]), vectors[..., :1].abs()):
        columns = Columns(vectors)
        damped = columns.restore(volatility.damping(ridge, columns)(columns(vectors)))
        np.testing.assert_allclose(volatility.times(volatility.exposure(damped)) + ridge * damped, ridge * vectors)


def test_errors_are_correlated_as_the_returns_are_and_go_by_name():
    market = df.Learning(
        volatility={"A": 0.2, "B": 0.1}, correlation=0.5, drift_error=pd.Series({"B": 0.01, "A": 0.03})
    )
    assert (market.names, market.factor_names) == (["A", "B"], ["drift of A", "drift of B"])
    np.testing.assert_allclose(market.drift_covariance, [[9e-4, 1.5e-4], [1.5e-4, 1e-4]])
    assert df.Learning(drift_error=[0.01, 0.02]).assets == 2


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (-0.01, "at least 0"),
        ([[1e-4, 2e-4], [2e-4, 1e-4]], "semidefinite"),
        ([0.01] * 3, "list of 2"),
        (2, "write 0.02"),
    ],
)
def test_an_error_that_cant_be_meant_is_refused(error, message):
    with pytest.raises(df.InputError, match=message):
        df.solve(df.Learning(drift=[0.05, 0.06], drift_error=error))


@pytest.mark.parametrize("trading", [None, df.Dated(2)])
def test_with_no_error_it_is_black_scholes(trading):
    keys = {"horizon": 2, "trading": trading, "iterations": 4, "constraint": trading and df.Simplex()}
    exact = df.solve(df.BlackScholes(), df.Crra(3), **keys).reference
    solution = df.solve(df.Learning(drift_error=0), df.Crra(3), **keys)
    assert solution.reference == pytest.approx(exact, rel=1e-8)
    assert solution.value == pytest.approx(exact, abs=0.1 * solution.value_per_bp)


@pytest.mark.parametrize(("method", "aversion"), [("smp", 4), ("smp", 1), ("bsde_primal", 4), ("bsde_dual", 4)])
def test_continuous_trading_reaches_the_gaussian_integral(method, aversion):
    """With risk aversion 4, ignoring the error gives up over 10 bp."""
    market = df.Learning(0.02, 0.07, volatility=0.16, drift_error=0.04)
    solution = df.solve(market, df.Crra(aversion), horizon=8, method=method, iterations=60, steps=16)
    assert_certified(solution, 1.5)
    assert solution.weights() == pytest.approx(0.05 / 0.16**2 / (aversion + (aversion - 1) * 0.25**2 * 8), abs=0.02)


def test_a_bold_investor_who_learns_can_have_an_infinite_value():
    with pytest.raises(df.InputError, match="beyond 25 years"):
        df.solve(df.Learning(drift_error=0.04), df.Power(0.5), horizon=30)


def test_on_dates_with_costs_the_interval_holds_the_grids_value():
    market = df.Learning(0.02, 0.07, volatility=0.16, drift_error=0.05)
    assert_certified(df.solve(market, df.Crra(4), df.Simplex(), horizon=5, trading=df.Dated(2, 0.005)), 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("cost", [0, 0.003])
def test_its_policy_is_stored_and_exported(tmp_path, cost):
    keys = {"horizon": 2, "trading": df.Dated(1, cost), "iterations": 1, "certificate": {"paths": 256}}
    solution = df.solve(market_with(ERRORS["whole"]), df.Crra(2), df.Simplex(), folder=tmp_path, report=False, **keys)
    inputs = [[0.0, 1.0], [1.0, 1.5], [DRIFT.tolist(), [0.03, 0.08, 0.04]], *[[[0.1, 0.2, 0.3]] * 2] * bool(cost)]
    df.load(tmp_path).export(tmp_path / "policy.pt2")
    exported = torch.export.load(tmp_path / "policy.pt2").module()(*map(tensor, inputs))
    one_by_one = [solution.weights(*row) for row in zip(*inputs, strict=True)]
    np.testing.assert_allclose(exported, one_by_one, atol=1e-5)
