"""Strategies on dates that have no dual: the solution's policy with other weights, other spending or both."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dualfolio.constraints import Constraint, Simplex, Unconstrained
from dualfolio.dated.decision import Plan
from dualfolio.dated.features.base import WeightRule
from dualfolio.dated.features.costs.proximal import keep_untraded
from dualfolio.dated.features.leverage.ruin import refuse_ruinous_weights
from dualfolio.dated.household import ALIVE
from dualfolio.dated.policy import DatedSmpPolicy
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import DatedPolicy, DateState, Orders, Stakes
from dualfolio.dated.step import first_date
from dualfolio.errors import InputError
from dualfolio.policies.strategies import ask, keeps_to
from dualfolio.support.parts import as_tensor
from dualfolio.validation import checks

SpendingRule = Callable[[DateState], Tensor]
NEEDS_SPENDING = "A spending rule needs a solution with spending=optimal"


def widest_set(problem: DatedProblem) -> Constraint:
    return Unconstrained() if problem.leverage else Simplex()


class DatedStrategy(DatedPolicy):
    """What isn't given is left to the solution's policy, the `guide`. It may leave the constraint."""

    has_dual = False

    def __init__(
        self,
        guide: DatedSmpPolicy,
        weights: WeightRule | None = None,
        spending: SpendingRule | None = None,
        keeps_reserve: bool = True,
        buys_annuities: bool = True,
    ) -> None:
        super().__init__()
        self.problem, self.guide = guide.problem, guide
        self.weight_rule, self.spending_rule = weights, spending
        self.keeps_reserve, self.buys_annuities = keeps_reserve, buys_annuities
        self.limits, self.within_limits = widest_set(guide.problem), True

    @property
    def sweep_work(self) -> float:
        return self.guide.sweep_work

    def stakes(self, now: DateState) -> Stakes:
        return self.guide.stakes(now)

    def forward(self, now: DateState) -> Orders:
        premium = None if self.buys_annuities else torch.zeros_like(now.wealth)
        spending = None if self.spending_rule is None else self.spending_rule(now)
        if self.weight_rule is None:
            return self.guide(now, spending, premium)
        plan = self.guide.plan(now, spending, premium)
        weights = self.weight_rule(now, plan).expand(now.holdings.shape)
        self.within_limits &= keeps_to(self.problem, weights)
        if self.keeps_reserve and now.has_reserve:  # The step would cut them too, but the hints must know.
            most = (plan.savings.free / plan.savings.saved.clamp(min=1e-300)).clamp(min=1e-300)
            weights = weights / (weights.sum(-1, keepdim=True) / most).clamp(min=1)
        return self.guide.orders(now, plan, weights)


def offered(problem: DatedProblem, now: DateState) -> dict[str, Tensor | np.ndarray]:
    """The arguments that a user's function gets, if it takes them."""
    arguments = {"income": torch.zeros_like(now.wealth)}
    for feature in problem.features:
        arguments |= feature.arguments_at(now)
    columns = {name: value[0, :, 0].expand(now.wealth.shape[1]).clone().numpy() for name, value in arguments.items()}
    if now.status is not None:
        columns["alive"] = np.array(ALIVE)[columns["alive"].astype(int)]
    return {"holdings": now.holdings, **columns}


def read_weights(problem: DatedProblem, key: str, now: DateState, weights: Tensor) -> Tensor:
    weights = problem.extent.read_weights(key, weights)
    if problem.leverage:
        refuse_ruinous_weights(problem, now.t, now.state, weights)
    return weights


def users_weights(problem: DatedProblem, strategy: Any) -> WeightRule:
    names, key = problem.market.names, "The strategy's weights"
    if not callable(strategy):
        fixed = read_weights(problem, key, first_date(problem, 1), as_tensor(checks.weights("audit", strategy, names)))
        return lambda *_: fixed

    def weights(now: DateState, plan: Plan) -> Tensor:
        answer = ask("The strategy", strategy, now, names, **offered(problem, now))
        chosen = read_weights(problem, key, now, answer)
        if problem.has_costs and not problem.has_spending:
            # A weight that is left as it is held asks for no trade, whatever the others' costs do to its share.
            return keep_untraded(chosen, now.holdings, widest_set(problem), problem.cost)
        return chosen

    return weights


def require_spending(problem: DatedProblem) -> None:
    if not problem.has_spending:
        raise InputError(NEEDS_SPENDING)


def users_spending(problem: DatedProblem, spending: Any) -> SpendingRule:
    require_spending(problem)
    steady = None if callable(spending) else checks.number("The spending rule", spending, 0)

    def spend(now: DateState) -> Tensor:
        if steady is None:
            rate = ask("The spending rule", spending, now, None, **offered(problem, now))
        else:
            rate = torch.full_like(now.wealth, steady)
        return problem.use.before_tax(rate).clamp(min=0).minimum(problem.spendable(now))

    return spend


def dated_strategy(guide: DatedSmpPolicy, weights: Any, spending: Any = None) -> DatedStrategy:
    """A user's `weights` and `spending` a year after tax. Each is fixed, a function, or None for the solution's own."""
    weight_rule = None if weights is None else users_weights(guide.problem, weights)
    spending_rule = None if spending is None else users_spending(guide.problem, spending)
    return DatedStrategy(guide, weight_rule, spending_rule, keeps_reserve=False)
