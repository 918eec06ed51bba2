"""How much a user's own strategy gives up against the optimum."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from dualfolio.certificate import Certificate, certify
from dualfolio.policies.strategies import Strategy
from dualfolio.problems.settings import Sampling
from dualfolio.runs.engines import engine_of
from dualfolio.runs.solution import Solution
from dualfolio.support.environment import solver_environment


@dataclass(frozen=True)
class Audit:
    loss_bp: float
    """What the strategy gives up, in basis points of the solution's `unit`. It is infinite if `value` is −∞."""
    interval_bp: tuple[float, float | None]
    """Holds that loss with 99% confidence. The high end is None if the solution has no upper bound."""
    value: float
    """The strategy's expected utility."""
    within_limits: bool
    """Whether it kept to the constraint. It is valued as it is, so one that doesn't may beat the optimum."""
    ruin_probability: float = 0.0
    """The chance that a spending rule leaves nothing to spend on a date when the investor is still alive."""
    can_run_out: bool = False
    """Whether that can happen at all. Its chance may be too small to show in `ruin_probability`."""

    def as_json(self) -> dict[str, Any]:
        """An infinite loss is null, and so is an infinite end of its interval."""
        ends = [end if end is None or math.isfinite(end) else None for end in self.interval_bp]
        infinite = {"loss_bp": None, "interval_bp": None, "value": None} if math.isinf(self.loss_bp) else {}
        return {**vars(self), "interval_bp": ends, **infinite}


class Valuation(NamedTuple):
    """A strategy's own value, before it is compared with the optimum."""

    certificate: Certificate | None
    """None if the value is −∞."""
    within_limits: bool
    ruin_probability: float | None

    def against(self, solution: Solution) -> Audit:
        problem, own, ruin = solution.problem, self.certificate, self.ruin_probability
        hazards = self.within_limits, ruin or 0.0, ruin is not None
        if own is None:
            return Audit(math.inf, (math.inf, math.inf), -math.inf, *hazards)
        (least, most), (low, high) = own.policy_interval, solution.interval
        interval = problem.basis_points(most, low), None if high is None else problem.basis_points(least, high)
        return Audit(problem.basis_points(own.value, solution.value), interval, own.value, *hazards)


def value_of(
    solution: Solution, strategy: Strategy, sampling: Sampling, tolerance_bp: float | None = None
) -> Valuation:
    """Another seed makes its interval independent of the solution's, so their margins added are enough for 99%."""
    engine, steps, seed = engine_of(solution.problem), solution.training["steps"], solution.settings.seed + 1
    is_fatal, ruin = engine.hazard(strategy, seed)
    own = None if is_fatal else certify(engine.sampler, strategy.problem, strategy, steps, seed, tolerance_bp, sampling)
    return Valuation(own, strategy.within_limits, ruin)


def audit(solution: Solution, strategy: Any = None, spending: Any = None) -> Audit:
    """Compare a strategy, which trades when the solution does and pays the same costs, with the optimum.

    It is fixed weights, as a list or by name, or a function like `Solution.weights`: from NumPy arrays t (rows,),
    wealth (rows,) and state (rows, factors) to weights (rows, assets). On dates it also gets `holdings` and `income`,
    if it takes them. `spending` is an amount a year, or such a function. Whichever is not given is the solution's.
    """
    settings = solution.settings
    with solver_environment(settings.trainer.threads, solution.problem):
        own = engine_of(solution.problem).strategy(solution.policy, strategy, spending)
        return value_of(solution, own, settings.certificate, settings.tolerance_bp).against(solution)
