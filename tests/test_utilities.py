import math

import pytest
import torch
from helpers import tensor

import dualfolio as df


class Mixture(df.Utility):
    def value(self, wealth):
        return wealth.log() - 1 / wealth


UTILITIES = [df.Power(0.5), df.Power(-4), df.Crra(1), df.Crra(10), df.Log(), df.NonHara(), Mixture()]
WEALTH = torch.logspace(-1.5, 1.5, 13, dtype=torch.float64)


@pytest.mark.parametrize("utility", UTILITIES)
def test_conjugate_is_the_supremum_over_a_fine_grid(utility):
    grid, prices = torch.logspace(-3, 4, 400_001, dtype=torch.float64), tensor([0.3, 1.0, 2.5])
    searched = (utility.value(grid) - prices[:, None] * grid).amax(1)
    assert torch.allclose(utility.conjugate(prices), searched, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("utility", UTILITIES)
def test_derivatives_and_inverses_agree_with_the_value(utility):
    assert torch.allclose(utility.marginal(WEALTH), df.Utility.marginal(utility, WEALTH), rtol=1e-10)
    assert torch.allclose(utility.risk_aversion(WEALTH), df.Utility.risk_aversion(utility, WEALTH), rtol=1e-10)
    for demand in (utility.demand, lambda y: df.Utility.demand(utility, y)):
        assert torch.allclose(demand(utility.marginal(WEALTH)), WEALTH, rtol=1e-9)
    assert utility.certainty_equivalent(utility.at(1.7)[0]) == pytest.approx(1.7, rel=1e-12)


def test_certainty_equivalent_outside_the_range():
    assert df.Power(-1).certainty_equivalent(0.1) == math.inf
    assert df.Power(0.5).certainty_equivalent(-0.1) == 0
