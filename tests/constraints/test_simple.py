import pytest
import torch
from helpers import tensor
from hypothesis import given
from hypothesis import strategies as st

import dualfolio as df

NAMES = list("abcd")
SETS = {
    "none": (df.Unconstrained(), lambda w: True),
    "long_only": (df.LongOnly(), lambda w: w.min() >= 0),
    "box": (df.Box([-1, 0, 0.2, 0.5], 0.5), lambda w: (w >= tensor([-1, 0, 0.2, 0.5])).all() and w.max() <= 0.5),
    "ball": (df.Ball(0.7), lambda w: w.norm() <= 0.7 + 1e-12),
    "point": (df.Ball(0), lambda w: not w.any()),
    "simplex": (df.Simplex(), lambda w: w.min() >= 0 and w.sum() <= 1 + 1e-9),
}
points = st.lists(st.floats(-20, 20), min_size=4, max_size=4).map(tensor)
metrics = st.lists(st.floats(-8, 2), min_size=4, max_size=4).map(lambda logs: tensor(logs).exp())


@pytest.mark.parametrize("name", SETS)
@given(point=points, other=points, metric=st.one_of(st.just(tensor([1.0])), metrics))
def test_projection_is_feasible_idempotent_and_nearest(name, point, other, metric):
    constraint, holds = SETS[name][0].for_assets(NAMES), SETS[name][1]
    nearest, rival = constraint.nearest(point, metric), constraint.project(other)
    assert holds(nearest)
    assert torch.allclose(constraint.project(nearest), nearest, atol=1e-9)
    assert (metric * (point - nearest)) @ (rival - nearest) <= 1e-7


@pytest.mark.parametrize("name", SETS)
def test_projection_is_batched_and_differentiable(name):
    constraint = SETS[name][0].for_assets(NAMES)
    batch = torch.randn(2, 3, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert torch.allclose(constraint.project(batch)[1, 2], constraint.project(batch[1, 2]))
    assert torch.autograd.gradcheck(constraint.project, batch.requires_grad_())


def test_an_empty_box_names_the_asset():
    with pytest.raises(df.InputError, match=r"constraint\.lower .* for c"):
        df.Box([0, 0, 2, 0], 1).for_assets(NAMES)
