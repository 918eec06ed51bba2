"""Unbiased samples of both bounds, on nested grids that share their paths."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dualfolio.certificate.walk import Grid, Walk
from dualfolio.noise import Noise
from dualfolio.policy import Policy
from dualfolio.problem import Problem
from dualfolio.survey import Survey

LIGHT_TAILS = 0.7
"""The likelihood ratio serves as a control variate, and is checked, while its logarithm varies less than this."""


class Ends(NamedTuple):
    """Where the paths ended: (grids, paths). The variates are (grids, paths, count)."""

    wealth: Tensor
    log_price: Tensor
    log_ratio: Tensor
    forgone: Tensor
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

    def __init__(self, problem: Problem, policy: Policy, survey: Survey | None, steps: list[int]) -> None:
        self.problem, self.has_dual, self.survey = problem, policy.has_dual, survey
        self.grids = [Grid(problem, policy, count) for count in steps]
        # The extrapolation, and then the differences between extrapolations from neighbouring pairs of grids.
        rows = [[1], [0], [0]] if len(steps) == 1 else [[0, 0, -1, 2], [0, 1, -3, 2], [1, -3, 2, 0]]
        self.combinations = problem.market.initial_state.new_tensor(rows)
        self.coefficients: Tensor | None = None

    def simulate(self, noise: Noise, paths: int) -> Ends:
        walks, finest = [Walk(grid, paths, self.survey) for grid in self.grids], self.grids[-1]
        per_coarse_step = finest.steps // self.grids[0].steps
        for _ in range(self.grids[0].steps):
            shocks = noise.increments(per_coarse_step, paths, self.problem.market.noise, finest.dt)
            shocks = shocks.to(finest.times.device)
            for walk in reversed(walks):
                for shock in shocks.split(1):
                    walk.advance(shock)
                if len(shocks) > 1:
                    shocks = shocks[::2] + shocks[1::2]
        columns = zip(*((w.wealth, w.log_price, w.log_ratio, w.forgone) for w in walks), strict=True)
        wealth, log_price, log_ratio, forgone = (torch.cat(column)[..., 0] for column in columns)
        sums = [walk.variates.totals() for walk in walks if walk.variates]
        variates = torch.stack(sums) if sums else wealth.new_zeros(*wealth.shape, 0)
        return Ends(wealth, log_price, log_ratio, forgone * self.problem.x0, variates)

    def scout(self, noise: Noise, paths: int) -> tuple[Tensor, Tensor]:
        """Untilted paths on the finest grid, for both bounds: (2, paths).

        The first tensor is the log of the weight that each would have in a tilted sample. The second is the
        most that it adds to the bound.
        """
        grid, utility = self.grids[-1], self.problem.utility
        walk = Walk(grid, paths, tilt=False)
        for _ in range(grid.steps):
            walk.advance(noise.increments(1, paths, self.problem.market.noise, grid.dt).to(grid.times.device))
        wealth, price = walk.wealth[0, :, 0], (walk.log_price[0, :, 0] + self.log_y[-1]).exp()
        weights, sizes = [wealth * utility.marginal(wealth)], [utility.value(wealth) - self.zero]
        weights.append(price * utility.demand(price) if self.has_dual else weights[0])
        sizes.append(utility.conjugate(price) - self.zero if self.has_dual else sizes[0])
        return torch.stack(weights).log() + walk.log_ratio[0, :, 0], torch.stack(sizes).abs() + torch.stack(weights)

    def fit(self, pilot: Ends) -> None:
        """Choose y, a zero for utility, and the variates' coefficients. Any choice leaves later samples unbiased."""
        utility = self.problem.utility
        typical = float(pilot.wealth[-1].log().median().exp())
        value, marginal, risk_aversion = utility.at(typical)
        # The tilt flattens a power of wealth, so measure utility from the level that makes it one.
        self.zero = value - (typical * marginal / (1 - risk_aversion) if abs(1 - risk_aversion) > 0.2 else 0)
        self.ratio_is_light = float(pilot.log_ratio[-1].std()) < LIGHT_TAILS
        self.log_y = (utility.marginal(pilot.wealth).log() - pilot.log_price).mean(1, keepdim=True)
        if self.has_dual:
            budget = (pilot.martingale + pilot.forgone).mean(1, keepdim=True)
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

    def variates(self, ends: Ends) -> Tensor:
        if not self.ratio_is_light:
            return ends.variates
        return torch.cat([ends.variates, ends.log_ratio.expm1()[..., None]], -1)

    def weights(self, ends: Ends) -> tuple[Tensor, Tensor]:
        """How much each path counts in the lower bound, X U′(X), and in the upper, Y I(Y): both positive."""
        utility, ratio, price = self.problem.utility, ends.log_ratio.exp(), (ends.log_price + self.log_y).exp()
        primal = ratio * ends.wealth * utility.marginal(ends.wealth)
        return primal, ratio * price * utility.demand(price) if self.has_dual else primal

    def bounds(self, ends: Ends) -> tuple[Tensor, Tensor]:
        """Samples of the policy's value less `zero`, and of the gap, which is non-negative on every path."""
        utility, ratio = self.problem.utility, ends.log_ratio.exp()
        value = utility.value(ends.wealth)
        lower = ratio * (value - self.zero)
        if self.coefficients is not None:
            lower = lower - self.variates(ends) @ self.coefficients
        if not self.has_dual:
            return lower, torch.zeros_like(lower)
        price = (ends.log_price + self.log_y).exp()
        return lower, ratio * (utility.conjugate(price) + ends.wealth * price - value) + self.log_y.exp() * ends.forgone

    def samples(self, ends: Ends) -> dict[str, Tensor]:
        """Independent samples, (pairs,), of everything that the certificate averages."""
        lower, gap = (self.combinations @ paired(bound) for bound in self.bounds(ends))
        bounds, suffixes = {"lower": lower, "gap": gap, "upper": lower + gap}, ("", "_step", "_coarse_step")
        return {
            **{name + suffix: rows[i] for name, rows in bounds.items() for i, suffix in enumerate(suffixes)},
            "ratio": paired(ends.log_ratio.exp())[-1],
            "martingale": paired(ends.martingale + ends.forgone)[-1] / self.problem.x0,
        }


class Tally:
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
