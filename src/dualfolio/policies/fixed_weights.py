"""The best weights that never change, which the report compares with the optimum."""

from collections.abc import Callable

import torch
from torch import Tensor

from dualfolio.policies.base import RawControls, StepState, portfolio
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.portfolio import Problem

MYOPIC, FIXED = (
    "The myopic policy, which times the market but doesn't hedge",
    "The best fixed weights, which do neither",
)


def best_fixed_weights(
    problem: Problem, scaler: StateScaler, start: Tensor, final_wealth: Callable[[Tensor], Tensor], log_ratio: Tensor
) -> Tensor:
    """Maximise the sample's mean utility by Newton-like steps, each of which solves the one-instant problem over K."""
    weights, now = start, problem.times(1)[:1]
    market = problem.market.coefficients(now, scaler.state_centre[None, None])
    aversion = 1.5 * problem.utility.risk_aversion(torch.full_like(now, problem.x0))
    for _ in range(12):
        with torch.enable_grad():
            wealth = final_wealth(point := weights.detach().requires_grad_())
            shares = torch.softmax((log_ratio + problem.utility.log_marginal(wealth) + wealth.log()).detach(), 1)
            slope = torch.autograd.grad((shares * wealth.log()).sum() / problem.horizon, point)[0]
        excess = slope + aversion * market.volatility.times(market.volatility.exposure(weights))
        instant = StepState(now, 0.0, now, now, market._replace(excess=excess))
        weights = portfolio(problem, RawControls(None, scaler.myopic.best_response(instant, aversion)))
    return weights
