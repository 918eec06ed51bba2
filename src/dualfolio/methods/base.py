"""What every method shares: manual optimisation with named optimisers, on a fixed schedule."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor, nn

from dualfolio.errors import InputError, RunFailed
from dualfolio.methods.schedule import TrainingSchedule, default_steps
from dualfolio.policies.base import Policy
from dualfolio.policies.scaling import market_speed
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings

OPTIMISERS: dict[str, Any] = {
    "adam": partial(torch.optim.Adam, fused=True),
    "sgd": torch.optim.SGD,
    "momentum": partial(torch.optim.SGD, momentum=0.9),
    "adagrad": partial(torch.optim.Adagrad, initial_accumulator_value=0.1),
}


def schedule_for(
    problem: Problem, settings: Settings, iterations: int, width: int, fewest_steps: int = 1
) -> TrainingSchedule:
    """The schedule for a portfolio problem, on a grid that holds the market's own dates."""
    multiple = problem.market.step_multiple
    steps = settings.steps or max(default_steps(settings, problem.horizon, market_speed(problem)), fewest_steps)
    return TrainingSchedule.of(settings, math.ceil(steps / multiple) * multiple, iterations, width)


class Method(LightningModule):
    """A subclass defines `groups` and `learn`, and for a portfolio problem sets `policy`."""

    policy: Policy
    stops_early = False
    """Whether a closed duality gap means that there is nothing left to learn."""
    measures_every = 1
    """How many checkpoints go by between two measurements of the gap, for a method whose paths are slow."""

    def __init__(self, settings: Settings, schedule: TrainingSchedule, horizon: float, noise: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.settings, self.recipe, self.schedule = settings, settings.recipe, schedule
        self.horizon, self.noise, self.iteration = horizon, noise, 0
        self.metrics: dict[str, Tensor] = {}
        self.optimiser_states: dict[str, dict] = {}
        self.named_optimisers: dict[str, torch.optim.Optimizer] = {}

    def groups(self) -> dict[str, torch.optim.Optimizer]:
        """A fresh optimiser for each loss."""
        raise NotImplementedError

    def learn(self, increments: Tensor) -> dict[str, Tensor]:
        """One iteration on a batch of ΔW, (steps, paths, noise). Returns the scalars to log."""
        raise NotImplementedError

    def own_figures(self) -> dict[str, float]:
        """The figures that the paper tabulates, `method_value` among them, unless they are the certificate's."""
        return {}

    def sample_processes(self, paths: int, seed: int) -> dict[str, np.ndarray]:
        raise InputError("Only method=bsde_primal and method=bsde_dual have the processes V, Z and Γ")

    def optimiser(self, parameters: Iterable[nn.Parameter], rate: float, **adam: Any) -> torch.optim.Optimizer:
        name = self.recipe.optimiser
        options = {"betas": (0.9, 0.99), **adam} if name == "adam" and self.recipe.scaled else {}
        return OPTIMISERS[name](parameters, lr=rate, **options)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        self.named_optimisers = self.groups()
        for name, state in self.optimiser_states.items():
            self.named_optimisers[name].load_state_dict(state)
        return list(self.named_optimisers.values())

    def descend(self, loss: Tensor, *names: str, pruned: bool = False) -> None:
        """One step of each named optimiser on `loss`.

        If `pruned`, only the graph's paths to their parameters are followed, and the graph is kept for later use.
        """
        if not math.isfinite(loss.item()):
            raise RunFailed(
                f"Training diverged: the {names[0]} loss is {loss.item()} at iteration {self.iteration + 1}. "
                "The problem's value may be infinite: try a shorter horizon, more risk aversion or a bounded "
                "constraint. If it is finite, try a lower recipe.learning_rate or more steps."
            )
        if not loss.requires_grad:  # Nothing here has parameters to learn.
            return
        optimisers = [self.named_optimisers[name] for name in names]
        parameters = [parameter for optimiser in optimisers for parameter in optimiser.param_groups[0]["params"]]
        for parameter in parameters:
            parameter.grad = None
        self.manual_backward(loss, retain_graph=pruned, inputs=parameters if pruned else None)
        for optimiser in optimisers:
            optimiser.step()

    def training_step(self, increments: Tensor) -> None:
        factor = self.schedule.rate_factor(self.iteration, self.recipe.schedule)
        for optimiser in self.named_optimisers.values():
            if not optimiser.param_groups[0].get("keeps_rate"):
                optimiser.param_groups[0]["lr"] = optimiser.defaults["lr"] * factor
        self.metrics = {name: value.detach() for name, value in self.learn(increments).items()}
        self.iteration += 1


def tracking_optimiser(parameter: nn.Parameter) -> torch.optim.Optimizer:
    """For a scalar whose loss is its squared distance from a target: each step goes a fifth of the way."""
    return torch.optim.SGD([{"params": [parameter], "keeps_rate": True}], lr=0.1)


def relative(loss: Tensor) -> Tensor:
    """A loss over its own size: steps don't shrink as it vanishes, and one wild batch can't dominate."""
    return loss / (loss.detach() + 1e-24)
