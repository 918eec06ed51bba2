"""The exact value of learning the drifts, with continuous trading and no constraint."""

import numpy as np

from dualfolio.markets import Learning
from dualfolio.references.status import infinite_beyond


def log_growth(market: Learning, p: float, horizon: float) -> float:
    """The log of the certainty equivalent over x0, for xᵖ/p. It is a Gaussian integral in each direction."""
    aversion = 1 - p
    spreads = market.first_variances.numpy() * horizon
    sharpe_ratios = market.coordinates.numpy() @ (market.drift - market.rate)
    caution = 1 - 1 / aversion
    if (caution * spreads).min() <= -1:
        raise infinite_beyond(horizon / -(caution * spreads).min())
    from_today = horizon * sharpe_ratios**2 / (aversion * (1 + caution * spreads))
    from_news = (np.log1p(caution * spreads) / caution if caution else spreads) - np.log1p(spreads)
    return market.rate * horizon + float((from_today + from_news).sum()) / 2
