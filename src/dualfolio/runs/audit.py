"""How much a user's own strategy gives up against the optimum."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from dualfolio.certificate import Certificate, certify
from dualfolio.errors import InputError, Unaffordable
from dualfolio.policies.strategies import Strategy
from dualfolio.problems.settings import Sampling, Settings
from dualfolio.runs.engines import build_method, engine_of
from dualfolio.runs.posing import assemble
from dualfolio.runs.solution import Solution
from dualfolio.runs.training import TrainingMonitor, train
from dualfolio.support.environment import solver_environment
from dualfolio.validation import checks

SPENDING_ITERATIONS = 8
NEEDS_ANNUITY = "An audit of never buying annuities needs a solution with annuity=life"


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
    """The chance that it leaves nothing to spend, or can't meet a floor or an outflow, while the investor lives."""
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


def on_one_device(settings: Settings) -> Settings:
    return replace(settings, trainer=replace(settings.trainer, devices=1))


def without_annuities(solution: Solution) -> Solution:
    """With the problem that has none on sale, and a policy that is trained for it. Its result is not its own."""
    parts: dict[str, Any] = solution.problem.posed_parts
    if parts.pop("annuity", None) is None:
        raise InputError(NEEDS_ANNUITY)
    problem = assemble(**parts, horizon=solution.problem.posed_horizon, x0=solution.problem.x0)
    method = build_method(problem, on_one_device(solution.settings))
    train(TrainingMonitor(method, None))
    return replace(solution, problem=problem, policy=method.policy)


def best_value(solution: Solution) -> Valuation:
    """Of its problem, with both bounds, on paths of another seed."""
    problem, settings = solution.problem, solution.settings
    sampler, steps = engine_of(problem).sampler, solution.training["steps"]
    own = certify(
        sampler, problem, solution.policy, steps, settings.seed + 1, settings.tolerance_bp, settings.certificate
    )
    low, high = own.interval
    assert high is not None
    return Valuation(replace(own, policy_interval=(low, high)), True, None)


def with_best_spending(solution: Solution, weights: Any) -> Any:
    """The solution's policy, trained again to spend as well as it can beside the `weights`."""
    settings = replace(on_one_device(solution.settings), iterations=SPENDING_ITERATIONS)
    method = engine_of(solution.problem).spending_method(settings, weights)
    method.policy.load_state_dict(solution.policy.state_dict())
    train(TrainingMonitor(method, None))
    return method.policy


def audit(solution: Solution, strategy: Any = None, spending: Any = None, annuity: str | None = None) -> Audit:
    """Compare a strategy, which trades when the solution does and pays the same costs, with the optimum.

    It is fixed weights, as a list or by name, or a function like `Solution.weights`: from NumPy arrays t (rows,),
    wealth (rows,) and state (rows, factors) to weights (rows, assets). On dates it also gets `holdings`, `income`,
    `annuity` and `alive`, if it takes them. `spending` is an amount a year after tax, such a function, or "optimal" for
    the best spending beside the strategy. Whichever is not given is the solution's, as its purchases of annuities are.
    With `annuity="never"` the problem is first solved again with none on sale, and that solution takes its place.
    """
    settings, base = solution.settings, solution
    with solver_environment(settings.trainer.threads, solution.problem):
        if annuity is not None and checks.choice("annuity", annuity, ("policy", "never")) == "never":
            try:
                base = without_annuities(solution)
            except Unaffordable:
                return Valuation(None, True, 0.0).against(solution)
            if strategy is None and spending is None:
                return best_value(base).against(solution)
        guide = base.policy
        if type(spending) is str and spending == "optimal":
            guide, spending = guide if strategy is None else with_best_spending(base, strategy), None
        own = engine_of(base.problem).strategy(guide, strategy, spending)
        return value_of(base, own, settings.certificate, settings.tolerance_bp).against(solution)
