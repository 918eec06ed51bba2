"""max π·e − ½ πᵀCπ over each built-in constraint, by SciPy and without the package's projections."""

import numpy as np
from scipy import optimize

from dualfolio.constraints import Ball, Box, Constraint, LongOnly, Simplex, Unconstrained


def best_weights(constraint: Constraint, excess: np.ndarray, curvature: np.ndarray) -> np.ndarray | None:
    """None for a constraint that has no solver here."""
    kind = type(constraint)
    if kind is Unconstrained:
        return np.linalg.solve(curvature, excess)
    if isinstance(constraint, Ball) and kind is Ball:
        return in_ball(constraint.radius, excess, curvature)
    # Up to a constant, the objective is −½|Aπ − b|².
    factor = np.linalg.cholesky(curvature).T
    target = np.linalg.solve(factor.T, excess)
    if kind in (LongOnly, Simplex):
        weights = optimize.nnls(factor, target)[0]
        if kind is Simplex and weights.sum() > 1:
            heavy = 1e5 * (np.abs(factor).max() + np.abs(target).max())
            weights = optimize.nnls(np.vstack([np.full(len(excess), heavy), factor]), np.append(heavy, target))[0]
            weights /= weights.sum()
        return weights
    if isinstance(constraint, Box) and kind is Box:
        lower, upper = constraint.lower.numpy(), constraint.upper.numpy()
        weights, free = lower.copy(), lower < upper
        if free.any():
            rest = target - factor[:, ~free] @ lower[~free]
            weights[free] = optimize.lsq_linear(factor[:, free], rest, (lower[free], upper[free]), "bvls", 1e-14).x
        return weights
    return None


def in_ball(radius: float, excess: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    if radius == 0:
        return np.zeros_like(excess)
    eigenvalues, eigenvectors = np.linalg.eigh(curvature)
    rotated, ridge = eigenvectors.T @ excess, 0.0
    if np.linalg.norm(rotated / eigenvalues) > radius:
        most = np.linalg.norm(excess) / radius
        ridge = optimize.brentq(lambda x: np.linalg.norm(rotated / (eigenvalues + x)) - radius, 0, most, xtol=1e-15)
    return eigenvectors @ (rotated / (eigenvalues + ridge))
