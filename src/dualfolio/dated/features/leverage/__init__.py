"""Short and borrowed positions. A problem has this wherever its constraint reaches outside the simplex.

Step     Holding p costs Δ g(p) of what is invested, for  g(p) = Σ f max(−p, 0) + s max(Σp − 1, 0).  A period that
         would lose over 99% is left out: see `ruin`.
Price    Any a in [0, f] and b in [0, s] have g(p) ≥ −a·p + b (Σp − 1). So u gains Δ(a − b), and δ gains Δb.
Gap      Y A Δ (g(p) + a·p − b (Σp − 1))/(1 + δ), in the constraint's term.
Network  It sees nothing more. The fees are kinks in the one-period problem, whose solver also gives a and b.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from dualfolio.constraints.extent import Extent
from dualfolio.dated.decision import Choice, DualDraft, Financing, Foresight, Plan, Tuning
from dualfolio.dated.features.base import Adviser, Feature, WeightRule
from dualfolio.dated.features.bequest import Bequest
from dualfolio.dated.features.costs import proximal
from dualfolio.dated.features.costs.adviser import SWEEP_WORK
from dualfolio.dated.state import ByName, DateState, DualState, Orders, RawDual, Trade
from dualfolio.errors import InputError
from dualfolio.problems.trading import Dated
from dualfolio.support.parts import constant, dot

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

NAME = "leverage"
LEAST_KEPT = 0.01
"""Of what was invested, after selling everything. A period that leaves less is ruin."""
MOST_UNWINDING_COST = 0.5
"""Of wealth, for the largest position. From 1 on, no trade could be paid for."""
SWEEP_MULTIPLE = 2
"""Of those with costs. Without costs, the solver has no holdings to start from. A stored run depends on it."""
RUIN_NOTE = (
    "A short or borrowed position can be ruined between two dates. The model's returns are lognormal, and it leaves "
    "that out, since its chance there is under one in a billion a period. Real crashes and squeezes are far likelier."
)


class Leverage(Feature):
    name = NAME

    def __init__(self, trading: Dated, extent: Extent, dt: float) -> None:
        super().__init__()
        self.dt, self.extent, self.cost = dt, extent, constant(trading.cost)
        self.fees, self.spread = constant(trading.short_fee * dt), constant([trading.borrow_spread * dt])
        """For one period."""
        self.shorts_pay = bool(self.fees.any()) and extent.may_short
        self.borrowers_pay = bool(self.spread) and extent.may_borrow

    def refuse_beside(self, features: Sequence[Feature], needs_reserve: bool) -> None:
        if needs_reserve:
            raise InputError(
                "A floor or an outflow needs cash that is sure, and a short or borrowed position can lose that too. "
                "Choose constraint=simplex or a set inside it, or cover the needs by sure income."
            )
        if self.cost.any() and any(isinstance(feature, Bequest) for feature in features):
            raise InputError(
                "There is no bound for a bequest of short or borrowed positions that cost money to close. Leave out "
                "trading.cost or spending.bequest_years, or choose constraint=simplex."
            )
        if (unwinding := self.extent.gross * float(self.cost.max())) >= MOST_UNWINDING_COST:
            raise InputError(
                f"Closing the largest position that the constraint allows could cost {unwinding:.0%} of wealth. Lower "
                "trading.cost, or set constraint.gross_max."
            )

    @property
    def financing(self) -> Financing | None:
        """The fees that weights within the constraint may have to pay."""
        if not (self.shorts_pay or self.borrowers_pay):
            return None
        return Financing(self.fees * self.shorts_pay, self.spread * self.borrowers_pay)

    def paid(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """For shorting and for borrowing, in one period."""
        return dot((-weights).relu(), self.fees), (weights.sum(-1, keepdim=True) - 1).relu() * self.spread

    def carrying_cost(self, weights: Tensor) -> Tensor:
        return torch.add(*self.paid(weights))

    def settle(
        self, invested: Tensor | float, weights: Tensor, fee_multiple: Tensor | float, stocks: Tensor, grown: Tensor
    ) -> tuple[Tensor, Tensor]:
        """What has `grown`, less so many times a period's fees, and whether closing the `stocks` would mean ruin."""
        grown = grown - invested * fee_multiple * self.carrying_cost(weights)
        return grown, grown - dot(stocks.abs(), self.cost) < LEAST_KEPT * invested

    def after_returns(self, trade: Trade, cash_return: Tensor, stocks: Tensor, grown: Tensor) -> tuple[Tensor, Tensor]:
        """A ruined path keeps a little cash, so that training can go on."""
        grown, is_ruined = self.settle(trade.invested, trade.weights, cash_return, stocks, grown)
        return stocks.masked_fill(is_ruined, 0), torch.where(is_ruined, LEAST_KEPT * trade.invested, grown)

    def is_ruined(self, trade: Trade, later: DateState) -> Tensor:
        return (later.grown == LEAST_KEPT * trade.invested) & (trade.invested > 0)

    def carrying_prices(self, raw: RawDual) -> tuple[Tensor | float, Tensor | float]:
        if not (prices := raw.own.get(NAME)):
            return 0.0, 0.0
        for_borrowing = prices.borrow.relu().minimum(self.spread)
        return prices.short.relu().minimum(self.fees) - for_borrowing, for_borrowing

    def shown(self, now: DateState, trade: Trade) -> ByName:
        weights = trade.weights
        return {"gross_exposure": weights.abs().sum(-1, keepdim=True), "net_exposure": weights.sum(-1, keepdim=True)}

    def averaged(self, trade: Trade) -> ByName:
        shorting, borrowing = (1e4 * share / self.dt for share in self.paid(trade.weights))
        return self.shown(trade.after, trade) | {"shorting_bp": shorting, "borrowing_bp": borrowing}

    def adviser(self, problem: "DatedProblem", foresight: Foresight) -> Adviser:
        return FinancingAdviser(problem) if self.financing else Adviser(problem)


class FinancingAdviser(Adviser):
    """Where there are costs, their adviser comes first, and solves for the trade with the fees in it."""

    tuning = Tuning(solves_trade=True)

    def __init__(self, problem: "DatedProblem") -> None:
        super().__init__(problem)
        sweeps = proximal.Sweeps.of(problem.market.assets, problem.constraint)
        self.sweeps = sweeps._replace(number=SWEEP_MULTIPLE * sweeps.number)
        self.sweep_work = SWEEP_WORK * self.sweeps.number / 2

    def choose_weights(self, now: DateState, plan: Plan) -> Choice:
        return self.best(proximal.one_period(self.problem, now, plan))

    def best(self, objective: proximal.Quadratic) -> Choice:
        constraint, nothing = self.problem.constraint, torch.zeros_like(self.problem.cost)
        optimum = proximal.maximise(objective, constraint, nothing, nothing, self.sweeps)
        return Choice(proximal.keep_untraded(optimum.weights, nothing, constraint, nothing), optimum)

    def amend_dual(self, draft: DualDraft, now: DateState, orders: Orders, prices: DualState) -> DualDraft:
        return draft._replace(own={**draft.own, NAME: draft.multipliers.financing})

    def ignoring_fees(self, now: DateState, plan: Plan) -> Tensor:
        return self.best(proximal.one_period(self.problem, now, plan)._replace(financing=None)).weights

    def familiar_rules(self) -> dict[str, WeightRule]:
        return {"Ignoring all fees and costs": self.ignoring_fees}
