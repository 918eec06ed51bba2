"""Exact optimal values by SciPy, to show beside an answer. No method and no certificate uses them."""

import contextlib
import math

import numpy as np

from dualfolio.constraints import Ball, Box, LongOnly, Simplex, Unconstrained
from dualfolio.constraints.extent import UNBOUNDED
from dualfolio.dated.features.borrowing import BorrowingBan
from dualfolio.dated.features.costs import Costs
from dualfolio.dated.features.income import Income, Pay
from dualfolio.dated.features.leverage import Leverage
from dualfolio.dated.features.spending import SpendingOnDates
from dualfolio.dated.problem import DatedProblem
from dualfolio.errors import InputError
from dualfolio.markets import (
    VAR,
    BlackScholes,
    Factors,
    Heston,
    KimOmberg,
    Learning,
    PathDependent,
    RandomVolatility,
    SeasonalDrift,
    SeasonalVolatility,
    Vasicek,
)
from dualfolio.problems.portfolio import Problem
from dualfolio.references import induction, learning, merton, path_dependent, riccati, saver
from dualfolio.references.status import NotConverged
from dualfolio.utilities import Crra, Log, NonHara, Power


def weight_bounds(problem: Problem) -> riccati.Bounds | None:
    """The constraint as a bound on each weight, if it is one."""
    constraint, single = problem.constraint, problem.market.assets == 1
    if isinstance(constraint, Box) and type(constraint) in (Box, LongOnly, Unconstrained):
        return constraint.lower.numpy(), constraint.upper.numpy()
    if single and type(constraint) is Ball:
        return np.array([-constraint.radius]), np.array([constraint.radius])
    return (np.zeros(1), np.ones(1)) if single and type(constraint) is Simplex else None


def log_growth(problem: Problem, p: float) -> float | None:
    # Types must match exactly: a subclass may have other dynamics.
    market, bounds = problem.market, weight_bounds(problem)
    if not market.factors:
        return merton.merton(problem, p)
    if bounds is None:
        return None
    if type(market) is Heston:
        return riccati.heston(market, p, bounds, problem.horizon)
    if type(market) is PathDependent and abs(p) > 1e-3 and np.isinf(bounds[1]).all() and market.assets <= 20:
        # With p > 0 and a positive premium, both the myopic demand and the hedge are long, so π ≥ 0 doesn't bind.
        long = p > 0 and bool((market.drift > market.rate).all() and (market.low <= market.high).all())
        if np.isinf(bounds[0]).all() or (long and (bounds[0] <= 0).all()):
            return path_dependent.log_growth(market, p, problem.horizon) if market.step_multiple <= 400 else None
    if type(market) is Learning and np.isinf(bounds).all():
        return learning.log_growth(market, p, problem.horizon)
    if type(market) is Vasicek:
        return riccati.vasicek(market, p, bounds, problem.horizon)
    if (
        isinstance(market, KimOmberg | Factors | VAR)
        and type(market) in (KimOmberg, Factors, VAR)
        and np.isinf(bounds).all()
    ):
        return riccati.predictable_drift(market, p, problem.horizon)
    return None


def exact_value(problem: Problem) -> float | None:
    """The optimal value, or None if it isn't known. Raises InputError if it is known to be infinite."""
    utility, value = problem.utility, None
    with contextlib.suppress(OverflowError, NotConverged, np.linalg.LinAlgError):
        if type(utility) is NonHara:
            is_cone = type(problem.constraint) in (LongOnly, Unconstrained)
            value = merton.non_hara(problem) if is_cone and not problem.market.factors else None
        elif isinstance(utility, Crra) and type(utility) in (Crra, Log, Power):
            growth = log_growth(problem, utility.p)
            value = None if growth is None else utility.at(problem.x0 * math.exp(growth))[0]
    return value if value is not None and math.isfinite(value) else None


def has_infinite_loss(problem: Problem, weights: np.ndarray) -> bool:
    """Whether fixed `weights` are known to have an expected utility of −∞, which no simulation may show.

    Of the built-in markets only Heston's can do that. Trading must be continuous.
    """
    market, utility = problem.market, problem.utility
    if type(market) is not Heston or not isinstance(utility, Crra) or utility.p >= 0:
        return False
    try:
        riccati.heston(market, utility.p, (weights, weights), problem.horizon)
    except (InputError, NotConverged):
        return True
    return False


CONSTANT_MARKETS = (BlackScholes, RandomVolatility)
GRID_MARKETS = (*CONSTANT_MARKETS, SeasonalDrift, SeasonalVolatility, VAR, KimOmberg, Vasicek, Factors, Learning)
"""Those whose value on dates is found on a grid of one factor."""


def exact_dated_value(problem: DatedProblem) -> float | None:
    """The optimal value on dates, or None if it isn't known."""
    market, utility = problem.market, problem.utility
    if (
        market.assets > 1
        or market.factors > 1
        or not (isinstance(utility, Crra) and type(utility) in (Crra, Log, Power))
    ):
        return None
    low, high = problem.constraint.project(market.mixing.new_tensor([[[-UNBOUNDED], [UNBOUNDED]]])).flatten().tolist()
    sure, kinds = None, set(map(type, problem.features))
    has_fees = problem.leverage and problem.leverage.financing
    with np.errstate(all="ignore"), contextlib.suppress(ValueError, NotConverged):  # SciPy refuses overflows.
        if kinds <= {Costs, Leverage} and not has_fees and type(market) in GRID_MARKETS:
            growth = induction.log_growth(problem, utility.p, low, high)
            sure = None if growth is None else problem.x0 * np.exp(growth)
        elif kinds <= {Pay, Income, SpendingOnDates, BorrowingBan} and type(market) in CONSTANT_MARKETS:
            sure = saver.certainty_equivalent(problem, utility.p, low, high)
    value = math.nan if sure is None else problem.total_weight * utility.at(sure)[0]
    return value if math.isfinite(value) else None


def cash_value(problem: Problem) -> float | None:
    """The expected utility of holding no stocks, if it is known."""
    market = problem.market
    if isinstance(problem, DatedProblem):
        return None
    if isinstance(rate := getattr(market, "rate", None), float):
        return problem.utility.at(problem.x0 * math.exp(rate * problem.horizon))[0]
    return exact_value(Problem(market, problem.utility, Box(0, 0), problem.horizon, problem.x0))
