"""The closed forms, beside a search over a fine grid."""

import pytest
import torch
from helpers import tensor

import dualfolio as df
from dualfolio.dated.payouts import TaxedUse, Use

TAXED = TaxedUse.of(0.5, -1.0, [[0.5, 0.2], [2, 0.5], [3, 0.6]])
MONEY = torch.linspace(0, 12, 240_001, dtype=torch.float64)


def worth(use, utility, money):
    return (use.years * utility.value(use.amount(money))).masked_fill(money < use.base, -torch.inf)


def test_tax_is_by_marginal_rates():
    assert TAXED.after_tax(0.5 * tensor([0.4, 1.5, 4])).tolist() == pytest.approx([0.4, 1.3, 2.6])
    assert TAXED.before_tax(tensor([0.4, 1.3, 2.6])).tolist() == pytest.approx([0.2, 0.75, 2])


@pytest.mark.parametrize("use", [TAXED, Use(0.5, -1.0), Use(3, 0.7)])
@pytest.mark.parametrize("utility", [df.Crra(3), df.NonHara()])
def test_no_money_is_better_at_a_price(use, utility):
    equivalent = torch.linspace(0.05, 3, 40, dtype=torch.float64)
    price, best = utility.marginal(equivalent), use.money_like(utility, equivalent)
    searched = MONEY[(worth(use, utility, MONEY) - price[:, None] * MONEY).argmax(1)]
    assert best.tolist() == pytest.approx(searched.tolist(), abs=1e-4)
    pays = best > 0
    assert use.log_marginal(utility, best, price.log())[pays].tolist() == pytest.approx(price.log()[pays].tolist())


@pytest.mark.parametrize("use", [TAXED, Use(0.5, -1.0)])
@pytest.mark.parametrize("total", [0.7, 1.5, 2.4, 5, 11])
def test_the_last_wealth_is_shared_as_well_as_can_be(use, total):
    utility, heirs = df.Crra(3), Use(3, 0.7)
    spent = MONEY[: round(total * 20_000) + 1]
    searched = spent[(worth(use, utility, spent) + worth(heirs, utility, total - spent)).argmax()]
    assert float(use.money_beside(utility, heirs, tensor(total))) == pytest.approx(float(searched), abs=1e-4)
