import numpy as np
import pytest
import torch

import dualfolio as df
from dualfolio.constraints.budget import budgeted

NAMES = list("ABCD")


@pytest.mark.parametrize(
    ("whole", "upper"), [(df.Simplex(), 1), (df.Box(0, 0.25), 0.25), (df.Mandate(0, 0.5, None, 0.9), 0.5)]
)
@pytest.mark.parametrize("metric", [[2.0], [1.0, 3.0, 0.5, 2.0]])
def test_it_is_the_mandate_with_that_net_limit(whole, upper, metric):
    whole, metric = whole.for_assets(NAMES), torch.tensor(metric).double()
    points = 0.1 + 0.4 * torch.randn(1, 200, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    limits = budgeted(whole)(whole, torch.full_like(points[..., :1], 0.4))
    nearest, price = limits.nearest_and_cash_price(points, metric)
    assert nearest.sum(-1).max() <= 0.4 + 1e-12
    assert 0.2 < (price > 0).double().mean() < 0.9
    np.testing.assert_allclose(
        nearest, df.Mandate(0, upper, None, 0.4).for_assets(NAMES).nearest(points, metric), atol=5e-3
    )
    np.testing.assert_allclose(nearest, whole.nearest(points - price / metric, metric), atol=0.01)
