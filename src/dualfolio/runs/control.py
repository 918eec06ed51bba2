"""Solving a control problem of one's own by the 2BSDE."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from dualfolio.methods.bsde import Bsde
from dualfolio.problems.control import ControlProblem
from dualfolio.problems.settings import Settings
from dualfolio.runs.training import TrainingMonitor, train
from dualfolio.simulation.schedule import TrainingSchedule, cold_iterations, default_steps
from dualfolio.support.environment import solver_environment
from dualfolio.support.noise import seeded
from dualfolio.support.parts import as_tensor
from dualfolio.support.signals import as_python_would


class ControlSolution:
    """`value` is the 2BSDE's V₀. It carries the grid's bias, and comes with no interval."""

    def __init__(self, method: Bsde) -> None:
        self._method, self.value = method, float(method.initial_value())

    @torch.no_grad()
    def control(self, t: float, state: Any) -> np.ndarray:
        """The control (..., controls) at time `t` for `state` (..., states)."""
        x = as_tensor(state)
        chosen = self._method.controller(as_tensor([[[t]]]), x.reshape(1, -1, self._method.control.states))[2]
        return chosen.reshape(*x.shape[:-1], -1).numpy()

    def processes(self, paths: int = 100, seed: int = 0) -> dict[str, np.ndarray]:
        """t, state, control, V, Z and Gamma along fresh paths on the training grid, with axes (time, path, ...)."""
        return self._method.sample_processes(paths, seed)


@as_python_would()
def solve_control(
    problem: ControlProblem,
    *,
    recipe: str | Mapping[str, Any] = "tuned",
    steps: int | None = None,
    iterations: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> ControlSolution:
    """Train the deep controlled 2BSDE on `problem`. The settings are those of `solve`."""
    settings = Settings.read({"recipe": recipe, "steps": steps, "iterations": iterations, "seed": seed})
    with solver_environment(settings.trainer.threads, problem):
        problem.check_shapes()
        steps = settings.steps or default_steps(settings, problem.horizon, problem.speed())
        width = problem.states * max(problem.states, problem.noise)
        schedule = TrainingSchedule.of(settings, steps, cold_iterations(settings.recipe), width)
        with seeded(settings.seed):
            method = Bsde(problem, settings, schedule)
        train(TrainingMonitor(method, None, progress=progress))
    return ControlSolution(method)
