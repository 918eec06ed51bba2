"""Paths of wealth and of the dual process from one trading date to the next. The model has no time-step error."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import DatedPolicy, DateState, Orders, Trade, execute
from dualfolio.support.parts import dot

MAX_TILT = 3.0


class Period(NamedTuple):
    """What happened from one date to the next."""

    now: DateState
    orders: Orders
    trade: Trade
    shocks: Tensor
    """Z, with any tilt in it."""
    tilt: Tensor
    log_ratio: Tensor
    """Of the real measure to the sampled one, up to `now`."""


def first_date(problem: DatedProblem, paths: int) -> DateState:
    ones = problem.cost.new_ones(1, paths, 1)
    state, date = problem.market.initial_state.expand(1, paths, -1), ones.new_zeros(1, 1, 1, dtype=torch.int64)
    return DateState.of(problem, date, ones * problem.first_wealth, state, ones * problem.holdings, ones)


def grow(trade: Trade, cash_return: Tensor | float, returns: Tensor) -> tuple[Tensor, Tensor]:
    """The money in each stock and in all, after the gross `returns`."""
    stocks = trade.invested * trade.weights * returns
    cash = trade.invested * (1 - trade.weights.sum(-1, keepdim=True)) * cash_return
    return stocks, cash + stocks.sum(-1, keepdim=True)


def gross_returns(problem: DatedProblem, now: DateState, shocks: Tensor) -> tuple[Tensor, Tensor]:
    """R_f and R."""
    dt, (rate, excess, volatility) = problem.dt, now.market
    log_cash = torch.as_tensor(rate * dt, dtype=shocks.dtype)
    surprise = volatility.times(shocks[..., : problem.market.assets]) * math.sqrt(dt)
    return log_cash.exp(), (log_cash + (excess - volatility.variances / 2) * dt + surprise).exp()


def next_date(problem: DatedProblem, now: DateState, trade: Trade, shocks: Tensor) -> tuple[DateState, Tensor]:
    """The state after the period's `shocks` Z, and the income that then arrives."""
    market, dt, date = problem.market, problem.dt, now.date + 1
    stocks, wealth = grow(trade, *gross_returns(problem, now, shocks))
    permanent, income = now.permanent, problem.pay[date]
    if problem.has_income:
        loadings = problem.income_loadings
        lasting, passing = (
            (problem.shocked[date] * (shocks @ loadings.T - loadings.square().sum(1) / 2)).exp().split(1, -1)
        )
        permanent = permanent * lasting
        income = income * permanent * passing
    wealth = (wealth + income).clamp(min=1e-300)
    state = market.step(now.t, dt, now.state, shocks[..., : market.noise] * math.sqrt(dt))
    return DateState.of(problem, date, wealth, state, stocks / wealth, permanent), income


class DatedSimulator:
    """Paths of a policy. They are drawn under its tilt times `tilt`, which may differ from path to path.

    `log_ratio` is always that of the real measure to the fully tilted one.
    """

    def __init__(
        self, problem: DatedProblem, policy: DatedPolicy, start: DateState, tilt: Tensor | float = 1.0
    ) -> None:
        self.problem, self.policy, self.now, self.tilt = problem, policy, start, tilt
        self.limits = policy.limits or problem.constraint
        self.log_ratio, self.income = torch.zeros_like(start.wealth), torch.zeros_like(start.wealth)

    def advance(self, noise: Tensor) -> Period:
        """Take one period, given standard normals (1, paths, noise)."""
        problem, now, orders = self.problem, self.now, self.policy(self.now)
        trade = execute(problem, now, orders.spending, self.limits.project(orders.weights))
        tilt = orders.tilt.clamp(-MAX_TILT, MAX_TILT)
        period = Period(now, orders, trade, noise + self.tilt * tilt, tilt, self.log_ratio)
        self.log_ratio = self.log_ratio - dot(tilt, period.shocks - tilt / 2)
        self.now, self.income = next_date(problem, now, trade, period.shocks)
        return period
