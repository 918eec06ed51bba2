"""The dual process along a policy's paths."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dualfolio.dated.law import ShockLaw
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import DateState, RawDual
from dualfolio.dated.step import DatedSimulator, Period
from dualfolio.support.parts import dot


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
        -raw.most_shift.abs(), raw.most_shift.abs()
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
