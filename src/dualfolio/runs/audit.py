"""How much a user's own strategy gives up against the optimum."""

import math
from dataclasses import dataclass
from typing import Any

from dualfolio.certificate import certify
from dualfolio.problems.settings import Sampling
from dualfolio.runs.solution import Solution
from dualfolio.runs.trading import trading_of
from dualfolio.support.environment import solver_environment


@dataclass(frozen=True)
class Audit:
    loss_bp: float
    """What the strategy gives up, in basis points of the solution's `unit`. It is infinite if it can end in ruin."""
    interval_bp: tuple[float, float | None]
    """Holds that loss with 99% confidence. The high end is None if the solution has no upper bound."""
    value: float
    """The strategy's expected utility."""
    within_limits: bool
    """Whether it kept to the constraint. It is valued as it is, so one that doesn't may beat the optimum."""
    ruin_probability: float = 0.0
    """The chance that a spending rule leaves nothing to spend on a date when the investor is still alive."""

    def as_json(self) -> dict[str, Any]:
        """An infinite loss is null."""
        ruined = {"loss_bp": None, "interval_bp": None, "value": None} if math.isinf(self.loss_bp) else {}
        return {**vars(self), "interval_bp": list(self.interval_bp), **ruined}


def appraise(solution: Solution, policy: Any, sampling: Sampling, tolerance_bp: float | None = None) -> Audit:
    """`policy` has no dual, and knows the problem in which it is to be valued."""
    problem, trading, seed = solution.problem, trading_of(solution.problem), solution.settings.seed + 1
    if (ruin := trading.ruin_probability(policy, seed)) is not None:
        return Audit(math.inf, (math.inf, None), -math.inf, policy.within_limits, ruin)
    # Another seed makes the two intervals independent, so their margins added are more than enough for 99%.
    steps = solution.training["steps"]
    own = certify(policy.problem, policy, steps, seed, tolerance_bp, sampling, sampler_type=trading.sampler)
    (least, most), (low, high) = own.policy_interval, solution.interval
    interval = problem.basis_points(most, low), None if high is None else problem.basis_points(least, high)
    return Audit(problem.basis_points(own.value, solution.value), interval, own.value, policy.within_limits)


def audit(solution: Solution, strategy: Any = None, spending: Any = None) -> Audit:
    """Compare a strategy, which trades when the solution does and pays the same costs, with the optimum.

    It is fixed weights, as a list or by name, or a function like `Solution.weights`: from NumPy arrays t (rows,),
    wealth (rows,) and state (rows, factors) to weights (rows, assets). On dates it also gets `holdings` and `income`,
    if it takes them. `spending` is an amount a year, or such a function. Whichever is not given is the solution's.
    """
    settings = solution.settings
    with solver_environment(settings.trainer.threads, solution.problem):
        policy = trading_of(solution.problem).strategy(solution.problem, solution.policy, strategy, spending)
        return appraise(solution, policy, settings.certificate, settings.tolerance_bp)
