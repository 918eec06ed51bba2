import math

import numpy as np
import pytest
import torch
from helpers import dated, tensor
from scipy.optimize import linprog

import dualfolio as df

MARKET = df.BlackScholes(0.02, 0.06, 0.0256)
FLOOR = df.Spending(age=60, floor=10, tax=[[5, 0.5]])
"""It takes 15 before tax."""


def reserves(posed, level=1.0):
    dates = torch.arange(posed.steps + 1).view(-1, 1, 1)
    return posed.reserve.least_cash(dates, {"income": tensor([[[level]]])}).flatten().numpy()


def largest_sums(shortfalls_from):
    """`shortfalls_from` gives those of all dates, as they are known on one."""
    later = [np.asarray(shortfalls_from(date))[date + 1 :] for date in range(9)]
    return [(own * np.exp(-0.02 * np.arange(1, len(own) + 1))).cumsum().max(initial=0) for own in later]


@pytest.mark.parametrize("level", [0.01, 0.6, 1, 1.7])
@pytest.mark.parametrize(("volatility", "transitory"), [(0.1, 0), (0, 0.2), (0, 0)])
def test_it_counts_only_the_income_that_is_sure(level, volatility, transitory):
    flows = [{"amount": -30, "at": 6}, {"amount": 4, "start": 5, "growth": 0.1}]
    income = df.Salary(30, volatility=volatility, transitory=transitory, retire=3, replacement=0.4)
    posed = dated(MARKET, horizon=8, x0=200, income=income, spending=FLOOR, flows=flows)
    years = np.arange(9)
    needs = 15 + 30 * (years == 6) - 4 * np.exp(0.1 * years) * (years >= 5)

    def shortfalls_from(date):
        pay = np.where(years < 3, 30 * (not transitory), 12) * level
        return needs - pay * (not volatility or date >= 2)

    np.testing.assert_allclose(reserves(posed, level), largest_sums(shortfalls_from), atol=1e-9)


def test_a_plan_that_cant_be_afforded_is_refused_with_the_amount_and_the_date():
    needed = sum(15 * math.exp(-0.02 * year) for year in range(9))
    with pytest.raises(df.InputError, match=f"in year 7, at the age of 67. It needs {needed - 100:.2f} more"):
        dated(MARKET, horizon=8, x0=100, spending=FLOOR)
    assert dated(MARKET, horizon=8, x0=needed + 0.01, spending=FLOOR).reserve
    with pytest.raises(df.InputError, match="can't be afforded"):
        dated(MARKET, horizon=8, x0=needed + 0.01, spending=FLOOR, cost=0.01, holdings=0.5)
    with pytest.raises(df.InputError, match=r"in year 0\. It needs 2\.000 more"):
        dated(MARKET, flows=[{"amount": -3, "at": 0}])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"market": df.Vasicek()}, "rate on cash is random"),
        ({"constraint": df.Box(0.1, 0.5)}, "must allow holding only cash"),
        (
            {"horizon": 60, "spending": df.Spending(age=60, modal_age=80, dispersion=3, floor=1)},
            "Set horizon to at most",
        ),
    ],
)
def test_what_cant_keep_a_reserve_is_refused(options, expected):
    with pytest.raises(df.InputError, match=expected):
        dated(**{"market": MARKET, "horizon": 3, "x0": 900, "spending": FLOOR, **options})


def test_a_pension_that_covers_the_floor_needs_no_reserve_even_at_a_random_rate():
    assert dated(df.Vasicek(), horizon=3, spending=FLOOR, flows=[{"amount": 15}]).reserve is None


def test_a_couples_reserve_is_enough_whoever_dies():
    """Together they are 1 short each year. Alone one is 0.8 × 10 − 0.25 × 9 short, and the partner can live longest."""
    spending, partner = (
        df.Spending(age=60, life_table={60: 0.1, 61: 1}, floor=10),
        df.Partner(60, 90, survivor_needs=0.8),
    )
    posed = dated(MARKET, horizon=8, x0=99, spending=spending, partner=partner, flows=[{"amount": 9, "survivor": 0.25}])
    rows = posed.household.row(torch.tensor(0), torch.arange(3).view(-1, 1, 1))
    until = np.exp(-0.02 * np.arange(1, 9)).cumsum()
    assert posed.reserve.least_cash(rows, {}).flatten().tolist() == pytest.approx(5.75 * until[[7, 0, 7]])


@pytest.mark.parametrize("seed", range(8))
def test_with_annuities_it_is_the_least_that_a_linear_programme_finds(seed):
    random, years = np.random.default_rng(seed), np.arange(9)
    amounts, held, level = random.uniform(-20, 12, 9) * (years > 0), random.uniform(0, 6), random.uniform(0, 2)
    posed = dated(
        MARKET,
        horizon=8,
        x0=500,
        income=df.Salary(5, 0.1, volatility=0),
        spending=df.Spending(age=85, modal_age=88, floor=10),
        flows=[{"amount": amount, "at": year} for year, amount in enumerate(amounts)],
        annuity=df.Annuity(random.uniform(0, 0.4), (None, 89)[seed % 2]),
    )
    alive, discounts = np.exp(posed.log_survival), np.exp(-0.02 * years)
    prices = [(1 + posed.parts["annuity"].load) * (alive * discounts)[k + 1 :].sum() / alive[k] for k in years]
    # In today's money: what is set aside, less each purchase so far, plus its pay since, covers the needs so far.
    paid = np.array([[discounts[bought + 1 : date + 1].sum() for bought in years] for date in years])
    spent = np.tril(np.tile(prices, (9, 1))) - paid
    needs = ((10 - amounts - held - 5 * level * np.exp(0.1 * years)) * discounts * (years > 0)).cumsum()
    on_sale = [(0, None if year < (8, 4)[seed % 2] else 0) for year in years]
    least = linprog(np.eye(10)[0], np.column_stack([-np.ones(9), spent]), -needs, bounds=[(0, None), *on_sale]).fun
    own = {"income": tensor([[[level]]]), "annuity": tensor([[[held]]])}
    assert float(posed.reserve.least_cash(torch.tensor([[[0]]]), own)) == pytest.approx(least, abs=1e-7)
