"""Problems at the edges, where a narrow interval could be wrong, against values that are worked out here."""

import numpy as np
import pytest
import torch
from helpers import assert_certified, certified, dated, problem, tensor
from options import random_policy

import dualfolio as df
from dualfolio.continuous.variates import ControlVariates
from dualfolio.dated.dual import admissible_dual
from dualfolio.dated.law import ShockLaw
from dualfolio.dated.sampling import variates
from dualfolio.dated.sampling.sampler import cautious_coefficients
from dualfolio.dated.state import DualState
from dualfolio.dated.step import first_date
from dualfolio.policies.myopic import Myopic
from dualfolio.problems.settings import Sampling
from dualfolio.references import exact_dated_value

STOCK = df.BlackScholes(0.02, 0.06, 0.04)


def best_growth(aversion, drift, volatility, years, most=1.0):
    """The log of the best sure growth over one period, where cash earns 2%."""
    nodes, chances = np.polynomial.hermite_e.hermegauss(81)
    stock = np.exp((drift - volatility**2 / 2) * years + volatility * years**0.5 * nodes)
    cash, weights = np.exp(0.02 * years), np.linspace(0, most, 10_001)[:, None]
    moments = (cash + weights * (stock - cash)) ** (1 - aversion) @ chances / chances.sum()
    return (np.log(moments) / (1 - aversion)).max()


def spender_value(aversion, weights, growth):
    """With yearly dates, wealth 1 and no income."""
    shares = (weights * np.exp((1 - aversion) * growth * np.arange(len(weights)))) ** (1 / aversion)
    return shares.sum() ** aversion / (1 - aversion)


class Clock(df.Market):
    """Its one factor has no noise, and no effect."""

    def __init__(self):
        super().__init__(["stock"], initial_state=[0.0], mixing=[[0.0]])

    def coefficients(self, t, state):
        return df.Coefficients(0.02, 0.05 + 0 * state, df.Diagonal(0.2 + 0 * state))

    def dynamics(self, t, state):
        return torch.ones_like(state), torch.ones_like(state)


@pytest.mark.parametrize("market", [df.PathDependent(1, 0.02, 0.07, 0.2, 0.2, 4), Clock()])
def test_a_factor_without_noise_leaves_the_interval_right(market):
    solution = df.solve(market, df.Crra(3), df.Simplex(), trading=df.Dated(4), iterations=12)
    assert_certified(solution, 0.3, exact=np.exp(-8 * best_growth(3, 0.07, 0.2, 0.25)) / -2)


def test_a_biased_variate_on_dates_fails_openly(monkeypatch):
    monkeypatch.setattr(variates, "factor_directions", lambda market: market.mixing)
    with pytest.raises(df.RunFailed, match="control variates move the value"):
        df.solve(Clock(), df.Crra(3), df.Simplex(), trading=df.Dated(4), iterations=12)


def test_a_biased_variate_in_continuous_time_fails_openly(monkeypatch):
    posed, totals = problem(df.Heston()), ControlVariates.totals
    assert certified(posed, Myopic(posed), 4, sampling=Sampling(paths=2048, steps=4)).gap_bp < 5
    monkeypatch.setattr(ControlVariates, "totals", lambda self: totals(self) + 0.3 * totals(self).std(0))
    with pytest.raises(df.RunFailed, match="control variates move the value"):
        certified(posed, Myopic(posed), 4, sampling=Sampling(paths=2048, steps=4))


ENDINGS = {
    "a table that ends": (10, 11, df.Spending(0.97, 90, life_table=dict.fromkeys(range(90, 100), 0.2) | {100: 1})),
    "a horizon far beyond it": (4, 30, df.Spending(0.97, 97, life_table={97: 0.3, 98: 0.4, 99: 0.5, 100: 1})),
    "a steep law": (10, 16, df.Spending(0.97, 85, 88, 2.5)),
    "a bold spender under it": (0.5, 16, df.Spending(0.97, 85, 88, 2.5)),
    "a steep discount": (10, 20, df.Spending(0.05)),
}


@pytest.mark.parametrize("name", ENDINGS)
def test_nothing_is_kept_for_dates_that_no_one_lives_to(name):
    aversion, horizon, spending = ENDINGS[name]
    years = np.arange(horizon + 1.0)
    weights = spending.discount**years * np.exp(spending.log_survival(years))
    exact = spender_value(aversion, weights, best_growth(aversion, 0.06, 0.2, 1))
    solution = df.solve(STOCK, df.Crra(aversion), df.Simplex(), horizon=horizon, trading=df.Dated(1), spending=spending)
    assert_certified(solution, 1, exact)
    assert abs(solution.reference - exact) < 0.01 * solution.value_per_bp
    assert solution.spend(horizon, 0.5) == pytest.approx(0.5)
    assert solution.problem.describe()["horizon"] == horizon


def test_with_monthly_dates_the_plan_ends_on_the_last_birthday():
    posed = dated(STOCK, horizon=5, per_year=12, spending=df.Spending(age=98.5, life_table={98: 0.3, 99: 0.4, 100: 1}))
    assert (posed.steps, "ends after 1.5 years" in posed.notes[-1]) == (18, True)
    with pytest.raises(df.InputError, match="second date"):
        dated(STOCK, horizon=5, spending=df.Spending(age=100, life_table={100: 1}))


@pytest.mark.parametrize(("drift", "most"), [(-0.2, 1.0), (0.4, 0.3)])
def test_a_limit_that_binds_hard_is_priced_exactly(drift, most):
    market, weights = df.BlackScholes(0.02, drift, 0.0256), 0.97 ** np.arange(7)
    solution = df.solve(market, df.Crra(5), df.Box(0, most), horizon=6, trading=df.Dated(1), spending=df.Spending())
    assert_certified(solution, 1, spender_value(5, weights, best_growth(5, drift, 0.16, 1, most)))


@pytest.mark.parametrize("aversion", [5, 20, 35])
def test_the_exact_value_of_a_forced_stock_is_right_however_far_out_it_lies(aversion):
    growth = 0.06 - aversion * 0.04 / 2
    held = dated(STOCK, df.Crra(aversion), df.Box(1, 1), 2)
    assert np.log(held.certainty_equivalent(exact_dated_value(held))) == pytest.approx(2 * growth, abs=1e-6)
    spent = dated(STOCK, df.Crra(aversion), df.Box(1, 1), 2, spending=df.Spending(1))
    assert exact_dated_value(spent) == pytest.approx(spender_value(aversion, np.ones(3), growth), rel=1e-4)


@pytest.mark.parametrize(("aversion", "is_known"), [(8, True), (40, False)])
def test_an_exact_value_is_not_given_where_the_factor_would_leave_its_grid(aversion, is_known):
    market = df.VAR(slopes=0.004, covariance=[[0.002, 0.004], [0.004, 0.06]])
    posed, whole = dated(market, df.Crra(aversion), df.Box(1, 1), 10), market.for_dates(0.1)
    growth = 0.2 + whole.intercept[0] + (1 - aversion) * whole.covariance[0, 0] / 2
    assert exact_dated_value(posed) == (
        pytest.approx(posed.utility.at(np.exp(growth))[0], rel=1e-4) if is_known else None
    )


@pytest.mark.slow
def test_the_exact_value_resolves_a_cautious_investors_narrow_band():
    solution = df.solve(
        df.Factors(1, 1, seed=157),
        df.Crra(10),
        df.Simplex(),
        horizon=2,
        trading=df.Dated(4, 0.005, 0.173),
        iterations=12,
        certificate={"paths": 8192},
    )
    assert_certified(solution, 0.03)


def second_moment(law):
    """E (dQ/dP)², out to 12 deviations and out to 24."""
    nodes = torch.linspace(-24, 24, 385, dtype=torch.float64)
    shocks = torch.cartesian_prod(nodes, nodes)[None]
    logs = (2 * law.log_density_ratio(shocks) - shocks.square().sum(-1, keepdim=True) / 2).flatten()
    masses = logs.exp() / 64 / (2 * np.pi)
    return float(masses[shocks[0].abs().amax(-1) <= 12].sum()), float(masses.sum())


@pytest.mark.parametrize(
    ("factor", "skew"), [([[1.6, 0], [0, 1]], 0.0), ([[1.3, 0], [0.6, 1.2]], 0.0), ([[1, 0], [0, 1]], -0.6)]
)
@torch.no_grad()
def test_whatever_q_is_asked_for_its_density_has_a_variance(factor, skew):
    posed = dated(STOCK, horizon=2, income=df.Salary(0.3))
    policy, now, zero = random_policy(posed, 0), first_date(posed, 1), tensor([[[0.0]]])
    wide = ShockLaw(tensor([[[0.0, 0.0]]]), torch.eye(2).double(), tensor([[factor]]), zero + skew, zero)
    prices = DualState(zero, {})
    raw = policy.dual(now, policy(now), prices)._replace(law=wide)
    near, far = second_moment(wide)
    assert far > 1.5 * near
    near, far = second_moment(admissible_dual(posed, now, raw, prices).law)
    assert far == pytest.approx(near, rel=0.01)


def test_a_law_that_is_narrow_enough_is_left_as_it_is():
    law = ShockLaw(
        tensor([0.0, 0.0]), torch.eye(2).double(), tensor([[0.5, 0], [0.2, 1.2]]), tensor([0.05]), tensor([0.0])
    )
    assert law.bounded() is law


def test_a_wild_dual_still_brackets_a_savers_exact_value():
    posed = dated(STOCK, df.Crra(2), horizon=3, x0=0.3, income=df.Salary(transitory=0.3), spending=df.Spending(0.9))
    bounds = certified(posed, random_policy(posed, 3, 0.3), 3, sampling=Sampling(paths=8192))
    assert bounds.interval[0] < exact_dated_value(posed) < bounds.interval[1]


def test_variates_that_differ_only_on_a_rare_path_dont_blow_it_up():
    shock, rounding, noise = torch.randn(3, 500, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    design = torch.stack([shock, shock + 1e-3 * rounding], 1)
    coefficients = cautious_coefficients(design, shock + 0.2 * noise)
    assert float(coefficients.sum()) == pytest.approx(1, abs=0.03)
    assert coefficients.abs().max() < 0.6
