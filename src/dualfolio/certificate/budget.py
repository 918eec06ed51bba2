"""How many paths a certificate may draw, and in which batches."""

import math
from collections.abc import Generator, Iterator
from functools import partial

from dualfolio.certificate.sampler import Draw, Grids, Sampler, Samples
from dualfolio.problems.settings import Sampling
from dualfolio.support.cores import aside
from dualfolio.support.noise import Noise, Stream

BUDGET, TOLERANCE_BUDGETS = 2.5e7, 8
"""Steps of single paths, in a market with few assets. A named tolerance may spend so many times that."""
FEWEST_LAST_PATHS = 512
"""In the batch that spends the last of the budget."""


class Budget:
    """The work that a certificate may do, in steps of one path. It never counts seconds."""

    def __init__(self, grids: Grids, sampling: Sampling, tolerance_bp: float | None) -> None:
        self.total = BUDGET * sampling.effort * (TOLERANCE_BUDGETS if tolerance_bp else 1) / grids.work
        self.batch, self.fixed_paths, self.spent = grids.batch, sampling.paths, 0.0
        self.steps = [grids.coarsest * multiple for multiple in grids.multiples]

    @property
    def share_spent(self) -> float:
        return self.spent / self.total

    @property
    def paths_left(self) -> float:
        return (self.total - self.spent) / sum(self.steps)

    def spend(self, paths: int) -> None:
        self.spent += paths * sum(self.steps)

    def draws(self, seed: int, attempt: int) -> Iterator[Draw]:
        """The batches that are left. Each has noise of its own."""
        drawn, left = 0, self.fixed_paths or self.paths_left
        while not (self.fixed_paths and drawn >= left):
            least = 0 if self.fixed_paths else FEWEST_LAST_PATHS if drawn else self.batch
            paths = min(self.batch, 2 * math.ceil(max(left - drawn, least) / 2))
            yield Draw(Noise(seed, Stream.CERTIFICATE, attempt, drawn), paths)
            drawn += paths


def sample_batches(sampler: Sampler, draws: Iterator[Draw]) -> Generator[Samples, None, None]:
    """A spare core draws every other one before it is asked for."""

    def sample(draw: Draw) -> Samples:
        return sampler.samples(sampler.simulate(*draw))

    for draw in draws:
        if (following := next(draws, None)) is None:
            yield sample(draw)
            return
        with aside(partial(sample, following)) as drawn_ahead:
            yield sample(draw)
            yield drawn_ahead()
