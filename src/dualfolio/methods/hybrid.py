"""A baseline, after Huré, Pham, Bachouch and Langrené's Hybrid-Now, with all time steps trained at once."""

import dataclasses

import torch
from torch import Tensor

from dualfolio.methods.primal_only import PrimalOnly
from dualfolio.policies.networks import Network
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings


class Hybrid(PrimalOnly):
    """The control maximises the next step's value network, and the value network is regressed on the result."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        # Batch normalisation would hide from the control the one thing that it is after: a shift in mean wealth.
        recipe = dataclasses.replace(self.recipe, batch_norm=False)
        self.network = Network(self.controller.observed, 1, recipe, self.controller.time_features, self.schedule.steps)

    def groups(self) -> dict[str, torch.optim.Optimizer]:
        return {
            "value": self.optimiser(self.network.parameters(), self.recipe.learning_rate),
            "control": self.optimiser(self.controller.network.parameters(), self.recipe.control_learning_rate),
        }

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        """The gain plus the network's correction, at all steps: (steps, paths, 1)."""
        controller = self.controller
        correction = self.network(t, controller.features(x))
        if self.recipe.scaled:
            correction = controller.value_correction(t, correction)
        return self.primal.gain(x)[..., None] + correction

    def learn(self, increments: Tensor) -> dict[str, Tensor]:
        primal, controller, dt = self.primal, self.controller, self.horizon / len(increments)
        with torch.no_grad():
            paths = controller.roll_out(increments, self.recipe.tilt)
        t, x = paths.times[:-1], paths.states[:-1]

        def advantage(control: Tensor, now: Tensor) -> Tensor:
            """How much more the next step is worth than `now`, in the units of V."""
            gains, kappa = [], primal.curvature(now)
            for sign in (1, -1) if self.recipe.antithetic else (1,):
                reached = primal.step(t, dt, x, control, sign * increments, tilt=False)[0]
                later = self.value(t, torch.cat([x[:1], reached[:-1]]))[1:]
                change = torch.cat([later, primal.gain(reached[-1:])[..., None]]) - now
                gains.append(change * torch.expm1(kappa * change + 1e-12) / (kappa * change + 1e-12))
            return torch.stack(gains).mean(0)

        _, proposal, control = controller(t, x, guess=paths.guesses)
        now = self.value(t, x)
        gain = advantage(control, now.detach())
        control_loss = (controller.restraint(t, x, proposal, control) - gain / dt).mean()
        self.descend(control_loss, "control")
        loss = (now - (now + gain).detach()).square().mean()
        self.descend(loss / (controller.rate_spread * dt) ** 2 if self.recipe.scaled else loss, "value")
        return {"loss/value": loss, "loss/control": control_loss}

    def own_figures(self) -> dict[str, float]:
        origin = self.primal.origin()
        return {"method_value": float(self.primal.worth(self.value(origin.new_zeros(1, 1, 1), origin)))}
