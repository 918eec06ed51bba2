"""Training's grid, learning rate and checkpoints, each as a pure function of the iteration."""

import math
from dataclasses import dataclass

from dualfolio.errors import InputError
from dualfolio.problems.settings import Recipe, Settings
from dualfolio.validation import checks

CHECKPOINTS_PER_ROUND = 12
LOGS_PER_ROUND = 50
WARMING_STEPS = 10
MAX_ROUNDS = 4
FIRST_CHECKPOINTS = 8
"""An open schedule has one after each of so many iterations, and then four for each doubling."""


def default_steps(settings: Settings, horizon: float, speed: float) -> int:
    """Enough steps for Euler's scheme to follow a state that reverts at `speed` a year."""
    if settings.recipe.per_step:
        return min(max(20, math.ceil(horizon * speed)), checks.MAX_STEPS)
    wanted = min(max(16, math.ceil(horizon * max(4, 3 * speed))), 96)
    return min(max(wanted, math.ceil(1.5 * horizon * speed)), checks.MAX_STEPS)


def cold_iterations(recipe: Recipe, for_one_network: int = 1000) -> int:
    """The default for a method that learns its whole control. A network for each step gets the paper's number."""
    return 10_000 if recipe.per_step else for_one_network


def batch_numbers(recipe: Recipe, steps: int, width: int) -> int:
    return steps * recipe.batch * max(width, recipe.width or 1)


def refuse_large_batches(recipe: Recipe, steps: int, width: int) -> None:
    if (numbers := batch_numbers(recipe, steps, width)) > checks.MAX_BATCH_NUMBERS:
        raise InputError(
            f"steps × recipe.batch × the problem's width is {numbers:,} numbers in a batch, "
            f"and the limit is {checks.MAX_BATCH_NUMBERS:,}. Lower steps or recipe.batch."
        )


def annealed(schedule: str, done: float) -> float:
    """The share of the learning rate that is left when the share `done` of the steps has been taken."""
    factors = {
        "cosine": 0.002 + 0.499 * (1 + math.cos(math.pi * done)),
        "steps": 0.1 ** int(4 * done),
        "halfway": 0.1 ** int(2 * done),
        "constant": 1.0,
    }
    return factors[schedule]


@dataclass(frozen=True)
class TrainingSchedule:
    """Training runs in rounds. Each has twice the iterations of the last and, if `refines`, twice the steps."""

    steps: int
    iterations: int
    rounds: int = 1
    refines: bool = False
    is_open: bool = False
    """Whether `iterations` is only the most, and the method stops when its gap is closed."""
    starts_warm: bool = False
    """Whether the networks came from another run."""

    @classmethod
    def of(cls, settings: Settings, steps: int, iterations: int, width: int) -> "TrainingSchedule":
        """`steps` is already decided, `iterations` is the method's default, and a path holds `width` numbers a step."""
        recipe = settings.recipe
        rounds = MAX_ROUNDS if settings.tolerance_bp and not settings.iterations else 1
        refuse_large_batches(recipe, steps, width)
        free_grid = not (settings.steps or recipe.per_step or recipe.batch_norm)
        refines = free_grid and batch_numbers(recipe, steps, width) << MAX_ROUNDS <= checks.MAX_BATCH_NUMBERS
        return cls(steps, settings.iterations or iterations, rounds, refines)

    @property
    def total(self) -> int:
        return self.iterations * (2**self.rounds - 1)

    def locate(self, iteration: int) -> tuple[int, int, int]:
        """An iteration's round, its index in that round, and the round's length."""
        round_ = (iteration // self.iterations + 1).bit_length() - 1
        return round_, iteration - self.iterations * (2**round_ - 1), self.iterations << round_

    def steps_at(self, iteration: int) -> int:
        return self.steps << self.locate(iteration)[0] if self.refines else self.steps

    def is_checkpoint(self, iteration: int) -> bool:
        """Whether progress is measured and saved after this iteration."""
        _, index, length = self.locate(iteration)
        if self.is_open:
            return iteration < FIRST_CHECKPOINTS or (iteration + 1) % (2 ** (iteration.bit_length() - 3)) == 0
        return (index + 1) * CHECKPOINTS_PER_ROUND // length > index * CHECKPOINTS_PER_ROUND // length

    def is_logged(self, iteration: int) -> bool:
        return self.is_checkpoint(iteration) or iteration % max(1, self.locate(iteration)[2] // LOGS_PER_ROUND) == 0

    def ends_round(self, iteration: int) -> bool:
        _, index, length = self.locate(iteration)
        return index + 1 == length

    def rate_factor(self, iteration: int, schedule: str) -> float:
        round_, index, length = self.locate(iteration)
        warmth = min(1, (index + 1) / WARMING_STEPS) if schedule == "cosine" else 1
        return warmth * annealed(schedule, index / length) * 0.5**round_
