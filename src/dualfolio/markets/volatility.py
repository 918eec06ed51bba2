"""The stocks' volatility matrix σ, kept in its structure. Vectors have shape (..., assets)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from dualfolio.support.loops import Columns
from dualfolio.support.parts import as_tensor, constant
from dualfolio.validation import checks, labels


@dataclass
class Diagonal:
    """σ = diag(scale): independent stocks, whose volatilities may change with time and state."""

    scale: Tensor

    def times(self, noise: Tensor) -> Tensor:
        """σ w."""
        return self.scale * noise

    def solve(self, drift: Tensor) -> Tensor:
        """σ⁻¹ e."""
        return drift / self.scale

    exposure = times
    replicate = solve

    @property
    def matrix(self) -> Tensor:
        return torch.diag_embed(self.scale)

    @property
    def variances(self) -> Tensor:
        return self.scale.square()

    def damping(self, ridge: Tensor, columns: Columns) -> Callable[[Tensor], Tensor]:
        """The map ridge (σσᵀ + ridge)⁻¹, of `columns`."""
        shares = columns(ridge / (self.variances + ridge))
        return lambda vectors: shares * vectors  # An exported loop can't call a tensor's bound method.


class Correlated(nn.Module):
    """One constant σ for all times and paths: the Cholesky factor of a covariance matrix."""

    def __init__(self, covariance: Any) -> None:
        super().__init__()
        if labels.is_frame(covariance):  # Its rows go in the order of its columns.
            names = list(map(str, covariance.columns))
            covariance = checks.matrix("covariance", covariance, names, names)
        covariance = as_tensor(covariance)
        self.matrix = constant(torch.linalg.cholesky(covariance))
        self.inverse = constant(torch.linalg.inv(self.matrix))
        self.variances = constant(covariance.diagonal().clone())
        self.eigenvalues, self.eigenvectors = map(constant, torch.linalg.eigh(covariance))

    def times(self, noise: Tensor) -> Tensor:
        """σ w."""
        return noise @ self.matrix.T

    def solve(self, drift: Tensor) -> Tensor:
        """σ⁻¹ e."""
        return drift @ self.inverse.T

    def exposure(self, weights: Tensor) -> Tensor:
        """σᵀ π."""
        return weights @ self.matrix

    def replicate(self, exposure: Tensor) -> Tensor:
        """The weights π with σᵀπ = exposure."""
        return exposure @ self.inverse

    def damping(self, ridge: Tensor, columns: Columns) -> Callable[[Tensor], Tensor]:
        """The map ridge (σσᵀ + ridge)⁻¹, of `columns`."""
        return damping_in(self.eigenvectors, ridge / (self.eigenvalues + ridge), columns)


class ByDate(NamedTuple):
    """A σ for each date, which all paths share. Each matrix is (dates, 1, assets, assets)."""

    matrix: Tensor
    inverse: Tensor

    def times(self, noise: Tensor) -> Tensor:
        """σ w."""
        return torch.atleast_2d(noise) @ self.matrix[:, 0].mT

    def solve(self, drift: Tensor) -> Tensor:
        """σ⁻¹ e."""
        return torch.atleast_2d(drift) @ self.inverse[:, 0].mT

    def exposure(self, weights: Tensor) -> Tensor:
        """σᵀ π."""
        return torch.atleast_2d(weights) @ self.matrix[:, 0]

    def replicate(self, exposure: Tensor) -> Tensor:
        """The weights π with σᵀπ = exposure."""
        return torch.atleast_2d(exposure) @ self.inverse[:, 0]

    @property
    def variances(self) -> Tensor:
        return self.matrix.square().sum(-1)

    def damping(self, ridge: Tensor, columns: Columns) -> Callable[[Tensor], Tensor]:
        """The map ridge (σσᵀ + ridge)⁻¹, of `columns`."""
        eigenvalues, eigenvectors = torch.linalg.eigh(self.matrix @ self.matrix.mT)
        shares = ridge / (eigenvalues + ridge)
        if not torch.compiler.is_exporting() and len(eigenvectors) == 1:
            return damping_in(eigenvectors[0, 0], shares.flatten() if ridge.numel() == 1 else shares, columns)
        basis, inverse = eigenvectors[:, 0].clone(), eigenvectors[:, 0].mT.clone()

        def damp(vectors: Tensor) -> Tensor:
            by_date = vectors.t().reshape(basis.shape[0], -1, basis.shape[1])
            return (by_date.bmm(basis) * shares).bmm(inverse).flatten(0, 1).t().contiguous()

        return damp


Volatility = Diagonal | Correlated | ByDate


def damping_in(eigenvectors: Tensor, shares: Tensor, columns: Columns) -> Callable[[Tensor], Tensor]:
    """The map of `columns` that keeps these `shares` of each eigenvector."""
    if shares.ndim == 1:  # It is the same for all paths.
        matrix = (eigenvectors * shares) @ eigenvectors.t()
        return lambda vectors: matrix.mm(vectors)
    shares, inverse = columns(shares), eigenvectors.t().clone()
    return lambda vectors: eigenvectors.mm(shares * inverse.mm(vectors))
