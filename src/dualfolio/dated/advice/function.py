"""A policy on dates as a function of rows of plain numbers."""

from typing import Any

import torch
from torch import Tensor, nn

from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import ByName, Trade
from dualfolio.dated.step import execute, first_date
from dualfolio.errors import InputError
from dualfolio.policies.function import WeightFunction
from dualfolio.problems.trading import long_only
from dualfolio.support.parts import as_tensor

LEAST_TRADE = 1e-9
"""Of wealth. Anything less is rounding, and is reported as no trade."""
ADVISED = ("reserve", "tax")
"""Of the features' series, those whose first value is a field of the result."""


class DatedFunction(WeightFunction):
    """Its features add inputs and outputs. A time counts as the last date up to it."""

    problem: DatedProblem

    def __init__(self, problem: DatedProblem, policy: nn.Module) -> None:
        super().__init__(problem, policy)
        self.own_inputs = tuple(name for feature in problem.features for name in feature.arguments)
        self.inputs += self.own_inputs
        self.outputs += tuple(name for feature in problem.features for name in feature.outputs)

    def trade(self, t: Tensor, wealth: Tensor, state: Tensor, *own_inputs: Tensor) -> Trade:
        """Each row is a date of its own, with one path."""
        problem, wealth, date = self.problem, wealth[:, None, None], self.problem.date_of(t[:, None, None])
        given = {
            name: column[:, None] if name in self.VECTORS else column[:, None, None]
            for name, column in zip(self.own_inputs, own_inputs, strict=True)
        }
        every_row = torch.zeros_like(wealth)  # Added to what may be the same for all rows.
        holdings = given.get("holdings", problem.holdings + every_row)
        own = {key: value for feature in problem.features for key, value in feature.state_for(given, date).items()}
        now = problem.state_at(date.clamp(max=problem.steps - 1), wealth, state[:, None], holdings, own)
        orders = self.policy(now)
        return execute(problem, now, orders.spending, problem.constraint.project(orders.weights) + every_row)

    def forward(self, t: Tensor, wealth: Tensor, state: Tensor, *own_inputs: Tensor) -> Any:  # type: ignore[override]
        problem, trade = self.problem, self.trade(t, wealth, state, *own_inputs)
        last = problem.last_payouts(wealth[:, None, None])[0].money * bool(problem.setting.lives[-1])
        is_last_date = problem.date_of(t[:, None, None]) == problem.steps
        trade = trade._replace(spending=torch.where(is_last_date, last, trade.spending))
        outputs = [output[:, 0, 0] for feature in problem.features for output in feature.outputs_of(trade).values()]
        return (trade.weights[:, 0], *outputs) if outputs else trade.weights[:, 0]

    def read_own_inputs(self, t: Tensor, given: dict[str, Any]) -> ByName:
        found = {"holdings": self.read_holdings(given["holdings"])}
        for feature in self.problem.features:
            found |= feature.read_arguments(given, self.problem.date_of(t))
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
        return long_only("holdings", held, names)

    @torch.no_grad()
    def advice(self) -> dict[str, Any]:
        trade = self.trade(*self.columns()[1])
        amounts = trade.amounts.where(trade.amounts.abs() > LEAST_TRADE * self.problem.first_wealth, 0.0)
        outputs = {name: float(self.evaluate(name)) for name in self.outputs[1:]}
        now = first_date(self.problem, 1)
        shown = {name: value for feature in self.problem.features for name, value in feature.shown(now, trade).items()}
        outputs |= {name: float(shown[name]) for name in ADVISED if name in shown}
        return {
            "weights": trade.weights.flatten().tolist(),
            "trades": amounts.flatten().tolist(),
            "spending": None,
        } | outputs
