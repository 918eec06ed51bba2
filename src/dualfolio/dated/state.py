"""What is known and done on a trading date, and what a policy must hand over.

Tensors have the axes (dates, paths, components). A comment gives the components where there is more than one.
"""

from typing import Any, NamedTuple

from torch import Tensor, nn

from dualfolio.constraints import Constraint
from dualfolio.dated.law import ShockLaw
from dualfolio.dated.payouts import Payout
from dualfolio.markets import Coefficients

ByName = dict[str, Tensor]


class DateState(NamedTuple):
    """A trading date, after its money has come in and before any is spent."""

    t: Tensor
    date: Tensor
    """k: (dates, 1, 1)."""
    wealth: Tensor
    """X: cash, stocks at mid prices, and what came in on this date."""
    state: Tensor
    """The market's factors: (..., factors)."""
    holdings: Tensor
    """h/X: (..., assets)."""
    own: ByName
    """Each feature's own state, under its name."""
    market: Coefficients
    status: Tensor | None
    """Who is alive, as an index of ALIVE. It is None for one person."""
    row: Tensor
    """Of this status and date in the household's tables."""
    reserve: Tensor | float = 0.0
    """ρ: the least that must not be spent or risked. It is a plain 0 if the problem never needs any."""
    grown: Tensor | float = 0.0
    """What the last date's savings have grown to."""
    inflow: Tensor | float = 0.0
    """I: what came in on this date, less what went out, apart from anything that the policy has bought."""

    @property
    def has_reserve(self) -> bool:
        return isinstance(self.reserve, Tensor)


class SamplingHints(NamedTuple):
    """What a policy tells a sampler, to lower its noise. No values can bias a bound."""

    tilt: Tensor
    """The mean to give the next shocks, so that paths are drawn where the value lies: (..., noise)."""
    log_scale: Tensor
    """The log of marginal value times all that is left to invest above the reserve, future money included."""
    future_money: Tensor
    """H: the present value of what comes in on later dates."""
    law: ShockLaw
    """The Q that the policy believes in."""


class Orders(NamedTuple):
    spending: Tensor
    """c, before tax, and before it is limited to what selling everything would raise above the reserve."""
    weights: Tensor
    """p, before its projection onto K: (..., assets)."""
    hints: SamplingHints
    decision: Any
    """How the policy came to these. Only that policy, and the method that trains it, may read this."""
    premium: Tensor | None = None
    """The money to put into annuities, before it is limited. It is None if the problem has none."""


class Trade(NamedTuple):
    spending: Tensor
    weights: Tensor
    invested: Tensor
    """A: what stays invested, cash included."""
    amounts: Tensor
    """τ = pA − h, the money put into each stock: (..., assets)."""
    after: DateState
    """The date, once any premium is paid. Its reserve is the least cash to hold."""
    premium: Tensor | float = 0.0


class Fork(NamedTuple):
    """A date that has just been reached, before it is known who has lived to see it."""

    outcomes: DateState
    """With each status on the first axis."""
    log_masses: Tensor | float
    """log m, for each of them."""
    exits: list[Payout]
    """The ways in which the plan may have ended instead, each with all that was saved."""
    log_ratio: Tensor
    """Of the real measure to the sampled one, up to here."""
    drawn: Tensor | None = None
    """Each path's outcome. It is None if there is only one."""
    surprises: Tensor | None = None
    """For each outcome, whether it was drawn over its chance of that, less 1. Their means are zero."""

    def of_drawn(self, values: Tensor) -> Tensor:
        """From `values` that may have a row for each outcome."""
        if self.drawn is None or len(values) == 1:
            return values
        return values.expand(-1, self.drawn.shape[1], -1).gather(0, self.drawn.expand(-1, -1, values.shape[-1]))


class Period(NamedTuple):
    """What happened from one date to the next."""

    now: DateState
    orders: Orders
    trade: Trade
    shocks: Tensor
    """Z, with any tilt in it: (..., noise)."""
    tilt: Tensor
    log_ratio: Tensor
    """Of the real measure to the sampled one, up to `now`."""
    fork: Fork | None = None
    """By which `now` was reached. The first date has none."""


class DualState(NamedTuple):
    log_price: Tensor
    """log Y, where Y is the price of money on this date."""
    own: ByName
    """Each feature's own price, under its name."""


class RawDual(NamedTuple):
    """A dual control. The simulation makes it admissible, whatever its values."""

    unprojected: Tensor
    projection_scale: Tensor
    """z, (..., assets), and c > 0, for the constraint's multiplier u = c (Proj(z) − z)."""
    cash_price: Tensor
    """λ, the price of the reserve. It is taken from u, and added to δ."""
    extra_discount: Tensor
    """What δ gets beyond δ_K(u) + λ."""
    law: ShockLaw
    """The Q that is wanted."""
    most_shift: Tensor
    """How far Q's mean may move each stock's log expected return to meet its equation. Beyond that, u and δ move."""
    own: dict[str, Any]
    """Each feature's wish for its own price on the next date, under its name."""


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
    outside: Tensor
    """Proj(z) less the constraint's own part of u. Its plain projection onto K has that multiplier."""


class Sharing(NamedTuple):
    """Of the price T′ that reaches a fork. The first axis has the outcomes, and then in two fields the exits."""

    shares: Tensor
    """They sum to at most 1."""
    log_factors: Tensor
    """Each share, over the one that the policy's marginal values ask for."""
    own: ByName
    """The features' prices that depend on the outcome."""
    losses: ByName
    """By cause, for each unit of T′: (1, paths, 1)."""

    def times(self, factors: Tensor) -> "Sharing":
        return self._replace(shares=self.shares * factors, log_factors=self.log_factors + factors.log())


class Stakes(NamedTuple):
    """What a policy takes the value of a state to depend on. No values can bias a bound."""

    log_scale: Tensor
    """As in `SamplingHints`."""
    cash_share: Tensor
    log_level: Tensor
    """Of spending, beside the first wealth."""


class DatedPolicy(nn.Module):
    """A rule for spending and the weights and, if `has_dual`, for the dual control."""

    has_dual = True
    keeps_reserve = True
    """Whether its orders are cut down to keep the reserve. A user's own strategy is carried out as it is."""
    limits: Constraint | None
    """The set that its weights are projected onto, if that is not the problem's."""

    def __init__(self) -> None:
        super().__init__()
        self.limits = None

    def forward(self, now: DateState) -> Orders:
        raise NotImplementedError

    def stakes(self, now: DateState) -> Stakes:
        raise NotImplementedError

    def wanted_prices(self, now: DateState, orders: Orders | None = None) -> DualState:
        """The marginal value of cash, and the features' prices that go by who is alive. Its `orders` save time."""
        raise NotImplementedError

    def first_dual(self, now: DateState, orders: Orders) -> DualState:
        raise NotImplementedError

    def dual(self, now: DateState, orders: Orders, prices: DualState) -> RawDual:
        raise NotImplementedError

    @property
    def sweep_work(self) -> float:
        """The work of one decision for each asset, in projections onto the simplex. It sizes a sample's budget."""
        raise NotImplementedError
