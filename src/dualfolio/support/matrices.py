"""Recursions over dates, and products of one small matrix for each step and path: (steps, paths, rows, columns).

With one or two columns, torch's batched product is slow. Sums of outer products are several times faster, provided
that paths, not columns, are adjacent in memory. A diagonal matrix may be given as its diagonal: (steps, paths, rows).
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dualfolio.support.parts import dot

SMALL = 2


def paths_innermost(matrix: Tensor) -> Tensor:
    """The same matrix, with the memory layout that suits it."""
    if matrix.ndim != 4 or matrix.shape[2] > SMALL or matrix.stride(1) == 1:
        return matrix
    return matrix.permute(2, 3, 0, 1).contiguous().permute(2, 3, 0, 1)


def product(left: Tensor, right: Tensor) -> Tensor:
    if right.ndim == 3:
        return left * right
    if left.shape[-1] > SMALL:
        return left @ right
    columns, rows = (
        paths_innermost(m).split_with_sizes([1] * left.shape[-1], axis) for m, axis in ((left, -1), (right, -2))
    )
    total = columns[0] * rows[0]
    return total if len(rows) == 1 else total.addcmul(columns[1], rows[1])


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    """matrix @ vector, for a vector (steps, paths, columns)."""
    return matrix * vector if matrix.ndim == 3 else product(matrix, vector.unsqueeze(-1)).squeeze(-1)


def hamiltonian(drift: Tensor, diffusion: Tensor, z: Tensor, gamma: Tensor) -> Tensor:
    """F = b·z + ½ tr(ΣΣᵀγ): (..., 1)."""
    return torch.add(dot(drift, z), trace(diffusion, product(gamma, diffusion)), alpha=0.5)


def trace(left: Tensor, right: Tensor) -> Tensor:
    """tr(leftᵀ right): (..., 1)."""
    return dot(left, right) if left.ndim == 3 else (right * left).sum((-2, -1)).unsqueeze(-1)


def recur(start: Tensor, forcing: Tensor, transitions: Tensor) -> Tensor:
    """z₀ = start and zᵢ₊₁ = transitionsᵢ zᵢ + forcingᵢ: (steps + 1, paths, size)."""
    values = torch.cat([start, forcing])
    with torch.inference_mode():
        columns = values.detach().unsqueeze(-1).unbind()
        for transition, previous, column in zip(transitions.unbind(), columns, columns[1:], strict=False):
            column.baddbmm_(transition, previous)
    return values


class Recursion(torch.autograd.Function):
    """`recur` as one node of the graph. Its gradient is the transposed recursion, run backward."""

    @staticmethod
    def forward(context: Any, start: Tensor, forcing: Tensor, transitions: Tensor) -> Tensor:
        values = recur(start, forcing, transitions)
        context.save_for_backward(transitions, values)
        return values

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:  # type: ignore[override]
        transitions, values = context.saved_tensors
        adjoint = recur(gradient[-1:], gradient[:-1].flip(0), transitions.flip(0).mT).flip(0)
        outer = adjoint[1:, ..., None] * values[:-1, :, None] if context.needs_input_grad[2] else None
        return adjoint[:1], adjoint[1:], outer


def carried_back(misses: Tensor, decay: Tensor) -> Tensor:
    """Each date's miss, plus the later ones faded by `decay`. Both are (dates, paths, size)."""
    sums = misses.clone()
    for date in range(len(misses) - 2, -1, -1):
        sums[date].addcmul_(decay[date + 1], sums[date + 1])
    return sums


def tail_sums(terms: np.ndarray, log_discounts: np.ndarray) -> np.ndarray:
    """Σ_{j ≥ k} terms_j exp(log_discounts_j − log_discounts_k), for each k."""
    sums = terms.astype(float)
    for k in range(len(terms) - 2, -1, -1):
        sums[k] += sums[k + 1] * math.exp(log_discounts[k + 1] - log_discounts[k])
    return sums
