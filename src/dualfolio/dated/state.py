"""What is known and done on a trading date, and what a policy must hand over.

Tensors have the axes (dates, paths, components). A comment gives the components where there is more than one.
"""

from typing import Any, NamedTuple

from torch import Tensor, nn

from dualfolio.constraints import Constraint
from dualfolio.dated.law import ShockLaw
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
    reserve: Tensor | float = 0.0
    """ρ: the least cash to hold after the trade. It is a plain 0 if the problem never needs any."""
    inflow: Tensor | float = 0.0
    """I: what came in on this date, less what went out."""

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


class Trade(NamedTuple):
    spending: Tensor
    weights: Tensor
    invested: Tensor
    """A: what stays invested, cash included."""
    amounts: Tensor
    """τ = pA − h, the money put into each stock: (..., assets)."""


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

    def log_marginal(self, now: DateState, orders: Orders) -> Tensor:
        """log Y: the marginal value of cash, once the orders are carried out."""
        raise NotImplementedError

    def first_dual(self, now: DateState, orders: Orders) -> DualState:
        raise NotImplementedError

    def dual(self, now: DateState, orders: Orders, prices: DualState) -> RawDual:
        raise NotImplementedError

    @property
    def sweep_work(self) -> float:
        """The work of one decision for each asset, in projections onto the simplex. It sizes a sample's budget."""
        raise NotImplementedError
