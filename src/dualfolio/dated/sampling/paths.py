"""What a batch of paths on dates has paid out, and at which of the dual's prices."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from dualfolio.dated.dual import DualPath
from dualfolio.dated.payouts import Payout, Use
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.sampling.variates import DatedVariates
from dualfolio.dated.state import ByName, DateState, Fork, Orders
from dualfolio.utilities import Utility


class DualTotals(NamedTuple):
    log_prices: Tensor
    """The log of Y over each payout's weight in the objective, so that it compares with U′: (payouts, paths)."""
    budget: Tensor
    inflows: Tensor
    losses: ByName
    """As in `DualPath`: each (paths,)."""


class DatedPaths(NamedTuple):
    """A payout is money that gives utility: a date's spending, a bequest, or what is left at the end."""

    weights: Tensor
    """Of each payout in the objective: (payouts, 1), or (payouts, paths) if they depend on who is alive."""
    sizes: Tensor | None
    """Of each payout's use, if they do: (payouts, paths)."""
    uses: dict[Use, list[int]]
    """The payouts of each."""
    rates: Tensor
    """The money, over its use's years and size: (payouts, paths)."""
    amounts: Tensor
    """What U is applied to: (payouts, paths)."""
    log_ratios: Tensor
    """(payouts, paths)."""
    variates: Tensor
    """(paths, count)."""
    dual: DualTotals | None

    def only(self, chosen: slice) -> "DatedPaths":
        if dual := self.dual:
            losses = {cause: loss[chosen] for cause, loss in dual.losses.items()}
            dual = DualTotals(dual.log_prices[:, chosen], dual.budget[chosen], dual.inflows[chosen], losses)
        rates, amounts, log_ratios = (rows[:, chosen] for rows in (self.rates, self.amounts, self.log_ratios))
        weights, sizes = (
            (self.weights, None) if self.sizes is None else (self.weights[:, chosen], self.sizes[:, chosen])
        )
        return DatedPaths(weights, sizes, self.uses, rates, amounts, log_ratios, self.variates[chosen], dual)

    def total(self, terms: Tensor) -> Tensor:
        """The sum of `terms` over the payouts, as in the objective: (1, paths)."""
        return (self.weights * self.log_ratios.exp() * terms).sum(0, keepdim=True)

    def by_use(self) -> Iterator[tuple[Use, list[int]]]:
        for use, rows in self.uses.items():
            yield use.of_size(1.0 if self.sizes is None else self.sizes[rows]), rows

    def at_prices(self, utility: Utility, prices: Tensor) -> "DatedPaths":
        """With the payouts that would be best at the `prices`."""
        rates, amounts, demand = torch.empty_like(prices), torch.empty_like(prices), utility.demand(prices)
        for use, rows in self.by_use():
            money = use.money_like(utility, demand[rows])
            rates[rows], amounts[rows] = money / (use.years * use.size), use.amount(money)
        return self._replace(rates=rates, amounts=amounts)

    def paid_above_bases(self, dual: DualTotals) -> Tensor:
        """Σ Yc, for only the money that raises each amount from nothing."""
        bases = torch.zeros_like(self.weights)
        for use, rows in self.by_use():
            bases[rows] = use.base / (use.years * use.size)
        return self.total(dual.log_prices.exp() * (self.rates - bases))

    def martingale(self, dual: DualTotals) -> Tensor:
        """Σ Yc and the losses, less the inflows, over the budget that they start from. Its mean is 1."""
        paid = sum(dual.losses.values(), self.total(dual.log_prices.exp() * self.rates))
        return (paid - dual.inflows) / dual.budget


class Payouts:
    """Collects them along one batch of paths."""

    def __init__(self, problem: DatedProblem) -> None:
        self.problem = problem
        self.dual: DualPath | None = None
        self.payouts: list[Payout] = []
        self.log_ratios: list[Tensor] = []
        self.log_prices: list[Tensor] = []

    def add_date(
        self, fork: Fork | None, now: DateState, log_ratio: Tensor, payouts: list[Payout], orders: Orders | None
    ) -> None:
        """A date's exits, and then the `payouts` of those who stay. The last date has no `orders`."""
        if fork:
            self.payouts += fork.exits
            self.log_ratios += [fork.log_ratio] * len(fork.exits)
            self.log_prices += self.dual.arrive(fork, now, log_ratio, orders) if self.dual else []
        self.payouts += payouts
        self.log_ratios += [log_ratio] * len(payouts)
        if self.dual:
            self.log_prices += [self.dual.prices.log_price - payout.log_weight for payout in payouts]

    def as_paths(self, variates: DatedVariates | None) -> DatedPaths:
        def rows(values: Iterable[Tensor]) -> Tensor:
            return torch.cat(torch.broadcast_tensors(*values))[..., 0]

        payouts, totals, sizes, uses = self.payouts, None, None, defaultdict(list)
        for index, payout in enumerate(payouts):
            uses[payout.use].append(index)
        if dual := self.dual:
            losses = {cause: loss.flatten() for cause, loss in dual.losses.items()}
            totals = DualTotals(rows(self.log_prices), dual.budget.flatten(), dual.inflows.flatten(), losses)
        amounts = rows(payout.use.amount(payout.money) for payout in payouts)
        spans = amounts.new_tensor([[payout.use.years] for payout in payouts])
        if self.problem.household.is_couple:
            sizes = rows(payout.use.scaled(torch.ones_like(payout.money)) for payout in payouts)
            spans = spans * sizes
        weights = spans * rows(payout.log_weight for payout in payouts).exp()
        rates = rows(payout.money for payout in payouts) / spans
        sums = variates.totals() if variates else amounts.new_zeros(amounts.shape[1], 0)
        return DatedPaths(weights, sizes, dict(uses), rates, amounts, rows(self.log_ratios), sums, totals)
