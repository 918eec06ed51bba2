"""What every method shares: manual optimisation with named optimisers, on a fixed schedule."""

import dataclasses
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

CLOSED_GAP_BP = 0.002
LEVELS = ("log_y", "start")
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
    is_measured_beside = False
    """Whether a checkpoint measures the networks as they were before its iteration, while that runs."""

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

    def networks(self) -> dict[str, Tensor]:
        """All that is learned, but for levels such as y and V₀. Those don't carry over to another problem."""
        return {name: parameter.detach() for name, parameter in self.named_parameters() if not name.endswith(LEVELS)}

    def start_from(self, networks: dict[str, Tensor]) -> None:
        self.load_state_dict(networks, strict=False)
        self.schedule = dataclasses.replace(self.schedule, starts_warm=True)

    def is_measured(self, iterations: int) -> bool:
        """Whether a checkpoint should measure the networks that have had so many `iterations`."""
        return True

    def has_converged(self, gaps_bp: dict[int, float]) -> bool:
        """Whether to stop, given the gap after some numbers of iterations."""
        gap_bp, tolerance = gaps_bp[self.iteration], self.settings.tolerance_bp or 1.0
        if self.stops_early and not self.settings.iterations and gap_bp < CLOSED_GAP_BP * min(1, tolerance):
            return True
        # The certificate's sampling error grows as the root of the gap, so a tight tolerance needs a far smaller gap.
        return self.schedule.ends_round(self.iteration - 1) and gap_bp < tolerance * min(1 / 3, 5 * tolerance)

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
        groups = [group for optimiser in optimisers for group in optimiser.param_groups]
        parameters = [parameter for group in groups for parameter in group["params"]]
        for parameter in parameters:
            parameter.grad = None
        self.manual_backward(loss, retain_graph=pruned, inputs=parameters if pruned else None)
        for optimiser in optimisers:
            optimiser.step()

    def set_rates(self, factor: float) -> None:
        for optimiser in self.named_optimisers.values():
            for group in optimiser.param_groups:
                if not group.get("keeps_rate"):
                    group["lr"] = optimiser.defaults["lr"] * factor

    def training_step(self, increments: Tensor) -> None:
        self.set_rates(self.schedule.rate_factor(self.iteration, self.recipe.schedule))
        self.metrics = {name: value.detach() for name, value in self.learn(increments).items()}
        self.iteration += 1


def tracking_optimiser(parameter: nn.Parameter) -> torch.optim.Optimizer:
    """For a scalar whose loss is its squared distance from a target: each step goes a fifth of the way."""
    return torch.optim.SGD([{"params": [parameter], "keeps_rate": True}], lr=0.1)


def relative(loss: Tensor) -> Tensor:
    """A loss over its own size: steps don't shrink as it vanishes, and one wild batch can't dominate."""
    return loss / (loss.detach() + 1e-24)
