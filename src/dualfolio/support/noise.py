"""Brownian increments as a pure function of a key, so that any batch can be drawn again."""

import contextlib
import enum
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor


class Stream(enum.IntEnum):
    """Independent uses of one seed."""

    TRAINING = 0
    SCALING = 1
    MONITOR = 2
    PILOT = 3
    CERTIFICATE = 4
    DISPLAY = 5
    UNTILTED = 6
    MINIBATCH = 7
    REFIT = 8
    GAP_PILOT = 9
    GAP = 10


class Noise:
    def __init__(self, seed: int, stream: Stream, *index: int) -> None:
        self.generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *index)))

    def increments(self, steps: int, paths: int, size: int, dt: float, antithetic: bool = True) -> Tensor:
        """ΔW, (steps, paths, size). If antithetic, the second half of the paths mirrors the first."""
        drawn = (paths + 1) // 2 if antithetic else paths
        normals = torch.from_numpy(self.generator.standard_normal((steps, drawn, size))).mul_(math.sqrt(dt))
        # NumPy's memory is aligned by chance, and on Intel processors a product's rounding depends on that.
        return torch.cat([normals, -normals], 1)[:, :paths] if antithetic else normals.clone()


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw initial weights from `seed`, and leave the caller's random numbers as they were."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)  # torch.manual_seed would reseed every GPU too.
        yield
