"""Strategies that have no dual: a user's own, and the familiar ones that the report compares with the optimum."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from dualfolio.constraints import Simplex
from dualfolio.dated.features.costs.proximal import keep_untraded, maximise
from dualfolio.dated.policy import DatedSmpPolicy
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import DatedPolicy, DateState, Orders, spendable
from dualfolio.errors import InputError
from dualfolio.policies.base import StepState
from dualfolio.policies.strategies import ask, keeps_to
from dualfolio.problems.trading import long_only
from dualfolio.support.parts import as_tensor
from dualfolio.validation import checks

Rule = Callable[[DateState, Orders], Tensor]
"""Weights, given the date and what the solution would do on it."""
SpendingRule = Callable[[DateState], Tensor]


class DatedRule(DatedPolicy):
    """The solution's policy, the `guide`, with other weights, other spending or both.

    Paths are tilted as for the guide.
    """

    has_dual = False

    def __init__(
        self, guide: DatedSmpPolicy, weights: Rule | None = None, spending: SpendingRule | None = None
    ) -> None:
        super().__init__()
        self.problem, self.guide, self.weights, self.spending = guide.problem, guide, weights, spending
        self.limits, self.within_limits = Simplex(), True

    def forward(self, now: DateState) -> Orders:
        spending = None if self.spending is None else self.spending(now)
        orders = self.guide(now, spending)
        if self.weights is None:
            return orders
        weights, decision = self.weights(now, orders).expand(orders.weights.shape), orders.decision
        self.within_limits &= keeps_to(self.problem, weights)
        share = 1 - 1 / self.problem.utility.risk_aversion(decision.forecast.equivalent)
        tilt = orders.tilt - share * decision.rule_aversion * self.guide.exposure(now, weights - orders.weights)
        return orders._replace(weights=weights, tilt=tilt)


def dated_strategy(problem: DatedProblem, guide: DatedSmpPolicy, strategy: Any, spending: Any = None) -> DatedRule:
    """A user's weights and spending a year. Each is fixed, a function, or None for the solution's own."""
    names = problem.market.names
    if spending is not None and not problem.spending:
        raise InputError("A spending rule needs a solution with spending=optimal")
    fixed = None if strategy is None or callable(strategy) else as_tensor(checks.weights("audit", strategy, names))
    steady = None if spending is None or callable(spending) else checks.number("The spending rule", spending, 0)

    def extras(now: DateState) -> dict[str, Tensor]:
        return {"holdings": now.holdings, "income": problem.pay[now.date] * now.permanent / problem.dt}

    def weights(now: DateState, _: Orders) -> Tensor:
        chosen = ask("The strategy", strategy, now, names, **extras(now)) if fixed is None else fixed
        chosen = long_only("The strategy's weights", chosen, names)
        # A weight that is left as it is held asks for no trade, whatever the others' costs do to its share.
        return (
            keep_untraded(chosen, now.holdings, Simplex(), problem.cost)
            if problem.has_costs and fixed is None and not problem.spending
            else chosen
        )

    def spend(now: DateState) -> Tensor:
        rate = (
            ask("The spending rule", spending, now, None, **extras(now)) if steady is None else steady + 0 * now.wealth
        )
        return (rate * problem.dt).clamp(min=0).minimum(spendable(problem, now))

    return DatedRule(guide, None if strategy is None else weights, None if spending is None else spend)


def myopic_weights(guide: DatedSmpPolicy, now: DateState) -> Tensor:
    """The best weights for the next instant, with no hedge, no income and no costs."""
    instant = StepState(now.t, guide.problem.dt, now.wealth, now.state, now.market)
    unprojected, scale, _ = guide.scaler.myopic.best_response(instant, guide.problem.utility.risk_aversion(now.wealth))
    return guide.problem.constraint.nearest(unprojected, scale)


def cost_rules(guide: DatedSmpPolicy) -> dict[str, Rule]:
    problem = guide.problem

    def target(now: DateState, orders: Orders) -> Tensor:
        period = orders.decision.position.period
        return problem.constraint.project(
            maximise(period, problem.constraint, orders.weights, 0 * problem.cost, guide.sweeps).weights
        )

    def every(dates: int) -> Rule:
        def weights(now: DateState, orders: Orders) -> Tensor:
            if int(now.date) % dates == 0:
                return target(now, orders)
            held = now.holdings * now.wealth / orders.decision.saved.clamp(min=1e-300)
            # New money waits in cash, and spending is drawn from cash first.
            return held / held.sum(-1, keepdim=True).clamp(min=1)

        return weights

    def one_period(now: DateState, orders: Orders) -> Tensor:
        held = now.holdings * now.wealth / orders.decision.saved.maximum(1e-6 * now.wealth)
        best = maximise(orders.decision.position.period, problem.constraint, held, problem.cost, guide.sweeps)
        return keep_untraded(best.weights, held, problem.constraint, problem.cost)

    return {
        "Going to the cost-free target on every date": target,
        "Going to it once a year": every(max(1, round(1 / problem.dt))),
        "Buying it, and holding": every(problem.steps),
        "A one-period optimiser that knows the costs": one_period,
    }


def saver_rules(guide: DatedSmpPolicy, mix: Tensor) -> dict[str, Rule]:
    """`mix` shares the stocks' part among them. Spending is the solution's."""
    age = guide.problem.spending.age if guide.problem.spending else None
    rules: dict[str, Rule] = {"60/40": lambda *_: 0.6 * mix}
    if age is not None:
        rules["(100 − age)% in stocks"] = lambda now, _: (1 - (age + now.t) / 100).clamp(0, 1) * mix
    return {**rules, "No stocks": lambda *_: 0 * mix}
