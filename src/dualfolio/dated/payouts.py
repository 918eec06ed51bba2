"""Money that leaves the plan and gives utility, and what U is applied to. Each use is concave in the money.

A price y is that of money over the payout's weight in the objective, so that it compares with U′.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from dualfolio.utilities import Utility

LEAST_SURPLUS = 1e-12
"""Of a floor. An amount above it that is smaller is lost in rounding, and counts as this."""


@dataclass(frozen=True)
class Use:
    """Money m is worth  years · size · U(m / (years · size) + offset).

    The offset is minus a floor, or a bequest's threshold. The size is the needs of those who are alive.
    """

    years: float = 1.0
    offset: float = 0.0
    size: Tensor | float = field(default=1.0, compare=False, kw_only=True)

    def of_size(self, size: Tensor | float) -> Self:
        return self if size is self.size else replace(self, size=size)

    def scaled(self, amount: Tensor) -> Tensor:
        return amount * self.size if isinstance(self.size, Tensor) else amount

    def after_tax(self, money: Tensor) -> Tensor:
        """A year."""
        return money / self.years

    def before_tax(self, rate: Tensor) -> Tensor:
        """The money that leaves this `rate` a year."""
        return rate * self.years

    @cached_property
    def base(self) -> Tensor | float:
        """The money at which the amount is nothing."""
        if isinstance(self.size, Tensor):
            return self.before_tax(-self.offset * self.size)
        return float(self.before_tax(torch.tensor(-self.offset, dtype=torch.float64, device="cpu")))

    def amount(self, money: Tensor) -> Tensor:
        """What U is applied to."""
        rate = self.after_tax(money) / self.size if isinstance(self.size, Tensor) else self.after_tax(money)
        return (rate + self.offset).clamp(min=LEAST_SURPLUS * abs(self.offset)) if self.offset else rate

    def money_like(self, utility: Utility, equivalent: Tensor) -> Tensor:
        """The best money to pay out at the price U′(`equivalent`)."""
        return self.before_tax(self.scaled(equivalent - self.offset)).clamp(min=0)

    def money_beside(self, utility: Utility, other: "Use", total: Tensor) -> Tensor:
        """The part of a `total` to use in this way, if the rest goes to an `other` use that has no tax."""
        level = other.offset + total / other.years
        return ((level - self.offset) / (1 / (self.years * self.size) + 1 / other.years)).minimum(total)

    def log_marginal(self, utility: Utility, money: Tensor, near: Tensor | None = None) -> Tensor:
        """The log of a price at which this `money` is best. Where several are, it is the one that is `near`."""
        return utility.log_marginal(self.amount(money))


class Bracket(NamedTuple):
    """In money a year."""

    start: float
    width: float
    kept: float
    """One less the marginal rate."""
    kept_below: float
    """What the lower brackets leave."""


@dataclass(frozen=True)
class TaxedUse(Use):
    """The brackets keep less and less. So the best money fills each in turn, as far as its own solution reaches."""

    brackets: tuple[Bracket, ...] = ()

    @classmethod
    def of(cls, years: float, offset: float, tax: list[list[float]]) -> "TaxedUse":
        """`tax` has each bracket's threshold and marginal rate."""
        rows, brackets, kept_below = [[0.0, 0.0], *tax], [], 0.0
        for (start, rate), end in zip(rows, [*(start for start, _ in tax), math.inf], strict=True):
            if end > start:
                brackets.append(Bracket(start, end - start, 1 - rate, kept_below))
                kept_below += (end - start) * (1 - rate)
        return cls(years, offset, tuple(brackets))

    def filled(self, reaches: list[Tensor]) -> Tensor:
        """The money that goes so far into each bracket, or as near as its ends allow."""
        parts = [reach.clamp(0, bracket.width) for reach, bracket in zip(reaches, self.brackets, strict=True)]
        return self.years * torch.stack(parts).sum(0)

    def after_tax(self, money: Tensor) -> Tensor:
        rate = money / self.years
        return torch.stack([kept * (rate - start).clamp(0, width) for start, width, kept, _ in self.brackets]).sum(0)

    def before_tax(self, rate: Tensor) -> Tensor:
        return self.filled([(rate - below) / kept for _, _, kept, below in self.brackets])

    def money_like(self, utility: Utility, equivalent: Tensor) -> Tensor:
        price, reaches = utility.marginal(equivalent), []
        for _, _, kept, below in self.brackets:
            reaches.append((self.scaled(utility.demand(price / kept) - self.offset) - below) / kept)
        return self.filled(reaches)

    def money_beside(self, utility: Utility, other: Use, total: Tensor) -> Tensor:
        """It is the best where risk aversion is constant."""
        tolerance, reaches = 1 / utility.risk_aversion(other.offset + total / (other.years + self.years)), []
        for start, _, kept, below in self.brackets:
            ratio = kept**tolerance  # Of the two uses' amounts, within this bracket.
            level = other.offset + (total - start * self.years) / other.years
            wanted = self.scaled(ratio * level - self.offset)
            reaches.append((wanted - below) / (kept + self.scaled(ratio) * self.years / other.years))
        return self.filled(reaches).minimum(total)

    def log_marginal(self, utility: Utility, money: Tensor, near: Tensor | None = None) -> Tensor:
        untaxed = utility.log_marginal(self.amount(money))
        above, below = (untaxed + self.log_kept(money * (1 + side * 1e-9)) for side in (1, -1))
        return above if near is None else near.clamp(above, below)

    def log_kept(self, money: Tensor) -> Tensor:
        """Of the last unit of `money`."""
        logs = torch.full_like(money, math.log(self.brackets[0].kept))
        for start, _, kept, _ in self.brackets[1:]:
            logs = torch.where(money > start * self.years, math.log(kept), logs)
        return logs


class Payout(NamedTuple):
    use: Use
    log_weight: Tensor
    """For discounting, and for the chance that it is paid. It may differ from path to path."""
    money: Tensor

    def log_marginal(self, utility: Utility, near: Tensor | None = None) -> Tensor:
        """As the use's, but with the weight, so that it compares with log Y."""
        unweighted = None if near is None else near - self.log_weight
        return self.log_weight + self.use.log_marginal(utility, self.money, unweighted)
