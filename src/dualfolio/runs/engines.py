"""The one place that chooses between continuous trading and trading on dates."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from dualfolio.continuous.familiar import continuous_rules
from dualfolio.continuous.outlook import continuous_outlook
from dualfolio.continuous.sampler import ContinuousSampler
from dualfolio.continuous.strategies import Strategy
from dualfolio.dated.advice.familiar import dated_rules
from dualfolio.dated.advice.function import DatedFunction
from dualfolio.dated.advice.outlook import dated_outlook
from dualfolio.dated.advice.ruin import ruin_probability
from dualfolio.dated.advice.strategies import dated_strategy
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.sampler import DatedSampler
from dualfolio.errors import InputError
from dualfolio.methods import BUILDERS, DATED_BUILDERS
from dualfolio.methods.base import Method
from dualfolio.methods.schedule import TrainingSchedule
from dualfolio.policies.function import WeightFunction
from dualfolio.policies.outlook import Outlook
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings
from dualfolio.references import exact_dated_value, exact_value
from dualfolio.support.noise import seeded


class Trading(NamedTuple):
    methods: Mapping[str, Callable[[Any, Settings], Method]]
    sampler: type
    function: Callable[..., WeightFunction]
    strategy: Callable[..., Any]
    """Makes a policy of a user's strategy."""
    ruin_probability: Callable[[Any, int], float | None]
    outlook: Callable[..., Outlook]
    figures: Callable[[Any], dict[str, Any]]
    """A solution's fields on turnover and costs."""
    rules: Callable[..., dict[str, Any]]
    """The familiar rules that the report compares with the optimum."""
    exact_value: Callable[[Any], float | None]


CONTINUOUS = Trading(
    methods=BUILDERS,
    sampler=ContinuousSampler,
    function=WeightFunction,
    strategy=Strategy,
    ruin_probability=lambda *_: None,
    outlook=continuous_outlook,
    figures=lambda _: {},
    rules=continuous_rules,
    exact_value=exact_value,
)
DATED = Trading(
    methods=DATED_BUILDERS,
    sampler=DatedSampler,
    function=DatedFunction,
    strategy=dated_strategy,
    ruin_probability=ruin_probability,
    outlook=dated_outlook,
    figures=lambda solution: solution.outlook.figures,
    rules=dated_rules,
    exact_value=exact_dated_value,
)


def trading_of(problem: Problem) -> Trading:
    return DATED if isinstance(problem, DatedProblem) else CONTINUOUS


def build_method(problem: Problem, settings: Settings, schedule: dict | None = None) -> Method:
    """The untrained method. A stored `schedule` outranks the defaults."""
    builders = trading_of(problem).methods
    if settings.method not in builders:
        raise InputError(f"method={settings.method} has no form for trading=dated. Use method=smp.")
    if schedule:
        settings = dataclasses.replace(settings, steps=schedule["steps"])
    with seeded(settings.seed):
        method = builders[settings.method](problem, settings)
    if schedule:
        method.schedule = TrainingSchedule(**schedule)
    return method
