"""A policy on dates as a function of rows of plain numbers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dualfolio.dated.household import read_status
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import ByName, DateState, Trade
from dualfolio.dated.step import execute, first_date
from dualfolio.errors import InputError
from dualfolio.policies.function import NO_OUTPUTS, WeightFunction
from dualfolio.policies.outlook import Outlook
from dualfolio.support.parts import as_tensor

LEAST_TRADE = 1e-9
"""Of wealth. Anything less is rounding, and is reported as no trade."""
ADVISED = ("reserve", "tax", "annuity_pay")
"""Of the features' series, those whose first value is a field of the result."""


class DatedFunction(WeightFunction):
    """Its features add inputs and outputs. A time counts as the last date up to it."""

    problem: DatedProblem

    def __init__(self, problem: DatedProblem, policy: nn.Module) -> None:
        super().__init__(problem, policy)
        self.own_inputs = tuple(name for feature in problem.features for name in feature.arguments)
        self.inputs += self.own_inputs
        self.outputs += tuple(name for feature in problem.features for name in feature.outputs)

    def states(self, t: Tensor, wealth: Tensor, state: Tensor, *own_inputs: Tensor) -> DateState:
        """Each row is a date of its own, with one path. The last date counts as the one before."""
        problem, wealth, date = self.problem, wealth[:, None, None], self.problem.date_of(t[:, None, None])
        given = {
            name: column[:, None] if name in self.VECTORS else column[:, None, None]
            for name, column in zip(self.own_inputs, own_inputs, strict=True)
        }
        holdings = given.get("holdings", problem.holdings + torch.zeros_like(wealth))
        status = given["alive"].long() if problem.household.is_couple else None
        row = problem.household.row(date, status)
        own = {key: value for feature in problem.features for key, value in feature.state_for(given, row).items()}
        return problem.state_at(date.clamp(max=problem.steps - 1), wealth, state[:, None], holdings, own, status)

    def trade_at(self, now: DateState) -> Trade:
        orders = self.policy(now)
        weights = self.problem.constraint.project(orders.weights) + torch.zeros_like(now.wealth)
        return execute(self.problem, now, orders.spending, weights, orders.premium)

    def trade(self, *columns: Tensor) -> Trade:
        return self.trade_at(self.states(*columns))

    def forward(self, t: Tensor, wealth: Tensor, state: Tensor, *own_inputs: Tensor) -> Any:  # type: ignore[override]
        problem, now = self.problem, self.states(t, wealth, state, *own_inputs)
        trade, last = self.trade_at(now), problem.last_payouts(now)[0].money * bool(problem.setting.lives[-1])
        is_last_date = problem.date_of(t[:, None, None]) == problem.steps
        trade = trade._replace(
            spending=torch.where(is_last_date, last, trade.spending), premium=~is_last_date * trade.premium
        )
        outputs = [output[:, 0, 0] for feature in problem.features for output in feature.outputs_of(trade).values()]
        return (trade.weights[:, 0], *outputs) if outputs else trade.weights[:, 0]

    def typical_arguments(self, outlook: Outlook) -> dict[str, np.ndarray]:
        """A date begins with the mean weights of the one before. After a large outflow, today's are scaled down."""
        held = np.vstack([self.problem.holdings[0].numpy(), outlook.weights[:-1]])
        held /= (2 * np.abs(held).sum(1, keepdims=True) / self.problem.extent.odd_gross).clip(min=1)
        return super().typical_arguments(outlook) | {name: held for name in self.own_inputs if name in self.VECTORS}

    def is_affordable(self, *columns: Tensor) -> Tensor:
        now = self.states(*columns)
        return (self.problem.spendable(now) > self.problem.least_wealth(now)).flatten()

    @property
    def sees_wealth(self) -> bool:
        return self.problem.has_sums_of_money or not self.problem.utility.homothetic

    def read_own_inputs(self, t: Tensor, given: dict[str, Any]) -> ByName:
        found = {"holdings": self.read_holdings(given["holdings"])}
        status = read_status(given["alive"])[..., 0].long() if self.problem.household.is_couple else None
        for feature in self.problem.features:
            found |= feature.read_arguments(given, self.problem.household.row(self.problem.date_of(t), status))
        return found

    def read_holdings(self, holdings: Any) -> Tensor:
        names = self.problem.market.names
        if holdings is None:  # After an outflow today, they may be more than all of wealth.
            return self.problem.holdings[0, 0]
        held = as_tensor(holdings)
        if held.ndim == 0 or (len(names) == 1 and held.shape[-1] != 1):
            held = held[..., None].expand(*held.shape, len(names))
        if held.shape[-1] != len(names) or not held.isfinite().all():
            raise InputError(f"holdings must hold {len(names)} finite shares of wealth on its last axis")
        return self.problem.extent.read_holdings("holdings", held)

    @torch.no_grad()
    def advice(self) -> dict[str, Any]:
        trade = self.trade(*self.columns()[1])
        amounts = trade.amounts.where(trade.amounts.abs() > LEAST_TRADE * self.problem.first_wealth, 0.0)
        outputs = {name: float(value) for name, value in self.evaluate_all().items() if name != "weights"}
        now = first_date(self.problem, 1)
        shown = {name: value for feature in self.problem.features for name, value in feature.shown(now, trade).items()}
        outputs |= {name: float(shown[name]) for name in ADVISED if name in shown}
        return {
            "weights": trade.weights.flatten().tolist(),
            "trades": amounts.flatten().tolist(),
            **NO_OUTPUTS,
        } | outputs
