"""The stream of training batches."""

from collections.abc import Iterator

from lightning import LightningDataModule
from torch import Tensor

from dualfolio.noise import Noise, Stream
from dualfolio.plan import Plan
from dualfolio.settings import Settings


class BrownianData(LightningDataModule):
    """Increments ΔW, (steps, batch, noise). Each batch follows from (seed, rank, iteration) alone."""

    def __init__(self, settings: Settings, plan: Plan, horizon: float, noise: int, start: int = 0) -> None:
        super().__init__()
        self.settings, self.plan, self.horizon, self.noise, self.start = settings, plan, horizon, noise, start

    def batch(self, iteration: int, rank: int = 0) -> Tensor:
        steps, recipe = self.plan.steps_at(iteration), self.settings.recipe
        noise = Noise(self.settings.seed, Stream.TRAINING, rank, iteration)
        return noise.increments(steps, recipe.batch, self.noise, self.horizon / steps, recipe.antithetic)

    def train_dataloader(self) -> Iterator[Tensor]:
        rank = self.trainer.global_rank if self.trainer else 0
        return (self.batch(iteration, rank) for iteration in range(self.start, self.plan.total))
