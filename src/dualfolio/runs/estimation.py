"""What the errors of a fitted market's estimates cost, which the certificate can't see."""

import numpy as np
import torch
from torch import Tensor

from dualfolio.errors import InputError
from dualfolio.markets import Market
from dualfolio.policies.base import RawControls, StepState, portfolio
from dualfolio.policies.myopic import Myopic
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.portfolio import Problem
from dualfolio.support.noise import Noise, Stream
from dualfolio.support.parts import dot

MOST_HISTORIES = 116


@torch.no_grad()
def estimation_bp(problem: Problem, scaler: StateScaler, steps: int, seed: int) -> float | None:
    """In bp a year: what the myopic policy of a market refitted to a simulated history loses in the fitted market.

    It is the mean over such histories, each as long as the real one. Costs, income and spending are left out.
    """
    fitted = problem.posed_market
    if not (fitted.fit_summary and "choices" in fitted.fit_summary):
        return None
    from dualfolio.fitting.predictive import refit, simulated_source  # Other markets needn't wait for pandas.

    sample, random = scaler.sample(steps), Noise(seed, Stream.REFIT).generator
    state = sample.state[::2, :32] if fitted.factors else sample.state[:1]
    t, aversion = sample.t[:1], problem.utility.risk_aversion(sample.wealth)
    _, excess, volatility = market = fitted.coefficients(t, state)
    myopic = Myopic(problem)
    myopic.calibrate(market, aversion, 1e-5, 35)  # The mean over histories is far less precise than this.
    myopic.sweeps = 2 * myopic.sweeps + 10 * (not myopic.is_direct(market))  # Other limits bind in a refitted market.

    def growth(believed: Market) -> Tensor:
        instant = StepState(t, 0.0, sample.wealth, state, believed.coefficients(t, state))
        weights = portfolio(problem, RawControls(None, myopic.best_response(instant, aversion)))
        exposure = volatility.exposure(weights)
        return (dot(weights, excess) - aversion * dot(exposure, exposure) / 2).mean()

    best, losses = growth(fitted), []
    # Few assets need many histories for a steady mean, and large data can afford only a few.
    affordable = 3e5 / (fitted.fit_summary["rows"] * (fitted.assets + 3)) + 16 * (fitted.assets < 100)
    for _ in range(int(np.clip(affordable + 1000 / fitted.assets**2, 4, MOST_HISTORIES))):
        try:
            losses.append(float(best - growth(refit(simulated_source(fitted, random)))))
        except InputError:  # A short history may be singular by chance.
            continue
    return 1e4 * max(float(np.mean(losses)), 0.0) if losses else None
