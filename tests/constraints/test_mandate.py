import numpy as np
import pytest
import torch
from helpers import assert_certified, problem, tensor
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.optimize import minimize

import dualfolio as df
from dualfolio.policies.scaling import StateScaler

NAMES = ["AAPL", "GOOG", "XOM", "ON", "0700"]
LONG_SHORT = {
    "lower": -0.2,
    "upper": 0.6,
    "net_min": 1,
    "net_max": 1,
    "gross_max": 1.3,
    "groups": [{"name": "tech", "assets": ["AAPL", "GOOG", "ON"], "max": 0.5}, {"assets": ["XOM", "ON"], "min": 0.1}],
}


def tenths(low, high):
    """Round limits often coincide, which is the hard case."""
    return st.one_of(st.none(), st.integers(low, high).map(lambda n: n / 10))


groups = st.fixed_dictionaries(
    {"assets": st.lists(st.sampled_from(NAMES), min_size=1, unique=True), "min": tenths(-3, 2), "max": tenths(2, 6)}
)
mandates = st.fixed_dictionaries(
    {
        "lower": tenths(-4, 1),
        "upper": tenths(2, 9),
        "net_min": tenths(0, 10),
        "net_max": tenths(10, 12),
        "gross_max": tenths(10, 16),
        "groups": st.lists(groups, max_size=4),
    }
)


def slacks(limits, weights, sizes):
    """Every limit as a number that must not be negative, written out afresh. `sizes` bounds |weights|."""
    sums = [(weights, limits["lower"], limits["upper"]), (weights.sum(), limits["net_min"], limits["net_max"])]
    sums += [(sizes.sum(), None, limits["gross_max"]), (sizes - weights, 0, None), (sizes + weights, 0, None)]
    sums += [(weights[np.isin(NAMES, g["assets"])].sum(), g["min"], g["max"]) for g in limits["groups"]]
    above = [total - least for total, least, _ in sums if least is not None]
    return np.hstack(above + [most - total for total, _, most in sums if most is not None])


@given(limits=mandates, point=st.lists(st.floats(-3, 3), min_size=5, max_size=5).map(np.array))
def test_projection_matches_an_independent_qp_solver(limits, point):
    rival = minimize(
        lambda x: ((x[:5] - point) ** 2).sum(),
        np.zeros(10),
        jac=lambda x: np.append(2 * (x[:5] - point), np.zeros(5)),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: slacks(limits, x[:5], x[5:])},
        options={"ftol": 1e-11},
    )
    assume(rival.success)
    nearest = df.Mandate(**limits).for_assets(NAMES).project(tensor(point)).numpy()
    assert slacks(limits, nearest, np.abs(nearest)).min() > -1e-9
    np.testing.assert_allclose(nearest, rival.x[:5], atol=1e-4)


def test_projection_is_batched_and_differentiable_and_copes_with_far_points():
    mandate = df.Mandate(**LONG_SHORT).for_assets(NAMES)
    points = torch.randn(40, 50, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    far = points * torch.logspace(-2, 4, 50)[:, None]
    nearest = mandate.project(far)
    assert min(room.min() for room in mandate.room(nearest).values()) > -1e-6
    assert ((far - nearest) * (nearest.flip(0) - nearest)).sum(-1).max() < 1e-3
    assert torch.autograd.gradcheck(mandate.project, (0.4 * points[:2, :3]).requires_grad_())


def test_an_empty_mandate_names_just_the_limits_that_conflict():
    with pytest.raises(df.InputError) as refusal:
        df.Mandate(**{**LONG_SHORT, "upper": 0.24}).for_assets(NAMES)
    assert all(key in str(refusal.value) for key in ("constraint.upper", "net_min", "tech ≤ 0.5"))
    assert not any(key in str(refusal.value) for key in ("constraint.lower", "net_max", "gross", "groups[1]"))


@pytest.mark.parametrize(
    ("groups", "expected"),
    [
        ([{"assets": ["APPL"], "max": 1}], "Did you mean AAPL"),
        ([{"assets": [True], "max": 1}], "Quote names"),
        ([{"assets": ["XOM"], "mx": 1}], "Did you mean max"),
        ([{"assets": ["XOM"], "max": "much"}], r"groups\[0\].max must be a number"),
        ("tech", "must be a list"),
    ],
)
def test_bad_groups(groups, expected):
    with pytest.raises(df.InputError, match=expected):
        df.Mandate(groups=groups).for_assets(NAMES)


@pytest.mark.parametrize("method", ["smp", "bsde_primal", "bsde_dual"])
def test_solves_under_a_mandate(method):
    market = df.BlackScholes(0.02, [0.15, 0.12, 0.03, 0.0, 0.08], 0.03 * (np.eye(5) + 0.5), NAMES)
    solution = df.solve(market, df.Crra(3), df.Mandate(**LONG_SHORT), method=method, steps=4, iterations=30)
    assert abs(solution.error_bp) < 0.01
    assert solution.weights().sum() == pytest.approx(1)


@pytest.mark.slow
def test_factors_against_the_matrix_riccati_equation_and_on_the_simplex():
    market, settings = df.Factors(6, 2, drift_spread=0.04), {"horizon": 3, "iterations": 30}
    assert_certified(df.solve(market, df.Crra(5), **settings), width_bp=1)
    assert df.solve(market, df.Crra(5), df.Simplex(), certificate={"paths": 1024}, **settings).gap_bp < 1


def test_a_lopsided_metric_leaves_no_rounding_error_in_the_budget():
    mandate = df.Mandate(lower=0, net_min=1, net_max=1).for_assets(NAMES[:3])
    points = tensor([[0.25, 0, 0.75 - short] for short in np.geomspace(1e-6, 1e-2, 2000)]).view(-1, 3)
    nearest = mandate.project_in_metric(points, tensor([1e4, 1, 1]).view(3))
    assert (nearest.sum(-1) - 1).abs().max() < 3e-12


@pytest.mark.slow
def test_a_fully_invested_fund_with_costs():
    deviations = np.linspace(0.18, 0.3, 10)
    covariance = np.outer(deviations, deviations) * (0.4 + 0.6 * np.eye(10))
    market, fund = df.BlackScholes(0.02, np.linspace(0.05, 0.09, 10), covariance), df.Mandate(0, None, 1, 1)
    solution = df.solve(market, df.Crra(4), fund, trading=df.Dated(12, 0.002, 0.1), certificate={"paths": 512})
    assert solution.gap_bp < 1.5
    assert solution.weights().sum() == pytest.approx(1)


def test_a_fully_invested_mandate_needs_no_more_sweeps_than_a_budget():
    limits = {"lower": -0.05, "upper": 0.1, "gross_max": 1.6, "net_max": 1}
    budget, invested = (
        StateScaler(problem(df.Factors(), constraint=df.Mandate(**limits, net_min=least)), 1).myopic
        for least in (None, 1)
    )
    assert (invested.approach, invested.sweeps <= 1.1 * budget.sweeps) == ("stepwise", True)


@pytest.mark.parametrize("constraint", [df.Simplex(), df.Mandate(**LONG_SHORT), df.Mandate(0, 0.5, 0.4, 0.8)])
def test_cheap_steps_lead_to_the_projection(constraint):
    limits = constraint.for_assets(NAMES)
    points = 0.4 * torch.randn(5, 200, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    approach = limits.approach("stepwise")
    multipliers = approach.first_multipliers(points)
    for _ in range(2000):
        weights, multipliers = approach.step(points, multipliers)
    np.testing.assert_allclose(weights.T, limits.project(points.T), atol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_no_limits_price_is_under_what_loosening_it_gains_where_round_limits_meet(seed):
    """A shared limit's price is exact. A bound's is too, unless several sets of limits meet at once."""
    random, names, step = np.random.default_rng(seed), list("ABCDEF"), 1e-6
    keys = {"lower": random.choice([0, -0.25]), "upper": random.choice([0.25, 0.5]), "net_max": 1.0}
    keys |= {"net_min": random.choice([0.5, 1.0]), "gross_max": random.choice([1.0, 1.5])}
    groups = [{"name": "g", "assets": names[:3], "max": 0.5}, {"name": "h", "assets": names[2:], "min": 0.5}]
    points = torch.from_numpy(random.normal(0.2, 0.6, (64, 6)))

    def distances(**changes):
        nearest = df.Mandate(**keys | changes, groups=groups).for_assets(names).project(points[None])[0]
        return ((nearest - points).square().sum(-1) / 2).numpy()

    prices = df.Mandate(**keys, groups=groups).for_assets(names).limit_prices(points)
    for key, label, sign in (("net_min", "net ≥", -1), ("net_max", "net ≤", 1), ("gross_max", "gross ≤", 1)):
        gains = (distances() - distances(**{key: keys[key] + sign * step})) / step
        np.testing.assert_allclose(prices[f"{label} {keys[key]:g}"], gains, atol=1e-4)
    gains = (distances() - distances(upper=keys["upper"] + step * np.eye(6)[0])) / step
    assert (prices[f"A ≤ {keys['upper']:g}"].numpy() > gains - 1e-4).all()
