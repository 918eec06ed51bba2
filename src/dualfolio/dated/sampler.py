"""Unbiased samples of both bounds for trading on dates."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dualfolio.certificate.sampler import LIGHT_TAILS, fit_coefficients, paired, utility_zero
from dualfolio.dated.dual import DualPath
from dualfolio.dated.features.costs.proximal import sweeps_for
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import DatedPolicy
from dualfolio.dated.step import DatedSimulator, first_date
from dualfolio.dated.variates import variate_terms
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.settings import Sampling
from dualfolio.support.noise import Noise


class DatedPaths(NamedTuple):
    """The first three have a row for each date that has utility: (dates, paths). The others are (paths,)."""

    wealth: Tensor
    """What U is applied to: spending a year, or final wealth."""
    log_price: Tensor
    """The log of Y over that date's weight in the objective, so that it compares with U′."""
    log_ratio: Tensor
    constraint_loss: Tensor
    trading_loss: Tensor
    income: Tensor
    budget: Tensor
    variates: Tensor
    """(paths, count)."""


class DatedSampler:
    """It has the interface of the continuous `ContinuousSampler`, on the one grid that is the model."""

    fewest_paths, unseen_outliers, least_outlier = 16_384, 3, 0.0
    """The control variates leave little but rare, large errors, which a small sample's standard error understates.

    So it draws this many paths if they are cheap, and allows for this many more samples as far out as the furthest.
    """

    @staticmethod
    def plan(
        problem: DatedProblem, policy: DatedPolicy, scaler: StateScaler, steps: int, sampling: Sampling
    ) -> tuple[float, int, list[int]]:
        assets, constraint = problem.market.assets, problem.constraint
        projections = (scaler.myopic.sweeps + 2) * constraint.cost
        if problem.has_costs:
            projections = 4 * sweeps_for(assets, constraint) + 62 * constraint.cost**0.5
        return 2 + problem.noise / 6 + assets * projections / 80, problem.steps, [1]

    def __init__(
        self, problem: DatedProblem, policy: DatedPolicy, scaler: StateScaler | None, steps: list[int]
    ) -> None:
        self.problem, self.policy, self.scaler, self.has_dual = problem, policy, scaler, policy.has_dual
        self.steps, self.log_y = [problem.steps], 0.0
        self.date_weights = (problem.dt * problem.log_weights.exp() if problem.spending else problem.cost.new_ones(1))[
            :, None
        ]
        self.coefficients: Tensor | None = None

    def pilot_paths(self, batch: int, sampling: Sampling) -> int:
        """Enough to fit the control variates, which are more where there are factors or income."""
        many = self.problem.market.factors > 1 or self.problem.has_income
        return min(4096 if many else 2048, (sampling.paths or 4096) // 2 * 2)

    def simulate(self, noise: Noise, paths: int, tilt: float = 1.0) -> DatedPaths:
        problem, dual, rows = self.problem, None, []
        simulator = DatedSimulator(problem, self.policy, first_date(problem, paths), tilt)
        nothing, sums = simulator.log_ratio, simulator.log_ratio.new_zeros(1, 0, paths)
        for step in range(problem.steps):
            normals = noise.increments(1, paths, problem.noise, 1.0).to(nothing.device)
            period = simulator.advance(normals)
            dual = dual or (DualPath(simulator, period) if self.has_dual else None)
            if problem.spending:
                rows.append((period.trade.spending, dual.log_price if dual else nothing, period.log_ratio))
            if dual:
                dual.advance(period)
            if self.scaler and tilt:  # Paths are on the last axis, where torch is fastest.
                functions, shocks = (x[0].T.contiguous() for x in variate_terms(problem, self.scaler, period, normals))
                sums = sums.addcmul_(functions[:, None], shocks) if step else functions[:, None] * shocks
        rows.append((simulator.now.wealth, dual.log_price if dual else nothing, simulator.log_ratio))
        wealth, log_price, log_ratio = (torch.cat(column)[..., 0] for column in zip(*rows, strict=True))
        if problem.spending:
            wealth, log_price = wealth / problem.dt, log_price - problem.log_weights[:, None]
        totals = (dual.constraint_loss, dual.trading_loss, dual.income, dual.budget) if dual else (nothing,) * 4
        return DatedPaths._make([wealth, log_price, log_ratio, *map(torch.flatten, totals), sums.flatten(0, 1).T])

    def total(self, paths: DatedPaths, terms: Tensor) -> Tensor:
        """The sum of `terms` over the dates, as in the objective: (1, paths)."""
        return (self.date_weights * paths.log_ratio.exp() * terms).sum(0, keepdim=True)

    def paid(self, paths: DatedPaths) -> Tensor:
        """Σ Yc and the losses. Less Σ YI, that is a martingale which starts from the budget."""
        return self.total(paths, paths.log_price.exp() * paths.wealth) + paths.constraint_loss + paths.trading_loss

    def martingale(self, paths: DatedPaths) -> Tensor:
        return (self.paid(paths) - paths.income) / paths.budget if self.has_dual else torch.ones_like(paths.wealth[:1])

    def sizes(self, paths: DatedPaths) -> tuple[Tensor, Tensor, Tensor]:
        """Y, and each date's weights in the two bounds: c U′(c) and Y I(Y)."""
        utility, price = self.problem.utility, (paths.log_price + self.log_y).exp()
        primal = paths.wealth * utility.marginal(paths.wealth)
        return price, primal, price * utility.demand(price) if self.has_dual else primal

    def weights(self, paths: DatedPaths) -> tuple[Tensor, Tensor]:
        _, primal, dual = self.sizes(paths)
        return self.total(paths, primal), self.total(paths, dual)

    def untilted_paths(self, noise: Noise, count: int) -> tuple[Tensor, Tensor]:
        """As for continuous trading, with each date's term judged on its own."""
        paths, utility = self.simulate(noise, count, tilt=0.0), self.problem.utility
        price, *both = self.sizes(paths)
        values = [
            utility.value(paths.wealth),
            utility.conjugate(price) if self.has_dual else utility.value(paths.wealth),
        ]
        weights = self.date_weights * torch.stack(both)
        sizes = self.date_weights * (torch.stack(values) - self.level).abs() + weights
        return (weights.log() + paths.log_ratio).flatten(1), sizes.flatten(1) * len(self.date_weights)

    def fit(self, pilot: DatedPaths, noise: Noise) -> None:
        """Choose a multiple of Y, a zero for utility, and the variates' coefficients."""
        self.level, risk_aversion = utility_zero(self.problem.utility, pilot.wealth, pilot.log_ratio)
        self.zero, self.log_y = self.level * self.problem.total_weight, 0.0
        self.ratio_is_light = float(pilot.log_ratio[-1].std()) < LIGHT_TAILS
        for _ in range(5 * self.has_dual):
            spent = self.weights(pilot)[1].mean() / math.exp(self.log_y)
            self.log_y += risk_aversion * float((spent / self.paid(pilot).mean()).log().nan_to_num().clamp(-5, 5))
        self.coefficients, self.unit = None, float(self.weights(pilot)[0].mean())
        # A small pilot fits only the first few.
        design = paired(self.variates(pilot)[None])[0][:, : pilot.wealth.shape[1] // 12]
        self.coefficients = fit_coefficients(design, paired(self.lower(pilot))[0], 1e-7)

    def variates(self, paths: DatedPaths) -> Tensor:
        known = [self.martingale(paths)[0] - 1, paths.log_ratio[-1].expm1() * self.ratio_is_light]
        return torch.cat([torch.stack(known, -1), paths.variates / self.unit], -1)

    def correction(self, paths: DatedPaths) -> Tensor:
        """What the control variates take from each path's utility. Its mean is zero: (1, paths)."""
        if self.coefficients is None:
            return torch.zeros_like(paths.wealth[:1])
        return (self.variates(paths)[:, : len(self.coefficients)] @ self.coefficients)[None]

    def lower(self, paths: DatedPaths) -> Tensor:
        return self.total(paths, self.problem.utility.value(paths.wealth) - self.level) - self.correction(paths)

    def gap_parts(self, paths: DatedPaths) -> dict[str, Tensor]:
        """Each is non-negative on every path: (1, paths)."""
        utility, price, multiple = self.problem.utility, (paths.log_price + self.log_y).exp(), math.exp(self.log_y)
        mismatch = (
            utility.conjugate(price) + paths.wealth * price - utility.value(paths.wealth)
            if self.has_dual
            else 0 * price
        )
        losses = {"constraint": paths.constraint_loss, "trading": paths.trading_loss}
        return {
            "marginal_utility": self.total(paths, mismatch),
            **{name: multiple * loss[None] for name, loss in losses.items()},
        }

    def samples(self, paths: DatedPaths) -> dict[str, Tensor]:
        """Independent samples, (pairs,), of everything that the certificate averages."""
        parts = {f"gap/{name}": paired(part)[0] for name, part in self.gap_parts(paths).items()}
        lower, gap = paired(self.lower(paths))[0], torch.stack(list(parts.values())).sum(0)
        bounds = {"lower": lower, "gap": gap, "upper": lower + gap}
        return {
            **bounds,
            **parts,
            **{name + suffix: torch.zeros_like(lower) for name in bounds for suffix in ("_step", "_coarse_step")},
            "correction": paired(self.correction(paths))[0],
            "ratio": paired(paths.log_ratio[-1:].exp())[0],
            "martingale": paired(self.martingale(paths))[0],
        }
