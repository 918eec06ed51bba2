"""What a policy on dates hands over, and the accounting that turns its orders into a trade."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from dualfolio.constraints import Constraint
from dualfolio.dated.features.costs.markup import NextMarkup
from dualfolio.dated.law import ShockLaw
from dualfolio.dated.problem import DatedProblem
from dualfolio.markets import Coefficients
from dualfolio.support.parts import dot


class DateState(NamedTuple):
    """A trading date, after its income and before its spending. Tensors are (dates, paths, components)."""

    t: Tensor
    date: Tensor
    """k: (dates, 1, 1)."""
    wealth: Tensor
    """X: cash, stocks at mid prices, and this date's income."""
    state: Tensor
    holdings: Tensor
    """h / X."""
    permanent: Tensor
    """P: the product of the lasting shocks to income."""
    market: Coefficients

    @classmethod
    def of(
        cls, problem: DatedProblem, date: Tensor, wealth: Tensor, state: Tensor, holdings: Tensor, permanent: Tensor
    ) -> "DateState":
        t = date.to(wealth.dtype) * problem.dt
        return cls(t, date, wealth, state, holdings, permanent, problem.market.coefficients(t, state))


class Orders(NamedTuple):
    spending: Tensor
    """c, before it is limited to what selling everything would raise."""
    weights: Tensor
    """p, before its projection onto K."""
    tilt: Tensor
    """The mean to give the next shocks, so that paths are drawn where the value lies: (..., noise)."""
    log_worth: Tensor
    """The log of marginal value times all that is left to invest, future income included. It sizes control variates."""
    decision: Any = None
    """What the policy keeps for its dual and for training."""


class RawDual(NamedTuple):
    """A dual control, which the simulation makes admissible whatever its values."""

    unprojected: Tensor
    projection_scale: Tensor
    """z and c > 0, for u = c (Proj(z) − z)."""
    extra_discount: Tensor
    """What δ gets beyond δ_K(u)."""
    law: ShockLaw
    """The Q that is wanted."""
    most_shift: Tensor
    """How far Q's mean may move each stock's log expected return to meet its equation. Beyond that, u and δ move."""
    premium: NextMarkup | None = None


class DatedPolicy(nn.Module):
    """A rule for spending and the weights and, if `has_dual`, for the dual control."""

    has_dual = True
    limits: Constraint | None
    """The set that its weights are projected onto, if that is not the problem's."""

    def __init__(self) -> None:
        super().__init__()
        self.limits = None

    def forward(self, now: DateState) -> Orders:
        raise NotImplementedError

    def first_dual(self, now: DateState, orders: Orders) -> tuple[Tensor, Tensor]:
        """log y and q₀."""
        raise NotImplementedError

    def dual(self, now: DateState, orders: Orders, log_price: Tensor, premium: Tensor) -> RawDual:
        """The dual control, given log Y and q."""
        raise NotImplementedError


class Trade(NamedTuple):
    spending: Tensor
    weights: Tensor
    invested: Tensor
    """A: what stays invested, cash included."""
    amounts: Tensor
    """τ = pA − h: the money put into each stock."""


def spendable(problem: DatedProblem, now: DateState) -> Tensor:
    """What selling everything would raise."""
    return now.wealth * (1 - dot(now.holdings, problem.cost)) if problem.has_costs else now.wealth


def after_costs(budget: Tensor, weights: Tensor, held: Tensor, cost: Tensor) -> Tensor:
    """The A with A + Σ ε|pA − h| = budget. That is convex and piecewise linear, so Newton's method ends exactly."""
    invested = budget
    for _ in range(min(weights.shape[-1] + 1, 6)):
        signed = cost * torch.sign(weights * invested - held)
        invested = (budget + dot(signed, held)) / (1 + dot(signed, weights))
    return invested.clamp(min=0)


def execute(problem: DatedProblem, now: DateState, spending: Tensor, weights: Tensor) -> Trade:
    """Spend, and trade to the admissible `weights`."""
    spending, held = spending.clamp(min=0).minimum(spendable(problem, now)), now.holdings * now.wealth
    invested = now.wealth - spending
    if problem.has_costs:
        invested = after_costs(invested, weights, held, problem.cost)
    return Trade(spending, weights, invested, weights * invested - held)
