"""Unbiased samples of both bounds, on nested grids that share their paths."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dualfolio.policies.base import Policy
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.portfolio import Problem
from dualfolio.simulation.continuous import GridPolicy, PathSimulator
from dualfolio.support.noise import Noise

LIGHT_TAILS = 0.7
"""The likelihood ratio serves as a control variate, and is checked, while its logarithm varies less than this."""


class TerminalValues(NamedTuple):
    """Where the paths ended: (grids, paths). The variates are (grids, paths, count)."""

    wealth: Tensor
    log_price: Tensor
    log_ratio: Tensor
    constraint_loss: Tensor
    variates: Tensor

    @property
    def martingale(self) -> Tensor:
        """The likelihood ratio times X_T Y_T / y."""
        return self.wealth * (self.log_ratio + self.log_price).exp()


def paired(values: Tensor) -> Tensor:
    """The means of antithetic pairs along axis 1. They are independent."""
    first, second = values.chunk(2, 1)
    return (first + second) / 2


class Sampler:
    """On four grids, of n, 2n, 4n and 8n steps, it extrapolates from the finest two. With one grid it takes that."""

    def __init__(self, problem: Problem, policy: Policy, scaler: StateScaler | None, steps: list[int]) -> None:
        self.problem, self.has_dual, self.scaler = problem, policy.has_dual, scaler
        self.grids = [GridPolicy(problem, policy, count) for count in steps]
        # The extrapolation, and then the differences between extrapolations from neighbouring pairs of grids.
        rows = [[1], [0], [0]] if len(steps) == 1 else [[0, 0, -1, 2], [0, 1, -3, 2], [1, -3, 2, 0]]
        self.combinations = problem.market.initial_state.new_tensor(rows)
        self.coefficients: Tensor | None = None

    def simulate(self, noise: Noise, paths: int) -> TerminalValues:
        simulators, finest = [PathSimulator(grid, paths, self.scaler) for grid in self.grids], self.grids[-1]
        per_coarse_step = finest.steps // self.grids[0].steps
        for _ in range(self.grids[0].steps):
            shocks = noise.increments(per_coarse_step, paths, self.problem.market.noise, finest.dt)
            shocks = shocks.to(finest.times.device)
            for simulator in reversed(simulators):
                for shock in shocks.split(1):
                    simulator.advance(shock)
                if len(shocks) > 1:
                    shocks = shocks[::2] + shocks[1::2]
        columns = zip(*((w.wealth, w.log_price, w.log_ratio, w.constraint_loss) for w in simulators), strict=True)
        wealth, log_price, log_ratio, constraint_loss = (torch.cat(column)[..., 0] for column in columns)
        sums = [simulator.variates.totals() for simulator in simulators if simulator.variates]
        variates = torch.stack(sums) if sums else wealth.new_zeros(*wealth.shape, 0)
        return TerminalValues(wealth, log_price, log_ratio, constraint_loss * self.problem.x0, variates)

    def untilted_paths(self, noise: Noise, paths: int) -> tuple[Tensor, Tensor]:
        """Untilted paths on the finest grid, for both bounds: (2, paths).

        The first tensor is the log of the weight that each would have in a tilted sample. The second is the
        most that it adds to the bound.
        """
        grid, utility = self.grids[-1], self.problem.utility
        simulator = PathSimulator(grid, paths, tilt=False)
        for _ in range(grid.steps):
            simulator.advance(noise.increments(1, paths, self.problem.market.noise, grid.dt).to(grid.times.device))
        wealth, price = simulator.wealth[0, :, 0], (simulator.log_price[0, :, 0] + self.log_y[-1]).exp()
        weights, sizes = [wealth * utility.marginal(wealth)], [utility.value(wealth) - self.zero]
        weights.append(price * utility.demand(price) if self.has_dual else weights[0])
        sizes.append(utility.conjugate(price) - self.zero if self.has_dual else sizes[0])
        return torch.stack(weights).log() + simulator.log_ratio[0, :, 0], torch.stack(sizes).abs() + torch.stack(
            weights
        )

    def fit(self, pilot: TerminalValues) -> None:
        """Choose y, a zero for utility, and the variates' coefficients. Any choice leaves later samples unbiased."""
        utility = self.problem.utility
        typical = float(pilot.wealth[-1].log().median().exp())
        value, marginal, risk_aversion = utility.at(typical)
        # The tilt flattens a power of wealth, so measure utility from the level that makes it one.
        self.zero = value - (typical * marginal / (1 - risk_aversion) if abs(1 - risk_aversion) > 0.2 else 0)
        self.ratio_is_light = float(pilot.log_ratio[-1].std()) < LIGHT_TAILS
        self.log_y = (utility.marginal(pilot.wealth).log() - pilot.log_price).mean(1, keepdim=True)
        if self.has_dual:
            budget = (pilot.martingale + pilot.constraint_loss).mean(1, keepdim=True)
            for _ in range(6):
                spent = self.weights(pilot)[1].mean(1, keepdim=True) / self.log_y.exp()
                self.log_y = self.log_y + risk_aversion * (spent / budget).log()
        self.coefficients = None
        design = torch.tensordot(self.combinations[0], paired(self.variates(pilot)), 1)
        target = self.combinations[0] @ paired(self.bounds(pilot)[0])
        if design.shape[1] and 4 * design.shape[1] < len(design) and (design.sum() + target.sum()).isfinite():
            design, target = design - design.mean(0), target - target.mean()
            # Antithetic pairs cancel some variates down to rounding error, which must not be scaled up.
            scale = design.std(0) + 1e-9
            design = design / scale
            gram = design.T @ design + 1e-7 * len(design) * torch.eye(design.shape[1], device=design.device)
            self.coefficients = torch.linalg.solve(gram, design.T @ target) / scale

    def variates(self, terminal: TerminalValues) -> Tensor:
        if not self.ratio_is_light:
            return terminal.variates
        return torch.cat([terminal.variates, terminal.log_ratio.expm1()[..., None]], -1)

    def weights(self, terminal: TerminalValues) -> tuple[Tensor, Tensor]:
        """How much each path counts in the lower bound, X U′(X), and in the upper, Y I(Y): both positive."""
        utility, ratio, price = self.problem.utility, terminal.log_ratio.exp(), (terminal.log_price + self.log_y).exp()
        primal = ratio * terminal.wealth * utility.marginal(terminal.wealth)
        return primal, ratio * price * utility.demand(price) if self.has_dual else primal

    def bounds(self, terminal: TerminalValues) -> tuple[Tensor, Tensor]:
        """Samples of the policy's value less `zero`, and of the gap, which is non-negative on every path."""
        utility, ratio = self.problem.utility, terminal.log_ratio.exp()
        value = utility.value(terminal.wealth)
        lower = ratio * (value - self.zero)
        if self.coefficients is not None:
            lower = lower - self.variates(terminal) @ self.coefficients
        if not self.has_dual:
            return lower, torch.zeros_like(lower)
        price = (terminal.log_price + self.log_y).exp()
        return lower, ratio * (
            utility.conjugate(price) + terminal.wealth * price - value
        ) + self.log_y.exp() * terminal.constraint_loss

    def samples(self, terminal: TerminalValues) -> dict[str, Tensor]:
        """Independent samples, (pairs,), of everything that the certificate averages."""
        lower, gap = (self.combinations @ paired(bound) for bound in self.bounds(terminal))
        bounds, suffixes = {"lower": lower, "gap": gap, "upper": lower + gap}, ("", "_step", "_coarse_step")
        return {
            **{name + suffix: rows[i] for name, rows in bounds.items() for i, suffix in enumerate(suffixes)},
            "ratio": paired(terminal.log_ratio.exp())[-1],
            "martingale": paired(terminal.martingale + terminal.constraint_loss)[-1] / self.problem.x0,
        }


class RunningMean:
    """A running mean and its standard error, in constant memory."""

    def __init__(self) -> None:
        self.count, self.mean, self.deviation = 0, 0.0, 0.0

    def add(self, samples: Tensor) -> None:
        mean, count = float(samples.mean()), self.count + len(samples)
        unit = float((samples - mean).abs().max()) or 1.0
        between = (mean - self.mean) * math.sqrt(self.count * len(samples) / count)
        self.deviation = math.hypot(self.deviation, unit * float(((samples - mean) / unit).norm()), between)
        self.mean, self.count = self.mean + (mean - self.mean) * len(samples) / count, count

    @property
    def stderr(self) -> float:
        return self.deviation / math.sqrt(self.count * (self.count - 1))
