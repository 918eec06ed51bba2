"""Optimise E[g(X_T) + ∫ f dt], where dX = b(t, X, a) dt + Σ(t, X, a) dW and the control a lies in a convex set."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dualfolio.constraints import Constraint, Unconstrained
from dualfolio.errors import InputError
from dualfolio.markets import Diagonal
from dualfolio.problems.portfolio import time_grid
from dualfolio.support.matrices import apply, hamiltonian
from dualfolio.support.noise import Noise, Stream
from dualfolio.support.parts import Movable, as_tensor, constant
from dualfolio.validation import checks

MOST_DENSE_STATES = 8
Stepper = Callable[[int, Tensor, Tensor], tuple[Tensor, Tensor]]


class Scales(NamedTuple):
    """Typical sizes, by which the networks' inputs and outputs are of order one."""

    centre: Tensor
    spread: Tensor
    """Of each coordinate of the state: (states,)."""
    rate: Tensor
    rate_spread: Tensor
    """Of the value's change over a year."""


def reversion_speed(drift: Callable[[Tensor], Tensor], state: Tensor) -> float:
    """How fast, a year, the drift answers a change in any one component of `state` (1, 1, size)."""
    if not state.shape[-1]:
        return 0.0
    nudge = 1e-4 * (1 + state.abs())
    change = drift(state + nudge * torch.eye(state.shape[-1], device=state.device)) - drift(state)
    return float((change.expand(1, state.shape[-1], -1) / nudge)[0].diagonal().abs().max())


def pull_back(output: Tensor, x: Tensor, cotangent: Tensor) -> Tensor:
    """The gradient in x of Σ output·cotangent. It is differentiable in the cotangent."""
    if not output.requires_grad:
        return torch.zeros_like(x)
    keep = cotangent.requires_grad
    return torch.autograd.grad(output, x, cotangent, retain_graph=True, create_graph=keep, materialize_grads=True)[0]


class ControlProblem(Movable):
    """Define `drift`, `diffusion` and `gain`. Tensors are float64, and `t` has shape (steps, 1, 1).

    The state x is (steps, paths, states), and the control a is (steps, paths, controls).
    """

    first_observed = 0
    """The networks ignore the coordinates before this one: the value less the gain doesn't depend on them."""
    is_wide = False
    """Whether Σ is diagonal and the states are many.

    Σ and Γ are then kept as their diagonals, which is all that F needs.
    """
    is_distorted = False
    """Whether the objective is E worth(g(X_T)) for a `worth` other than the identity."""

    def __init__(
        self,
        initial_state: Any,
        horizon: float,
        controls: int,
        noise: int,
        control_set: Constraint | None = None,
        maximise: bool = True,
    ) -> None:
        super().__init__()
        self.initial_state = constant(as_tensor(initial_state).flatten()[None, None])
        self.states, self.horizon = self.initial_state.shape[-1], checks.positive("horizon", horizon)
        self.controls, self.noise = checks.integer("controls", controls), checks.integer("noise", noise)
        names = [f"control {i + 1}" for i in range(self.controls)]
        self.control_set = (Unconstrained() if control_set is None else control_set).for_assets(names)
        self.no_control = constant(torch.zeros(1, 1, self.controls))
        self.sign = 1 if checks.flag("maximise", maximise) else -1

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """b: (..., states)."""
        raise NotImplementedError

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor | Diagonal:
        """Σ: (..., states, noise), or a `Diagonal` if each state has a noise of its own."""
        raise NotImplementedError

    def gain(self, x: Tensor) -> Tensor:
        """g: (...,)."""
        raise NotImplementedError

    def running_gain(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """Optional: f, a rate that is added to the objective until the horizon: (...,)."""
        return x.new_zeros(())

    def hamiltonian_gradient(self, t: Tensor, x: Tensor, a: Tensor, z: Tensor, q: Tensor) -> Tensor:
        """Optional: D_x H for H = b·z + tr(Σᵀq), (..., states). Without it, automatic differentiation is used."""
        raise NotImplementedError

    # The rest serves the solver. The portfolio problems override some of it.

    def check_shapes(self) -> None:
        x, t = self.initial_state.expand(2, 3, -1), time_grid(self.horizon, 1, self.initial_state)
        a = self.control_set.project(x.new_zeros(2, 3, self.controls))
        diffusion = self.diffusion(t, x, a)
        is_diagonal = isinstance(diffusion, Diagonal)
        if is_diagonal and self.noise != self.states:
            raise InputError(f"A Diagonal diffusion needs noise={self.states}, one for each state")
        own_gradient = type(self).hamiltonian_gradient is not ControlProblem.hamiltonian_gradient
        self.is_wide = is_diagonal and self.states > MOST_DENSE_STATES and not own_gradient
        for name, value, shape in (
            ("drift", self.drift(t, x, a), (self.states,)),
            ("diffusion", diffusion.scale, (self.states,))
            if isinstance(diffusion, Diagonal)
            else ("diffusion", diffusion, (self.states, self.noise)),
            ("running_gain", self.running_gain(t, x, a), ()),
            ("gain", self.gain(x), ()),
        ):
            value = torch.as_tensor(value)
            allowed = (2, 3, *shape), (2, 1, *shape), shape, *([()] if name == "diffusion" and is_diagonal else [])
            if tuple(value.shape) not in allowed or not value.isfinite().all():
                raise InputError(
                    f"{name} must be finite, with shape (steps, paths) + {shape}, not {tuple(value.shape)}"
                )

    def origin(self) -> Tensor:
        return self.initial_state

    def motion(self, t: Tensor, x: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
        """b and Σ, at their full shapes. If `is_wide`, Σ is its diagonal."""
        a = a.expand(*x.shape[:-1], -1)
        drift, diffusion = self.drift(t, x, a).expand(x.shape), self.diffusion(t, x, a)
        if not isinstance(diffusion, Diagonal):
            return drift, diffusion.expand(*x.shape, self.noise)
        scale = torch.as_tensor(diffusion.scale, dtype=x.dtype, device=x.device).expand(x.shape)
        return drift, scale if self.is_wide else torch.diag_embed(scale)

    @property
    def has_running_gain(self) -> bool:
        return type(self).running_gain is not ControlProblem.running_gain

    def running_gain_at(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """f, at its full shape: (..., 1)."""
        return self.running_gain(t, x, a.expand(*x.shape[:-1], -1)).expand(x.shape[:-1])[..., None]

    def running_gain_and_slope(self, t: Tensor, x: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
        """f and D_x f."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            flow = self.running_gain_at(t, x, a.detach())
        return flow.detach(), pull_back(flow, x, torch.ones_like(flow))

    def step(self, t: Tensor, dt: float, x: Tensor, a: Tensor, shock: Tensor, tilt: bool) -> tuple[Tensor, Tensor]:
        """The next state, and the ΔW that led there: `shock`, plus a drift if a distorted problem is tilted."""
        drift, diffusion = self.motion(t, x, a)
        return x + drift * dt + apply(diffusion, shock), shock

    def stepper(self, times: Tensor, shocks: Tensor, tilt: bool) -> Stepper:
        """`step` for one batch, as a function of the step's index, x and a. It may prepare for all steps at once."""
        dt, ts, rows = self.horizon / len(shocks), times.split(1), shocks.split(1)
        return lambda index, x, a: self.step(ts[index], dt, x, a, rows[index], tilt)

    def linearise(self, t: Tensor, x: Tensor, a: Tensor) -> tuple[Tensor, Tensor, Callable, Callable]:
        """b, Σ, and the two linear parts of D_x H: as a function of z, and as a function of q."""
        if type(self).hamiltonian_gradient is not ControlProblem.hamiltonian_gradient:
            drift, diffusion = self.motion(t, x, a)
            a, no_z, no_q = a.expand(*x.shape[:-1], -1), torch.zeros_like(drift), torch.zeros_like(diffusion)
            gradient = self.hamiltonian_gradient
            return drift, diffusion, lambda z: gradient(t, x, a, z, no_q), lambda q: gradient(t, x, a, no_z, q)
        tracked = x.requires_grad
        with torch.enable_grad():
            x = x.clone().requires_grad_()
            drift, diffusion = self.motion(t, x, a)
        values = (drift, diffusion) if tracked else (drift.detach(), diffusion.detach())
        return *values, lambda z: pull_back(drift, x, z), lambda q: pull_back(diffusion, x, q)

    def gain_derivatives(self, x: Tensor, second: bool = True) -> tuple[Tensor, Tensor, Tensor]:
        """g (..., 1), Dg (..., states) and D²g (..., states, states), which is zero if `is_wide` or not `second`."""
        tracked = x.requires_grad
        with torch.enable_grad():
            x = x if tracked else x.detach().requires_grad_()
            gain = self.gain(x)
            slope = torch.autograd.grad(gain.sum(), x, create_graph=True)[0]
            units = torch.eye(0 if self.is_wide else self.states, dtype=x.dtype, device=x.device)
            rows = [pull_back(slope, x, unit.expand(x.shape)) if second else 0 * unit for unit in units]
        gain, slope = (gain, slope) if tracked else (gain.detach(), slope.detach())
        return gain[..., None], slope, torch.stack(rows, -2) if rows else slope.new_zeros(())

    def worth(self, value: Tensor) -> Tensor:
        """φ: increasing. The solver's V is φ⁻¹ of the value function."""
        return value

    def curvature(self, value: Tensor) -> Tensor:
        """κ = φ″/φ′."""
        return value.new_zeros(())

    def guess(self, t: Tensor, x: Tensor) -> Tensor:
        """The control, before projection, that a network's zero output stands for."""
        return self.no_control

    def propose(self, t: Tensor, guess: Tensor, output: Tensor) -> Tensor:
        """The control before projection, from the guess and a network's output."""
        return output

    def projection_scale(self, t: Tensor, x: Tensor) -> Tensor:
        """c: about the curvature of F in the control, and the metric of the projection."""
        return x.new_ones(1, 1, 1)

    def admit(self, t: Tensor, x: Tensor, proposal: Tensor) -> Tensor:
        return self.control_set.project(proposal)

    def speed(self) -> float:
        t = self.initial_state.new_zeros(1, 1, 1)
        a = self.admit(t, self.initial_state, self.guess(t, self.initial_state))
        return reversion_speed(lambda x: self.motion(t, x, a)[0], self.initial_state)

    def scales(self, steps: int) -> Scales:
        """From a few paths under the guess."""
        dt, x, states, rates = self.horizon / steps, self.initial_state.expand(1, 128, -1), [], []
        shocks = Noise(0, Stream.SCALING).increments(steps, 128, self.noise, dt)
        for t, shock in zip(time_grid(self.horizon, steps, x).split(1), shocks.split(1), strict=False):
            a = self.admit(t, x, self.guess(t, x))
            rates.append(
                self.running_gain_at(t, x, a) + hamiltonian(*self.motion(t, x, a), *self.gain_derivatives(x)[1:])
            )
            x = self.step(t, dt, x, a, shock, tilt=False)[0]
            states.append(x)
        visited, rate = torch.cat(states).flatten(0, 1), torch.cat(rates)
        if self.is_wide:  # Without D²g, the gain's own change stands in for its drift.
            rate = rate.mean(0) + ((self.gain(x) - self.gain(self.initial_state)) / self.horizon)[0, :, None]
        spread = visited.std(0) + 0.3 * self.initial_state[0, 0].abs()
        rate_spread = rate.std() + rate.mean().abs() + 0.2 * self.gain(x).square().mean().sqrt() / self.horizon
        return Scales(
            visited.mean(0), spread.where(spread > 1e-9, 1.0), rate.mean(), rate_spread.where(rate_spread > 0, 1.0)
        )

    def natural(self, x: Tensor, v: Tensor, z: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The state, and the value function with its two derivatives, in the units of the problem as posed."""
        return x, v, z, gamma
