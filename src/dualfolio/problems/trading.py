"""Trading on dates, as a user asks for it."""

from typing import Any

import numpy as np

from dualfolio.errors import InputError
from dualfolio.markets import Market
from dualfolio.support.parts import Part
from dualfolio.validation import checks
from dualfolio.validation.slips import Slip

ROUNDING = 0.005
"""Shares that were rounded one by one may add up to this much over 1."""
ODD_COST = 0.05


class Dated(Part):
    """Trade `per_year` times a year, and lose the share `cost` of each amount that is bought or sold.

    `holdings` are the shares of x0 in each stock before the first trade, as a list or by name.
    """

    def __init__(self, per_year: float | None = None, cost: Any = 0.0, holdings: Any = None) -> None:
        super().__init__()
        self.per_year = None if per_year is None else checks.positive("trading.per_year", per_year, 1e4)
        self.cost, self.holdings = cost, holdings
        self.validated = {"per_year": self.per_year, "cost": cost, "holdings": holdings}

    def for_market(self, market: Market, horizon: float) -> "Dated":
        """With its frequency settled, and a cost and a holding for each asset."""
        cost = checks.vector("trading.cost", self.cost, market.names, default=0.0)
        if cost.min() < 0 or cost.max() >= 1:
            raise InputError(
                f"trading.cost must be at least 0 and under 1, not {cost[np.abs(cost - 0.5).argmax()]:g}. It is a "
                "fraction: 0.001 for 10 basis points."
            )
        holdings = checks.weights("trading.holdings", 0 if self.holdings is None else self.holdings, market.names)
        settled = Dated(None, cost, long_only("trading.holdings", holdings, market.names))
        settled.per_year = settled.validated["per_year"] = self.per_year or market.dates_per_year(horizon)
        if cost.max() > ODD_COST:
            text = f"trading.cost={cost.max():g} loses {cost.max():.0%} of each trade."
            settled.slips.append(Slip("trading.cost", f"{text} It is a fraction, not percent or basis points."))
        if holdings.sum() > 1 + 1e-9:
            text = f"trading.holdings add up to {holdings.sum():g}. That was taken for rounding, and scaled to 1."
            settled.slips.append(Slip("trading.holdings", text))
        return settled


def long_only(key: str, shares: Any, names: list[str]) -> Any:
    """Shares of wealth, (..., assets), in the simplex. A sum that rounding left just over 1 is scaled down."""
    if shares.min() < -1e-9:
        name = names[int(shares.reshape(-1, len(names)).argmin()) % len(names)]
        raise InputError(f"{key} can't be short on dates, but {name} has {float(shares.min()):g}")
    totals = shares.sum(-1)[..., None]
    if totals.max() > 1 + ROUNDING:
        raise InputError(
            f"{key} can't exceed wealth on dates, but the shares add up to {float(totals.max()):g}. They are "
            "fractions, such as 0.6, and not percent or money."
        )
    return shares if totals.max() <= 1 + 1e-12 else shares / totals.clip(min=1)
