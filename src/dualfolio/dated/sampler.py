"""Unbiased samples of both bounds for trading on dates."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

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
from dualfolio.dated.dual import DualPath
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import ByName, DatedPolicy
from dualfolio.dated.step import DatedSimulator, first_date
from dualfolio.dated.variates import DatedVariates
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.settings import Sampling
from dualfolio.support.noise import Noise

FEWEST_PILOT_PATHS, PATHS_FOR_A_VARIATE = 1024, 10
"""A pilot that `certificate.paths` makes smaller fits only the first few variates."""
MOST_BATCH, FEWEST_BATCH, BATCH_NUMBERS = 4096, 512, 20_480
"""Paths, and paths times assets. A larger batch no longer fits the processor's cache."""
WIDTH_FOR_THE_BUDGET_BP = 6.0
"""With no tolerance named, a width is good enough once that share of the budget is spent which it is of this."""
RIDGE = 1e-7
"""Of the variates' least squares. Many of them are nearly alike."""
PRICE_STEPS, MOST_PRICE_STEP = 5, 5.0
"""Newton's steps on the log of Y's multiple, and the largest miss that one of them answers."""
BASE_WORK, SHOCKS_FOR_WORK, SWEEPS_FOR_WORK = 1, 12, 160
"""One date of one path takes the time of a continuous step, and of one more for so many shocks or sweeps."""


def path_work(problem: DatedProblem, policy: DatedPolicy) -> float:
    """The time of one date of one path, without the dual."""
    return BASE_WORK + problem.noise / SHOCKS_FOR_WORK + problem.market.assets * policy.sweep_work / SWEEPS_FOR_WORK


class DualTotals(NamedTuple):
    log_prices: Tensor
    """The log of Y over each payout's weight in the objective, so that it compares with U′: (payouts, paths)."""
    budget: Tensor
    inflows: Tensor
    losses: ByName
    """As in `DualPath`: each (paths,)."""


class DatedPaths(NamedTuple):
    """A payout is money that gives utility: a date's spending, or what is left at the end."""

    weights: Tensor
    """Of each payout in the objective: (payouts, 1)."""
    amounts: Tensor
    """What U is applied to: (payouts, paths)."""
    log_ratios: Tensor
    """(payouts, paths)."""
    variates: Tensor
    """(paths, count)."""
    dual: DualTotals | None

    def only(self, chosen: slice) -> "DatedPaths":
        amounts, log_ratios, dual = self.amounts[:, chosen], self.log_ratios[:, chosen], self.dual
        if dual:
            losses = {cause: loss[chosen] for cause, loss in dual.losses.items()}
            dual = DualTotals(dual.log_prices[:, chosen], dual.budget[chosen], dual.inflows[chosen], losses)
        return DatedPaths(self.weights, amounts, log_ratios, self.variates[chosen], dual)

    def total(self, terms: Tensor) -> Tensor:
        """The sum of `terms` over the payouts, as in the objective: (1, paths)."""
        return (self.weights * self.log_ratios.exp() * terms).sum(0, keepdim=True)

    def paid(self, dual: DualTotals) -> Tensor:
        """Σ Yc and the losses. Less Σ YI, that is a martingale which starts from the budget."""
        return sum(dual.losses.values(), self.total(dual.log_prices.exp() * self.amounts))

    def martingale(self, dual: DualTotals) -> Tensor:
        """Its mean is 1."""
        return (self.paid(dual) - dual.inflows) / dual.budget


class Payouts:
    """Collects them along one batch of paths."""

    def __init__(self) -> None:
        self.dates: list[int] = []
        self.money: list[Tensor] = []
        self.log_ratios: list[Tensor] = []
        self.log_prices: list[Tensor] = []

    def add(self, date: int, money: Tensor, log_ratio: Tensor, dual: DualPath | None) -> None:
        self.dates.append(date)
        self.money.append(money[0, :, 0])
        self.log_ratios.append(log_ratio[0, :, 0])
        if dual:
            self.log_prices.append(dual.prices.log_price[0, :, 0])

    def as_paths(self, problem: DatedProblem, variates: DatedVariates | None, dual: DualPath | None) -> DatedPaths:
        log_weights, totals = problem.log_weights[self.dates, None], None
        if dual:
            losses = {cause: loss.flatten() for cause, loss in dual.losses.items()}
            log_prices = torch.stack(self.log_prices) - log_weights
            totals = DualTotals(log_prices, dual.budget.flatten(), dual.inflows.flatten(), losses)
        amounts = torch.stack(self.money) / problem.payout_period
        sums = variates.totals() if variates else amounts.new_zeros(amounts.shape[1], 0)
        return DatedPaths(
            problem.payout_period * log_weights.exp(), amounts, torch.stack(self.log_ratios), sums, totals
        )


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
        variates, noise = (
            DatedVariates(self.problem, self.scaler),
            self.problem.holdings.new_zeros(1, 2, self.problem.noise),
        )
        variates.add(DatedSimulator(self.problem, self.policy, first_date(self.problem, 2)).advance(noise), noise)
        wanted = max(PATHS_FOR_A_VARIATE * (variates.totals().shape[1] + 2), FEWEST_PILOT_PATHS)
        return min(wanted, (sampling.paths or wanted) // 2 * 2)

    def simulate(self, noise: Noise, paths: int) -> DatedPaths:
        return self.follow(lambda: noise.increments(1, paths, self.problem.noise, 1.0), paths, 1.0)

    def first_paths(self, pilot: Draw, batch: Draw, untilted: Noise) -> FirstPaths:
        """Together, since much of a date's time is the same for any number of paths."""
        draws = pilot, batch, Draw(untilted, UNTILTED_PATHS)

        def normals() -> Tensor:
            return torch.cat([noise.increments(1, paths, self.problem.noise, 1.0) for noise, paths in draws], 1)

        tilted = pilot.paths + batch.paths
        is_tilted = torch.arange(tilted + UNTILTED_PATHS, device=self.problem.holdings.device) < tilted
        paths = self.follow(normals, len(is_tilted), is_tilted.double()[:, None])
        return FirstPaths(
            pilot=paths.only(slice(pilot.paths)),
            batch=partial(paths.only, slice(pilot.paths, tilted)),
            untilted=partial(self.untilted_sizes, paths.only(slice(tilted, None))),
        )

    @torch.inference_mode()
    def follow(self, draw: Callable[[], Tensor], paths: int, tilt: Tensor | float) -> DatedPaths:
        """`draw` gives each period's standard normals."""
        problem = self.problem
        simulator = DatedSimulator(problem, self.policy, first_date(problem, paths), tilt)
        variates = DatedVariates(problem, self.scaler) if self.scaler else None
        dual, payouts = None, Payouts()
        for date in range(problem.steps):
            normals = draw().to(problem.holdings.device)
            period = simulator.advance(normals)
            if self.has_dual and date == 0:
                dual = DualPath(simulator, period)
            for feature in problem.features:
                for money in feature.payouts(period):
                    payouts.add(date, money, period.log_ratio, dual)
            if dual:
                dual.advance(period)
            if variates:
                variates.add(period, normals)
        payouts.add(problem.steps, simulator.now.wealth, simulator.log_ratio, dual)
        return payouts.as_paths(problem, variates, dual)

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
        self.coefficients = fit_coefficients(design, paired(self.utilities(pilot))[0], RIDGE)

    def fit_multiple(self, pilot: DatedPaths, dual: DualTotals, risk_aversion: float) -> None:
        """The bound is least where the dual's investor spends just what the policy has to pay with."""
        for _ in range(PRICE_STEPS):
            spent = pilot.total(self.sizes(pilot)["upper"]).mean() / math.exp(self.log_multiple)
            miss = (spent / pilot.paid(dual).mean()).log().nan_to_num()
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
        mismatch = utility.conjugate(prices) + paths.amounts * prices - utility.value(paths.amounts)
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
