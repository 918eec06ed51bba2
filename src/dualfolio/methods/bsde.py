"""The deep controlled 2BSDE, for any control problem."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dualfolio.continuous.controller import Controller, Paths
from dualfolio.continuous.value_model import ValueModel
from dualfolio.methods.base import Method, relative
from dualfolio.methods.schedule import TrainingSchedule
from dualfolio.problems.control import ControlProblem
from dualfolio.problems.settings import Settings
from dualfolio.support.matrices import Recursion, apply, hamiltonian, paths_innermost, product, trace
from dualfolio.support.noise import Noise, Stream
from dualfolio.support.parts import dot, running_sum
from dualfolio.validation import checks


class LinearisedPaths(NamedTuple):
    """What the BSDE needs of a batch of paths, and no update of its own networks changes."""

    paths: Paths
    dt: float
    diffusion: Tensor
    """Σ: (steps, paths, states, noise)."""
    shocks: Tensor
    """ΣΔW: (steps, paths, states)."""
    through_drift: Callable[[Tensor], Tensor]
    through_diffusion: Callable[[Tensor], Tensor]
    """D_x H(z, q) is through_drift(z) + through_diffusion(q)."""
    transitions: Tensor | None
    """When shooting, the matrices I − Δt·D_x bᵀ of Z's recursion: (steps, paths, states, states)."""
    final_v: Tensor
    final_z: Tensor
    """g and Dg at the horizon."""
    flow: tuple[Tensor, Tensor] | None
    """f and D_x f, if there is a running gain."""


class Bsde(Method):
    """Alternates a step on the BSDE's residuals with a step up the Hamiltonian F."""

    control_pace = 1.0
    """Multiplies the control's learning rate."""

    def __init__(self, control: ControlProblem, settings: Settings, schedule: TrainingSchedule) -> None:
        super().__init__(settings, schedule, control.horizon, control.noise)
        self.control = control
        self.controller = Controller(control, self.recipe, schedule.steps)
        self.values = ValueModel(self.controller, schedule.steps)

    def groups(self) -> dict[str, torch.optim.Optimizer]:
        return {
            "bsde": self.optimiser(self.values.own_parameters(), self.recipe.learning_rate),
            # The larger ε leaves a control that starts at the optimum where it is.
            "control": self.optimiser(
                self.controller.network.parameters(), self.recipe.control_learning_rate * self.control_pace, eps=1e-4
            ),
        }

    def frame(self, paths: Paths) -> LinearisedPaths:
        t, x, dt = paths.times[:-1], paths.states[:-1], self.horizon / len(paths.increments)
        _, diffusion, through_drift, through_diffusion = self.control.linearise(t, x, paths.controls)
        diffusion, transitions = paths_innermost(diffusion), None
        if self.recipe.shooting:
            identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
            transitions = identity - dt * torch.stack([through_drift(unit.expand(x.shape)) for unit in identity], -1)
        final_v, final_z, _ = self.control.gain_derivatives(paths.states[-1:], second=False)
        shocks = apply(diffusion, paths.increments)
        flow = self.control.running_gain_and_slope(t, x, paths.controls) if self.control.has_running_gain else None
        return LinearisedPaths(
            paths, dt, diffusion, shocks, through_drift, through_diffusion, transitions, final_v, final_z, flow
        )

    def value_steps(self, frame: LinearisedPaths, z: Tensor, gamma_shocks: Tensor, q: Tensor) -> Tensor:
        """ΔV = Z·ΣΔW − f Δt, and the zero-mean ½ tr Γ(ΣΔW ΔWᵀΣᵀ − ΣΣᵀΔt)."""
        steps = dot(z, frame.shocks)
        if frame.flow:
            steps = steps.sub(frame.flow[0], alpha=frame.dt)
        if self.recipe.second_order:
            steps = steps + (dot(gamma_shocks, frame.shocks) - frame.dt * trace(frame.diffusion, q)) / 2
        return steps

    def shoot(self, frame: LinearisedPaths, with_v: bool = True) -> tuple[Tensor, Tensor, Tensor]:
        """V and Z at all steps + 1 times, run forward from V₀ and Z₀, and Γ. Given Γ, Z's recursion is linear.

        Without `with_v`, V is V₀ alone: the control's loss has no use for the rest.
        """
        assert frame.transitions is not None
        gamma = paths_innermost(self.values.hessian(frame.paths.times[:-1], frame.paths.states[:-1]))
        q, gamma_shocks = product(gamma, frame.diffusion), apply(gamma, frame.shocks)
        forcing = gamma_shocks.sub(frame.through_diffusion(q), alpha=frame.dt)
        if frame.flow:
            forcing = forcing.sub(frame.flow[1], alpha=frame.dt)
        z = Recursion.apply(self.values.start[..., 1:].expand_as(forcing[:1]), forcing, frame.transitions)
        v = self.values.start[..., :1]
        return v + running_sum(self.value_steps(frame, z[:-1], gamma_shocks, q)) if with_v else v, z, gamma

    def processes(self, frame: LinearisedPaths) -> tuple[Tensor, Tensor, Tensor]:
        """V and Z with steps + 1 rows, and Γ with `steps` rows."""
        if self.recipe.shooting:
            return self.shoot(frame)
        v, z, gamma = self.values(frame.paths.times[:-1], frame.paths.states[:-1])
        return torch.cat([v, frame.final_v]), torch.cat([z, frame.final_z]), paths_innermost(gamma)

    def residuals(self, frame: LinearisedPaths, v: Tensor, z: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
        """By how much the networks' V and Z miss their equations in each step."""
        control, dt, diffusion, now = self.control, frame.dt, frame.diffusion, z[:-1]
        q, gamma_shocks = product(gamma, diffusion), apply(gamma, frame.shocks)
        drive, v_drift = frame.through_drift(now), now.new_zeros(())
        if control.is_distorted:
            level, loading = v[:-1].detach(), product(now[..., None, :], diffusion)[..., 0, :]
            kappa, variance = control.curvature(level), dot(loading, loading)
            v_drift, drive = kappa * variance * (-dt / 2), drive + kappa * apply(q, loading)
            if kappa.ndim:
                drive = drive + (control.curvature(level + 1e-4) - kappa) * (1e4 / 2) * variance * now
            drive = drive + frame.through_diffusion(q + (kappa * now)[..., None] * loading[..., None, :])
        else:
            drive = drive + frame.through_diffusion(q)
        if frame.flow:
            drive = drive + frame.flow[1]
        if self.recipe.second_order:
            # A shock moves the value at the step's end, and Z's drift follows the trapezoid rule.
            now, drive = now.sub(drive, alpha=dt), (drive + torch.cat([drive[1:], drive[-1:]])) / 2
        v_steps = self.value_steps(frame, now, gamma_shocks, q) + v_drift
        return v.diff(dim=0) - v_steps, z.diff(dim=0) - gamma_shocks.sub(drive, alpha=dt)

    def bsde_loss(self, frame: LinearisedPaths, v: Tensor, z: Tensor, gamma: Tensor) -> Tensor:
        controller, recipe = self.controller, self.recipe
        if recipe.shooting:
            v_miss, z_miss = v[-1:] - frame.final_v, z[-1:] - frame.final_z
        else:
            v_miss, z_miss = self.residuals(frame, v, z, gamma)
            with torch.no_grad():  # V₀ is the mean of g less V's steps, which needs no network to be accurate.
                share = max(0.1, 1 / (self.iteration + 1))
                self.values.start[..., :1].lerp_(v[0].mean() + v_miss.sum(0).mean() - self.origin_gain(), share)
            # Sum each residual to the horizon, forgetting as fast as the state does: that leaves Z's own error.
            decay = torch.exp(-min(controller.time_features.speed, 300 / self.horizon) * frame.paths.times[:-1])
            v_miss, z_miss = ((miss * decay).flip(0).cumsum(0).flip(0) / decay for miss in (v_miss, z_miss))
        if recipe.scaled:
            z_miss = z_miss * controller.spread
        return v_miss.square().mean() + recipe.z_weight * dot(z_miss, z_miss).mean()

    def origin_gain(self) -> Tensor:
        return self.control.gain(self.control.origin())[0, 0]

    def control_loss(self, paths: Paths, v: Tensor, z: Tensor, gamma: Tensor) -> Tensor:
        """∓F, averaged over paths and summed over steps. With `recipe.scaled`, in units of F's curvature c."""
        control, t, x, z = self.control, paths.times[:-1], paths.states[:-1], z[:-1]
        _, proposal, chosen = self.controller(t, x, guess=paths.guesses)
        if control.is_distorted:
            gamma = gamma + (control.curvature(v[:-1].detach()) * z)[..., None] * z[..., None, :]
        objective = control.sign * hamiltonian(*control.motion(t, x, chosen), z, gamma)
        if control.has_running_gain:
            objective = objective + control.sign * control.running_gain_at(t, x, chosen)
        loss = (self.controller.restraint(t, x, proposal, chosen) - objective).mean()
        return loss / control.projection_scale(t, x.detach()).mean() if self.recipe.scaled else loss * len(t)

    def learn(self, increments: Tensor) -> dict[str, Tensor]:
        recipe = self.recipe
        with torch.set_grad_enabled(recipe.one_loss):
            paths = self.controller.roll_out(increments, recipe.tilt)
        frame = self.frame(paths)
        v, z, gamma = processes = self.processes(frame)
        loss = self.bsde_loss(frame, *processes)
        descent = relative(loss) if recipe.scaled else loss
        if recipe.one_loss:
            self.descend(descent + self.control_loss(paths, *processes), "bsde", "control")
        else:
            self.descend(descent, "bsde", pruned=True)
            # Shooting takes the new Γ, as published. Networks for V and Z change too little in a step to matter.
            with torch.no_grad():
                processes = (
                    self.shoot(frame, with_v=False) if recipe.shooting else (v.detach(), z.detach(), gamma.detach())
                )
            self.descend(self.control_loss(paths, *processes), "control")
        metrics = self.learn_origin(paths, processes[1])
        if not self.schedule.is_logged(self.iteration):
            return {}
        gradients = [p.grad for p in self.controller.network.parameters() if p.grad is not None]
        norm = torch.nn.utils.get_total_norm(gradients)
        return {"loss/bsde": loss, "control/gradient_norm": norm, "V0": self.initial_value(), **metrics}

    def learn_origin(self, paths: Paths, z: Tensor) -> dict[str, Tensor]:
        """For a problem that also chooses its initial state."""
        return {}

    def initial_value(self) -> Tensor:
        """V₀. With networks for V and Z, what is kept is V₀ less the gain, so that it follows a moving origin."""
        start = self.values.start.detach()[0, 0, 0]
        return self.control.worth(start if self.recipe.shooting else start + self.origin_gain())

    def own_figures(self) -> dict[str, float]:
        return {"method_value": float(self.initial_value())}

    @torch.no_grad()
    def along_paths(self, increments: Tensor) -> dict[str, Tensor]:
        """t, state, V and Z at all steps + 1 times, and control and Γ at all but the last, under the real measure."""
        paths = self.controller.roll_out(increments, tilt=False)
        v, z, gamma = self.processes(self.frame(paths))
        gamma = (torch.diag_embed(gamma) if self.control.is_wide else gamma).expand(*z[:-1].shape, -1)
        state, v, z, gamma = self.control.natural(paths.states, v, z, torch.cat([gamma, gamma[-1:]]))
        control = paths.controls.expand(-1, state.shape[1], -1)
        return {
            "t": paths.times.flatten(),
            "state": state,
            "control": control,
            "V": v[..., 0],
            "Z": z,
            "Gamma": gamma[:-1],
        }

    def sample_processes(self, paths: int, seed: int) -> dict[str, np.ndarray]:
        steps, noise = self.schedule.steps, Noise(checks.integer("seed", seed, low=0), Stream.DISPLAY)
        increments = noise.increments(steps, checks.integer("paths", paths), self.noise, self.horizon / steps, False)
        return {name: values.numpy() for name, values in self.along_paths(increments).items()}
