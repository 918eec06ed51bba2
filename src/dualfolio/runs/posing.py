"""From a user's parts to a problem, refusing what can't have been meant or can't be afforded."""

from typing import Any

from dualfolio.dated.features import PARTS
from dualfolio.dated.features.leverage.ruin import refuse_ruinous_limits
from dualfolio.dated.problem import DatedProblem
from dualfolio.errors import InputError
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.trading import Dated
from dualfolio.validation import checks


def assemble(trading: Dated | None = None, **parts: Any) -> Problem:
    """The problem for these parts. Without `trading`, it is continuous. A stored run is opened by this alone."""
    if trading is not None:
        return DatedProblem(trading=trading, **parts)
    for key, kind in PARTS.items():
        if kind.of(parts.pop(key, None)) is not None:
            raise InputError(f"{key} needs trading=dated")
    return Problem(**parts)


def pose(**parts: Any) -> Problem:
    """As `assemble`, for a problem that is about to be solved."""
    problem = assemble(**parts)
    if sure := [slip.text for slip in problem.slips if slip.is_sure]:
        raise InputError(" ".join(sure))
    market = problem.market
    if problem.has_costs and market.assets * market.noise > checks.MAX_COST_PAIRS:
        raise InputError(
            f"With trading.cost, memory grows as the assets times the market's shocks. That is {market.assets:,} × "
            f"{market.noise:,}, and the limit is {checks.MAX_COST_PAIRS:,}. Use fewer assets, or no cost."
        )
    if isinstance(problem, DatedProblem) and problem.leverage:
        refuse_ruinous_limits(problem)
    return problem
