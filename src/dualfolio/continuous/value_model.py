"""The unknowns of a 2BSDE: the value V, its gradient Z and its Hessian Γ."""

import torch
from torch import Tensor, nn

from dualfolio.continuous.controller import Controller
from dualfolio.policies.networks import Network


class ValueModel(nn.Module):
    """One network gives Γ and, unless V and Z run forward from their initial values, V and Z too.

    If `recipe.scaled`, its outputs are corrections to g, Dg and D²g that vanish at the horizon.
    """

    def __init__(self, controller: Controller, steps: int) -> None:
        super().__init__()
        self.controller, self.recipe, problem = controller, controller.recipe, controller.problem
        size = controller.observed
        self.sizes = [0, 0, size**2] if self.recipe.shooting else [1, size, size**2]
        if (
            problem.is_wide
        ):  # Two more outputs scale Dg and the state, which span more directions than a hidden layer can.
            self.sizes = [1, size, size, 2]
        self.network = Network(size, sum(self.sizes), self.recipe, controller.time_features, steps)
        gain, gradient, _ = problem.gain_derivatives(problem.origin(), second=False)
        start = torch.cat([gain + controller.rate * problem.horizon, gradient], -1).clone()
        self.start = nn.Parameter(start if self.recipe.scaled else start.uniform_(-0.1, 0.1))
        """V₀ and Z₀: (1, 1, 1 + states)."""

    def own_parameters(self) -> list[nn.Parameter]:
        return [*self.network.parameters(), *([self.start] if self.recipe.shooting else [])]

    def outputs(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The network's parts of V, Z and Γ, in the problem's units."""
        controller, first, size = self.controller, self.controller.problem.first_observed, self.controller.observed
        v, z, gamma = self.network(t, controller.features(x)).split_with_sizes(self.sizes, -1)
        gamma = gamma.reshape(*gamma.shape[:-1], size, size)
        if self.recipe.scaled:
            spread = controller.spread[first:]
            unit = controller.rate_spread * controller.time_features.memory(t) / spread
            gamma = (gamma + gamma.mT) * (unit[..., None] / (2 * spread))
            if not self.recipe.shooting:
                v, z = controller.value_correction(t, v), z * unit
        if first:
            z, gamma = nn.functional.pad(z, (first, 0)), nn.functional.pad(gamma, (first, 0, first, 0))
        return v, z, gamma

    def diagonal_model(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """V, Z and the diagonal of Γ, for many states. Dg counts for less the further the horizon is."""
        controller, features = self.controller, self.controller.features(x)
        gain, gradient, _ = controller.problem.gain_derivatives(x, second=False)
        v, z, gamma, gates = self.network(t, features).split_with_sizes(self.sizes, -1)
        left, size = 1 - t / controller.problem.horizon, x.shape[-1]
        unit = controller.rate_spread * controller.problem.horizon / (controller.spread * size)
        z = gradient * ((1 - left) * (1 + left * gates[..., :1])) + (z + gates[..., 1:] * features) * (
            0.3 * left * unit
        )
        return gain + controller.value_correction(t, v), z, gamma * (0.3 * unit / controller.spread)

    def hessian(self, t: Tensor, x: Tensor) -> Tensor:
        """Γ: (..., states, states)."""
        gamma = self.outputs(t, x)[2]
        return gamma + self.controller.problem.gain_derivatives(x)[2] if self.recipe.scaled else gamma

    def forward(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """V (..., 1), Z (..., states) and Γ as functions of the state. When shooting, V and Z are only rough."""
        if self.controller.problem.is_wide:
            return self.diagonal_model(t, x)
        problem, (v, z, gamma) = self.controller.problem, self.outputs(t, x)
        gain, gradient, hessian = problem.gain_derivatives(x, second=self.recipe.scaled)
        if not self.recipe.shooting:
            return gain + v, gradient + z, hessian + gamma
        at_origin = problem.gain_derivatives(problem.origin(), second=False)[1][..., :1]
        premium = (self.start[..., 1:2].detach() / at_origin).clamp(1e-3, 1e3)
        return gain, gradient * premium ** (1 - t / problem.horizon), hessian + gamma
