"""An audit's loss is infinite wherever the strategy's expected utility is."""

import numpy as np
import pytest
import torch
from helpers import tensor

import dualfolio as df

BRIEF = {"iterations": 3, "certificate": {"paths": 512}}
STOCK = df.BlackScholes(0.02, 0.06, 0.04)


def retiree(aversion=2, market=STOCK, **keys):
    options = {"horizon": 20, "trading": df.Dated(1), "spending": df.Spending(), **BRIEF, **keys}
    return df.solve(market, df.Crra(aversion), df.Simplex(), **options)


RUINOUS = {
    "a steady amount": ({}, [0.6], 0.015),
    "a function that gives one": ({}, [0.6], lambda t, wealth, state: 0.015 + 0 * wealth),
    "a floor under a share": ({}, [0.6], lambda t, wealth, state: np.maximum(0.05 * wealth, 0.002)),
    "the solution's weights": ({}, None, 0.005),
    "with costs": ({"trading": df.Dated(1, 0.01), "horizon": 3}, [1.0], 0.02),
    "pay that can fall, and then stops": ({"income": df.Salary(0.2, retire=15), "x0": 0.1}, [0.0], 0.04),
    "cash at a random rate": ({"market": df.Vasicek()}, [0.0], 0.01),
}


@pytest.mark.parametrize("name", RUINOUS)
def test_spending_that_can_run_out_has_an_infinite_loss_however_rarely(name):
    keys, weights, spending = RUINOUS[name]
    audit = df.audit(retiree(**keys), weights, spending)
    assert (audit.loss_bp, audit.interval_bp[1], audit.can_run_out) == (np.inf, np.inf, True)
    assert audit.ruin_probability < 0.001


@pytest.mark.parametrize(
    ("keys", "weights", "spending"),
    [
        ({}, [0.0], 0.04),
        ({}, [0.6], lambda t, wealth, state: wealth / (21 - t)),
        ({"income": df.Salary(0.05, volatility=0)}, [0.6], 0.09),
    ],
    ids=["sure cash", "a share of wealth", "a pension to fall back on"],
)
def test_spending_that_cannot_run_out_has_a_finite_loss(keys, weights, spending):
    audit = df.audit(retiree(**keys), weights, spending)
    assert (0 < audit.interval_bp[0] < audit.interval_bp[1] < np.inf, audit.can_run_out) == (True, False)


def test_running_out_costs_a_finite_amount_where_nothing_has_a_finite_utility():
    audit = df.audit(retiree(0.5, horizon=4), [0.0], 0.4)
    left = (np.exp(0.02) * 0.6 - 0.4) * np.exp(0.02)
    assert audit.value == pytest.approx(2 * np.sqrt([0.4, 0.4, left]) @ 0.97 ** np.arange(3))
    assert (audit.ruin_probability, np.isfinite(audit.interval_bp).all()) == (1, True)


def test_the_chance_of_ruin_counts_only_the_living():
    """Spending 0.5 leaves the rest in the stock, and it is gone on the second date unless the stock has risen."""
    solution = retiree(horizon=2, spending=df.Spending(age=90, life_table={90: 0.25, 91: 0.2}))
    falls = float(torch.special.ndtr(tensor(-0.04 / 0.2)))
    assert df.audit(solution, [1.0], 0.5).ruin_probability == pytest.approx(0.75 * 0.8 * falls, abs=0.01)


def test_fixed_weights_whose_moments_explode_have_an_infinite_loss():
    market = df.Heston(1, 0.02, 2, 1, 0.04, 0.5, -0.7, 0.04)
    solution = df.solve(market, df.Crra(5), horizon=3, steps=8, **BRIEF)
    assert df.audit(solution, [1.2]).interval_bp == (np.inf, np.inf)
    assert df.audit(solution, [0.3]).interval_bp[1] < 100
