"""What the errors of a fitted market's estimates cost, which the certificate can't see."""

import numpy as np
import torch
from torch import Tensor

from dualfolio.errors import InputError
from dualfolio.fitting.record import Fit
from dualfolio.fitting.refitting import refit, simulated_source
from dualfolio.markets import Coefficients, Market
from dualfolio.policies.base import RawControls, StepState, portfolio
from dualfolio.policies.myopic import Myopic
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.portfolio import Problem
from dualfolio.support.noise import Noise, Stream
from dualfolio.support.parts import dot

FEWEST_HISTORIES, MOST_HISTORIES = 4, 116
AFFORDABLE_CELLS, OTHER_COLUMNS = 3e5, 3
"""Of simulated data, over all histories. A row takes as long as so many more assets would."""
EXTRA_HISTORIES, MANY_ASSETS, HISTORIES_FOR_ONE_ASSET = 16, 100, 1000
STATE_PATHS = 32
TOLERANCE, MOST_SWEEPS = 1e-5, 35
"""Of the myopic solver. The mean over histories is far less precise than this."""
SPARE_SWEEPS = 10
"""Beside twice the calibrated ones, since other limits bind in a refitted market."""


def history_count(rows: int, assets: int) -> int:
    """Few assets need many histories for a steady mean, and large data can afford only a few."""
    affordable = AFFORDABLE_CELLS / (rows * (assets + OTHER_COLUMNS)) + EXTRA_HISTORIES * (assets < MANY_ASSETS)
    return int(np.clip(affordable + HISTORIES_FOR_ONE_ASSET / assets**2, FEWEST_HISTORIES, MOST_HISTORIES))


def rough_solver(problem: Problem, scaler: StateScaler, market: Coefficients, aversion: Tensor) -> Myopic:
    """The run's own if that is exact. Where it takes sweeps, it is calibrated far more finely than is needed here."""
    if scaler.myopic.is_direct(market):
        return scaler.myopic
    myopic = Myopic(problem)
    myopic.calibrate(market, aversion, TOLERANCE, MOST_SWEEPS)
    myopic.sweeps = 2 * myopic.sweeps + SPARE_SWEEPS
    return myopic


@torch.no_grad()
def estimation_bp(problem: Problem, fit: Fit, scaler: StateScaler, steps: int, seed: int) -> float | None:
    """In bp a year: what the myopic policy of a market refitted to a simulated history loses in the fitted market.

    It is the mean over such histories, each as long as the real one. Costs, income and spending are left out.
    """
    fitted, sample = problem.posed_market, scaler.sample(steps)
    state = sample.state[::2, :STATE_PATHS] if fitted.factors else sample.state[:1]
    t, aversion = sample.t[:1], problem.utility.risk_aversion(sample.wealth)
    truth = fitted.coefficients(t, state)
    myopic = rough_solver(problem, scaler, truth, aversion)

    def growth(believed: Market) -> Tensor:
        instant = StepState(t, 0.0, sample.wealth, state, believed.coefficients(t, state))
        weights = portfolio(problem, RawControls(None, myopic.best_response(instant, aversion)))
        exposure = truth.volatility.exposure(weights)
        return (dot(weights, truth.excess) - aversion * dot(exposure, exposure) / 2).mean()

    best, random, losses = growth(fitted), Noise(seed, Stream.REFIT).generator, []
    for _ in range(history_count(fit.rows, fitted.assets)):
        try:
            losses.append(float(best - growth(refit(simulated_source(fitted, fit, random)))))
        except InputError:  # A short history may be singular by chance.
            continue
    return 1e4 * max(float(np.mean(losses)), 0.0) if losses else None
