"""Unbiased samples of both bounds for trading on dates."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from dualfolio.certificate.sampler import (
    LIGHT_TAILS,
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
from dualfolio.dated.dual import DualPath
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.sampling.paths import DatedPaths, DualTotals, Payouts
from dualfolio.dated.sampling.variates import DatedVariates
from dualfolio.dated.state import ByName, DatedPolicy, DateState, Period
from dualfolio.dated.step import DatedSimulator, first_date
from dualfolio.errors import RunFailed
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.settings import Sampling
from dualfolio.support.noise import Noise

FEWEST_PILOT_PATHS, PATHS_FOR_A_VARIATE = 1024, 10
"""A pilot that `certificate.paths` makes smaller fits only the first few variates."""
MOST_BATCH, FEWEST_BATCH, BATCH_NUMBERS = 4096, 512, 20_480
"""Paths, and paths times assets. A larger batch no longer fits the processor's cache."""
WIDTH_FOR_THE_BUDGET_BP = 6.0
"""With no tolerance named, a width is good enough once that share of the budget is spent which it is of this."""
LEAST_RIDGE, CAUTION = 1e-7, 16
"""Of the variates' least squares. Many of them are nearly alike. The second is the target's variance over a term's."""
PRICE_STEPS, MOST_PRICE_STEP = 5, 5.0
"""Newton's steps on the log of Y's multiple, and the largest miss that one of them answers."""
BASE_WORK, SHOCKS_FOR_WORK, SWEEPS_FOR_WORK = 1, 12, 160
"""One date of one path takes the time of a continuous step, and of one more for so many shocks or sweeps."""


def path_work(problem: DatedProblem, policy: DatedPolicy) -> float:
    """The time of one date of one path, without the dual."""
    return BASE_WORK + problem.noise / SHOCKS_FOR_WORK + problem.market.assets * policy.sweep_work / SWEEPS_FOR_WORK


def cautious_coefficients(design: Tensor, target: Tensor) -> Tensor | None:
    """With the ridge of a prior under which each variate explains only a part of the `target`.

    Two variates may be alike on every pilot path and differ on a rare one. Fitted to noise, they would blow that up.
    """
    if (first := fit_coefficients(design, target, LEAST_RIDGE)) is None:
        return None
    unexplained = float(((target - design @ first).var() / target.var()).nan_to_num())
    return fit_coefficients(design, target, max(LEAST_RIDGE, CAUTION * unexplained / (len(design) - design.shape[1])))


class DatedSampler:
    """A `Sampler` on the one grid that is the model."""

    fewest_paths, unseen_outliers, least_outlier = 4096, 3, 0.0
    """The control variates leave little but rare, large errors, which a small sample's standard error understates."""

    separates_gap = True

    @staticmethod
    def grids(problem: DatedProblem, policy: DatedPolicy, scaler: StateScaler, steps: int, sampling: Sampling) -> Grids:
        batch = max(min(BATCH_NUMBERS // problem.market.assets, MOST_BATCH), FEWEST_BATCH)
        return Grids(path_work(problem, policy), problem.steps, [1], batch // 2 * 2)

    def content_width_bp(self, budget_share: float) -> float:
        return WIDTH_FOR_THE_BUDGET_BP * budget_share

    def __init__(
        self, problem: DatedProblem, policy: DatedPolicy, scaler: StateScaler | None, steps: list[int]
    ) -> None:
        self.problem, self.policy, self.scaler = problem, policy, scaler
        self.has_dual, self.steps = policy.has_dual, [problem.steps]
        self.log_multiple = 0.0
        """Any multiple of Y is a dual process too."""
        self.coefficients: Tensor | None = None

    def pilot_paths(self, batch: int, sampling: Sampling) -> int:
        assert self.scaler
        variates = DatedVariates(self.problem, self.scaler)
        simulator = DatedSimulator(self.problem, self.policy, first_date(self.problem, 2))
        draws = self.problem.holdings.new_zeros(1, 2, self.problem.draws)
        variates.add(simulator.advance(draws), draws, simulator)
        wanted = max(PATHS_FOR_A_VARIATE * (variates.totals().shape[1] + 2), FEWEST_PILOT_PATHS)
        return min(wanted, (sampling.paths or wanted) // 2 * 2)

    def simulate(self, noise: Noise, paths: int) -> DatedPaths:
        return self.follow(lambda: noise.increments(1, paths, self.problem.draws, 1.0), paths, 1.0)

    def first_paths(self, pilot: Draw, batch: Draw, untilted: Noise) -> FirstPaths:
        """Together, since much of a date's time is the same for any number of paths."""
        draws = pilot, batch, Draw(untilted, UNTILTED_PATHS)

        def normals() -> Tensor:
            return torch.cat([noise.increments(1, paths, self.problem.draws, 1.0) for noise, paths in draws], 1)

        tilted = pilot.paths + batch.paths
        is_tilted = torch.arange(tilted + UNTILTED_PATHS, device=self.problem.holdings.device) < tilted
        sums = SlopeSums(self.problem, self.problem.steps, tilted) if self.has_dual else None
        paths = self.follow(normals, len(is_tilted), is_tilted.double()[:, None], sums)
        return FirstPaths(
            pilot=paths.only(slice(pilot.paths)),
            batch=partial(paths.only, slice(pilot.paths, tilted)),
            untilted=partial(self.untilted_sizes, paths.only(slice(tilted, None))),
            slopes=lambda: sums.slopes(self.log_multiple) if sums else None,
        )

    @torch.inference_mode()
    def follow(
        self, draw: Callable[[], Tensor], paths: int, tilt: Tensor | float, slopes: SlopeSums | None = None
    ) -> DatedPaths:
        """`draw` gives each period's standard normals."""
        problem = self.problem
        simulator = DatedSimulator(problem, self.policy, first_date(problem, paths), tilt)
        variates = DatedVariates(problem, self.scaler) if self.scaler else None
        payouts = Payouts(problem)
        for date in range(problem.steps):
            normals = draw().to(problem.holdings.device)
            period = simulator.advance(normals)
            self.check_ruin(period, simulator.now)
            if self.has_dual and date == 0:
                payouts.dual = DualPath(simulator, period, slopes)
            payouts.add_date(period.fork, period.now, period.log_ratio, problem.payouts(period), period.orders)
            if payouts.dual:
                payouts.dual.advance(period)
            if variates:
                variates.add(period, normals, simulator)
        last = simulator.now
        payouts.add_date(simulator.fork, last, simulator.log_ratio, problem.last_payouts(last), None)
        return payouts.as_paths(variates)

    def check_ruin(self, period: Period, later: DateState) -> None:
        if self.problem.is_ruined(period.trade, later).any():
            raise RunFailed(
                "A simulated path lost over 99% of its wealth in one period. The model leaves out such periods, and "
                "here they aren't rare enough for that. Trade more often, or tighten the limits."
            )

    def prices(self, dual: DualTotals) -> Tensor:
        return (dual.log_prices + self.log_multiple).exp()

    def sizes(self, paths: DatedPaths) -> dict[str, Tensor]:
        """How much each payout counts in each bound: c U′(c) in the lower, and Y I(Y) in the upper."""
        utility = self.problem.utility
        sizes = {"lower": paths.amounts * utility.marginal(paths.amounts)}
        if paths.dual:
            prices = self.prices(paths.dual)
            sizes["upper"] = prices * utility.demand(prices)
        return sizes

    def untilted_sizes(self, paths: DatedPaths) -> Untilted:
        """Each payout is judged on its own."""
        utility = self.problem.utility
        values = {"lower": utility.value(paths.amounts)}
        if paths.dual:
            values["upper"] = utility.conjugate(self.prices(paths.dual))
        found = {}
        for bound, size in self.sizes(paths).items():
            log_weight = (paths.weights * size).log() + paths.log_ratios
            at_stake = paths.weights * ((values[bound] - self.level).abs() + size)
            found[bound] = log_weight.flatten(), at_stake.flatten() * len(paths.weights)
        return found

    def fit(self, pilot: DatedPaths, noise: Noise) -> None:
        self.level, risk_aversion = utility_zero(self.problem.utility, pilot.amounts, pilot.log_ratios)
        self.zero = self.level * self.problem.total_weight
        self.ratio_is_light = float(pilot.log_ratios[-1].std()) < LIGHT_TAILS
        if pilot.dual:
            self.fit_multiple(pilot, pilot.dual, risk_aversion)
        self.variate_unit = float(pilot.total(self.sizes(pilot)["lower"]).mean())
        affordable = pilot.amounts.shape[1] // PATHS_FOR_A_VARIATE
        design = paired(self.variates(pilot)[None])[0][:, :affordable]
        self.coefficients = cautious_coefficients(design, paired(self.utilities(pilot))[0])

    def fit_multiple(self, pilot: DatedPaths, dual: DualTotals, risk_aversion: float) -> None:
        """The bound is least where the dual's investor spends just what the policy has to pay with."""
        paid = sum(dual.losses.values(), pilot.paid_above_bases(dual)).mean()
        for _ in range(PRICE_STEPS):
            spent = pilot.at_prices(self.problem.utility, self.prices(dual)).paid_above_bases(dual).mean()
            miss = (spent / paid).log().nan_to_num()
            self.log_multiple += risk_aversion * float(miss.clamp(-MOST_PRICE_STEP, MOST_PRICE_STEP))

    def unit_means(self, paths: DatedPaths) -> ByName:
        """Quantities whose mean is known to be 1: each (1, paths)."""
        known = {"the martingale part of XY": paths.martingale(paths.dual)} if paths.dual else {}
        return known | ({"the likelihood ratio": paths.log_ratios[-1:].exp()} if self.ratio_is_light else {})

    def variates(self, paths: DatedPaths) -> Tensor:
        """(paths, count)."""
        known = [samples.T - 1 for samples in self.unit_means(paths).values()]
        return torch.cat([*known, paths.variates / self.variate_unit], -1)

    def utilities(self, paths: DatedPaths) -> Tensor:
        """Each path's objective, less `zero`: (1, paths)."""
        return paths.total(self.problem.utility.value(paths.amounts) - self.level)

    def correction(self, paths: DatedPaths) -> Tensor:
        if self.coefficients is None:
            return torch.zeros_like(paths.amounts[:1])
        return (self.variates(paths)[:, : len(self.coefficients)] @ self.coefficients)[None]

    def gap_parts(self, paths: DatedPaths) -> ByName:
        """Each is non-negative on every path: (1, paths). The first is Ũ(Y) + cY − U(c)."""
        if not paths.dual:
            return {}
        utility, prices = self.problem.utility, self.prices(paths.dual)
        best = paths.at_prices(utility, prices)
        mismatch = utility.value(best.amounts) - utility.value(paths.amounts) + prices * (paths.rates - best.rates)
        losses = {cause: math.exp(self.log_multiple) * loss[None] for cause, loss in paths.dual.losses.items()}
        return {"marginal_utility": paths.total(mismatch), **losses}

    def samples(self, paths: DatedPaths) -> Samples:
        def pairs(by_name: ByName) -> ByName:
            return {name: paired(values)[0] for name, values in by_name.items()}

        correction, parts = self.correction(paths), pairs(self.gap_parts(paths))
        bounds = {"lower": paired(self.utilities(paths) - correction)[0]}
        if parts:
            bounds["gap"] = torch.stack(list(parts.values())).sum(0)
        return Samples(
            bounds=bounds,
            gap_parts=parts,
            correction=paired(correction)[0],
            unit_means=pairs(self.unit_means(paths)),
            weights={bound: paths.total(size)[0] for bound, size in self.sizes(paths).items()},
        )
