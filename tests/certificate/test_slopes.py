"""The sensitivities, against finite differences of exact values."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import dualfolio as df
from dualfolio.runs.engines import engine_of
from dualfolio.runs.posing import assemble

STEP = 1e-4
DRIFTS, NAMES = np.array([0.13, 0.1, 0.07, 0.0]), list("ABCD")
COVARIANCE = 0.028 * np.eye(4) + 0.012
GROUP = {"name": "pair", "assets": ["B", "C"], "max": 0.5}


def exact_slope(parts_at, step=STEP, central=True):
    """In bp for a point. `parts_at` poses the problem, given the change."""
    low, high = (assemble(**{"x0": 1.0, **parts_at(change)}) for change in (-step * central, step))
    values = (engine_of(posed).exact_value() for posed in (low, high))
    return low.basis_points(*values) * 0.01 / (step * (1 + central))


def slopes_of(parts, **settings):
    found = df.solve(**parts, **settings).sensitivities
    return found["drift"] | found["limits"]


def best_growth(limits):
    """Merton's sure return over cash at a risk aversion of 2, by SciPy, in longs and shorts."""

    def loss(parts):
        weights = parts[:4] - parts[4:]
        return weights @ COVARIANCE @ weights - weights @ (DRIFTS - 0.02)

    rules = {"type": "ineq", "fun": lambda parts: limits(parts[:4] - parts[4:], parts.sum())}
    start, options = np.full(8, 0.01), {"ftol": 1e-15, "maxiter": 500}
    return -minimize(loss, start, bounds=[(0, 9)] * 8, constraints=rules, method="SLSQP", options=options).fun


def bounds(weights, lower, upper):
    return {
        **{f"{name} ≥ {lower:g}": weight - lower for name, weight in zip(NAMES, weights, strict=True)},
        **{f"{name} ≤ {upper:g}": upper - weight for name, weight in zip(NAMES, weights, strict=True)},
    }


SETS = {
    "box": (df.Box(-0.1, 0.8), lambda w, gross: bounds(w, -0.1, 0.8)),
    "simplex": (df.Simplex(), lambda w, gross: {"no borrowing": 1 - w.sum(), **bounds(w, 0, 9)}),
    "ball": (df.Ball(0.7), lambda w, gross: {"‖weights‖ ≤ 0.7": 0.7 - np.linalg.norm(w)}),
    "groups": (
        df.Mandate(0.05, 0.6, groups=[GROUP]),
        lambda w, gross: {"pair ≤ 0.5": 0.5 - w[1] - w[2], **bounds(w, 0.05, 0.6)},
    ),
    "130/30": (
        df.Mandate(-0.4, 0.7, 1, 1, 1.6),
        lambda w, gross: {
            **{"net ≥ 1": w.sum() - 1, "net ≤ 1": 1 - w.sum(), "gross ≤ 1.6": 1.6 - gross},
            **bounds(w, -0.4, 0.7),
        },
    ),
    "caps that use up the budget": (
        df.Mandate(0, 0.2, net_max=0.4),
        lambda w, gross: {"net ≤ 0.4": 0.4 - w.sum(), **bounds(w, 0, 0.2)},
    ),
    "one limit twice": (
        df.Mandate(0, 2, net_max=1, gross_max=1),
        lambda w, gross: {"net ≤ 1": 1 - w.sum(), "gross ≤ 1": 1 - gross, **bounds(w, 0, 2)},
    ),
}


@pytest.mark.parametrize("name", SETS)
def test_each_limit_is_worth_what_loosening_it_alone_gains(name):
    constraint, rooms = SETS[name]
    solution = df.solve(df.BlackScholes(0.02, DRIFTS, COVARIANCE, NAMES), df.Crra(2), constraint, horizon=2, x0=30)
    labels, found = list(rooms(np.zeros(4), 0)), solution.sensitivities["limits"]

    def growth(by):
        return best_growth(lambda *position: np.array(list(rooms(*position).values())) + by)

    expected = [100 * (growth(by) - growth(0)) / STEP for by in STEP * np.eye(len(labels))]
    assert [found.get(label, 0) for label in labels] == pytest.approx(expected, abs=0.003)
    assert set(found) <= set(labels)
    assert list(found.values()) == sorted(found.values(), reverse=True)
    drifts = solution.sensitivities["drift"]
    assert [drifts[name] for name in NAMES] == pytest.approx(100 * solution.weights(), abs=1e-3)


def test_a_limit_on_a_weight_that_moves_is_priced_where_it_binds():
    def parts(upper=0.0):
        return {"market": df.Vasicek(), "utility": df.Crra(3), "constraint": df.Box(-5, 0.2 + upper), "horizon": 2}

    found = df.solve(**parts()).sensitivities["limits"]
    assert sum(found.values()) == pytest.approx(exact_slope(parts), rel=0.03)


@pytest.mark.slow
def test_a_drift_that_is_learned_is_worth_its_hedge_too():
    def parts(drift=0.0):
        market = df.Learning(0.02, 0.07 + drift, volatility=0.18, drift_error=0.04, names=["A"])
        return {"market": market, "utility": df.Crra(4), "constraint": df.Unconstrained(), "horizon": 10}

    myopic = 100 * 0.05 / (4 * 0.18**2)
    assert slopes_of(parts()) == {"A": pytest.approx(exact_slope(parts), rel=0.02)}
    assert exact_slope(parts) < 0.8 * myopic


def test_a_utility_that_is_no_power_has_its_slope_too():
    def parts(drift=0.0):
        market = df.BlackScholes(0.02, 0.07 + drift, 0.04, ["A"])
        return {"market": market, "utility": df.NonHara(), "constraint": df.LongOnly(), "horizon": 1}

    assert slopes_of(parts(), iterations=40)["A"] == pytest.approx(exact_slope(parts), rel=0.02)


ON_DATES = {
    "plain": {"trading": df.Dated(1)},
    "costs": {"trading": df.Dated(2, 0.02, 0.1)},
    "saver": {"trading": df.Dated(1), "income": df.Salary(0.3, volatility=0), "spending": df.Spending(0.95, 60)},
}


@pytest.mark.parametrize("name", ON_DATES)
def test_a_drift_and_a_limit_on_dates(name):
    def parts(drift=0.0, upper=0.0):
        market = df.BlackScholes(0.02, 0.09 + drift, 0.04, ["A"])
        posed = {"market": market, "utility": df.Crra(3), "constraint": df.Box(0, 0.4 + upper), "horizon": 4}
        return posed | ON_DATES[name]

    expected = {
        "A": exact_slope(lambda change: parts(drift=change), 1e-3),
        "A ≤ 0.4": exact_slope(lambda change: parts(upper=change), 4e-3),
    }
    assert slopes_of(parts()) == pytest.approx(expected, rel=0.02)


def test_a_reserve_of_nothing_leaves_its_price_to_the_ban_on_borrowing():
    """The outflow comes on the second date, so only the first of four needs a reserve."""
    posed = {"market": df.BlackScholes(0.02, 0.2, 0.04), "utility": df.Crra(2), "constraint": df.Simplex()}
    posed |= {"trading": df.Dated(1), "horizon": 4}
    plain, with_outflow = (slopes_of(posed, flows=flows) for flows in (None, [{"amount": -1e-4, "at": 1}]))
    assert with_outflow["no borrowing"] == pytest.approx(0.75 * plain["no borrowing"], rel=0.02)


def test_a_method_with_no_dual_has_none():
    solution = df.solve(df.BlackScholes(), method="pvo", iterations=5, certificate={"paths": 512})
    assert solution.sensitivities is None


@pytest.mark.parametrize("parent", [df.Constraint, df.Simplex])
def test_a_set_of_ones_own_prices_no_limits_that_it_has_not_named(parent):
    class Small(parent):
        def project(self, point):
            return torch.clamp(point, 0, 0.1)

    market = df.BlackScholes(0.02, 0.09, 0.04, ["A"])
    assert slopes_of({"market": market, "constraint": Small()}) == {"A": pytest.approx(10)}
