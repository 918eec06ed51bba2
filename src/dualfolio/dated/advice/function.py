"""A policy on dates as a function of rows of plain numbers."""

from typing import Any

import torch
from torch import Tensor, nn

from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import DateState, Trade, execute
from dualfolio.errors import InputError
from dualfolio.policies.function import WeightFunction
from dualfolio.problems.trading import long_only
from dualfolio.support.parts import as_tensor


class DatedFunction(WeightFunction):
    """With costs it also takes holdings (rows, assets), and with an income the pay a year (rows,).

    With spending it returns the weights and the spending a year (rows,). A time counts as the last date up to it.
    """

    problem: DatedProblem

    def __init__(self, problem: DatedProblem, policy: nn.Module) -> None:
        super().__init__(problem, policy)
        self.inputs += ("holdings",) * problem.has_costs + ("income",) * (problem.income is not None)
        self.outputs += ("spending",) * (problem.spending is not None)

    def trade(self, t: Tensor, wealth: Tensor, state: Tensor, *further: Tensor) -> Trade:
        problem, wealth, given = self.problem, wealth[:, None, None], dict(zip(self.inputs[3:], further, strict=True))
        date = problem.date_of(t[:, None, None]).clamp(max=problem.steps - 1)
        holdings = given["holdings"][:, None] if problem.has_costs else problem.holdings + 0 * wealth
        permanent = torch.ones_like(wealth)
        if "income" in given:
            expected = problem.pay[problem.date_of(t[:, None, None])] / problem.dt
            permanent = torch.where(
                expected > 0, given["income"][:, None, None] / expected.clamp(min=1e-300), permanent
            )
        now = DateState.of(problem, date, wealth, state[:, None], holdings, permanent)
        orders = self.policy(now)
        return execute(problem, now, orders.spending, problem.constraint.project(orders.weights) + 0 * wealth)

    def forward(self, t: Tensor, wealth: Tensor, state: Tensor, *further: Tensor) -> Any:  # type: ignore[override]
        trade, problem = self.trade(t, wealth, state, *further), self.problem
        if not problem.spending:
            return trade.weights[:, 0]
        spending = torch.where(problem.date_of(t) == problem.steps, wealth, trade.spending[:, 0, 0])
        return trade.weights[:, 0], spending / problem.dt

    def optional(self, t: Tensor, holdings: Any, income: Any) -> dict[str, Tensor]:
        problem, names = self.problem, self.problem.market.names
        if not problem.income:
            super().optional(t, holdings, income)
        held = problem.holdings[0, 0] if holdings is None else as_tensor(holdings)
        if held.ndim == 0 or (len(names) == 1 and held.shape[-1] != 1):
            held = held[..., None].expand(*held.shape, len(names))
        if held.shape[-1] != len(names) or not held.isfinite().all():
            raise InputError(f"holdings must hold {len(names)} finite shares of wealth on its last axis")
        held = long_only("holdings", held, names)
        pay = problem.pay[problem.date_of(t)] / problem.dt if income is None else as_tensor(income)
        if not ((pay >= 0) & pay.isfinite()).all():
            raise InputError("income must be the pay a year, which is at least 0")
        return {"holdings": held, "income": pay[..., None]}

    @torch.no_grad()
    def advice(self) -> dict[str, Any]:
        trade, problem = self.trade(*self.columns()[1]), self.problem
        amounts = trade.amounts.where(trade.amounts.abs() > 1e-9 * problem.first_wealth, 0.0)
        spending = float(trade.spending) / problem.dt if problem.spending else None
        return {"weights": trade.weights.flatten().tolist(), "trades": amounts.flatten().tolist(), "spending": spending}
