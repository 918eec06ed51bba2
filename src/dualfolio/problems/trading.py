"""Trading on dates, as a user asks for it."""

from typing import Any

import numpy as np

from dualfolio.constraints.extent import Extent
from dualfolio.errors import InputError
from dualfolio.markets import Market
from dualfolio.support.parts import Part
from dualfolio.validation import checks
from dualfolio.validation.slips import RATE, Slip, percent_slips

ODD_COST = 0.05


class Dated(Part):
    """Trade `per_year` times a year, and lose the share `cost` of each amount that is bought or sold.

    `holdings` are the shares of x0 in each stock before the first trade, as a list or by name. Each short
    position pays `short_fee` a year, and borrowed cash pays `borrow_spread` over the rate.
    """

    def __init__(
        self,
        per_year: float | None = None,
        cost: Any = 0.0,
        holdings: Any = None,
        short_fee: Any = 0.0,
        borrow_spread: float = 0.0,
    ) -> None:
        super().__init__()
        self.per_year = None if per_year is None else checks.positive("trading.per_year", per_year, 1e4)
        self.cost, self.holdings, self.short_fee = cost, holdings, short_fee
        self.borrow_spread = checks.number("trading.borrow_spread", borrow_spread, 0, 10)
        keys = "per_year", "cost", "holdings", "short_fee", "borrow_spread"
        self.validated = {key: getattr(self, key) for key in keys}

    def for_market(self, market: Market, horizon: float) -> "Dated":
        """With its frequency settled, and a cost, a holding and a fee for each asset."""
        cost = checks.vector("trading.cost", self.cost, market.names, default=0.0)
        if cost.min() < 0 or cost.max() >= 1:
            raise InputError(
                f"trading.cost must be at least 0 and under 1, not {cost[np.abs(cost - 0.5).argmax()]:g}. It is a "
                "fraction: 0.001 for 10 basis points."
            )
        holdings = checks.weights("trading.holdings", 0 if self.holdings is None else self.holdings, market.names)
        fees = checks.vector("trading.short_fee", self.short_fee, market.names, 0, 10, default=0.0)
        settled = Dated(None, cost, holdings, fees, self.borrow_spread)
        settled.per_year = settled.validated["per_year"] = self.per_year or market.dates_per_year(horizon)
        if cost.max() > ODD_COST:
            text = f"trading.cost={cost.max():g} loses {cost.max():.0%} of each trade."
            settled.slips.append(Slip("trading.cost", f"{text} It is a fraction, not percent or basis points."))
        return settled

    def settle_within(self, extent: Extent) -> None:
        """Check the holdings and the fees of a part that is `for_market` against what the constraint allows."""
        given, key = self.holdings, "trading.holdings"
        self.holdings = self.validated["holdings"] = extent.read_holdings(key, given)
        if given.sum() > self.holdings.sum() + 1e-9:
            self.slips.append(
                Slip(key, f"{key} add up to {given.sum():g}. That was taken for rounding, and scaled to 1.")
            )
        elif not extent.is_long_short and (given.min() < -1e-9 or given.sum() > 1 + 1e-9):
            text = f"{key} are short or borrowed, against the constraint, so the first trade mends that."
            self.slips.append(Slip(key, f"{text} They add up to {given.sum():g} times x0."))
        for name, can_arise in (("short_fee", extent.may_short), ("borrow_spread", extent.may_borrow)):
            self.slips += percent_slips(f"trading.{name}", self.validated[name], RATE)
            if np.any(self.validated[name]) and not can_arise:
                self.slips.append(Slip(name, f"The policy never pays trading.{name}, as the constraint stands."))
