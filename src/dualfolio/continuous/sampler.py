"""Unbiased samples of both bounds, on nested grids that share their paths."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from dualfolio.certificate.sampler import (
    LIGHT_TAILS,
    NESTED,
    UNTILTED_PATHS,
    Draw,
    FirstPaths,
    Grids,
    Samples,
    Untilted,
    fit_coefficients,
    paired,
    utility_zero,
)
from dualfolio.certificate.slopes import SlopeSums
from dualfolio.continuous.paths import GridPolicy, PathSimulator
from dualfolio.policies.base import Policy
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Sampling
from dualfolio.support.noise import Noise

FEWEST_PAIRS, MOST_PAIRS, PAIR_NUMBERS, PAIR_WORK = 256, 2048, 2**17, 2**15
"""In a batch. The last two limit its shocks and its work for each step."""
CONTENT_WIDTH_BP, CONTENT_SHARE = 0.4, 1 / 5
"""With no tolerance named, a width under this is worth only that share of the budget."""
FAR = 1.3
"""The spread of the push on the pilot's far paths, in deviations of final log wealth."""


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


class ContinuousSampler:
    """A `Sampler`. On grids of n, 2n, 4n and 8n steps it extrapolates from the finest two. It takes one as it is."""

    fewest_paths, least_outlier, separates_gap = 0, 0.0, False

    @staticmethod
    def grids(problem: Problem, policy: Policy, scaler: StateScaler, steps: int, sampling: Sampling) -> Grids:
        market = problem.market
        # Controls that depend on time alone are computed once, which leaves little but the random numbers.
        cost = 0.3 + market.noise / 60 if problem.is_static and not policy.uses_wealth else scaler.myopic.cost
        cost = min(cost, 1.5 * cost**0.7)  # Very slow paths get more time, or the pilot would take much of it.
        coarsest = math.ceil((sampling.steps or steps) / market.step_multiple) * market.step_multiple
        # On an exact grid both bounds hold as they are. Weights that follow wealth still need extrapolating, since
        # holding them for a step leaves a gap, and so does a strategy whose own value is wanted.
        is_exact = market.exact_steps and problem.utility.homothetic and policy.has_dual
        pairs = max(FEWEST_PAIRS, min(MOST_PAIRS, PAIR_NUMBERS // problem.noise, int(PAIR_WORK / cost)))
        return Grids(cost, coarsest, [2] if is_exact else NESTED, 2 * pairs)

    def content_width_bp(self, budget_share: float) -> float:
        return CONTENT_WIDTH_BP if budget_share >= CONTENT_SHARE else 0.0

    def __init__(self, problem: Problem, policy: Policy, scaler: StateScaler | None, steps: list[int]) -> None:
        self.problem, self.has_dual, self.scaler = problem, policy.has_dual, scaler
        self.steps, self.on_grids = steps, [GridPolicy(problem, policy, count) for count in steps]
        # The extrapolation, and then the differences between extrapolations from neighbouring pairs of grids.
        rows = [[1]] if len(steps) == 1 else [[0, 0, -1, 2], [0, 1, -3, 2], [1, -3, 2, 0]]
        self.combinations = problem.market.initial_state.new_tensor(rows)
        self.coefficients: Tensor | None = None
        # The variates on wealth's levels leave little but rare errors, on paths that go where the pilot's didn't.
        self.unseen_outliers = 0 if problem.utility.homothetic else 3

    def pilot_paths(self, batch: int, sampling: Sampling) -> int:
        size = self.scaler.size if self.scaler else 0
        needed = 1024 * min(size, 2) + 2048 * (not self.problem.utility.homothetic and size > 1)
        return (
            max(min(max(batch // 2, 512 * size), batch), min(needed, sampling.paths or int(needed * sampling.effort)))
            // 2
            * 2
        )

    def simulate(
        self, noise: Noise, paths: int, push: Tensor | None = None, slopes: SlopeSums | None = None
    ) -> TerminalValues:
        """`push`, (1, paths, noise), is a drift of W that the likelihood ratio ignores."""
        simulators, finest = [PathSimulator(grid, paths, self.scaler) for grid in self.on_grids], self.on_grids[-1]
        simulators[-1].slopes = slopes
        per_coarse_step = finest.steps // self.on_grids[0].steps
        for _ in range(self.on_grids[0].steps):
            shocks = noise.increments(per_coarse_step, paths, self.problem.market.noise, finest.dt)
            shocks = shocks.to(finest.times.device)
            if push is not None:
                shocks = shocks.add(push, alpha=finest.dt)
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

    def far_paths(self, noise: Noise, paths: int) -> TerminalValues:
        """Paths that are pushed to high and low wealth. Variates that were not fitted there would run wild there."""
        problem, times = self.problem, self.on_grids[0].times
        exposure = (
            self.on_grids[0].controls(0, torch.full_like(times[:1], problem.x0), problem.market.initial_state).exposure
        )
        distances = FAR * noise.increments(1, paths, 1, 1 / problem.horizon).to(times.device)
        return self.simulate(noise, paths, distances * torch.nn.functional.normalize(exposure, dim=-1))

    def first_paths(self, pilot: Draw, batch: Draw, untilted: Noise) -> FirstPaths:
        sums = SlopeSums(self.problem, self.steps[-1], batch.paths) if self.has_dual else None
        return FirstPaths(
            pilot=self.simulate(*pilot),
            batch=partial(self.simulate, *batch, slopes=sums),
            untilted=partial(self.untilted_paths, untilted, UNTILTED_PATHS),
            slopes=lambda: sums.slopes(float(self.log_y[-1])) if sums else None,
        )

    def untilted_paths(self, noise: Noise, count: int) -> Untilted:
        """On the finest grid."""
        grid, utility = self.on_grids[-1], self.problem.utility
        simulator = PathSimulator(grid, count, tilt=False)
        for _ in range(grid.steps):
            simulator.advance(noise.increments(1, count, self.problem.market.noise, grid.dt).to(grid.times.device))
        wealth, price = simulator.wealth[0, :, 0], (simulator.log_price[0, :, 0] + self.log_y[-1]).exp()
        terms = {"lower": (wealth * utility.marginal(wealth), utility.value(wealth))}
        if self.has_dual:
            terms["upper"] = price * utility.demand(price), utility.conjugate(price)
        log_ratio = simulator.log_ratio[0, :, 0]
        return {
            bound: (size.log() + log_ratio, (value - self.zero).abs() + size) for bound, (size, value) in terms.items()
        }

    def fit(self, pilot: TerminalValues, noise: Noise) -> None:
        utility = self.problem.utility
        self.zero, risk_aversion = utility_zero(utility, pilot.wealth[-1], pilot.log_ratio[-1])
        self.ratio_is_light = float(pilot.log_ratio[-1].std()) < LIGHT_TAILS
        self.log_y = (utility.marginal(pilot.wealth).log() - pilot.log_price).mean(1, keepdim=True)
        if self.has_dual:
            budget = (pilot.martingale + pilot.constraint_loss).mean(1, keepdim=True)
            for _ in range(6):
                spent = self.weights(pilot)["upper"].mean(1, keepdim=True) / self.log_y.exp()
                self.log_y = self.log_y + risk_aversion * (spent / budget).log()
        self.coefficients, parts = None, [pilot]
        if self.scaler and not utility.homothetic:
            parts.append(self.far_paths(noise, pilot.wealth.shape[1] // 4 * 2))
        designs = [torch.tensordot(self.combinations[0], paired(self.variates(part)), 1) for part in parts]
        targets = [self.combinations[0] @ paired(self.bounds(part)["lower"]) for part in parts]
        # A good policy's errors are small differences between variates, which a larger ridge would hide.
        self.coefficients = fit_coefficients(torch.cat(designs), torch.cat(targets), 1e-12)
        self.least_outlier = 0.05 * float(targets[0].std())

    def variates(self, terminal: TerminalValues) -> Tensor:
        if not self.ratio_is_light:
            return terminal.variates
        return torch.cat([terminal.variates, terminal.log_ratio.expm1()[..., None]], -1)

    def correction(self, terminal: TerminalValues) -> Tensor:
        """What the control variates take from each path's utility. Its mean is zero: (grids, paths)."""
        if self.coefficients is None:
            return torch.zeros_like(terminal.wealth)
        return self.variates(terminal) @ self.coefficients

    def weights(self, terminal: TerminalValues) -> dict[str, Tensor]:
        """How much each path counts in the lower bound, X U′(X), and in the upper, Y I(Y): (grids, paths)."""
        utility, ratio = self.problem.utility, terminal.log_ratio.exp()
        weights = {"lower": ratio * terminal.wealth * utility.marginal(terminal.wealth)}
        if self.has_dual:
            price = (terminal.log_price + self.log_y).exp()
            weights["upper"] = ratio * price * utility.demand(price)
        return weights

    def bounds(self, terminal: TerminalValues) -> dict[str, Tensor]:
        """The policy's value less `zero`, and the gap, which is non-negative on every path: (grids, paths)."""
        utility, ratio = self.problem.utility, terminal.log_ratio.exp()
        value = utility.value(terminal.wealth)
        bounds = {"lower": ratio * (value - self.zero) - self.correction(terminal)}
        if self.has_dual:
            price = (terminal.log_price + self.log_y).exp()
            mismatch = utility.conjugate(price) + terminal.wealth * price - value
            bounds["gap"] = ratio * mismatch + self.log_y.exp() * terminal.constraint_loss
        return bounds

    def samples(self, terminal: TerminalValues) -> Samples:
        combined = {bound: self.combinations @ paired(values) for bound, values in self.bounds(terminal).items()}
        constraint = self.combinations[0] @ paired(self.log_y.exp() * terminal.constraint_loss)
        parts = {"marginal_utility": combined["gap"][0] - constraint, "constraint": constraint} if self.has_dual else {}
        known = {"the martingale part of XY": (terminal.martingale + terminal.constraint_loss) / self.problem.x0}
        if self.ratio_is_light:
            known["the likelihood ratio"] = terminal.log_ratio.exp()
        return Samples(
            bounds={bound: rows[0] for bound, rows in combined.items()},
            gap_parts=parts,
            correction=self.combinations[0] @ paired(self.correction(terminal)),
            unit_means={label: paired(values)[-1] for label, values in known.items()},
            weights={bound: weights[-1] for bound, weights in self.weights(terminal).items()},
            step_changes={bound: (rows[1], rows[2]) for bound, rows in combined.items() if len(rows) > 1},
        )
