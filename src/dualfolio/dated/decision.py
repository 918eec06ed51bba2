"""The stages of one decision, which the policy and the features' advisers hand to each other."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dualfolio.constraints import Constraint
from dualfolio.dated.household import Household
from dualfolio.dated.law import ShockLaw
from dualfolio.dated.state import ByName, DateState
from dualfolio.support.parts import dot

NO_SAVINGS = 1e-9
"""Of wealth. Spending everything leaves no more than this, by rounding."""
LEAST_SAVINGS_SHARE = 0.01
"""Of all wealth. Smaller savings are invested as these would be. A stored run depends on it."""
LEAST_RULE_AVERSION = 0.5
"""A bolder rule would put off nearly all spending."""
KINKED_WIDTH_BP = 0.8
"""The interval's wanted width where marginal value has kinks. A network learns those slowly."""
MOST_LOG_MULTIPLIER = 5.0
"""Keeps a wild network's dual finite. The certificate makes any dual admissible."""


class Tuning(NamedTuple):
    """What a feature asks of the method. Of several wishes the largest holds. Stored runs depend on the first five."""

    level_error: float = 0.0
    """About how far the simple rule misses log spending. It is the unit of the network's first output."""
    least_curvature: float = 0.0
    """The size of |1 − γ| that scales the outputs. Without features, log utility leaves nothing to learn."""
    spread_scale: float = 0.5
    """Scales the outputs for Q's covariance."""
    aversion_scale: float = 0.02
    """Scales the output for the value's risk aversion."""
    adds_inputs: bool = False
    """Whether the other networks need more width for it."""
    numbers_per_date: int = 0
    """That a roll-out keeps for each path, beyond the shocks."""
    invests_boldly: bool = False
    """Whether savings may be a small share of all wealth, and so be invested with little risk aversion."""
    solves_trade: bool = False
    """Whether it finds the weights itself, in place of the myopic solver."""
    fewest_sweeps: int = 0
    """Of the myopic solver, if that takes any."""
    sees_scale: bool = False
    """Whether it has sums of money that don't grow with wealth, so that the network must see how large that is."""
    needs_q: bool = False
    """Whether its targets are means under Q, so that they need each row's likelihood ratio."""
    step_multiple: float = 1.0
    """Of the minibatches in an iteration, where it leaves much more to fit."""

    @classmethod
    def of_all(cls, wishes: Iterable["Tuning"]) -> "Tuning":
        return cls._make(map(max, zip(cls(), *wishes, strict=True)))


class Sizes(NamedTuple):
    """Of the main network."""

    observed: int
    """Its inputs."""
    directions: int
    """Of the shocks, in Q's basis."""


class Foresight(NamedTuple):
    """How the simple rule values later money."""

    growth: float
    """The sure rate that the myopic policy earns."""
    log_discounts: np.ndarray
    """For each date."""
    ends: list[int]
    """The dates that cash may have to last until, since more money comes after them. Then the plan's last date."""
    household: Household
    log_credits: np.ndarray | float = 0.0
    """What annuities add to the growth of the living's money, summed up to each date: (statuses, dates)."""

    def present_values(self, amounts: np.ndarray, log_discounts: np.ndarray | float = 0.0) -> np.ndarray:
        """On each date, of the later `amounts` up to each of the ends, with further `log_discounts`: (rows, ends)."""
        household, log_discounts = self.household, self.log_discounts - self.log_credits + log_discounts
        until = [amounts * (np.arange(household.dates) <= end) for end in self.ends]
        return np.column_stack([(household.tail_sums(own, log_discounts) - own).flatten() for own in until])


class Money(NamedTuple):
    """What is free to spend or to risk. The advisers add it up."""

    cash: Tensor
    """X, less the reserve and the floor."""
    future: Tensor
    """H: the present value of what later dates add to that, up to each of the foresight's ends: (..., ends)."""
    next: Tensor
    """What the next date is expected to add, in the status where that is least."""


class Means(NamedTuple):
    """The `Money` up to the end that is hardest to reach."""

    cash: Tensor
    future: Tensor
    next: Tensor
    years: Tensor
    """Of today's spending for needs of 1, that a simple plan up to that end costs."""
    focus: Tensor
    """The weight of each end, where several are about as hard: (..., ends)."""

    @property
    def total(self) -> Tensor:
        return self.cash + self.future


class SimpleRule(NamedTuple):
    """What the network corrects: each date's marginal value is exp(log_weight) U′(share · (X + H))."""

    share: Tensor
    log_weight: Tensor
    kept: Tensor
    """The share of all wealth that it doesn't spend."""


class Inputs(NamedTuple):
    t: Tensor
    date: Tensor
    row: Tensor
    observed: Tensor
    """What the network sees: (..., size)."""
    state: Tensor
    rule: Tensor
    """The simple rule's spending a year, or its final wealth."""


class Forecast(NamedTuple):
    """What the network says."""

    equivalent: Tensor
    """The spending a year, or the final wealth, whose marginal utility is that of a unit saved."""
    log_marginal: Tensor
    """log Y, where something is saved."""
    aversion_ratio: Tensor
    """The value's risk aversion over the rule's."""
    factor_hedge: Tensor
    """log Y′'s loading on Z through the factors: (..., noise)."""
    own_shock_outputs: Tensor
    """For a feature with shocks of its own, to correct its rule for log Y′'s loadings on them: (..., 2)."""
    law: ShockLaw
    """Q, with only the factors' hedge in its mean."""


class Savings(NamedTuple):
    saved: Tensor
    """X − c."""
    free: Tensor
    """X − c − ρ."""
    total: Tensor
    """X − c − ρ + H."""
    utility_aversion: Tensor
    """γ."""
    rule_aversion: Tensor
    """γ times the share of savings in `total`: the rule's risk aversion toward what is invested."""


class Purchase(NamedTuple):
    premium: Tensor
    kept: Any
    """What the adviser that chose keeps for its dual and its training."""


class Plan(NamedTuple):
    """All that is decided before the weights."""

    means: Means
    inputs: Inputs
    forecast: Forecast
    spending: Tensor
    purchase: Purchase | None
    after: DateState
    future_money: Tensor
    savings: Savings
    """These three are as the purchase leaves them."""
    hedge_rules: ByName
    """What the advisers need to find their hedges from a forecast."""
    aversion: Tensor
    """The value's, toward what is invested."""
    hedged: ShockLaw
    """Q, with the whole hedge in its mean."""
    excess: Tensor
    """The stocks' excess drifts under `hedged`: (..., assets)."""
    limits: Constraint
    """The weights of K that leave the reserve in cash."""

    @property
    def saves_no_cash(self) -> Tensor:
        """Above the reserve."""
        return self.savings.free <= NO_SAVINGS * self.means.total


class Financing(NamedTuple):
    """For one period: the fees fΔ and sΔ, or their prices aΔ and bΔ, which lie between nothing and those."""

    short: Tensor
    """(..., assets)."""
    borrow: Tensor
    """(..., 1)."""

    def times(self, factor: Tensor) -> "Financing":
        return Financing(self.short * factor, self.borrow * factor)


class Multipliers(NamedTuple):
    """The constraint's prices in the one-period problem."""

    face: Tensor
    """Proj(z): (..., assets)."""
    normal: Tensor
    """n = c (Proj(z) − z), which is added to each stock's log expected return: (..., assets)."""
    scale: Tensor
    """c."""
    log_cash_price: Tensor
    """log (1 + λ): the part of −n that is the reserve's price."""
    financing: Financing | None = None

    @property
    def cash_price(self) -> Tensor:
        return torch.expm1(self.log_cash_price.clamp(max=MOST_LOG_MULTIPLIER))

    @property
    def discount(self) -> Tensor:
        """The least δ."""
        discount = self.cash_price - dot(self.face, self.compounded + self.cash_price)
        return discount + self.financing.borrow if self.financing else discount

    @property
    def compounded(self) -> Tensor:
        """u = 1 − exp(−n), which does the same to each stock's expected return itself."""
        return -torch.expm1(-self.normal.clamp(min=-MOST_LOG_MULTIPLIER))

    @property
    def shared(self) -> Tensor:
        """The part of −n that all held stocks have in common, such as the budget's price."""
        sizes = self.face.abs()
        return -dot(sizes, self.normal) / sizes.sum(-1, keepdim=True).clamp(min=1e-9)


class Optimum(NamedTuple):
    """The solution of a one-period problem."""

    weights: Tensor
    """They may lie a little outside K."""
    unprojected: Tensor
    projection_scale: Tensor
    """z and c."""
    financing: Financing | None = None

    def multipliers(self, limits: Constraint) -> Multipliers:
        face, price = limits.nearest_and_cash_price(self.unprojected, self.projection_scale)
        normal = self.projection_scale * (face - self.unprojected)
        return Multipliers(face, normal, self.projection_scale, price, self.financing)


class Choice(NamedTuple):
    weights: Tensor
    optimum: Optimum
    kept: Any = None
    """What the adviser that chose keeps for its dual and its training."""


class Decision(NamedTuple):
    """`Orders.decision`, for the maximum principle."""

    plan: Plan
    law: ShockLaw
    """Q, with the portfolio's own risk in its mean too."""
    choice: Choice | None
    """None if the weights were given."""

    def multipliers(self) -> Multipliers:
        assert self.choice
        return self.choice.optimum.multipliers(self.plan.limits)


class DualDraft(NamedTuple):
    """A dual control, while the advisers amend it."""

    multipliers: Multipliers
    law: ShockLaw
    extra_discount: Tensor
    own: dict[str, Any]
