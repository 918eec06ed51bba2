"""The exact value with income or spending: one stock, constant coefficients, power utility and no costs.

Money is in units of P. Each date's value is kept as the steady amount that it is worth, which is nearly linear in
cash. Spending comes from Carroll's endogenous grid: choose what is saved, and ask what cash would have led to it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from dualfolio.dated.features.income import Income
from dualfolio.dated.problem import DatedProblem
from dualfolio.references.induction import certain
from dualfolio.references.status import NotConverged

POINTS = 400
MOST_DATES = 130
MOST_TILT = 8.0
"""A steeper function would need too many nodes."""
Function = Callable[[np.ndarray], np.ndarray]


def gauss(count: int, tilt: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule for a normal law: `count` nodes, and more for a function that grows like exp(tilt·|z|)."""
    if tilt > MOST_TILT:
        raise NotConverged("The value rests on shocks that are too far out")
    nodes, weights = np.polynomial.hermite_e.hermegauss(count + int(tilt**2))
    return nodes, weights / weights.sum()


def through(x: np.ndarray, y: np.ndarray, smooth: bool = True) -> Function:
    """Interpolation, which goes on in a straight line."""
    inner = CubicSpline(x, y) if smooth else lambda at: np.interp(at, x, y)
    return lambda at: inner(np.clip(at, x[0], x[-1])) + np.maximum(at - x[-1], 0) * (y[-1] - y[-2]) / (x[-1] - x[-2])


def steady_amount(
    spending: Function, future: Function, shares: np.ndarray, power: float, cash: np.ndarray
) -> np.ndarray:
    """The worth of today's spending and the `future` of the rest, which have these two `shares` of the weight."""
    both = np.log([spending(cash), future(np.maximum(cash - spending(cash), 0))])
    return np.exp(certain(both, shares, power, 0))


def pay_risks(problem: DatedProblem) -> tuple[np.ndarray, np.ndarray]:
    """The loadings of the lasting and the transitory shock on Z, and 1 on the dates that have them."""
    for feature in problem.features:
        if isinstance(feature, Income):
            return feature.loadings.numpy(), feature.shocked.numpy()
    return np.zeros((2, 1)), np.zeros(problem.steps + 1)


def certainty_equivalent(problem: DatedProblem, power: float, low: float, high: float) -> float | None:
    """Spending a year or final wealth, for U = xᵖ/p and a weight between `low` and `high`."""
    if problem.steps > MOST_DATES:
        return None
    dt, aversion, unit = problem.dt, 1 - power, problem.first_wealth + float(problem.inflows.max())
    rate, excess, volatility = problem.market.first_coefficients()
    pay, variance = problem.inflows.numpy() / unit, float(volatility.variances)
    loadings, shocked_dates = pay_risks(problem)
    own, own_weights = gauss(11, aversion * max(high * np.sqrt(variance * dt), abs(loadings[0, 0])))
    other, other_weights = gauss(9 if loadings[0, 1:].any() else 1, aversion * np.linalg.norm(loadings[0, 1:]))
    weights, cash = np.outer(own_weights, other_weights).ravel(), np.exp(rate * dt)
    stock = np.repeat(cash * np.exp((float(excess) - variance / 2) * dt + np.sqrt(variance * dt) * own), len(other))
    lasting = (loadings[0, 0] * own[:, None] + np.linalg.norm(loadings[0, 1:]) * other).ravel() - loadings[
        0
    ] @ loadings[0] / 2
    size = np.linalg.norm(loadings[1])
    passing, passing_weights = gauss(21, aversion * size)
    saved = np.expm1(np.linspace(0, 1, POINTS) ** 1.5 * np.log(3e3 * (1 + pay.sum()))) / 20 + 1e-9
    dates = np.exp(problem.log_weights.numpy())
    later_weight = np.cumsum(dates[::-1])[::-1]

    # As functions of cash: the amount whose marginal utility, at the weight of the dates left, is cash's; and the
    # value.
    spent: Function = np.positive
    worth: Function = np.positive
    for date in range(problem.steps, 0, -1):
        shocked = float(shocked_dates[date])
        growth, income = np.exp(shocked * lasting), pay[date]
        if shocked and size:  # Average over this date's own shock first, as functions of the cash before pay.
            total = saved[:, None] + income * np.exp(size * passing - size**2 / 2)
            spent = through(saved, np.exp(certain(np.log(spent(total)), passing_weights, -aversion, 1)))
            worth, income = through(saved, np.exp(certain(np.log(worth(total)), passing_weights, power, 1))), 0.0
        least, most = np.full((POINTS, 1), low), np.full((POINTS, 1), high)
        for halvings in reversed(range(13)):
            share = (least + most) / 2
            if not halvings:  # At a limit the value has a slope, so the share must be exactly there.
                share = np.where(most == high, high, np.where(least == low, low, share))
            returns = cash + share * (stock - cash)
            reached = saved[:, None] * returns / growth + income
            logs = -aversion * np.log(growth * spent(reached))
            marginal = np.exp(logs - logs.max(1, keepdims=True))
            rises = (marginal * (stock - cash) @ weights > 0)[:, None]
            least, most = np.where(rises, share, least), np.where(rises, most, share)
        equivalent = np.exp(-(np.log((marginal * returns) @ weights) + logs.max(1)) / aversion)
        future = through(saved, np.exp(certain(np.log(growth * worth(reached)), weights, power, 1)))
        if not problem.has_spending:
            spent, worth = through(saved, equivalent), future
            continue
        now, left = dates[date - 1], later_weight[date - 1]
        wish = equivalent * (now / later_weight[date]) ** (1 / aversion)
        knots, amounts = np.append(0, saved + wish), np.append(0, wish)
        spent = through(knots, amounts * (left / now) ** (1 / aversion), smooth=False)
        shares = np.array([now, later_weight[date]]) / left
        worth = partial(steady_amount, through(knots, amounts, smooth=False), future, shares, power)

    return float(worth(np.array([problem.first_wealth / unit]))[0]) * unit / problem.use.years
