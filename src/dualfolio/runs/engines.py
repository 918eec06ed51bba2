"""The two engines behind one interface. This is the one place that chooses between them."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

from dualfolio.certificate.sampler import Sampler
from dualfolio.continuous.familiar import continuous_rules
from dualfolio.continuous.outlook import continuous_outlook
from dualfolio.continuous.sampler import ContinuousSampler
from dualfolio.continuous.strategies import ContinuousStrategy
from dualfolio.dated.advice.familiar import dated_rules
from dualfolio.dated.advice.function import DatedFunction
from dualfolio.dated.advice.outlook import dated_outlook
from dualfolio.dated.advice.ruin import is_fatal_to_run_out, ruin_probability
from dualfolio.dated.advice.strategies import NEEDS_SPENDING, dated_strategy, require_spending, users_weights
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.sampling.sampler import DatedSampler
from dualfolio.errors import InputError
from dualfolio.methods import BUILDERS, DATED_BUILDERS
from dualfolio.methods.base import Method
from dualfolio.methods.dated_smp import DatedSmp
from dualfolio.methods.schedule import TrainingSchedule
from dualfolio.policies.function import WeightFunction
from dualfolio.policies.outlook import Outlook
from dualfolio.policies.strategies import Strategy
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings
from dualfolio.support.noise import seeded


class Hazard(NamedTuple):
    """What a sample of a strategy's paths could miss."""

    is_fatal: bool
    """Whether its expected utility is −∞."""
    ruin_probability: float | None = None
    """None if it can't run out of money."""


class Engine(Protocol):
    """All that a run needs of one kind of trading, for one problem. A `policy` is of the engine's own type."""

    @property
    def problem(self) -> Problem: ...

    @property
    def methods(self) -> Mapping[str, Callable[[Any, Settings], Method]]: ...

    @property
    def sampler(self) -> type[Sampler]: ...

    def exact_value(self) -> float | None:
        """None if it isn't known."""

    def refuse_infinite_value(self) -> None:
        """Raises InputError if it is known to be infinite."""

    def function(self, policy: Any) -> WeightFunction:
        """The policy as a function of plain numbers."""

    def outlook(self, policy: Any, steps: int, seed: int) -> Outlook:
        """What it does on a sample of paths. It was trained on so many `steps`."""

    def advice(self, solution: Any) -> dict[str, Any]:
        """The result's fields on what to do."""

    def familiar_rules(self, policy: Any, outlook: Outlook) -> Mapping[str, Any]:
        """By label, what the report compares with the optimum. Each has the policy's dual, or is a `Strategy`."""

    def strategy(self, policy: Any, weights: Any, spending: Any) -> Strategy:
        """A user's own, as `audit` takes it."""

    def spending_method(self, settings: Settings, weights: Any) -> Method:
        """Untrained. Its policy learns the best spending beside a user's `weights`."""

    def hazard(self, strategy: Any, seed: int) -> Hazard: ...


class ContinuousEngine:
    methods, sampler = BUILDERS, ContinuousSampler

    def __init__(self, problem: Problem) -> None:
        from dualfolio.references import exact_value

        self.problem, self.find_exact_value = problem, cache(partial(exact_value, problem))

    def exact_value(self) -> float | None:
        return self.find_exact_value()

    def refuse_infinite_value(self) -> None:
        self.find_exact_value()

    def function(self, policy: Any) -> WeightFunction:
        return WeightFunction(self.problem, policy)

    def outlook(self, policy: Any, steps: int, seed: int) -> Outlook:
        return continuous_outlook(self.problem, policy, steps, seed)

    def advice(self, solution: Any) -> dict[str, Any]:
        return solution.rule.advice()

    def familiar_rules(self, policy: Any, outlook: Outlook) -> Mapping[str, Any]:
        return continuous_rules(self.problem, policy, outlook)

    def strategy(self, policy: Any, weights: Any, spending: Any) -> Strategy:
        if weights is None or spending is not None:
            raise InputError(f"Give audit a strategy. {NEEDS_SPENDING}.")
        return ContinuousStrategy(self.problem, weights)

    def spending_method(self, settings: Settings, weights: Any) -> Method:
        raise InputError(NEEDS_SPENDING)

    def hazard(self, strategy: Any, seed: int) -> Hazard:
        from dualfolio.references import has_infinite_loss

        return Hazard(not callable(strategy.rule) and has_infinite_loss(self.problem, strategy.rule.numpy()))


class DatedEngine:
    methods, sampler = DATED_BUILDERS, DatedSampler

    def __init__(self, problem: DatedProblem) -> None:
        self.problem = problem

    def exact_value(self) -> float | None:
        from dualfolio.references import exact_dated_value  # SciPy's solvers are then imported on the spare core.

        return exact_dated_value(self.problem)

    def refuse_infinite_value(self) -> None:
        """Under a bounded constraint, none is known to be."""

    def function(self, policy: Any) -> WeightFunction:
        return DatedFunction(self.problem, policy)

    def outlook(self, policy: Any, steps: int, seed: int) -> Outlook:
        return dated_outlook(self.problem, policy, seed)

    def advice(self, solution: Any) -> dict[str, Any]:
        """A result on dates names trading among the gap's causes even if it is free."""
        causes = {"gap_parts_bp": {**solution.gap_parts_bp, "trading": solution.gap_parts_bp.get("trading", 0.0)}}
        return solution.rule.advice() | solution.outlook.figures | causes

    def familiar_rules(self, policy: Any, outlook: Outlook) -> Mapping[str, Any]:
        return dated_rules(policy, outlook)

    def strategy(self, policy: Any, weights: Any, spending: Any) -> Strategy:
        return dated_strategy(policy, weights, spending)

    def spending_method(self, settings: Settings, weights: Any) -> Method:
        require_spending(self.problem)
        with seeded(settings.seed):
            return DatedSmp(self.problem, settings, users_weights(self.problem, weights))

    def hazard(self, strategy: Any, seed: int) -> Hazard:
        ruin = ruin_probability(strategy, seed)
        return Hazard(ruin is not None and is_fatal_to_run_out(self.problem), ruin)


def engine_of(problem: Problem) -> Engine:
    return DatedEngine(problem) if isinstance(problem, DatedProblem) else ContinuousEngine(problem)


def build_method(problem: Problem, settings: Settings, schedule: dict | None = None) -> Method:
    """The untrained method. A stored `schedule` outranks the defaults."""
    builders = engine_of(problem).methods
    if settings.method not in builders:
        raise InputError(f"method={settings.method} has no form for trading=dated. Use method=smp.")
    if schedule:
        settings = dataclasses.replace(settings, steps=schedule["steps"])
    with seeded(settings.seed):
        method = builders[settings.method](problem, settings)
    if schedule:
        method.schedule = TrainingSchedule(**schedule)
    return method
