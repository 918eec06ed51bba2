"""The stream of training batches."""

from collections.abc import Iterator

from lightning import LightningDataModule
from torch import Tensor

from dualfolio.methods.schedule import TrainingSchedule
from dualfolio.problems.settings import Settings
from dualfolio.support.noise import Noise, Stream


class BrownianData(LightningDataModule):
    """Increments ΔW, (steps, batch, noise). Each batch follows from (seed, rank, iteration) alone."""

    def __init__(
        self, settings: Settings, schedule: TrainingSchedule, horizon: float, noise: int, start: int = 0
    ) -> None:
        super().__init__()
        self.settings, self.schedule, self.horizon, self.noise, self.start = settings, schedule, horizon, noise, start

    def batch(self, iteration: int, rank: int = 0) -> Tensor:
        steps, recipe = self.schedule.steps_at(iteration), self.settings.recipe
        noise = Noise(self.settings.seed, Stream.TRAINING, rank, iteration)
        return noise.increments(steps, recipe.batch, self.noise, self.horizon / steps, recipe.antithetic)

    def train_dataloader(self) -> Iterator[Tensor]:
        rank = self.trainer.global_rank if self.trainer else 0
        return (self.batch(iteration, rank) for iteration in range(self.start, self.schedule.total))
