"""Least squares for returns and their predictors, its shrinkage, and how much of what it finds is noise."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dualfolio.errors import InputError
from dualfolio.support.text import aligned


class Regression(NamedTuple):
    """Of the log excess returns, and then the next predictors, on this period's predictors."""

    intercepts: np.ndarray
    slopes: np.ndarray
    """(assets + predictors, predictors)."""
    residuals: np.ndarray
    precision: np.ndarray
    """The inverse of the predictors' centred sums of squares."""

    @property
    def covariance(self) -> np.ndarray:
        return self.residuals.T @ self.residuals / (len(self.residuals) - 1 - len(self.precision))

    def noise_statistic(self, assets: int) -> float:
        """Wald's, that no return can be predicted. Noise alone makes it about the number of slopes."""
        slopes, covariance = self.slopes[:assets], self.covariance[:assets, :assets]
        return float(
            np.trace(np.linalg.pinv(covariance, hermitian=True) @ slopes @ np.linalg.solve(self.precision, slopes.T))
        )


def regress(before: np.ndarray, after: np.ndarray) -> Regression:
    centred = before - before.mean(0)
    scale = np.sqrt((centred**2).sum(0))
    precision = np.linalg.inv((centred / scale).T @ (centred / scale)) / np.outer(scale, scale)
    slopes = (precision @ centred.T @ (after - after.mean(0))).T
    intercepts = after.mean(0) - slopes @ before.mean(0)
    return Regression(intercepts, slopes, after - intercepts - before @ slopes.T, precision)


def refuse_collinear(values: np.ndarray, names: list[str], what: str) -> None:
    deviations = values.std(0)
    for index in np.flatnonzero(deviations <= 1e-12 * np.abs(values).max(0)):
        raise InputError(f"{what}: {names[index]!r} never changes")
    eigenvalues, eigenvectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(values.T)))
    if eigenvalues[0] < 1e-7:
        linked = ", ".join(repr(name) for name, part in zip(names, eigenvectors[:, 0], strict=True) if abs(part) > 0.01)
        raise InputError(f"{what}: {linked} are collinear, as one is a mix of the others. Leave one out.")


def pull_to_common(
    drift: np.ndarray, covariance: np.ndarray, years: float, shrinkage: float | str
) -> tuple[np.ndarray, float]:
    """Annual drifts, moved toward their average, and the share of the way. `auto` is noise's share of their spread."""
    if shrinkage == "auto":
        inverse = np.linalg.inv(covariance)
        deviations = drift - inverse.sum(0) @ drift / inverse.sum()
        shrinkage = min(1.0, (len(drift) - 1) / max(years * deviations @ inverse @ deviations, 1e-300))
    return drift + float(shrinkage) * (drift.mean() - drift), float(shrinkage)


def out_of_sample(before: np.ndarray, returns: np.ndarray) -> np.ndarray | None:
    """Each asset's R² against its mean so far, over the second half, with each forecast fitted to earlier rows only."""
    count, size = before.shape
    first = max(count // 2, 3 * size + 10)
    if count - first < 5:
        return None
    design = np.column_stack([np.ones(count), (before - before[0]) / before.std(0)])
    squares, products = design[:first].T @ design[:first], design[:first].T @ returns[:first]
    errors = np.zeros((2, returns.shape[1]))
    for row, actual in zip(design[first:], returns[first:], strict=True):
        forecasts = np.array([np.linalg.lstsq(squares, row)[0] @ products, products[0] / squares[0, 0]])
        errors += (actual - forecasts) ** 2
        squares, products = squares + np.outer(row, row), products + np.outer(row, actual)
    return 1 - errors[0] / errors[1]


def diagnose(fit: Regression, before: np.ndarray, returns: np.ndarray) -> dict[str, Any]:
    assets, outside = returns.shape[1], out_of_sample(before, returns)
    errors = np.sqrt(np.outer(fit.covariance.diagonal(), fit.precision.diagonal()))
    return {
        "slopes": fit.slopes[:assets].tolist(),
        "errors": errors[:assets].tolist(),
        "persistence": fit.slopes[assets:].diagonal().tolist(),
        "root": float(np.abs(np.linalg.eigvals(fit.slopes[assets:])).max()),
        "r_squared": (1 - fit.residuals[:, :assets].var(0) / returns.var(0)).tolist(),
        "r_squared_outside": None if outside is None else outside.tolist(),
        "p_value": float(special.chdtrc(assets * before.shape[1], fit.noise_statistic(assets))),
    }


def describe_regression(found: dict[str, Any], names: list[str], predictors: list[str]) -> list[str]:
    """A table of the slopes, and what to make of them."""
    outside = found["r_squared_outside"]
    rows = [["", *predictors, "R²", "out of sample"]]
    for i, name in enumerate(names):
        slopes = (f"{b:.3g} ({e:.2g})" for b, e in zip(found["slopes"][i], found["errors"][i], strict=True))
        rows.append([name, *slopes, f"{found['r_squared'][i]:.2%}", f"{outside[i]:.2%}" if outside else "too few rows"])
    rows.append(["persistence", *(f"{root:.3f}" for root in found["persistence"]), "", ""])
    notes = ["\n".join(["Fitted slopes of each period's log excess return, with standard errors:", *aligned(rows)])]
    chance = f"noise alone gives such slopes with probability {found['p_value']:.2g}"
    if found["p_value"] > 0.05:
        notes.append(f"The predictability is no better than noise: {chance}. Consider market.slope_shrinkage=auto.")
    elif outside and np.mean(outside) <= 0:
        notes.append(
            "Out of sample the predictability is no better than noise: the forecasts did worse than the mean so far, "
            f"although in sample {chance}. Consider market.slope_shrinkage=auto."
        )
    if slow := [name for name, root in zip(predictors, found["persistence"], strict=True) if root > 0.9]:
        notes.append(
            f"Persistent predictors ({', '.join(slow)}) bias the slopes where their shocks move with returns, and make "
            "the standard errors too small. The usual result is that predictability looks stronger than it is."
        )
    if found["root"] >= 1:
        notes.append(
            f"The fitted predictors have a root of {found['root']:.4f}, at or over 1: they never return to a "
            "mean, and a long horizon extrapolates their trend."
        )
    return notes
