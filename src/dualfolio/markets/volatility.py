"""The stocks' volatility matrix σ, kept in its structure. Vectors have shape (..., assets)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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
        shares = ridge / (self.eigenvalues + ridge)
        if ridge.ndim == 1:  # It is the same for all paths.
            matrix = (self.eigenvectors * shares) @ self.eigenvectors.t()
            return lambda vectors: matrix.mm(vectors)
        shares, inverse = columns(shares), self.eigenvectors.t().clone()
        return lambda vectors: self.eigenvectors.mm(shares * inverse.mm(vectors))
