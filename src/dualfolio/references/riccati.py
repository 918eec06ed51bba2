"""Exact values in factor markets. Each function gives w(0, s₀), where the value is U(x·exp w(t, s)) for U = xᵖ/p."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.integrate import solve_ivp

from dualfolio.markets import VAR, Heston, Vasicek
from dualfolio.markets.gaussian import PredictableDrift
from dualfolio.references.status import converged, infinite_beyond

Bounds = tuple[np.ndarray, np.ndarray]


def integrate(slope: Callable[[np.ndarray], np.ndarray], size: int, horizon: float) -> np.ndarray:
    """Solve in the time to go, from zero. A solution that explodes means that the value is infinite."""

    def explodes(_: float, values: np.ndarray) -> float:
        return 1e10 - np.abs(values).max()

    explodes.terminal = True  # type: ignore[attr-defined]
    solution = solve_ivp(
        lambda _, values: slope(values), (0, horizon), np.zeros(size), "DOP853", events=explodes, rtol=1e-11, atol=1e-13
    )
    if converged(solution).status == 1:
        raise infinite_beyond(solution.t[-1])
    return solution.y[:, -1]


def heston(market: Heston, p: float, bounds: Bounds, horizon: float) -> float:
    """w = C + D·v."""
    premium, kappa, theta, xi = (x.numpy() for x in (market.risk_premium, market.kappa, market.theta, market.xi))
    rho, start = market.mixing.diagonal().numpy(), market.initial_state.flatten().numpy()
    ever_positive = (start > 0) | (kappa * theta > 0)

    def slope(values: np.ndarray) -> np.ndarray:
        d = values[1:]
        reward = premium + p * rho * xi * d
        weights = np.clip(reward / (1 - p), *bounds)
        d_slope = weights * reward - (1 - p) * weights**2 / 2 - kappa * d + p * (xi * d) ** 2 / 2
        return np.append(market.rate + (kappa * theta) @ d, d_slope * ever_positive)

    values = integrate(slope, 1 + market.assets, horizon)
    return values[0] + values[1:] @ start


def vasicek(market: Vasicek, p: float, bounds: Bounds, horizon: float) -> float:
    """w = C + D·r."""
    kappa, theta, xi, excess, sigma, rho = map(
        float, (market.kappa, market.theta, market.xi, market.excess, market.volatility.matrix, market.mixing[0, 0])
    )

    def slope(values: np.ndarray) -> np.ndarray:
        d = values[1]
        reward = excess + p * rho * xi * sigma * d
        weight = np.clip(reward / ((1 - p) * sigma**2), *bounds).item()
        best = weight * reward - (1 - p) * (sigma * weight) ** 2 / 2
        return np.array([best + kappa * theta * d + p * (xi * d) ** 2 / 2, 1 - kappa * d])

    c, d = integrate(slope, 2, horizon)
    return c + d * float(market.initial_state)


def predictable_drift(market: PredictableDrift | VAR, p: float, horizon: float) -> float:
    """Unconstrained. w = ½ uᵀCu in u = (1, s), and C solves a matrix Riccati equation."""
    size, origin = market.factors + 1, torch.zeros_like(market.initial_state)
    pull, scale = (row.flatten().numpy() for row in market.dynamics(origin[..., :1], origin))
    feedback = (market.dynamics(origin[..., :1], origin + torch.eye(market.factors))[0][0].numpy() - pull).T
    sharpe = market.volatility.inverse.numpy() @ np.column_stack([market.excess.numpy(), market.loadings.numpy()])
    drift = np.vstack([np.zeros(size), np.column_stack([pull, feedback])])
    diffusion = np.vstack([np.zeros(market.noise), scale[:, None] * market.mixing.numpy()])

    def slope(values: np.ndarray) -> np.ndarray:
        c = values.reshape(size, size)
        loading = diffusion.T @ c
        reward = sharpe + p * loading[: market.assets]
        change = reward.T @ reward / (1 - p) + c @ drift + drift.T @ c + p * loading.T @ loading
        change[0, 0] += 2 * market.rate + np.trace(loading @ diffusion)
        return change.ravel()

    start = np.append(1, market.initial_state.flatten().numpy())
    return math.fsum(start @ integrate(slope, size**2, horizon).reshape(size, size) * start) / 2
