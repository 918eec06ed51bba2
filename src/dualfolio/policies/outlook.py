"""What a policy does on a sample of paths under the real measure."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dualfolio.problems.portfolio import Problem

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
PATHS = 1024


class Outlook(NamedTuple):
    times: np.ndarray
    """(steps + 1,)."""
    wealth: np.ndarray
    """Quantiles at LEVELS: (steps + 1, levels)."""
    state: np.ndarray
    """(steps + 1, levels, factors)."""
    binding: dict[str, float]
    """For each limit, the share of paths and steps on which it binds."""
    weights: np.ndarray
    """The mean weights: (steps, assets)."""
    flows: dict[str, np.ndarray]
    """On dates, the quantiles of the share in stocks, and of spending and pay a year: each (steps, levels)."""
    figures: dict[str, Any]
    """On dates, the result's fields on turnover and costs."""


def quantiles(rows: list[Tensor]) -> np.ndarray:
    """(rows, levels, components), from tensors of shape (1, paths, components)."""
    return np.array([np.quantile(row[0].numpy(), LEVELS, 0) for row in rows]).reshape(len(rows), len(LEVELS), -1)


def outlook_of(problem: Problem, wealth: list[Tensor], state: list[Tensor], weights: list[Tensor]) -> Outlook:
    sample = torch.cat([row.expand(1, 128, -1) if row.shape[1] == 1 else row[:, :128] for row in weights])
    binding = {label: float((room < 1e-6).double().mean()) for label, room in problem.constraint.room(sample).items()}
    times = problem.times(len(weights)).flatten().numpy()
    return Outlook(times, quantiles(wealth)[..., 0], quantiles(state), binding, sample.mean(1).numpy(), {}, {})
