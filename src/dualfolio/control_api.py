"""Solving a control problem of one's own by the 2BSDE."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from dualfolio import checks
from dualfolio.control import ControlProblem
from dualfolio.errors import InputError
from dualfolio.methods import seeded
from dualfolio.methods.bsde import Bsde
from dualfolio.noise import Noise, Stream
from dualfolio.parts import as_tensor
from dualfolio.plan import Plan, cold_iterations, default_steps
from dualfolio.settings import Settings
from dualfolio.signals import as_python_would
from dualfolio.training import Course, quietly, train


def processes(method: Any, paths: int, seed: int) -> dict[str, np.ndarray]:
    if not isinstance(method, Bsde):
        raise InputError("Only method=bsde_primal and method=bsde_dual have the processes V, Z and Γ")
    steps, noise = method.plan.steps, Noise(checks.integer("seed", seed, low=0), Stream.DISPLAY)
    increments = noise.increments(steps, checks.integer("paths", paths), method.noise, method.horizon / steps, False)
    return {name: values.numpy() for name, values in method.along_paths(increments).items()}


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
        return processes(self._method, paths, seed)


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
    problem.check_shapes()
    steps = settings.steps or default_steps(settings, problem.horizon, problem.speed())
    width = problem.states * max(problem.states, problem.noise)
    plan = Plan.of(settings, steps, cold_iterations(settings.recipe), width)
    with quietly(settings.trainer.threads):
        with seeded(settings.seed):
            method = Bsde(problem, settings, plan)
        train(Course(method, None, progress=progress))
    return ControlSolution(method)
