"""The dual process along a policy's paths: Y′ = Y (dQ/dP) / (R_f (1 + δ)), with every stock fairly priced."""

import math
from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dualfolio.dated.law import ShockLaw
from dualfolio.dated.payouts import Payout
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import ByName, DateState, DualState, Orders, Period, RawDual
from dualfolio.dated.step import DatedSimulator
from dualfolio.support.parts import dot, summed

LEAST_GROWTH = 0.1
"""Of 1 + δ, which must stay positive. Any δ ≥ δ_K(u) is admissible."""
LARGEST_LOG = 700.0
"""Of a marginal value. That of nothing is infinite."""


class AdmissibleDual(NamedTuple):
    multiplier: Tensor
    """u: (..., assets)."""
    discount: Tensor
    """δ ≥ δ_K(u + λ) + λ."""
    cash_price: Tensor
    """λ ≥ 0, the reserve's."""
    law: ShockLaw
    next_markups: ByName
    """Each feature's part of E m′, under Q weighted by each stock's return: (..., assets)."""


def markup(problem: DatedProblem, now: DateState, prices: DualState) -> Tensor:
    """m, by which the dual values each stock at 1 + m times its mid price: (..., assets)."""
    return summed((feature.markup(prices) for feature in problem.features), like=now.holdings)


def constraint_price(problem: DatedProblem, raw: RawDual) -> tuple[Tensor, Tensor, Tensor]:
    """u, δ and λ. With u + λ = c (Proj(z) − z), the least δ is λ − Proj(z)·(u + λ). Any more counts in λ too."""
    face = problem.constraint.nearest(raw.unprojected, raw.projection_scale)
    multiplier = raw.projection_scale * (face - raw.unprojected)
    cash_price = raw.cash_price.clamp(min=0)
    growth = (1 - dot(face, multiplier)).clamp(min=LEAST_GROWTH) + cash_price
    extra = growth * raw.extra_discount.clamp(min=0)
    return multiplier - cash_price, growth + extra - 1, cash_price + extra


def shifted(problem: DatedProblem, now: DateState, law: ShockLaw, change: Tensor) -> ShockLaw:
    """The law whose mean has moved each stock's log expected return by `change`."""
    shift = now.market.volatility.solve(change) / math.sqrt(problem.dt)
    return law._replace(mean=law.mean + nn.functional.pad(shift, (0, problem.noise - problem.market.assets)))


def admissible_dual(problem: DatedProblem, now: DateState, raw: RawDual, prices: DualState) -> AdmissibleDual:
    """Controls with  E^Q[(R/R_f)(1 + m′)] = 1 + (1 + δ) m − u  for every stock, exactly.

    The mean of m′ takes up what it can of this equation, Q's mean the next part, and u and δ any rest.
    """
    multiplier, discount, cash_price = constraint_price(problem, raw)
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
    law = shifted(problem, now, law, change)
    return AdmissibleDual(multiplier, discount + more_discount, cash_price + more_discount, law, next_markups)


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
        """Σ Y I, less what the reserve costs: Σ Y λρ/(1 + δ)."""
        self.losses: ByName = defaultdict(lambda: torch.zeros_like(now.wealth))
        """The gap's terms by their cause, apart from that of marginal utility."""

    def arrive(self, now: DateState, log_ratio: Tensor, exits: list[Payout], orders: Orders | None) -> list[Tensor]:
        """Share a later date's price with its `exits`, and return theirs in logs. The last date has no `orders`."""
        log_prices = self.share_price(now, log_ratio, exits, orders) if exits else []
        self.inflows = self.inflows + (log_ratio + self.prices.log_price).exp() * now.inflow
        return log_prices

    def share_price(
        self, now: DateState, log_ratio: Tensor, exits: list[Payout], orders: Orders | None
    ) -> list[Tensor]:
        """Any shares are admissible. These go by the policy's marginal values.

        An exit takes its stocks at mid prices, where the dual marks them up. So its price is lower by the lowest
        markup, and the rest of the markups are lost.
        """
        problem, policy = self.problem, self.simulator.policy
        staying = problem.last_log_marginal(now) if orders is None else policy.log_marginal(now, orders)
        wanted = torch.stack([staying, *(payout.log_marginal(problem.utility) for payout in exits)])
        own, *others = self.prices.log_price + wanted.clamp(-LARGEST_LOG, LARGEST_LOG).log_softmax(0)
        self.prices = self.prices._replace(log_price=own)
        markups = markup(problem, now, self.prices)
        lowest = markups.amin(-1, keepdim=True).clamp(max=0)
        for payout, log_price in zip(exits, others, strict=True):
            lost = dot(markups, now.holdings) * now.wealth - lowest * payout.money
            self.losses["trading"] = self.losses["trading"] + (log_ratio + log_price).exp() * lost
        return [log_price + torch.log1p(lowest) for log_price in others]

    def advance(self, period: Period) -> None:
        """Follow the `period` that the simulator has just taken, up to the price that the next date shares out."""
        raw = self.simulator.policy.dual(period.now, period.orders, self.prices)
        control = admissible_dual(self.problem, period.now, raw, self.prices)
        self.add_losses(period, control)
        self.prices = self.next_prices(period, raw, control)

    def add_losses(self, period: Period, control: AdmissibleDual) -> None:
        """Y (A (δ + p·u) − λρ)/(1 + δ) for the constraint, and Y times each feature's own term."""
        trade = period.trade
        slack = (control.discount + dot(trade.weights, control.multiplier)) / (1 + control.discount)
        for_reserve = control.cash_price * period.now.reserve / (1 + control.discount)
        terms = {"constraint": trade.invested * slack - for_reserve}
        for feature in self.problem.features:
            terms |= feature.gap_terms(period, self.prices)
        price = (period.log_ratio + self.prices.log_price).exp()
        self.inflows = self.inflows - price * for_reserve
        for cause, term in terms.items():
            self.losses[cause] = self.losses[cause] + price * term

    def next_prices(self, period: Period, raw: RawDual, control: AdmissibleDual) -> DualState:
        log_growth = period.now.market.rate * self.problem.dt + torch.log1p(control.discount)
        log_price = self.prices.log_price + control.law.log_density_ratio(period.shocks) - log_growth
        own: ByName = {}
        for feature in self.problem.features:
            own |= feature.next_prices(period, raw, control.law, control.next_markups[feature.name])
        return DualState(log_price, own)
