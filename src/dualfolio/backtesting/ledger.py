"""The strategies' money: their trades on the data's own returns, and their wealth on every row."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dualfolio.backtesting.calendar import Calendar
from dualfolio.dated.policy import DatedSmpPolicy
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import DateState
from dualfolio.dated.step import execute
from dualfolio.reading.series.align import day
from dualfolio.support.parts import as_tensor

STRATEGIES = ("policy", "myopic", "equal", "equal_with_cash")
"""A stored back-test may have only the first three."""
NOTHING = 1e-15
"""Of the first wealth. It stands for an empty account, whose weights still have returns."""


class History(NamedTuple):
    """The last axis of each array of money is the strategies'."""

    dates: list[str]
    """Of every row of the data, from the first trade to the end."""
    years: np.ndarray
    """Since the first trade: (rows,)."""
    wealth: np.ndarray
    """On each row, before any flow or trade: (rows, strategies)."""
    growth: np.ndarray
    """What the first wealth would be at the same returns, with no flows: (rows, strategies)."""
    cash: np.ndarray
    """What 1 in cash has grown to: (rows,)."""
    trading_rows: list[int]
    costs: np.ndarray
    traded: np.ndarray
    """The costs paid and the money moved, as shares of wealth: (trading rows, strategies)."""
    ran_out: list[str | None] | None
    """With flows, the first date on which each strategy could not pay one."""
    weights: np.ndarray
    """(trading rows, strategies, assets)."""


def weights_of(policy: DatedSmpPolicy, now: DateState, holds_cash: bool, equal_mix_reward: float) -> Tensor:
    """Each strategy's, given that `now` has a path for each: (1, strategies, assets)."""
    problem = policy.problem
    own = policy(now).weights[:, :1] * (not holds_cash)
    myopic = policy.myopic_weights(now).expand(now.holdings.shape)[:, 1:2]
    equal = torch.full_like(own, 1 / problem.market.assets)
    with_cash = equal * equal_mix_reward / problem.utility.risk_aversion(now.wealth[:, -1:])
    return problem.constraint.project(torch.cat([own, myopic, equal, with_cash], 1)[:, : now.wealth.shape[1]])


@dataclass
class Ledger:
    stocks: Tensor
    """The money in each stock on the next trading date: (1, strategies, assets)."""
    wealth: Tensor
    """(1, strategies, 1)."""
    rows: list[list]
    """For each trade: the date, the strategy, its wealth after any flow, the cost, the money moved, and the weights."""

    @classmethod
    def opened(cls, problem: DatedProblem) -> "Ledger":
        wealth = torch.full((1, len(STRATEGIES), 1), problem.x0, dtype=torch.float64)
        return cls(problem.first_wealth * problem.holdings + 0 * wealth, wealth, [])

    @property
    def strategies(self) -> tuple[str, ...]:
        return STRATEGIES[: self.wealth.shape[1]]

    @property
    def trading_dates(self) -> int:
        return len(self.rows) // len(self.strategies)

    @torch.no_grad()
    def trade(self, calendar: Calendar, policy: DatedSmpPolicy, dates_since_fit: int, holds_cash: bool = False) -> None:
        """Take the calendar's next trading date, and hold until the one after.

        Every strategy keeps the policy's reserve. One that can't pay an outflow is left with nothing, and one
        that was ruined has stopped.
        """
        problem, panel, index = policy.problem, calendar.panel, self.trading_dates
        row, held = calendar.rows[index], calendar.held_over(index)
        state = calendar.factors_at(index, index - dates_since_fit, problem.market).expand(1, len(self.strategies), -1)
        date = torch.tensor([[[dates_since_fit % problem.steps]]])
        wealth = self.wealth + calendar.inflows[index]
        goes_on = (self.wealth > 0) | (index == 0)
        can_pay = goes_on & (wealth > self.stocks.abs() @ problem.cost[:, None])
        wealth = torch.where(can_pay, wealth, NOTHING * calendar.problem.first_wealth)
        now = problem.state_at(date, wealth, state, can_pay * self.stocks / wealth)
        weights = weights_of(policy, now, holds_cash, calendar.equal_mix_reward(index))
        trade = execute(problem, now, torch.zeros_like(wealth), weights)

        moved = trade.amounts.abs()
        cells = goes_on * torch.cat([wealth, moved @ problem.cost[:, None], moved.sum(-1, True), trade.weights], -1)
        self.rows += [
            [day(panel.dates[row]), name, *own] for name, own in zip(self.strategies, cells[0].tolist(), strict=True)
        ]
        growth = calendar.growth_after(index, trade.weights[0].numpy())[-1]
        self.wealth = goes_on * trade.invested * as_tensor(growth)[:, None]
        self.stocks = (self.wealth > 0) * trade.invested * trade.weights * as_tensor(np.exp(panel.logs[held].sum(0)))

    def table(self) -> list[list]:
        """The rows of backtest.csv, which leave out the money moved."""
        return [row[:4] + row[5:] for row in self.rows]

    def history(self, calendar: Calendar) -> History:
        """Follow the trades through every row of the data, so that a fall between two of them shows."""
        panel, first = calendar.panel, calendar.rows[0]
        trades = np.array([row[2:] for row in self.rows]).reshape(self.trading_dates, len(self.strategies), -1)
        before, costs, traded, weights = trades[..., 0], trades[..., 1], trades[..., 2], trades[..., 3:]
        cost_shares, traded_shares = (amounts / before.clip(min=1e-300) for amounts in (costs, traded))
        wealth, growth = [np.full_like(before[:1], calendar.problem.x0)], [before[:1]]
        for index in range(self.trading_dates):
            kept = (1 - cost_shares[index]) * calendar.growth_after(index, weights[index])
            wealth.append(before[index] * kept)
            growth.append(growth[-1][-1] * kept)
        trading_rows, dates = [row - first for row in calendar.rows[:-1]], list(map(day, panel.dates[first:]))
        is_empty = (before > 0) & (before <= NOTHING * calendar.problem.first_wealth)
        ran_out = [dates[trading_rows[own.argmax()]] if own.any() else None for own in is_empty.T]
        return History(
            dates=dates,
            years=np.append(0, panel.lengths[first + 1 :].cumsum()) / panel.periods,
            wealth=np.vstack(wealth),
            growth=np.vstack(growth),
            cash=np.exp(np.append(0, calendar.cash[first + 1 :].cumsum())),
            trading_rows=trading_rows,
            costs=cost_shares,
            traded=traded_shares,
            ran_out=ran_out if calendar.flows else None,
            weights=weights,
        )
