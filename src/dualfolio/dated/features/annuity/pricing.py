"""The annuity's part of the dual control: the payoff that the policy would want, and the δ at which it is fair."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from dualfolio.dated.decision import DualDraft, Plan
from dualfolio.dated.features.annuity.payoff import NAME, NODES, RELIEF, Payoff, mean_of, total, unit
from dualfolio.dated.law import ShockLaw
from dualfolio.dated.sharing import Claims, claims_at
from dualfolio.dated.state import DatedPolicy, DateState, Fork, Orders, Trade
from dualfolio.dated.step import execute, fork_after
from dualfolio.support.parts import as_tensor

if TYPE_CHECKING:
    from dualfolio.dated.features.annuity import Annuities
    from dualfolio.dated.problem import DatedProblem

CARRIED_SHARE = 0.5
"""Of an error in today's m, which m′ takes over where nothing is bought. δ takes the rest."""
BUYERS_GIVE = 0.01
"""A buyer's m′ should stay at the price, so the payoff changes this much less readily there."""
MOST_LOG_MEND = 0.5
"""Keeps a wild network's δ finite."""


def wanted_payoff(annuities: "Annuities", fork: Fork, claims: Claims) -> tuple[Tensor, Tensor]:
    """Σ s (Δ + m′), and the share of it that is an m′ under its ceiling."""
    limits = annuities.range_at(fork.outcomes.row)
    prices = limits.within(claims.wanted.own.get(NAME))
    payoff = total(claims.shares, limits.payment + prices)
    return payoff, total(claims.shares, prices * (prices < limits.most)) / payoff.clamp(min=1e-300)


def trade_for_each_node(problem: "DatedProblem", now: DateState, orders: Orders) -> Trade:
    """With all paths repeated."""

    def each(values: Tensor) -> Tensor:
        return values.expand(1, now.wealth.shape[1], -1).repeat(1, len(NODES), 1)

    assert orders.premium is not None
    own = {name: each(value) for name, value in now.own.items()}
    status = None if now.status is None else each(now.status)
    copies = problem.state_at(now.date, each(now.wealth), each(now.state), each(now.holdings), own, status)
    weights = problem.constraint.project(orders.weights)
    return execute(problem, copies, each(orders.spending), each(weights), each(orders.premium))


def probed_payoff(
    problem: "DatedProblem", annuities: "Annuities", policy: DatedPolicy, now: DateState, orders: Orders, law: ShockLaw
) -> Payoff:
    """What the policy would want on the next date, at each node of the index."""
    direction = unit(orders.decision.plan.purchase.kept.loadings @ law.basis.T)
    shocks = law.mean + law.move_for(direction) * direction.new_tensor(NODES).view(-1, 1, 1)
    trade = trade_for_each_node(problem, now, orders)
    fork = fork_after(problem, trade, shocks.flatten(0, 1)[None], torch.zeros_like(trade.invested))
    found = wanted_payoff(annuities, fork, claims_at(problem, policy, fork))
    values, free_share = (column.view(len(NODES), -1).T[None] for column in found)
    return Payoff(direction, values, free_share + BUYERS_GIVE)


def fairly_priced(draft: DualDraft, payoff: Payoff, price: Tensor, now: DateState, plan: Plan, dt: float) -> DualDraft:
    """Today's m, the `price`, is what the last date made it. So δ moves toward  m (1 + δ) = E g / R_f + λβ.

    That is free where no cash is saved. Elsewhere all the constraint's prices are scaled, and Q's mean follows.
    """
    multipliers = draft.multipliers
    for_reserve = multipliers.cash_price * plan.after.own.get(RELIEF, 0.0)
    worth = mean_of(payoff.values) * as_tensor(-now.market.rate * dt).exp() + for_reserve
    log_growth, log_extra = torch.log1p(multipliers.discount.clamp(min=-0.9)), torch.log1p(draft.extra_discount)
    error = ((worth / price.clamp(min=1e-300)).clamp(min=1e-9).log() - log_growth - log_extra) * (worth > 0)
    carried = CARRIED_SHARE * ~plan.saves_no_cash * mean_of(payoff.give - BUYERS_GIVE)
    mend = (error * (1 - carried)).clamp(-MOST_LOG_MEND, MOST_LOG_MEND)

    by_extra = torch.where(plan.saves_no_cash, mend, mend.clamp(max=0)).maximum(-log_extra)
    sensitivity = log_growth - for_reserve / worth.clamp(min=1e-300)
    scaling = ((mend - by_extra) * sensitivity / (sensitivity.square() + 1e-12)).clamp(-1, 1)
    normal, log_cash_price = multipliers.normal * (1 + scaling), multipliers.log_cash_price * (1 + scaling)
    most = plan.savings.utility_aversion * dt * now.market.volatility.variances  # Volatility may be nearly nothing.
    return DualDraft(
        multipliers._replace(normal=normal, log_cash_price=log_cash_price),
        draft.law.shifted(now.market, (multipliers.normal - normal).clamp(-most, most), dt),
        torch.expm1(log_extra + by_extra),
        {**draft.own, NAME: payoff},
    )
