import math

import numpy as np
import pytest
from helpers import binding_market, dated, problem
from scipy.optimize import OptimizeResult

import dualfolio as df
from dualfolio.references import exact_dated_value, exact_value
from dualfolio.references.quadratic import best_weights


@pytest.mark.parametrize(("horizon", "exact"), [(0.2, 2.0328921), (0.5, 2.0755606), (1.0, 2.1340740)])
def test_heston(horizon, exact):
    assert exact_value(problem(df.Heston(), horizon=horizon)) == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize(
    ("constraint", "weight"), [(df.LongOnly(), 16 / 9), (df.Simplex(), 1), (df.Box(0, [0.5, 0]), 0.5), (df.Ball(0), 0)]
)
def test_merton_when_only_the_first_stock_is_held(constraint, weight):
    growth = 0.02 + 0.08 * weight - 0.25 * 0.09 * weight**2
    assert exact_value(problem(binding_market(), constraint=constraint)) == pytest.approx(2 * math.exp(growth / 2))


@pytest.mark.parametrize(
    "market",
    [
        df.Heston(rate=0.03, risk_premium=1.5, theta=0.04, v0=0.04, xi=0),
        df.Vasicek(r0=0.03, theta=0.03, xi=0, excess_return=0.06, volatility=0.2),
        df.KimOmberg(volatility=0.2, xi=0),
    ],
)
def test_a_factor_that_stands_still_gives_mertons_value(market):
    merton = exact_value(problem(df.BlackScholes(0.03, 0.09, 0.04), df.Crra(3), horizon=4))
    assert exact_value(problem(market, df.Crra(3), horizon=4)) == pytest.approx(merton, rel=1e-9)


def test_no_reference_for_a_subclass_or_an_unsolved_problem():
    class Other(df.Heston):
        pass

    assert exact_value(problem(Other())) is None
    assert exact_value(problem(df.KimOmberg(), constraint=df.Box(0, 1))) is None


def test_random_boxes_are_solved_to_their_optimality_conditions():
    random = np.random.default_rng(0)
    for _ in range(1500):
        size = random.integers(2, 9)
        root, excess = random.normal(0, 0.2, (size, size)), random.normal(0.03, 0.05, size)
        curvature = root @ root.T + 1e-3 * np.eye(size)
        lower, upper = random.uniform(-0.5, 0, size), random.uniform(0.05, 1, size)
        weights = best_weights(df.Box(lower, upper).for_assets(list(range(size))), excess, curvature)
        assert np.abs((weights + excess - curvature @ weights).clip(lower, upper) - weights).max() < 1e-9


def give_up(*_, **__):
    raise RuntimeError("Maximum number of iterations reached.")


@pytest.mark.parametrize(
    ("target", "market", "constraint"),
    [
        ("scipy.optimize.lsq_linear", binding_market(), df.Box(0, 1)),
        ("scipy.optimize.nnls", binding_market(), df.Simplex()),
        ("scipy.optimize.minimize", binding_market(), df.Mandate(net_max=1)),
        ("dualfolio.references.riccati.solve_ivp", df.Heston(), None),
    ],
)
def test_a_solver_that_fails_leaves_the_value_unknown(monkeypatch, target, market, constraint):
    posed, failed = problem(market, constraint=constraint), OptimizeResult(success=False, status=-1, message="no")
    assert exact_value(posed) is not None
    monkeypatch.setattr(target, give_up if target.endswith("nnls") else lambda *_, **__: failed)
    assert exact_value(posed) is None


def test_a_var_has_the_exact_value_of_the_kim_omberg_market_that_it_is():
    """The factor is the Sharpe ratio, and a period is a year."""
    shocks = [[0.18**2, -0.9 * 0.18 * 0.15], [-0.9 * 0.18 * 0.15, 0.15**2]]
    twins = df.VAR(1, 0.03, -(0.18**2) / 2, 0.18, 0.25 * 0.3, 0.75, shocks, 0.3), df.KimOmberg()
    var, kim_omberg = (exact_value(problem(market, df.Crra(5), horizon=10)) for market in twins)
    assert var == pytest.approx(kim_omberg, rel=1e-9)


def test_the_grid_with_a_factor_follows_the_bend_at_a_limit_near_one():
    factor = df.KimOmberg(xi=1e-6)
    rate, excess, volatility = factor.coefficients(factor.initial_state * 0, factor.initial_state)
    twin = df.BlackScholes(float(rate), float(rate + excess), float(volatility.variances))
    posed = [
        dated(market, df.Crra(0.5), df.Box(0.2, 0.965), 1.5, per_year=12, cost=0.02, holdings=0.9)
        for market in (factor, twin)
    ]
    assert abs(posed[0].basis_points(*map(exact_dated_value, posed))) < 0.1  # An even grid is off by 1.3 bp.
