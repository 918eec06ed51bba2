"""A feedback control for a control problem, as a network, and the paths that it leads to."""

import contextlib
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dualfolio.policies.networks import Network, WideNetwork
from dualfolio.policies.scaling import TimeFeatures
from dualfolio.problems.control import ControlProblem
from dualfolio.problems.portfolio import time_grid
from dualfolio.problems.settings import Recipe
from dualfolio.support.parts import dot


class Paths(NamedTuple):
    times: Tensor
    """(steps + 1, 1, 1)."""
    states: Tensor
    """(steps + 1, paths, states)."""
    guesses: Tensor
    proposals: Tensor
    controls: Tensor
    """The problem's guess, that plus the network's correction, and its projection: (steps, paths or 1, controls)."""
    increments: Tensor
    """ΔW, with any tilt in it: (steps, paths, noise)."""


class Controller(nn.Module):
    centre: Tensor
    spread: Tensor
    rate: Tensor
    rate_spread: Tensor
    leak = 1.0
    """With `pull_back`, the share of the gradient that is kept alive outside the control set."""

    def __init__(self, problem: ControlProblem, recipe: Recipe, steps: int) -> None:
        super().__init__()
        self.problem, self.recipe, self.time_features = problem, recipe, TimeFeatures(problem.horizon, problem.speed())
        for name, scale in problem.scales(steps)._asdict().items():
            self.register_buffer(name, scale.clone())
        self.observed = problem.states - problem.first_observed
        network = WideNetwork if problem.is_wide else Network
        self.network = network(self.observed, problem.controls, recipe, self.time_features, steps)

    def features(self, x: Tensor) -> Tensor:
        if self.recipe.scaled:
            x = (x - self.centre) / self.spread
        first = self.problem.first_observed
        return x if not first else x[..., first:] if self.observed else x[:, :1, first:]

    def value_correction(self, t: Tensor, output: Tensor) -> Tensor:
        """The value less the gain, from a network's output of order one."""
        return (self.problem.horizon - t) * (self.rate + self.rate_spread * output)

    def forward(
        self, t: Tensor, x: Tensor, guess: Tensor | None = None, output: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The guess, the proposal and the control. Under a penalty, training leaves the proposal unprojected.

        The guess and the network's output are computed unless they are given.
        """
        problem = self.problem
        guess = problem.guess(t, x) if guess is None else guess
        proposal = problem.propose(t, guess, self.network(t, self.features(x)) if output is None else output)
        if (self.recipe.penalty and self.training) or not problem.control_set.restricts:
            return guess, proposal, proposal
        if not (self.recipe.pull_back and proposal.requires_grad):
            return guess, proposal, problem.admit(t, x, proposal)
        passed = problem.admit(t, x, proposal.detach()) + (proposal - proposal.detach())
        return guess, proposal, passed if self.leak == 1 else problem.admit(t, x, proposal).lerp(passed, self.leak)

    def restraint(self, t: Tensor, x: Tensor, proposal: Tensor, control: Tensor) -> Tensor | float:
        """What a proposal outside the control set adds to −F at each step.

        With `pull_back`, the gradient of F passes through the projection unchanged, and this term pulls back with
        strength c. Together they move z toward Proj(z) + ∇F/c, so no gradient dies outside the set.
        """
        problem = self.problem
        if not problem.control_set.restricts or not (self.recipe.penalty or self.recipe.pull_back):
            return 0.0
        if self.recipe.penalty:
            outside = proposal - problem.control_set.project(proposal.detach())
            return self.recipe.penalty * dot(outside, outside)
        outside = proposal - control.detach()
        return self.leak * dot(outside, problem.projection_scale(t, x.detach()) * outside) / 2

    def roll_out(self, shocks: Tensor, tilt: bool) -> Paths:
        """Step the state forward from ΔW (steps, paths, noise)."""
        problem, steps = self.problem, len(shocks)
        times = time_grid(problem.horizon, steps, shocks)
        states, rows = [problem.origin().expand(1, shocks.shape[1], -1)], []
        planned = None
        if not self.observed:  # A control that sees no state is found for all steps at once.
            planned = [part.expand(steps, 1, -1) for part in self(times[:-1], states[0][:, :1].expand(steps, 1, -1))]
        with contextlib.nullcontext() if torch.is_grad_enabled() else torch.inference_mode():
            advance, network = problem.stepper(times, shocks, tilt), self.network.by_step(times)
            for step, t in enumerate(times[:-1].split(1)):
                if planned:
                    chosen = tuple(part[step : step + 1] for part in planned)
                else:
                    chosen = self.forward(t, states[-1], output=network(step, self.features(states[-1])))
                state, increment = advance(step, states[-1], chosen[2])
                states.append(state)
                rows.append((*chosen, increment))
        return Paths(times, torch.cat(states), *(torch.cat(column) for column in zip(*rows, strict=True)))
