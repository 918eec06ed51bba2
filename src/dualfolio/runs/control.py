"""Solving a control problem of one's own by the 2BSDE."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from dualfolio.certificate.sampler import RunningMean, paired
from dualfolio.methods.bsde import Bsde
from dualfolio.methods.schedule import TrainingSchedule, cold_iterations, default_steps
from dualfolio.problems.control import ControlProblem
from dualfolio.problems.portfolio import time_grid
from dualfolio.problems.settings import Settings
from dualfolio.runs.training import TrainingMonitor, train
from dualfolio.support.environment import solver_environment
from dualfolio.support.noise import Noise, Stream, seeded
from dualfolio.support.parts import as_tensor
from dualfolio.support.signals import as_python_would


@torch.no_grad()
def simulate_value(method: Bsde) -> dict[str, float]:
    problem, steps, running = method.control, 4 * method.schedule.steps, RunningMean()
    dt, noise = problem.horizon / steps, Noise(method.settings.seed, Stream.CERTIFICATE)
    paths = 2 * max(64, min(2048, 2**17 // (problem.states * (1 if problem.is_wide else problem.noise))))
    for _ in range(max(2, 16_384 // paths)):
        x, total = problem.origin().expand(1, paths, -1), problem.origin().new_zeros(())
        for t in time_grid(problem.horizon, steps, x)[:-1].split(1):
            control = method.controller(t, x)[2]
            total = total + dt * problem.running_gain_at(t, x, control)[..., 0]
            x = problem.step(t, dt, x, control, noise.increments(1, paths, problem.noise, dt), tilt=False)[0]
        running.add(paired(total + problem.gain(x))[0])
    return {"mean": running.mean, "stderr": running.stderr}


class ControlSolution:
    """`value` is the 2BSDE's V₀. It carries the grid's bias, and comes with no interval.

    `policy_value` is the {mean, stderr} of the objective under the learned control, on fresh paths and a finer grid.
    """

    def __init__(self, method: Bsde) -> None:
        self._method, self.value = method, float(method.initial_value())
        self.policy_value = simulate_value(method)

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
        problem.is_wide &= settings.recipe.scaled and not (settings.recipe.shooting or settings.recipe.per_step)
        width = problem.states * (1 if problem.is_wide else max(problem.states, problem.noise))
        schedule = TrainingSchedule.of(
            settings, steps, cold_iterations(settings.recipe, 300 if problem.is_wide else 1000), width
        )
        with seeded(settings.seed):
            method = Bsde(problem, settings, schedule)
        train(TrainingMonitor(method, None, progress=progress))
        return ControlSolution(method)
