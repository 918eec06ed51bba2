"""Exact values where the coefficients depend on time alone."""

import math
from typing import Any

import numpy as np
import torch

from dualfolio.markets import BlackScholes, RandomVolatility
from dualfolio.problems.portfolio import Problem
from dualfolio.references.quadratic import best_weights


def integrals(problem: Problem, risk_aversion: float) -> tuple[float, float] | None:
    """∫ r dt and ∫ max_K (π·e − ½R|σᵀπ|²) dt, by Gauss–Legendre on short pieces."""
    market, horizon = problem.market, problem.horizon
    if type(market) in (BlackScholes, RandomVolatility):
        times, shares = np.zeros(1), np.ones(1)
    elif market.assets > 100:  # Too many quadratic programs to be worth the wait.
        return None
    else:
        pieces, (nodes, weights) = min(math.ceil(200 * horizon), 4000), np.polynomial.legendre.leggauss(3)
        times = (np.arange(pieces)[:, None] + (nodes + 1) / 2).ravel() * horizon / pieces
        shares = np.tile(weights, pieces) / (2 * pieces)
    interest = premium = 0.0
    identity = torch.eye(market.assets, dtype=torch.float64)
    for t, share in zip(times, shares, strict=True):
        rate, drift, volatility = market.coefficients(torch.tensor([[[t]]]), market.initial_state)
        sigma, excess = volatility.exposure(identity).reshape(identity.shape).numpy(), drift.flatten().numpy()
        excess, curvature = np.broadcast_to(excess, len(sigma)), risk_aversion * sigma @ sigma.T
        best = best_weights(problem.constraint, excess, curvature)
        if best is None:
            return None
        interest += share * horizon * float(rate)
        premium += share * horizon * float(best @ excess - best @ curvature @ best / 2)
    return interest, premium


def merton(problem: Problem, p: float) -> float | None:
    """The log of the certainty equivalent over x0, for xᵖ/p."""
    parts = integrals(problem, 1 - p)
    return None if parts is None else sum(parts)


def non_hara_along(problem: Problem, t: Any, wealth: Any) -> tuple[Any, Any] | None:
    """The value and marginal value under a cone, where the best dual control doesn't depend on the utility.

    For t > 0 the coefficients must be constant.
    """
    parts = integrals(problem, 1.0)
    if parts is None:
        return None
    interest, sharpe_squared = (total * (1 - t / problem.horizon) for total in (parts[0], 2 * parts[1]))
    with np.errstate(all="ignore"):
        cubic, linear = np.exp(3 * interest + 6 * sharpe_squared), np.exp(interest + sharpe_squared)
        y = np.sqrt((linear + np.sqrt(linear**2 + 4 * wealth * cubic)) / (2 * wealth))
        return cubic / (3 * y**3) + linear / y + wealth * y, y


def non_hara(problem: Problem) -> float | None:
    found = non_hara_along(problem, 0.0, problem.x0)
    return None if found is None else float(found[0])
