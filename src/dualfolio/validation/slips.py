"""Inputs that pose a problem, but probably not the one that was meant."""

from typing import Any, NamedTuple

import numpy as np


class Slip(NamedTuple):
    key: str
    text: str
    """What was posed, and the key that mends it."""
    is_sure: bool = False
    """Whether it is refused. Otherwise it gets a note. A stored run opens either way."""


class Sizes(NamedTuple):
    """From which size a fraction is odd, and from which it can only have been meant as percent."""

    odd: float
    absurd: float


RATE = Sizes(0.2, 1.0)
DRIFT = Sizes(0.5, 2.0)
PREDICTED = Sizes(1.0, np.inf)
"""Of a drift that predictors move, and may have moved far."""
VOLATILITY = Sizes(1.2, 4.0)
VARIANCE = Sizes(1.0, 9.0)
SHARE = Sizes(10.0, np.inf)
"""Of a limit on weights. A large one may be meant as no limit."""


def percent_slips(key: str, values: Any, sizes: Sizes) -> list[Slip]:
    """A slip if the largest finite one of `values` looks like a number of percent."""
    finite = [value for value in np.ravel(values) if np.isfinite(value)]
    largest = max(finite, key=abs, default=0.0)
    if abs(largest) < sizes.odd:
        return []
    advice = f"for {largest:g}%, write {largest / 100:g}"
    if sizes is VARIANCE:
        advice = f"for a volatility of {largest:g}%, write {(largest / 100) ** 2:g}"
    return [
        Slip(
            key,
            f"{key} has {largest:g}, which is {largest:.0%}. It is a fraction: {advice}.",
            abs(largest) >= sizes.absurd,
        )
    ]
