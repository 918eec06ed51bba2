"""Runs of format 2 whose interval can't be trusted. They open as they were stored, with a warning."""

import warnings
from pathlib import Path
from typing import Any

from dualfolio.dated.problem import FORMAT_2_LOG_WEIGHT, DatedProblem
from dualfolio.problems.portfolio import Problem


def planned_for_the_dead(problem: Problem, schedule: dict[str, Any]) -> bool:
    """Whether networks that were trained on this `schedule` cover dates after the plan's end."""
    return isinstance(problem, DatedProblem) and schedule["steps"] > problem.steps


def as_solved(problem: Problem, result: dict[str, Any], folder: Path) -> Problem:
    """The problem that a finished run's policy was made for."""
    if not isinstance(problem, DatedProblem) or result["format"] > 2:
        return problem
    is_floored = planned_for_the_dead(problem, result["training"]) or problem.log_weights.min() < FORMAT_2_LOG_WEIGHT
    if is_floored or not problem.market.mixing.any(1).all():
        cause = "it kept money for dates that no one lives to" if is_floored else "one control variate was biased"
        warnings.warn(f"The interval stored in {folder} may be wrong: {cause}. Solve it again.", stacklevel=1)
    if not is_floored:
        return problem
    parts: dict[str, Any] = problem.posed_parts
    return DatedProblem(**parts, horizon=problem.posed_horizon, x0=problem.x0, as_in_format_2=True)
