"""The dual process along a policy's paths: Y′ = Y (dQ/dP) / (R_f (1 + δ)), with every stock fairly priced."""

from collections import defaultdict

import torch
from torch import Tensor

from dualfolio.certificate.slopes import SlopeSums
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.sharing import claims_at
from dualfolio.dated.state import AdmissibleDual, ByName, DateState, DualState, Fork, Orders, Period, RawDual, Sharing
from dualfolio.dated.step import DatedSimulator
from dualfolio.support.parts import dot, summed

LEAST_GROWTH = 0.1
"""Of 1 + δ, which must stay positive. Any δ ≥ δ_K(u) is admissible."""


def markup(problem: DatedProblem, now: DateState, prices: DualState) -> Tensor:
    """m, by which the dual values each stock at 1 + m times its mid price: (..., assets)."""
    return summed((feature.markup(prices) for feature in problem.features), like=now.holdings)


def constraint_price(problem: DatedProblem, raw: RawDual) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """u, δ, λ and `outside`. With u + λ = c (Proj(z) − z), the least δ is λ − Proj(z)·(u + λ). More counts in λ too."""
    face = problem.constraint.nearest(raw.unprojected, raw.projection_scale)
    multiplier = raw.projection_scale * (face - raw.unprojected)
    cash_price = raw.cash_price.clamp(min=0)
    growth = (1 - dot(face, multiplier)).clamp(min=LEAST_GROWTH) + cash_price
    extra = growth * raw.extra_discount.clamp(min=0)
    return multiplier - cash_price, growth + extra - 1, cash_price + extra, face - multiplier


def admissible_dual(problem: DatedProblem, now: DateState, raw: RawDual, prices: DualState) -> AdmissibleDual:
    """Controls with  E^Q[(R/R_f)(1 + m′)] = 1 + (1 + δ) m − u  for every stock, exactly.

    The mean of m′ takes up what it can of this equation, Q's mean the next part, and u and δ any rest.
    """
    multiplier, discount, cash_price, outside = constraint_price(problem, raw)
    for for_stocks, for_discount in (feature.carrying_prices(raw) for feature in problem.features):
        multiplier, discount = multiplier + for_stocks, discount + for_discount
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

    # The rest is added to u, and δ must rise with that. Its rise moves the right side too.
    rest = right_side - (log_return + change).exp() * (1 + later)
    most_markup = sum(feature.most_markup for feature in problem.features)
    more_discount = problem.extent.support_rise(rest) / (1 - problem.extent.gross * most_markup)
    multiplier = multiplier + rest + more_discount * today
    law = law.shifted(now.market, change, problem.dt)
    return AdmissibleDual(multiplier, discount + more_discount, cash_price + more_discount, law, next_markups, outside)


class DualPath:
    """The dual's prices along a simulator's paths, and the sums that the bound needs.

    Each sum is weighted by the likelihood ratio.
    """

    def __init__(self, simulator: DatedSimulator, first: Period, slopes: SlopeSums | None = None) -> None:
        self.simulator, self.problem, self.slopes = simulator, simulator.problem, slopes
        now = first.now
        self.prices = simulator.policy.first_dual(now, first.orders)
        for feature in self.problem.features:
            self.prices = feature.admissible_prices(self.prices)
        at_markup = 1 + dot(markup(self.problem, now, self.prices), now.holdings)
        self.budget = self.prices.log_price.exp() * now.wealth * at_markup
        """y (X₀ + m₀·h₀)."""
        self.inflows = torch.zeros_like(now.wealth)
        """Σ Y I, less what the reserve costs any policy: Σ Y λρ/(1 + δ)."""
        self.losses: ByName = defaultdict(lambda: torch.zeros_like(now.wealth))
        """The gap's terms by their cause, apart from that of marginal utility."""

    def arrive(self, fork: Fork, now: DateState, log_ratio: Tensor, orders: Orders | None) -> list[Tensor]:
        """Share a later date's price out, and return the log of each exit's, without its weight."""
        is_shared = fork.exits or fork.drawn is not None or any(feature.shares_out for feature in self.problem.features)
        log_prices = self.share_price(fork, orders) if is_shared else []
        self.inflows = self.inflows + (log_ratio + self.prices.log_price).exp() * now.inflow
        return log_prices

    def share_price(self, fork: Fork, orders: Orders | None) -> list[Tensor]:
        """Any shares are admissible, unless a feature has its own inequality. They start from the policy's claims."""
        claims = claims_at(self.problem, self.simulator.policy, fork, orders)
        sharing = Sharing(claims.shares, torch.zeros_like(claims.shares), claims.wanted.own, {})
        for feature in self.problem.features:
            sharing = feature.share_out(sharing, fork, self.prices)
        living = len(fork.outcomes.wealth)
        lowest_markup = self.add_sharing_losses(fork, sharing)
        log_multiples = self.prices.log_price - claims.log_total + sharing.log_factors
        own = self.prices.own | {name: fork.of_drawn(price) for name, price in sharing.own.items()}
        self.prices = DualState(fork.of_drawn(claims.wanted.log_price + log_multiples[:living]), own)
        return [
            log_price + log_multiple + torch.log1p(lowest_markup)
            for log_price, log_multiple in zip(claims.log_exit_prices, log_multiples[living:], strict=True)
        ]

    def add_sharing_losses(self, fork: Fork, sharing: Sharing) -> Tensor:
        """What no one gets is lost. An exit takes its stocks at mid prices, where the dual marks them up.

        So an exit's price is lower by the lowest markup, which is returned, and the rest of the markups are lost.
        """
        outcomes, shares = fork.outcomes, sharing.shares
        markups = markup(self.problem, outcomes, self.prices)[:1]
        on_stocks = dot(markups, outcomes.holdings[:1] * outcomes.wealth[:1])
        lowest = markups.amin(-1, keepdim=True).clamp(max=0)
        to_exits = shares[len(outcomes.wealth) :].sum(0, keepdim=True)
        to_no_one = (1 - shares.sum(0, keepdim=True)).clamp(min=0)
        losses = {
            "trading": to_exits * (on_stocks - lowest * outcomes.grown),
            "constraint": to_no_one * (outcomes.grown + on_stocks),
        }
        self.add_terms((fork.log_ratio + self.prices.log_price).exp(), losses | sharing.losses)
        return lowest

    def advance(self, period: Period) -> None:
        """Follow the `period` that the simulator has just taken, up to the price that the next date shares out."""
        raw = self.simulator.policy.dual(period.now, period.orders, self.prices)
        control = admissible_dual(self.problem, period.now, raw, self.prices)
        for feature in self.problem.features:
            control = feature.admissible_control(period, control, self.prices)
        self.add_losses(period, control)
        if self.slopes:
            self.add_slopes(self.slopes, period, raw, control)
        self.prices = self.next_prices(period, raw, control)

    def add_losses(self, period: Period, control: AdmissibleDual) -> None:
        """Y (A (δ + p·u + Δg) − λρ)/(1 + δ) for the constraint, and Y times each feature's own term."""
        trade, features = period.trade, self.problem.features
        unused = control.discount + dot(trade.weights, control.multiplier) + self.problem.carrying_cost(trade.weights)
        slack = unused / (1 + control.discount)
        reserve_price = control.cash_price / (1 + control.discount)
        terms = {"constraint": trade.invested * slack - reserve_price * trade.after.reserve}
        for feature in features:
            terms |= feature.gap_terms(period, self.prices)
        price = (period.log_ratio + self.prices.log_price).exp()
        whole_reserve = trade.after.reserve + sum(feature.freed_reserve(trade) for feature in features)
        self.inflows = self.inflows - price * reserve_price * whole_reserve
        self.add_terms(price, terms)

    def add_slopes(self, slopes: SlopeSums, period: Period, raw: RawDual, control: AdmissibleDual) -> None:
        """A drift multiplies its stock's return. The dual values that at (1 + (1 + δ) m − u)/(1 + δ) of today's Y.

        Where the reserve is nothing, its price is that of the ban on borrowing, which is one of K's limits.
        """
        growth, trade = 1 + control.discount, period.trade
        stake = (period.log_ratio + self.prices.log_price).exp() * trade.invested / growth
        returns = 1 + growth * markup(self.problem, period.now, self.prices) - control.multiplier
        outside = control.outside + raw.cash_price.relu() * (trade.after.reserve == 0)
        slopes.add(stake, self.problem.dt * trade.weights * returns, outside)

    def add_terms(self, price: Tensor, terms: ByName) -> None:
        for cause, term in terms.items():
            self.losses[cause] = self.losses[cause] + price * term

    def next_prices(self, period: Period, raw: RawDual, control: AdmissibleDual) -> DualState:
        log_growth = period.now.market.rate * self.problem.dt + torch.log1p(control.discount)
        log_price = self.prices.log_price + control.law.log_density_ratio(period.shocks) - log_growth
        own: ByName = {}
        for feature in self.problem.features:
            own |= feature.next_prices(period, raw, control, self.prices)
        return DualState(log_price, own)
