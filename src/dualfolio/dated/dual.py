"""The dual process along a policy's paths: Y′ = Y (dQ/dP) / (R_f (1 + δ)), with every stock fairly priced."""

import math
from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dualfolio.dated.law import ShockLaw
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import ByName, DateState, DualState, Period, RawDual
from dualfolio.dated.step import DatedSimulator
from dualfolio.support.parts import dot, summed

LEAST_GROWTH = 0.1
"""Of 1 + δ, which must stay positive. Any δ ≥ δ_K(u) is admissible."""


class AdmissibleDual(NamedTuple):
    multiplier: Tensor
    """u: (..., assets)."""
    discount: Tensor
    """δ ≥ δ_K(u)."""
    law: ShockLaw
    next_markups: ByName
    """Each feature's part of E m′, under Q weighted by each stock's return: (..., assets)."""


def markup(problem: DatedProblem, now: DateState, prices: DualState) -> Tensor:
    """m, by which the dual values each stock at 1 + m times its mid price: (..., assets)."""
    return summed((feature.markup(prices) for feature in problem.features), like=now.holdings)


def constraint_price(problem: DatedProblem, raw: RawDual) -> tuple[Tensor, Tensor]:
    """u = c (Proj(z) − z), and a δ of at least δ_K(u) = −Proj(z)·u."""
    face = problem.constraint.nearest(raw.unprojected, raw.projection_scale)
    multiplier = raw.projection_scale * (face - raw.unprojected)
    growth = (1 - dot(face, multiplier)).clamp(min=LEAST_GROWTH) * (1 + raw.extra_discount.clamp(min=0))
    return multiplier, growth - 1


def shifted(problem: DatedProblem, now: DateState, law: ShockLaw, change: Tensor) -> ShockLaw:
    """The law whose mean has moved each stock's log expected return by `change`."""
    shift = now.market.volatility.solve(change) / math.sqrt(problem.dt)
    return law._replace(mean=law.mean + nn.functional.pad(shift, (0, problem.noise - problem.market.assets)))


def admissible_dual(problem: DatedProblem, now: DateState, raw: RawDual, prices: DualState) -> AdmissibleDual:
    """Controls with  E^Q[(R/R_f)(1 + m′)] = 1 + (1 + δ) m − u  for every stock, exactly.

    The mean of m′ takes up what it can of this equation, Q's mean the next part, and u and δ any rest.
    """
    multiplier, discount = constraint_price(problem, raw)
    law, today = raw.law.bounded(), markup(problem, now, prices)
    right_side = 1 + (1 + discount) * today - multiplier
    log_return = law.excess_drifts(now.market, problem.market.assets, problem.dt) * problem.dt

    wanted = right_side / log_return.exp() - 1
    later, next_markups = torch.zeros_like(wanted), {}
    for feature in problem.features:
        next_markups[feature.name] = feature.next_markup(now, wanted - later)
        later = later + next_markups[feature.name]

    miss = (right_side / (1 + later)).clamp(min=1e-100).log() - log_return
    change = miss.clamp(-raw.most_shift.abs(), raw.most_shift.abs())

    # K lies in the simplex, so adding `rest` to u adds at most max(−rest) to δ_K(u). δ moves the right side too.
    rest = right_side - (log_return + change).exp() * (1 + later)
    most_markup = sum(feature.most_markup for feature in problem.features)
    more_discount = (-rest).amax(-1, keepdim=True).clamp(min=0) / (1 - most_markup)
    multiplier = multiplier + rest + more_discount * today
    return AdmissibleDual(multiplier, discount + more_discount, shifted(problem, now, law, change), next_markups)


class DualPath:
    """The dual's prices along a simulator's paths, and the sums that the bound needs.

    Each sum is weighted by the likelihood ratio.
    """

    def __init__(self, simulator: DatedSimulator, first: Period) -> None:
        self.simulator, self.problem = simulator, simulator.problem
        now = first.now
        self.prices = simulator.policy.first_dual(now, first.orders)
        for feature in self.problem.features:
            self.prices = feature.admissible_prices(self.prices)
        at_markup = 1 + dot(markup(self.problem, now, self.prices), now.holdings)
        self.budget = self.prices.log_price.exp() * now.wealth * at_markup
        """y (X₀ + m₀·h₀)."""
        self.inflows = torch.zeros_like(now.wealth)
        """Σ Y I."""
        self.losses: ByName = defaultdict(lambda: torch.zeros_like(now.wealth))
        """The gap's terms by their cause, apart from that of marginal utility."""

    def advance(self, period: Period) -> None:
        """Follow the `period` that the simulator has just taken."""
        raw = self.simulator.policy.dual(period.now, period.orders, self.prices)
        control = admissible_dual(self.problem, period.now, raw, self.prices)
        self.add_losses(period, control)
        self.prices = self.next_prices(period, raw, control)
        self.inflows = self.inflows + (self.simulator.log_ratio + self.prices.log_price).exp() * self.simulator.inflow

    def add_losses(self, period: Period, control: AdmissibleDual) -> None:
        """Y A (δ + p·u)/(1 + δ) for the constraint, and Y times each feature's own term."""
        trade = period.trade
        slack = (control.discount + dot(trade.weights, control.multiplier)) / (1 + control.discount)
        terms = {"constraint": trade.invested * slack}
        for feature in self.problem.features:
            terms |= feature.gap_terms(period, self.prices)
        price = (period.log_ratio + self.prices.log_price).exp()
        for cause, term in terms.items():
            self.losses[cause] = self.losses[cause] + price * term

    def next_prices(self, period: Period, raw: RawDual, control: AdmissibleDual) -> DualState:
        log_growth = period.now.market.rate * self.problem.dt + torch.log1p(control.discount)
        log_price = self.prices.log_price + control.law.log_density_ratio(period.shocks) - log_growth
        own: ByName = {}
        for feature in self.problem.features:
            own |= feature.next_prices(period, raw, control.law, control.next_markups[feature.name])
        return DualState(log_price, own)
