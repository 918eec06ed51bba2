"""max π·e − ½ πᵀCπ over each built-in constraint, by SciPy and without the package's projections."""

import numpy as np
from scipy import optimize

from dualfolio.constraints import Ball, Box, Constraint, LongOnly, Mandate, Simplex, Unconstrained
from dualfolio.constraints.mandate import split_bounds
from dualfolio.references.status import NotConverged, converged

PIVOTS_PER_ASSET = 100


def non_negative_fit(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    try:
        return optimize.nnls(matrix, target, maxiter=PIVOTS_PER_ASSET * matrix.shape[1])[0]
    except RuntimeError as error:
        raise NotConverged(error) from None


def best_weights(constraint: Constraint, excess: np.ndarray, curvature: np.ndarray) -> np.ndarray | None:
    """None for a constraint that has no solver here."""
    kind = type(constraint)
    if kind is Unconstrained:
        return np.linalg.solve(curvature, excess)
    if isinstance(constraint, Ball) and kind is Ball:
        return in_ball(constraint.radius, excess, curvature)
    if isinstance(constraint, Mandate) and kind is Mandate:
        return in_mandate(constraint, excess, curvature) if len(excess) <= 60 else None
    # Up to a constant, the objective is −½|Aπ − b|².
    factor = np.linalg.cholesky(curvature).T
    target = np.linalg.solve(factor.T, excess)
    if kind in (LongOnly, Simplex):
        weights = non_negative_fit(factor, target)
        if kind is Simplex and weights.sum() > 1:
            heavy = 1e5 * (np.abs(factor).max() + np.abs(target).max())
            weights = non_negative_fit(np.vstack([np.full(len(excess), heavy), factor]), np.append(heavy, target))
            weights /= weights.sum()
        return weights
    if isinstance(constraint, Box) and kind is Box:
        lower, upper = constraint.lower.numpy(), constraint.upper.numpy()
        weights, free = lower.copy(), lower < upper
        if free.any():
            rest = target - factor[:, ~free] @ lower[~free]
            bounds, most = (lower[free], upper[free]), PIVOTS_PER_ASSET * len(excess)
            weights[free] = converged(
                optimize.lsq_linear(factor[:, free], rest, bounds, "bvls", 1e-14, max_iter=most)
            ).x
        return weights
    return None


def in_mandate(mandate: Mandate, excess: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """SLSQP in the long and the short parts of the weights."""
    size, scale = len(excess), curvature.diagonal().mean()
    rows = np.array([limit.row for limit in mandate.limits]).reshape(-1, 2 * size)
    most = np.array([limit.most for limit in mandate.limits])

    def loss(parts: np.ndarray) -> tuple[float, np.ndarray]:
        weights = parts[:size] + parts[size:]
        return weights @ (curvature @ weights / 2 - excess) / scale, np.tile(curvature @ weights - excess, 2) / scale

    solution = optimize.minimize(
        loss,
        np.zeros(2 * size),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(*split_bounds(mandate.box.lower.numpy(), mandate.box.upper.numpy())),
        constraints={"type": "ineq", "fun": lambda parts: most - rows @ parts, "jac": lambda _: -rows},
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    return converged(solution).x.reshape(2, size).sum(0)


def in_ball(radius: float, excess: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    if radius == 0:
        return np.zeros_like(excess)
    eigenvalues, eigenvectors = np.linalg.eigh(curvature)
    rotated, ridge = eigenvectors.T @ excess, 0.0
    if np.linalg.norm(rotated / eigenvalues) > radius:
        most = np.linalg.norm(excess) / radius
        ridge, search = optimize.brentq(
            lambda x: np.linalg.norm(rotated / (eigenvalues + x)) - radius,
            0,
            2 * most,
            xtol=1e-15,
            full_output=True,
            disp=False,
        )
        if not search.converged:
            raise NotConverged(search.flag)
    return eigenvectors @ (rotated / (eigenvalues + ridge))
