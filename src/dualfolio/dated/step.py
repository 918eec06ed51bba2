"""Wealth from one trading date to the next. This step is the model, so it has no time-step error."""

import math

import torch
from torch import Tensor

from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import ByName, DatedPolicy, DateState, Period, Trade
from dualfolio.support.parts import dot

MAX_TILT = 3.0
"""In deviations of one shock. A wild network's tilt would otherwise leave no path with any weight."""
LEAST_WEALTH = 1e-300
"""Stands for nothing, so that shares of it are still numbers."""


def first_date(problem: DatedProblem, paths: int) -> DateState:
    ones = problem.holdings.new_ones(1, paths, 1)
    date = ones.new_zeros(1, 1, 1, dtype=torch.int64)
    state = problem.market.initial_state.expand(1, paths, -1)
    now = problem.state_at(date, ones * problem.first_wealth, state, ones * problem.holdings)
    return now._replace(inflow=ones * problem.first_inflow)


def execute(problem: DatedProblem, now: DateState, spending: Tensor, weights: Tensor) -> Trade:
    """Spend, and trade to the admissible `weights`, as far as both leave the reserve in cash."""
    spending = spending.minimum(problem.spendable(now) - now.reserve).clamp(min=0)
    invested = problem.invested(now, weights, now.wealth - spending)
    if now.has_reserve:
        weights = weights * share_that_keeps_reserve(problem, now, spending, weights, invested)
        invested = problem.invested(now, weights, now.wealth - spending)
    return Trade(spending, weights, invested, weights * invested - now.holdings * now.wealth)


def share_that_keeps_reserve(
    problem: DatedProblem, now: DateState, spending: Tensor, weights: Tensor, invested: Tensor
) -> Tensor:
    """Of the `weights`. It mixes their position with selling everything, and a mix never costs more than its parts."""
    cash, all_sold = invested * (1 - weights.sum(-1, keepdim=True)), problem.spendable(now) - spending
    mix = ((now.reserve - cash) / (all_sold - cash).clamp(min=LEAST_WEALTH)).clamp(0, 1)
    share = (1 - mix) * invested / invested.lerp(all_sold, mix).clamp(min=LEAST_WEALTH)
    return torch.where(mix > 0, share, 1.0)


def gross_returns(problem: DatedProblem, now: DateState, shocks: Tensor) -> tuple[Tensor, Tensor]:
    """R_f = exp(rΔ), and each stock's R = R_f exp((e − ½|σ|²)Δ + √Δ σ·Z)."""
    rate, excess, volatility = now.market
    log_cash = torch.as_tensor(rate * problem.dt, dtype=shocks.dtype)
    surprise = volatility.times(shocks[..., : problem.market.assets]) * math.sqrt(problem.dt)
    return log_cash.exp(), (log_cash + (excess - volatility.variances / 2) * problem.dt + surprise).exp()


def grow(trade: Trade, cash_return: Tensor | float, returns: Tensor) -> tuple[Tensor, Tensor]:
    """The money in each stock and in all, after the gross `returns`."""
    stocks = trade.invested * trade.weights * returns
    cash = trade.invested * (1 - trade.weights.sum(-1, keepdim=True)) * cash_return
    return stocks, cash + stocks.sum(-1, keepdim=True)


def next_date(problem: DatedProblem, now: DateState, trade: Trade, shocks: Tensor) -> DateState:
    """The state after the period's `shocks` Z."""
    stocks, grown = grow(trade, *gross_returns(problem, now, shocks))
    inflow = torch.zeros_like(grown)
    own: ByName = {}
    for feature in problem.features:
        arrival = feature.arrival(now, trade, shocks)
        inflow = inflow + arrival.money
        own |= arrival.own
    wealth = (grown + inflow).clamp(min=LEAST_WEALTH)
    increment = shocks[..., : problem.market.noise] * math.sqrt(problem.dt)
    state = problem.market.step(now.t, problem.dt, now.state, increment)
    return problem.state_at(now.date + 1, wealth, state, stocks / wealth, own)._replace(inflow=inflow)


class DatedSimulator:
    """Paths of a policy. They are drawn under its tilt times `tilt`, which may differ from path to path."""

    def __init__(
        self, problem: DatedProblem, policy: DatedPolicy, start: DateState, tilt: Tensor | float = 1.0
    ) -> None:
        self.problem, self.policy, self.tilt = problem, policy, tilt
        self.limits = policy.limits or problem.constraint
        self.now = start
        self.log_ratio = torch.zeros_like(start.wealth)
        """Of the real measure to the fully tilted one, whatever `tilt` is."""

    def advance(self, noise: Tensor) -> Period:
        """Take one period, given standard normals (1, paths, noise)."""
        orders = self.policy(self.now)
        now = self.now if self.policy.keeps_reserve else self.now._replace(reserve=0.0)
        trade = execute(self.problem, now, orders.spending, self.limits.project(orders.weights))
        tilt = orders.hints.tilt.clamp(-MAX_TILT, MAX_TILT)
        period = Period(self.now, orders, trade, noise + self.tilt * tilt, tilt, self.log_ratio)
        self.log_ratio = self.log_ratio - dot(tilt, period.shocks - tilt / 2)
        self.now = next_date(self.problem, self.now, trade, period.shocks)
        return period
