"""A baseline, after Han and E: climb the expected utility itself, differentiating through the simulation."""

import torch
from torch import Tensor

from dualfolio.methods.primal_only import PrimalOnly


class Pvo(PrimalOnly):
    def groups(self) -> dict[str, torch.optim.Optimizer]:
        return {"control": self.optimiser(self.controller.network.parameters(), self.recipe.learning_rate)}

    def learn(self, increments: Tensor) -> dict[str, Tensor]:
        primal, paths = self.primal, self.controller.roll_out(increments, self.recipe.tilt)
        shift = paths.increments - increments
        ratio = torch.exp(-(shift * (increments + shift / 2)).sum((0, 2)) * len(shift) / self.horizon)
        value = (ratio * primal.worth(primal.gain(paths.states[-1]))).mean()
        final = primal.level(paths.states[-1].detach()).abs()
        # Over E[X U′(X)]·T, a change in the value is a change in the yearly return, like the restraint.
        unit = (ratio * (final * primal.terminal_slope(final))[:, 0]).mean() * self.horizon if self.recipe.scaled else 1
        restraint = self.controller.restraint(paths.times[:-1], paths.states[:-1], paths.proposals, paths.controls)
        self.descend((restraint - value / unit).mean(), "control")
        return {"loss/control": -value}
