"""Volatility that depends on whether a price stands at its running maximum."""

import copy
import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from dualfolio.markets.base import Coefficients, Market
from dualfolio.markets.names import asset_names
from dualfolio.markets.volatility import Diagonal
from dualfolio.support.parts import constant, join
from dualfolio.validation import checks, slips


class PathDependent(Market):
    """Each volatility is reset on `dates` equally spaced dates, the first at time 0.

    It is low if the price is then at its maximum over those dates. The state is each stock's
    log(price / maximum at the last date), and then each stock's current volatility.
    """

    markov = False
    exact_steps = True
    period: float

    def __init__(
        self,
        assets: int = 2,
        rate: float = 0.05,
        drift: Any = 0.06,
        vol_low: Any = 0.2,
        vol_high: Any = 0.3,
        dates: int = 20,
        names: Any = None,
    ) -> None:
        names = asset_names(assets, names, drift, vol_low, vol_high)
        count = len(names)
        low = self.read("vol_low", vol_low, names, 1e-6, 100, slips.VOLATILITY)
        labels = [f"{what} of {name}" for what in ("log drawdown", "volatility") for name in names]
        super().__init__(names, np.append(np.zeros(count), low), np.eye(2 * count, count), labels)
        self.rate = self.read_rate(rate)
        self.drift = constant(self.read("drift", drift, names, -10, 10, slips.DRIFT))
        self.low = constant(low)
        self.high = constant(self.read("vol_high", vol_high, names, 1e-6, 100, slips.VOLATILITY))
        self.step_multiple = self.validated["dates"] = checks.integer("market.dates", dates, high=checks.MAX_STEPS)

    def for_horizon(self, horizon: float) -> Self:
        market = copy.deepcopy(self)
        market.period = horizon / self.step_multiple
        return market

    def coefficients(self, t: Tensor, state: Tensor) -> Coefficients:
        return Coefficients(self.rate, self.drift - self.rate, Diagonal(state[..., self.assets :]))

    def dynamics(self, t: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Between two dates."""
        volatility = state[..., self.assets :]
        still = torch.zeros_like(volatility)
        return join(self.drift - volatility.square() / 2, still), join(volatility, still)

    def step(self, t: Tensor, dt: float, state: Tensor, increment: Tensor) -> Tensor:
        state = super().step(t, dt, state, increment)
        periods = (float(t) + dt) / self.period
        if abs(periods - round(periods)) > 1e-7:
            return state
        drawdown = state[..., : self.assets]
        return join(drawdown.clamp(max=0), torch.where(drawdown >= 0, self.low, self.high))

    def features(self, state: Tensor) -> Tensor:
        drawdown, volatility = state.split(self.assets, -1)
        return join(torch.sigmoid(drawdown / (self.high * math.sqrt(self.period))), volatility)
