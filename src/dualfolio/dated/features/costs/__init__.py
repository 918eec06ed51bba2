"""Proportional costs: the share ε of each amount τ that is bought or sold is lost.

Step     What stays invested is the A with  A + Σ ε|pA − h| = X − c.
Price    The dual values a share at 1 + εq times its mid price. The markup q lies in [−1, 1], and is 0 on the last date.
Gap      Y Σ ε (|τ| − qτ), which is nothing where q is 1 for a buyer and −1 for a seller.
Network  The main one doesn't see the holdings. Two more serve every stock: see `networks`.

`markup` has q as a function of the shocks, `proximal` solves for the trade, and `adviser` joins them to the policy.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from dualfolio.dated.decision import Foresight
from dualfolio.dated.features.base import Adviser, Feature, Setting
from dualfolio.dated.features.costs.adviser import NAME, CostAdviser
from dualfolio.dated.features.costs.markup import MarkupUnderQ, NextMarkup, Rings
from dualfolio.dated.features.costs.proximal import after_costs
from dualfolio.dated.law import ShockLaw
from dualfolio.dated.state import AdmissibleDual, ByName, DateState, DualState, Period, RawDual
from dualfolio.support.parts import constant, dot

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem


class Costs(Feature):
    name, arguments = NAME, ("holdings",)

    def __init__(self, cost: np.ndarray, setting: Setting) -> None:
        super().__init__()
        self.cost = constant(cost)
        """ε: (assets,)."""
        self.most_markup = float(cost.max())
        self.last_trading_date, self.dt = len(setting.times) - 2, setting.dt
        self.rings = Rings(setting.market.mixing)

    def spendable(self, now: DateState, money: Tensor) -> Tensor:
        """What selling everything would raise."""
        return money * (1 - dot(now.holdings.abs(), self.cost))

    def invested(self, now: DateState, weights: Tensor, money: Tensor) -> Tensor:
        return after_costs(money, weights, now.holdings * now.wealth, self.cost)

    def admissible_prices(self, prices: DualState) -> DualState:
        return prices._replace(own={**prices.own, NAME: prices.own[NAME].clamp(-1, 1)})

    def markup(self, prices: DualState) -> Tensor:
        return self.cost * prices.own[NAME]

    def nearest_q(self, markup: Tensor) -> Tensor:
        """The q in [−1, 1] whose εq is nearest to `markup`."""
        return (markup / self.cost.clamp(min=1e-300)).clamp(-1, 1)

    def next_markup(self, now: DateState, wanted: Tensor) -> Tensor:
        return self.cost * self.nearest_q(wanted) * (now.date < self.last_trading_date)

    def next_prices(self, period: Period, raw: RawDual, control: AdmissibleDual, prices: DualState) -> ByName:
        next_markup = control.next_markups[NAME]
        if int(period.now.date) == self.last_trading_date:
            return {NAME: torch.zeros_like(next_markup)}
        function = self.under_q(raw.own[NAME], control.law, period.now)
        return {NAME: function.with_mean(self.nearest_q(next_markup), period.shocks)}

    def under_q(self, function: NextMarkup, law: ShockLaw, now: DateState) -> MarkupUnderQ:
        return MarkupUnderQ(function, law, now.market.volatility.matrix * math.sqrt(self.dt), self.rings)

    def gap_terms(self, period: Period, prices: DualState) -> ByName:
        amounts = period.trade.amounts
        return {"trading": dot(amounts.abs() - prices.own[NAME] * amounts, self.cost)}

    def variate_inputs(self, period: Period, invested_share: Tensor) -> list[Tensor]:
        return [period.trade.weights.sum(-1, keepdim=True)]

    def adviser(self, problem: "DatedProblem", foresight: Foresight) -> Adviser:
        return CostAdviser(problem, self.under_q)
