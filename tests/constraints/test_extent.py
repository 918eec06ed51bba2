import pytest

import dualfolio as df
from dualfolio.constraints.extent import extent_of

NAMES = ["A", "B", "C"]


@pytest.mark.parametrize(
    ("constraint", "gross", "most"),
    [
        (df.Box(-0.2, 0.5), 1.5, 1.52),
        (df.Ball(1), 3**0.5, 3**0.5),
        (df.Mandate(-0.3, 1, 1, 1, 1.6), 1.6, 1.6),
        (df.Mandate(0, net_max=2), 2, 2.03),
        (df.Mandate(-0.1, net_min=0, net_max=0), 0.4, 0.61),
    ],
)
def test_the_gross_size_is_bounded_from_above(constraint, gross, most):
    extent = extent_of(constraint.for_assets(NAMES), NAMES)
    assert extent.is_long_short
    assert gross <= extent.gross <= most


@pytest.mark.parametrize("constraint", [df.Simplex(), df.Box(0, 0.3), df.Mandate(0, net_min=1, net_max=1)])
def test_a_set_inside_the_simplex_is_known_for_one(constraint):
    assert not extent_of(constraint.for_assets(NAMES), NAMES).is_long_short


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (df.Unconstrained(), "gross_max, or constraint.lower and constraint.upper"),
        (df.LongOnly(), "borrowing without limit.*or constraint.upper"),
        (df.Mandate(net_min=0, net_max=0), "short positions without limit"),
        (df.Mandate({"A": 0, "C": 0}, 1), "as in B.*or constraint.lower[.]"),
    ],
)
def test_an_unbounded_set_is_refused_with_the_limit_to_add(constraint, message):
    with pytest.raises(df.InputError, match=message):
        extent_of(constraint.for_assets(NAMES), NAMES)
