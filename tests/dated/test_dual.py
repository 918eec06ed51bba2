"""The algebra of the dual on dates, for policies and duals that have learned nothing."""

import math

import numpy as np
import pytest
import torch
from helpers import certified, dated, tensor
from options import random_policy
from scipy.optimize import linprog
from scipy.stats import qmc

import dualfolio as df
from dualfolio.dated.decision import Financing
from dualfolio.dated.dual import admissible_dual
from dualfolio.dated.sampling.sampler import DatedSampler
from dualfolio.dated.state import DualState, Period
from dualfolio.dated.step import DatedSimulator, execute, first_date, gross_returns
from dualfolio.problems.settings import Sampling
from dualfolio.references import exact_dated_value
from dualfolio.support.noise import Noise, Stream


def random_problem(seed):
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    markets = (
        df.VAR(),
        df.Heston(2, v0=0.02),
        df.Vasicek(),
        df.Factors(3, 2),
        df.RandomVolatility(2),
        df.PathDependent(dates=3),
        df.Factors(5, 3),
    )
    market = markets[seed % len(markets)]
    limits = df.Simplex(), df.Box(0.05, 0.9 / market.assets), df.Mandate(0, 1, 0.3, 0.8)
    # With little cash, and pay that grows fast, a saver saves nothing on many paths.
    income = pick(
        None, df.Salary(2, 0.3, volatility=0.1, transitory=pick(0, 0.2), correlation=0.2, retire=1, replacement=1)
    )
    costs = {
        "cost": pick(0, 0.01, random.uniform(0, 0.03, market.assets)),
        "holdings": random.uniform(0, 1 / market.assets),
    }
    utility = pick(df.Crra(3), df.Log(), df.NonHara())
    return dated(market, utility, pick(*limits), 1.5, 0.3, 2, income, pick(None, df.Spending(0.9, 80, 88)), **costs)


def random_household(seed, **features):
    """Its reserve binds on most paths, and with pay it depends on the pension that has been reached."""
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    market = (df.VAR(), df.Heston(2, v0=0.02), df.Factors(3, 2), df.RandomVolatility(2), df.BlackScholes())[seed % 5]
    limits = pick(df.Simplex(), df.Simplex(), df.Box(0, 0.9 / market.assets), df.Mandate(0, 1, None, 0.8))
    income = pick(None, df.Salary(1, volatility=0.1, transitory=pick(0, 0.2), retire=1, replacement=0.5))
    survival = pick({"modal_age": 88}, {"life_table": {90: 0.3, 91: 1}})
    bequest = pick({}, {"bequest_years": 2}, {"bequest_years": 1, "bequest_threshold": 0.5})
    spending = df.Spending(0.9, 90, **survival, **bequest, floor=0.4, tax=pick(None, [[0.2, 0.1], [0.6, 0.5]]))
    flows = [{"amount": -0.3, "at": 1}, {"amount": pick(0, 2), "at": 1.5}]
    utility, cost = pick(df.Crra(3), df.Log(), df.NonHara()), pick(0, 0.02)
    return dated(
        market,
        utility,
        limits,
        2,
        1.8,
        2,
        income,
        pick(spending if features else None, *[spending] * 4),
        flows,
        cost=cost,
        holdings=0.2,
        **features,
    )


def random_lives(seed):
    """A household with a partner, annuities or both. One partner is sure to die within the plan."""
    survival = [{"modal_age": 85}, {"life_table": {88: 0.4, 89: 1}}][seed // 3 % 2]
    partner = df.Partner(88, **survival, survivor_needs=0.6) if seed % 3 else None
    annuity = df.Annuity((0.02, -0.1)[seed % 2], (None, 91)[seed % 4 // 3]) if seed % 3 != 1 else None
    return random_household(seed, partner=partner, annuity=annuity)


def random_book(seed):
    """A mandate that shorts, borrows or both, with fees."""
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    markets = df.Factors(4, 2, volatility=0.15), df.Learning(drift=[0.2, 0.05, -0.1]), df.VAR(), df.Vasicek()
    market = (*markets, df.Heston(3, v0=0.02, xi=0.1), df.Factors(7, 3, volatility=0.15, drift_spread=0.1))[seed % 6]
    groups = [{"assets": market.names[:2], "min": -0.1, "max": 1.2}]
    limits = df.Mandate(-0.3, 1, 1, 1, 1.6), df.Mandate(-1, 1, 0, 0, 2), df.Mandate(-0.5, gross_max=1.8, groups=groups)
    trading = {"short_fee": random.uniform(0, 0.1, market.assets), "borrow_spread": pick(0, 0.05, 0.05)}
    trading |= {"cost": pick(0, 0.01), "holdings": random.uniform(-0.3, 0.5, market.assets)}
    income, spending = pick(None, df.Salary(2, 0.3, transitory=0.2)), pick(None, df.Spending(0.9, 80, 88))
    constraint = limits[seed // 6 % 3] if market.assets > 1 else df.Mandate(-0.5, 1.8)
    return dated(market, pick(df.Crra(3), df.Log(), df.NonHara()), constraint, 0.25, 1, 12, income, spending, **trading)


BOOKS = [(random_book, seed) for seed in range(18)]
PLANS = [*((random_household, seed) for seed in range(20)), *((random_lives, seed) for seed in range(24))]


@pytest.mark.parametrize(("draw", "seed"), [*((random_problem, seed) for seed in range(30)), *PLANS, *BOOKS])
@torch.no_grad()
def test_the_gap_is_never_negative_and_the_martingale_has_its_mean(draw, seed):
    posed = draw(seed)
    sampler = DatedSampler(posed, random_policy(posed, seed), None, [posed.steps])
    sampler.fit(paths := sampler.simulate(noise := Noise(seed, Stream.PILOT), 2048), noise)
    assert all(part.min() >= -1e-11 for part in sampler.gap_parts(paths).values())
    samples = sampler.samples(paths)
    martingale = samples.unit_means["the martingale part of XY"]
    assert samples.bounds["gap"].mean() > 0
    assert abs(martingale.mean() - 1) < 4.5 * martingale.std() / 32


@pytest.mark.parametrize(("draw", "seed"), PLANS)
@torch.no_grad()
def test_any_network_keeps_the_reserve_and_the_floor_and_no_weights_beat_the_reserves_price(draw, seed):
    posed, noise = draw(seed), Noise(seed, Stream.DISPLAY)
    policy = random_policy(posed, seed, 0.5)
    simulator = DatedSimulator(posed, policy, first_date(posed, 64), 0.0)
    for _ in range(posed.steps):
        now, orders, trade, *_ = simulator.advance(3 * noise.increments(1, 64, posed.draws, 1.0))
        assert (trade.invested * (1 - trade.weights.sum(-1, keepdim=True)) >= trade.after.reserve - 1e-12).all()
        assert (trade.spending >= posed.needs[now.row] - 1e-12).all()
        np.testing.assert_allclose(posed.constraint.project(trade.weights), trade.weights, atol=1e-9)

        prices = policy.first_dual(now, orders)
        prices = posed.features[0].admissible_prices(prices._replace(log_price=prices.log_price + 1))
        control = admissible_dual(posed, now, policy.dual(now, orders, prices), prices)
        slopes = control.multiplier + control.cash_price
        worst = posed.constraint.project(-1e3 * slopes / slopes.abs().amax(-1, keepdim=True).clamp(min=1e-12))
        assert (control.discount - control.cash_price + (worst * slopes).sum(-1, keepdim=True)).min() > -1e-9


def least_discount(posed, multiplier):
    """The largest −p·u − Δg(p) over the mandate, as a linear programme in the longs, the shorts and the debt."""
    mandate, size, trading = posed.constraint, len(multiplier), posed.trading
    rows = [[*limit.row, 0] for limit in mandate.limits] + [[1] * 2 * size + [-1]]
    lower, upper = mandate.box.lower.numpy(), mandate.box.upper.numpy()
    bounds = [*((0, high) for high in upper), *((low, 0) for low in lower), (0, None)]
    costs = np.r_[multiplier, multiplier - posed.dt * trading.short_fee, posed.dt * trading.borrow_spread]
    return -linprog(1e4 * costs, rows, [limit.most for limit in mandate.limits] + [1], bounds=bounds).fun / 1e4


@pytest.mark.parametrize(("draw", "seed"), BOOKS)
@torch.no_grad()
def test_delta_covers_a_linear_programme_for_any_network_and_any_prices_of_the_fees(draw, seed):
    posed, noise = draw(seed), Noise(seed, Stream.DISPLAY)
    policy = random_policy(posed, seed, 0.3)
    simulator = DatedSimulator(posed, policy, first_date(posed, 4), 0.0)
    simulator.advance(noise.increments(1, 4, posed.draws, 1.0))
    orders = policy(now := simulator.now)
    prices = posed.features[0].admissible_prices(policy.first_dual(now, orders))
    own = policy.dual(now, orders, prices)
    wild = Financing(*(0.01 * noise.increments(1, 4, size, 1.0) for size in (posed.market.assets, 1)))
    stuck = own._replace(most_shift=0 * own.most_shift, law=own.law._replace(mean=own.law.mean + 0.1))
    for raw in (own, own._replace(own={**own.own, "leverage": wild}), stuck):
        control = admissible_dual(posed, now, raw, prices)
        exact = [least_discount(posed, multiplier) for multiplier in control.multiplier[0].numpy()]
        assert (control.discount.flatten().numpy() >= np.array(exact) - 1e-10).all()


@torch.no_grad()
def test_the_policys_own_delta_is_the_linear_programmes():
    market, limits = df.BlackScholes(0.02, [0.2, 0.05, -0.1], 0.03), df.Mandate(-0.3, 1.2, gross_max=1.8)
    posed = dated(market, df.Crra(2), limits, 0.25, per_year=12, short_fee=0.01, borrow_spread=0.01)
    policy, now = random_policy(posed, 0, 0), first_date(posed, 1)
    prices = policy.first_dual(now, orders := policy(now))
    control = admissible_dual(posed, now, policy.dual(now, orders, prices), prices)
    assert float(control.discount) == pytest.approx(least_discount(posed, control.multiplier[0, 0].numpy()), abs=1e-9)
    assert float(control.discount) > 0.005


def test_the_random_problems_have_paths_on_which_nothing_is_saved():
    posed = next(p for p in map(random_problem, range(30)) if p.has_income and p.has_spending and p.has_costs)
    simulator = DatedSimulator(posed, random_policy(posed, 0), first_date(posed, 8))
    assert simulator.advance(torch.zeros(1, 8, posed.noise).double()).trade.invested.max() < 1e-12


@pytest.mark.parametrize("seed", range(4))
@torch.no_grad()
def test_q_prices_the_stock_exactly(seed):
    posed = dated(df.VAR(4), horizon=1, per_year=4, cost=0.02, holdings=0.3 * seed)
    nodes = torch.linspace(-9, 9, 401, dtype=torch.float64)
    shocks, policy, now = (
        torch.cartesian_prod(nodes, nodes)[None],
        random_policy(posed, seed, 0.25),
        first_date(posed, 1),
    )
    markup = tensor([[[(-1, -0.3, 0.6, 1)[seed]]]])
    prices = DualState(markup, {"costs": markup})
    raw = policy.dual(now, policy(now), prices)._replace(extra_discount=0.1 * seed + 0 * markup)
    multiplier, discount, _, law, _, _ = control = admissible_dual(posed, now, raw, prices)
    chances = (
        (law.log_density_ratio(shocks) - shocks.square().sum(-1, keepdim=True) / 2).exp() * 0.045**2 / (2 * math.pi)
    )
    period = Period(now, None, None, shocks, None, None)
    later = posed.features[0].next_prices(period, raw, control, prices)["costs"]
    cash, stock = gross_returns(posed, now.market, shocks)
    assert later.abs().max() <= 1
    assert float(chances.sum()) == pytest.approx(1, abs=1e-9)
    priced = float((chances * stock / cash * (1 + 0.02 * later)).sum())
    assert priced == pytest.approx(float(1 + (1 + discount) * 0.02 * markup - multiplier), abs=1e-6)
    assert discount >= max(0, -multiplier) - 1e-15


@pytest.mark.parametrize(
    "market",
    [df.Factors(3, 2, drift_spread=0.1), df.Factors(5, 3, drift_spread=0.1), df.Heston(4), df.RandomVolatility(8)],
    ids=["rings", "rings and curvature", "changing volatility", "no factors"],
)
@torch.no_grad()
def test_q_prices_many_stocks_exactly(market):
    """By quasi-random draws from Q, to 0.3% of the cost. The rings and Q's curvature are both in force."""
    posed = dated(market, df.Crra(3), horizon=1.5, per_year=2, cost=0.02, holdings=0.1)
    policy, now = random_policy(posed, 1, 0.2), first_date(posed, 1)
    prices = policy.first_dual(now, orders := policy(now))
    prices = posed.features[0].admissible_prices(prices)
    raw = policy.dual(now, orders._replace(weights=now.holdings), prices)
    raw.own["costs"] = raw.own["costs"]._replace(bend=torch.ones_like(now.holdings), centre=0.3 + 0 * now.holdings)
    multiplier, discount, _, law, next_markups, _ = control = admissible_dual(posed, now, raw, prices)
    next_markups["costs"] = 0.5 * next_markups["costs"]  # Away from ±1, where any function has the right mean.
    assert law.basis.shape[1] == posed.noise

    normals = torch.from_numpy(qmc.MultivariateNormalQMC(np.zeros(posed.noise), seed=0).random(2**18))
    shocks = law.mean + normals @ (law.basis @ law.factor[0, 0]).T
    density = -normals.square().sum(-1) / 2 - law.factor.det().log() + shocks.square().sum(-1) / 2
    np.testing.assert_allclose(law.log_density_ratio(shocks)[..., 0], density, atol=1e-9)

    period = Period(now, None, None, shocks, None, None)
    later = posed.features[0].next_prices(period, raw, control, prices)["costs"]
    cash, stocks = gross_returns(posed, now.market, shocks)
    mean_markup = (stocks * later).sum(1) / stocks.sum(1)
    np.testing.assert_allclose(mean_markup, next_markups["costs"][0] / 0.02, atol=3e-3)
    priced = (stocks / cash).mean(1) * (1 + 2 * next_markups["costs"][0])
    np.testing.assert_allclose(priced, (1 + (1 + discount) * 0.02 * prices.own["costs"] - multiplier)[0], atol=2e-5)


@torch.no_grad()
def test_q_that_curves_along_only_some_stocks_prices_all_of_them():
    posed = dated(df.Learning(drift=np.linspace(0, 0.1, 45), volatility=0.4, correlation=0.2), df.Crra(3), horizon=2)
    policy, now = random_policy(posed, 1, 0.2), first_date(posed, 1)
    prices = policy.first_dual(now, orders := policy(now))
    multiplier, _, _, law, _, _ = admissible_dual(posed, now, policy.dual(now, orders, prices), prices)
    root = torch.eye(45) + law.basis @ (law.factor[0, 0] - torch.eye(30)) @ law.basis.T
    normals = Noise(0, Stream.DISPLAY).increments(1, 8, 45, 1.0)
    shocks, sigma = law.mean + normals @ root.T, now.market.volatility.matrix[0, 0]
    density = (shocks.square() - normals.square()).sum(-1) / 2 - root.det().log()
    np.testing.assert_allclose(law.log_density_ratio(shocks)[..., 0], density, atol=1e-9)
    cash, at_mean = gross_returns(posed, now.market, law.mean)
    np.testing.assert_allclose(at_mean / cash * ((sigma @ root).square().sum(1) / 2).exp(), 1 - multiplier)


@pytest.mark.parametrize(
    "options",
    [
        {"market": df.VAR(4), "per_year": 4},
        {"market": df.VAR(4), "per_year": 4, "cost": 0.01, "holdings": 0.9},
        {
            "market": df.BlackScholes(),
            "income": df.Salary(1, 0.1, transitory=0.2),
            "spending": df.Spending(),
            "x0": 0.1,
        },
    ],
)
def test_a_random_policy_and_dual_bracket_the_exact_value(options):
    posed = dated(horizon=3, **options)
    bounds = certified(posed, random_policy(posed, 1, 0.2), posed.steps, sampling=Sampling(paths=2048))
    assert bounds.lower["mean"] < exact_dated_value(posed) < bounds.upper["mean"]
    assert bounds.gap_bp > 1


@torch.no_grad()
def test_shares_prices_and_fees_account_for_all_wealth():
    fees, income = np.array([0.002, 0.05, 0.2]), df.Salary(0.3, transitory=0.2)
    posed = dated(
        df.Factors(3, 2),
        horizon=2,
        per_year=4,
        income=income,
        spending=df.Spending(),
        cost=fees,
        holdings=[0.7, 0, 0.3],
    )
    simulator, noise = (
        DatedSimulator(posed, random_policy(posed, 0, 0.3), first_date(posed, 64)),
        Noise(0, Stream.DISPLAY),
    )
    prices, shares, cash, paid = np.ones((64, 3)), np.tile([0.7, 0, 0.3], (64, 1)), np.full(64, 0.3 / 4), 0
    for _ in range(posed.steps):
        period = simulator.advance(noise.increments(1, 64, posed.noise, 1.0))
        bought = period.trade.amounts[0].numpy() / prices
        paid += (fee := np.abs(bought * prices) @ fees).sum()
        shares, cash = shares + bought, cash - (bought * prices).sum(1) - fee - period.trade.spending[0, :, 0].numpy()
        assert min(cash.min(), shares.min()) > -1e-12
        prices = prices * gross_returns(posed, period.now.market, period.shocks)[1][0].numpy()
        cash = cash * math.exp(0.03 / 4) + simulator.now.inflow[0, :, 0].numpy()
        np.testing.assert_allclose(simulator.now.wealth[0, :, 0], cash + (shares * prices).sum(1), rtol=1e-12)
    assert paid > 0


def test_spending_everything_pays_for_selling_it():
    posed = dated(df.BlackScholes(), spending=df.Spending(), cost=0.1, holdings=0.5)
    trade = execute(posed, first_date(posed, 1), tensor([[[9.0]]]), tensor([[[1.0]]]))
    assert (float(trade.spending), float(trade.invested)) == pytest.approx((0.95, 0))
