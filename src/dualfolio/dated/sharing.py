"""The price that reaches a date, and the claims on it: each status of the living, and any heirs."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from dualfolio.dated.state import DatedPolicy, DualState, Fork, Orders

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

LARGEST_LOG = 700.0
"""Of a marginal value. That of nothing is infinite."""


class Claims(NamedTuple):
    """As the policy's marginal values have them."""

    wanted: DualState
    """In each outcome."""
    log_exit_prices: list[Tensor]
    """Without their weights."""
    log_total: Tensor
    """Of all marginal values, each times its mass. It is the log T′ that the policy would like to see."""
    shares: Tensor
    """Of that: the outcomes, and then the exits. They are all 0 where there is no one to claim anything."""


def claims_at(problem: "DatedProblem", policy: DatedPolicy, fork: Fork, orders: Orders | None = None) -> Claims:
    """`orders` are those of the outcome that was drawn."""
    if int(fork.outcomes.date) == problem.steps:
        wanted = DualState(problem.last_log_marginal(fork.outcomes), {})
    else:
        wanted = policy.wanted_prices(fork.outcomes, orders if fork.drawn is None else None)
    if not (fork.exits or isinstance(fork.log_masses, Tensor)):
        return Claims(wanted, [], wanted.log_price, torch.ones_like(wanted.log_price))

    wanted = wanted._replace(log_price=wanted.log_price.clamp(-LARGEST_LOG, LARGEST_LOG))
    prices = [use.log_marginal(problem.utility, money).clamp(-LARGEST_LOG, LARGEST_LOG) for use, _, money in fork.exits]
    of_exits = [payout.log_weight + price for payout, price in zip(fork.exits, prices, strict=True)]
    logs = torch.cat([fork.log_masses + wanted.log_price, *of_exits])
    log_total = logs.logsumexp(0, keepdim=True)
    log_total = torch.where(log_total.isneginf(), wanted.log_price.amax(0, keepdim=True), log_total)
    return Claims(wanted, prices, log_total, (logs - log_total).exp())
