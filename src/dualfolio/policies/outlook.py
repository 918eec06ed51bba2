"""What a policy does on a sample of paths under the real measure."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dualfolio.problems.portfolio import Problem

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
MEDIAN = LEVELS.index(0.5)
PATHS, WEIGHT_PATHS = 1024, 128
"""Weights are kept on fewer, since there may be thousands of assets."""
BINDING_ROOM = 1e-6


def quantiles(rows: list[Tensor]) -> np.ndarray:
    """(rows, levels, components), from tensors of shape (1, paths, components)."""
    return np.array([np.quantile(row[0].numpy(), LEVELS, 0) for row in rows]).reshape(len(rows), len(LEVELS), -1)


@dataclass
class Outlook:
    times: np.ndarray
    """(steps + 1,)."""
    series: dict[str, np.ndarray]
    """Quantiles at LEVELS, by name: (steps + 1, levels) for wealth, and (steps, levels) for any other."""
    state: np.ndarray
    """(steps + 1, levels, factors)."""
    binding: dict[str, float]
    """For each limit, the share of paths and steps on which it binds."""
    weights: np.ndarray
    """The mean weights: (steps, assets)."""

    @staticmethod
    def of(problem: Problem, wealth: list[Tensor], state: list[Tensor], weights: list[Tensor]) -> "Outlook":
        sample = torch.cat([row.expand(1, WEIGHT_PATHS, -1) for row in weights])
        rooms = problem.constraint.room(sample)
        binding = {label: float((room < BINDING_ROOM).double().mean()) for label, room in rooms.items()}
        times = problem.times(len(weights)).flatten().numpy()
        return Outlook(times, {"wealth": quantiles(wealth)[..., 0]}, quantiles(state), binding, sample.mean(1).numpy())

    @property
    def wealth(self) -> np.ndarray:
        return self.series["wealth"]
