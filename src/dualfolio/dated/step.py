"""Wealth from one trading date to the next. This step is the model, so it has no time-step error."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from dualfolio.dated.state import ByName, DatedPolicy, DateState, Fork, Orders, Period, Trade
from dualfolio.markets import Coefficients
from dualfolio.support.parts import dot

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

MAX_TILT = 3.0
"""In deviations of one shock. A wild network's tilt would otherwise leave no path with any weight."""
LEAST_WEALTH = 1e-300
"""Stands for nothing, so that shares of it are still numbers."""


def first_date(problem: "DatedProblem", paths: int) -> DateState:
    ones = problem.holdings.new_ones(1, paths, 1)
    date = ones.new_zeros(1, 1, 1, dtype=torch.int64)
    state = problem.market.initial_state.expand(1, paths, -1)
    now = problem.state_at(date, ones * problem.first_wealth, state, ones * problem.holdings)
    return now._replace(grown=ones * problem.x0, inflow=ones * problem.first_inflow)


def execute(
    problem: "DatedProblem", now: DateState, spending: Tensor, weights: Tensor, premium: Tensor | None = None
) -> Trade:
    """Spend, pay any `premium`, and trade to the admissible `weights`, as far as each leaves the reserve."""
    spending = spending.minimum(problem.spendable(now) - now.reserve).clamp(min=0)
    if premium is not None:
        premium = problem.affordable(now, spending, premium)
        now = problem.after_paying(now, premium)
    invested = problem.invested(now, weights, (now.wealth - spending).clamp(min=0))
    if now.has_reserve:
        weights = weights * share_that_keeps_reserve(problem, now, spending, weights, invested)
        invested = problem.invested(now, weights, (now.wealth - spending).clamp(min=0))
    amounts = weights * invested - now.holdings * now.wealth
    return Trade(spending, weights, invested, amounts, now, 0.0 if premium is None else premium)


def share_that_keeps_reserve(
    problem: "DatedProblem", now: DateState, spending: Tensor, weights: Tensor, invested: Tensor
) -> Tensor:
    """Of the `weights`. It mixes their position with selling everything, and a mix never costs more than its parts."""
    cash, all_sold = invested * (1 - weights.sum(-1, keepdim=True)), problem.spendable(now) - spending
    mix = ((now.reserve - cash) / (all_sold - cash).clamp(min=LEAST_WEALTH)).clamp(0, 1)
    share = (1 - mix) * invested / invested.lerp(all_sold, mix).clamp(min=LEAST_WEALTH)
    return torch.where(mix > 0, share, 1.0)


def gross_returns(problem: "DatedProblem", market: Coefficients, shocks: Tensor) -> tuple[Tensor, Tensor]:
    """R_f = exp(rΔ), and each stock's R = R_f exp((e − ½|σ|²)Δ + √Δ σ·Z)."""
    rate, excess, volatility = market
    log_cash = torch.as_tensor(rate * problem.dt, dtype=shocks.dtype)
    surprise = volatility.times(shocks[..., : problem.market.assets]) * math.sqrt(problem.dt)
    return log_cash.exp(), (log_cash + (excess - volatility.variances / 2) * problem.dt + surprise).exp()


def grow(
    invested: Tensor | float, weights: Tensor, cash_return: Tensor | float, returns: Tensor
) -> tuple[Tensor, Tensor]:
    """The money in each stock and in all, after the gross `returns`."""
    stocks = invested * weights * returns
    cash = invested * (1 - weights.sum(-1, keepdim=True)) * cash_return
    return stocks, cash + stocks.sum(-1, keepdim=True)


def arrive(
    problem: "DatedProblem",
    trade: Trade,
    returns: tuple[Tensor, Tensor],
    state: Tensor,
    status: Tensor | None,
    shocks: Tensor | None = None,
) -> DateState:
    """The next date, after the gross `returns` of cash and of the stocks. Without `shocks`, no feature has any."""
    now, date = trade.after, trade.after.date + 1
    row = problem.household.row(date, status)
    stocks, grown = grow(trade.invested, trade.weights, *returns)
    for feature in problem.features:
        stocks, grown = feature.after_returns(trade, returns[0], stocks, grown)
    inflow, earned = torch.zeros_like(grown), grown
    own: ByName = {}
    for feature in problem.features:
        arrival = feature.arrival(now, row, shocks)
        inflow, own = inflow + arrival.money, own | arrival.own
        earned = earned if arrival.earned is None else earned + arrival.earned
    wealth = (earned + inflow).clamp(min=LEAST_WEALTH).expand(len(row), -1, -1)
    return problem.state_at(date, wealth, state, stocks / wealth, own, status)._replace(grown=grown, inflow=inflow)


def next_date(problem: "DatedProblem", trade: Trade, shocks: Tensor) -> DateState:
    """The state after the period's `shocks` Z, with each status on the first axis."""
    now = trade.after
    status = None if now.status is None else torch.arange(problem.household.statuses).to(now.date).view(-1, 1, 1)
    increment = shocks[..., : problem.market.noise] * math.sqrt(problem.dt)
    state = problem.market.step(now.t, problem.dt, now.state, increment)
    return arrive(problem, trade, gross_returns(problem, now.market, shocks), state, status, shocks)


def fork_after(problem: "DatedProblem", trade: Trade, shocks: Tensor, log_ratio: Tensor) -> Fork:
    """An outcome that can't happen gets money enough, so that its numbers are finite beside its mass of 0."""
    now, outcomes = trade.after, next_date(problem, trade, shocks)
    exits = problem.exits(now, torch.as_tensor(outcomes.grown))
    if now.status is None:
        return Fork(outcomes, 0.0, exits, log_ratio)
    log_masses = problem.household.log_move_table[now.row[..., 0]].permute(2, 1, 0)
    enough = problem.least_wealth(outcomes) + outcomes.grown + problem.first_wealth
    wealth = torch.where(log_masses.isneginf(), enough, outcomes.wealth)
    holdings = outcomes.holdings * outcomes.wealth / wealth
    return Fork(outcomes._replace(wealth=wealth, holdings=holdings), log_masses, exits, log_ratio)


class DatedSimulator:
    """Paths of a policy. They are drawn under its tilt times `tilt`, which may differ from path to path."""

    def __init__(
        self, problem: "DatedProblem", policy: DatedPolicy, start: DateState, tilt: Tensor | float = 1.0
    ) -> None:
        self.problem, self.policy, self.tilt = problem, policy, tilt
        self.limits = policy.limits or problem.constraint
        self.now = start
        self.fork: Fork | None = None
        self.log_ratio = torch.zeros_like(start.wealth)
        """Of the real measure to the fully tilted one, whatever `tilt` is."""
        self.log_life_ratio = self.log_ratio
        """The part of that which is for who is alive. Every path has that tilt."""

    def decide(self) -> tuple[Orders, Trade]:
        orders = self.policy(self.now)
        now = self.now if self.policy.keeps_reserve else self.now._replace(reserve=0.0)
        return orders, execute(self.problem, now, orders.spending, self.limits.project(orders.weights), orders.premium)

    def advance(self, draws: Tensor) -> Period:
        """Take one period, given standard normals (1, paths, problem.draws)."""
        now, (orders, trade) = self.now, self.decide()
        tilt = orders.hints.tilt.clamp(-MAX_TILT, MAX_TILT)
        shocks = draws[..., : self.problem.noise] + self.tilt * tilt
        period = Period(now, orders, trade, shocks, tilt, self.log_ratio, self.fork)
        self.log_ratio = self.log_ratio - dot(tilt, shocks - tilt / 2)
        self.fork = fork_after(self.problem, trade, shocks, self.log_ratio)
        self.now = self.fork.outcomes
        if now.status is not None:
            self.draw_status(self.fork, now.row, draws[..., -1:])
        return period

    def draw_status(self, fork: Fork, earlier_row: Tensor, normal: Tensor) -> None:
        household, outcomes = self.problem.household, fork.outcomes
        chances = household.draw_table[earlier_row[..., 0]].permute(2, 1, 0)
        sums = chances.cumsum(0)
        drawn = (torch.special.ndtr(normal).clamp(max=1 - 1e-12) * sums[-1:] >= sums).sum(0, keepdim=True)
        surprises = torch.where(outcomes.status == drawn, 1 / chances, 0.0) - 1.0 * (chances > 0)
        self.fork = fork = fork._replace(drawn=drawn, surprises=surprises)

        log_ratio = fork.of_drawn(fork.log_masses - chances.log())
        self.log_ratio, self.log_life_ratio = self.log_ratio + log_ratio, self.log_life_ratio + log_ratio
        fields = {key: getattr(outcomes, key) for key in ("wealth", "holdings", "status", "row", "reserve", "inflow")}
        chosen: dict = {key: fork.of_drawn(value) for key, value in fields.items() if isinstance(value, Tensor)}
        self.now = outcomes._replace(**chosen)
