"""Paths of wealth and of the dual process from one trading date to the next. The model has no time-step error."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dualfolio.policies.dated import DatedPolicy, DateState, Orders, RawDual, Trade, execute
from dualfolio.policies.pricing import ShockLaw
from dualfolio.problems.dated import DatedProblem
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


class AdmissibleDual(NamedTuple):
    multiplier: Tensor
    """u."""
    discount: Tensor
    """δ ≥ δ_K(u), and over −1."""
    law: ShockLaw
    expected_premium: Tensor
    """E q′, under Q weighted by each stock's return."""


def admissible_dual(problem: DatedProblem, now: DateState, raw: RawDual, premium: Tensor) -> AdmissibleDual:
    """Controls with E^Q[(R/R_f)(1 + εq′)] = 1 + (1 + δ)εq − u for every stock, exactly.

    The mean of q′ takes up what it can of this equation, Q's mean the next part, and u and δ any rest.
    """
    dt, cost, assets, law, (_, excess, volatility) = (
        problem.dt,
        problem.cost,
        problem.market.assets,
        raw.law.bounded(),
        now.market,
    )
    face = problem.constraint.nearest(raw.unprojected, raw.projection_scale)
    multiplier = raw.projection_scale * (face - raw.unprojected)
    discount = (1 - dot(face, multiplier)).clamp(min=0.1) * (1 + raw.extra_discount.clamp(min=0)) - 1
    stocks = law.stocks_in_basis(volatility, assets)
    wanted = (excess + law.extra_covariance(stocks, stocks) / 2) * dt + volatility.times(
        law.mean[..., :assets]
    ) * math.sqrt(dt)
    needed, expected = 1 + (1 + discount) * cost * premium - multiplier, torch.zeros_like(premium)
    if raw.premium is not None:
        expected = ((needed / wanted.exp() - 1) / cost.clamp(min=1e-300)).clamp(-1, 1) * (now.date < problem.steps - 1)
    change = ((needed / (1 + cost * expected)).clamp(min=1e-100).log() - wanted).clamp(
        -raw.leeway.abs(), raw.leeway.abs()
    )
    rest = needed - (wanted + change).exp() * (1 + cost * expected)
    # K lies in the simplex, so adding r to u adds at most max(−r) to δ_K(u).
    more = (-rest).amax(-1, keepdim=True).clamp(min=0) / (1 - cost.max())
    shift = nn.functional.pad(volatility.solve(change) / math.sqrt(dt), (0, problem.noise - assets))
    return AdmissibleDual(
        multiplier + rest + more * cost * premium, discount + more, law._replace(mean=law.mean + shift), expected
    )


class DualPath:
    """Y and q along a simulator's paths, and the sums that the bound needs.

    Each sum is weighted by the likelihood ratio.
    """

    def __init__(self, simulator: DatedSimulator, first: Period) -> None:
        self.simulator, now = simulator, first.now
        self.log_price, premium = simulator.policy.first_dual(now, first.orders)
        self.premium = premium.clamp(-1, 1)
        self.budget = self.log_price.exp() * now.wealth * (1 + dot(simulator.problem.cost * self.premium, now.holdings))
        """y (X₀ + Σ εq₀h₀)."""
        self.constraint_loss, self.trading_loss, self.income = now.wealth.new_zeros(3, *now.wealth.shape)

    def advance(self, period: Period) -> None:
        simulator, problem, now, trade = self.simulator, self.simulator.problem, period.now, period.trade
        raw = simulator.policy.dual(now, period.orders, self.log_price, self.premium)
        multiplier, discount, law, expected = admissible_dual(problem, now, raw, self.premium)
        weight = (period.log_ratio + self.log_price).exp()
        slack = (discount + dot(trade.weights, multiplier)) / (1 + discount)
        self.constraint_loss = self.constraint_loss + weight * trade.invested * slack
        if problem.has_costs:
            off_edge = dot(trade.amounts.abs() - self.premium * trade.amounts, problem.cost)
            self.trading_loss, self.premium = self.trading_loss + weight * off_edge, expected
        if raw.premium is not None and int(now.date) < problem.steps - 1:
            moments = raw.premium.moments(law, now.market.volatility, problem.dt)
            self.premium = raw.premium.with_mean(expected, *moments, period.shocks - law.mean)
        self.log_price = (
            self.log_price + law.log_density_ratio(period.shocks) - now.market.rate * problem.dt - torch.log1p(discount)
        )
        self.income = self.income + (simulator.log_ratio + self.log_price).exp() * simulator.income
