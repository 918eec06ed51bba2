"""The annuity's inequality and the split between lives, by quadrature, for networks that have learned nothing."""

import itertools
import math

import numpy as np
import pytest
import torch
from helpers import dated
from options import GROUPS, random_policy, small_market
from scipy.stats import qmc

import dualfolio as df
from dualfolio.dated.dual import DualPath, admissible_dual
from dualfolio.dated.features.annuity.payoff import NODES, Payoff, mean_of
from dualfolio.dated.state import DualState
from dualfolio.dated.step import DatedSimulator, first_date

SPENDINGS = {
    "alone": {},
    "with heirs": {"bequest_years": 2},
    "with a floor": {"floor": 0.45, "bequest_years": 1, "bequest_threshold": 0.2},
}
PARTNER = df.Partner(93, 85, survivor_needs=0.6)


def posed_for(market, wishes, partner, per_year=2, **options):
    annuity = None if isinstance(market, df.Vasicek) else df.Annuity(0.03)
    spending = df.Spending(0.95, 90, 88, **({} if annuity is None else SPENDINGS[wishes]))
    flows = [{"amount": 0.2, "survivor": 0.5}]
    return dated(
        market, df.Crra(3), None, 2, 1, per_year, None, spending, flows, annuity=annuity, partner=partner, **options
    )


def one_period(posed, seed, normals):
    """Today's control and prices, and for each status: its mass, and Y′ over T′ and m′ at each of the `normals`."""
    policy, paths = random_policy(posed, seed, 0.15), normals.shape[1]
    found, statuses = [], [0] if posed.draws == posed.noise else [-9, None, 9]
    for draw in statuses:
        if draw is None:  # Within the middle outcome's chance.
            draw = float(torch.special.ndtri(posed.household.draw_table[0] @ torch.tensor([1, 0.5, 0]).double()))
        simulator = DatedSimulator(posed, policy, first_date(posed, paths), 0.0)
        period = simulator.advance(torch.cat([normals, draw + 0 * normals[..., :1]], -1))
        dual = DualPath(simulator, period)
        today = dual.prices
        control = admissible_dual(posed, period.now, policy.dual(period.now, period.orders, today), today)
        for feature in posed.features:
            control = feature.admissible_control(period, control, today)
        dual.advance(period)
        whole, fork = dual.prices.log_price, simulator.fork
        to_heirs = dual.arrive(fork, simulator.now, simulator.log_ratio, policy(simulator.now))
        log_mass = fork.of_drawn(fork.log_masses + 0 * fork.outcomes.wealth)
        found.append(DualState((log_mass + dual.prices.log_price - whole).exp(), dual.prices.own))
    heirs = sum((payout.log_weight + price - whole).exp() for payout, price in zip(fork.exits, to_heirs, strict=True))
    return period, today, control, found, heirs


def assert_admissible(posed, seed, normals, chances, tolerance):
    period, today, control, outcomes, heirs = one_period(posed, seed, normals)
    shares = sum(share for share, _ in outcomes) + heirs
    assert 0.2 < shares.min() <= shares.max() <= 1 + 1e-12
    if "annuity" not in posed.parts:
        np.testing.assert_allclose(shares, 1)
        return

    annuities = next(feature for feature in posed.features if feature.name == "annuity")
    for (_, own), price in zip(outcomes, annuities.prices[:, 1], strict=True):
        assert 0 < own["annuity"].min() <= own["annuity"].max() <= price * (1 + 1e-12)
    under_q = chances * control.law.log_density_ratio(period.shocks).exp()
    payoff = float(
        (under_q * sum(share * (posed.dt + own["annuity"]) for share, own in outcomes)).sum() / under_q.sum()
    )
    for_reserve = control.cash_price * period.trade.after.own.get("reserve_relief", 0)
    allowed = (today.own["annuity"] * (1 + control.discount) - for_reserve).max() * annuities.cash_returns[0]
    assert 0.8 * allowed < payoff <= allowed * (1 + tolerance)


@pytest.mark.parametrize(("wishes", "partner"), list(itertools.product(SPENDINGS, [None, PARTNER])))
@pytest.mark.parametrize("seed", range(2))
@torch.no_grad()
def test_with_one_shock_the_inequality_holds_on_a_fine_grid(wishes, partner, seed):
    normals = torch.linspace(-9, 9, 2001, dtype=torch.float64).view(1, -1, 1)
    posed = posed_for(df.BlackScholes(0.02, 0.07, 0.04), wishes, partner, cost=0.01 * seed)
    assert_admissible(posed, seed, normals, (-normals.square() / 2).exp(), 1e-6)


@pytest.mark.parametrize("market", [*GROUPS["market"], "more shocks than Q's basis"])
@torch.no_grad()
def test_it_holds_in_every_market_with_skewed_shocks_to_pay(market):
    """By quasi-random points, whose own error is the tolerance."""
    posed = posed_for(small_market(market) if market in GROUPS["market"] else df.Factors(6, 2), "with heirs", PARTNER)
    parts = posed.posed_parts | {"income": df.Salary(0.3, transitory=0.2, survivor=0.5)}
    posed = type(posed)(**parts, horizon=2, x0=1)
    normals = torch.from_numpy(qmc.MultivariateNormalQMC(np.zeros(posed.noise), seed=0).random(2**11))[None]
    assert_admissible(posed, 0, normals, 1.0, 2e-3)


@pytest.mark.parametrize("wanted", [1e-6, 0.7, 30])
def test_any_payoff_can_be_given_any_mean_and_stays_positive(wanted):
    generator = torch.Generator().manual_seed(0)
    values, give = torch.randn(2, 1, 5, len(NODES), generator=generator, dtype=torch.float64)
    payoff = Payoff(torch.tensor([[[-3.0]]]).double(), values, give).with_mean(wanted + 0 * values[..., :1])
    normals = torch.linspace(-9, 9, 21601, dtype=torch.float64).view(-1, 1, 1)
    found = payoff.at(normals)
    mean = (found * (-normals.square() / 2).exp()).sum(0) * 18 / 21600 / math.sqrt(2 * math.pi)
    assert found.min() > 0
    np.testing.assert_allclose(mean, wanted, rtol=1e-6)
    np.testing.assert_allclose(mean_of(payoff.values), wanted)
