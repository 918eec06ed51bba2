"""The network behind every policy on dates: today's marginal value, and how it will move with the next shocks.

It corrects a simple rule, and each output has a unit that makes it of order one. The tables by row are stored with
a run. A stored run also depends on every number here that scales an input or an output.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from dualfolio.dated.decision import (
    LEAST_RULE_AVERSION,
    Forecast,
    Foresight,
    Inputs,
    Means,
    Money,
    SimpleRule,
    Tuning,
)
from dualfolio.dated.features.base import Adviser
from dualfolio.dated.law import ShockLaw
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import DateState
from dualfolio.dated.step import first_date
from dualfolio.policies.networks import Network
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.settings import Recipe
from dualfolio.support.matrices import tail_sums
from dualfolio.support.parts import as_tensor, constant, dot, join

WEALTH_TUNING = Tuning(least_curvature=0.5, aversion_scale=0.2)
"""For a utility whose risk aversion changes with wealth."""
FEW_INPUTS, NARROW_WIDTH, WIDTH = 3, 32, 64
"""Of the hidden layers. Up to so few inputs, the narrow network is as good and faster."""
FOCUS = 6
"""An end's weight goes as the spending that reaches it, to the power of minus this."""
SCALE_UNIT, LEAST_FREE_SHARE = 0.5, 1e-12
"""The first is of the input for the log of wealth. Less of wealth than the second, above the reserve, is rounding."""
LEAST_GROWTH_ERROR, ERROR_YEARS = 0.001, 10
"""The rule's growth rate is taken to be wrong by its own spread and this, for at most so many years."""
AMPLE_KEPT_SHARE = 0.6
"""Where the rule keeps less, the level's unit and its steps in training shrink in proportion."""
SLOWEST_FACTOR = 0.1
"""A year. Slower factors count as this, so that the unit of their hedge stays finite."""
HEDGE_SCALE, LEARNING_HEDGE_SCALE = 0.5, 0.2
"""The second is shared among the factors. Where drifts are learned, the rule has most of the hedge."""
LEAST_WEIGHT = 1e-3
"""Is added to a typical portfolio, since an empty one has no direction."""
LAST_DATES, LATE_DATES, LATE_SHARE = 1.5, 6, 1 / 8
"""Two inputs mark the end: one fades over the last dates, and one over the late dates or that share of all."""
MOST_DIRECTIONS = 6
"""Of the market's shocks, in which Q's covariance is learned. The outputs grow as its square."""
MOST_CURVED_SHOCKS, CURVED_STOCKS = 40, 24
"""Beyond the first, a whole covariance for each path takes too long. Learned drifts move slowly, so there the same
stocks stay in the portfolio, and Q curves along so many of the largest."""
OWN_SHOCK_OUTPUTS = 2
MOST_LOG_CORRECTION, MOST_LOG_AVERSION_RATIO = 5.0, 3.0
LEAST_AVERSION_RATIO = 0.2
"""Of the rule for learning. A bold investor's could fall below nothing."""
SPREAD_UNIT, MOST_SPREAD = 0.1, 0.6
"""Of the entries of Q's factor, less the identity. The limit keeps its diagonal positive."""
SKEW_UNIT, MOST_SKEW = 0.2, 0.6


def foresight_of(problem: DatedProblem, growth: float) -> Foresight:
    ends = sorted({*problem.lean_dates, problem.steps})
    foresight = Foresight(growth, -growth * problem.dates_in_years, ends, problem.household)
    for feature in problem.features:
        foresight = feature.foresight(foresight)
    return foresight


class MarginalValue(nn.Module):
    def __init__(
        self,
        problem: DatedProblem,
        recipe: Recipe,
        scaler: StateScaler,
        advisers: Sequence[Adviser],
        tuning: Tuning,
        foresight: Foresight,
    ) -> None:
        super().__init__()
        self.problem, self.scaler, self.advisers = problem, scaler, tuple(advisers)
        tuning = Tuning.of_all([tuning, WEALTH_TUNING]) if scaler.uses_wealth else tuning
        sample = scaler.sample(problem.steps)
        weights = problem.constraint.project(scaler.myopic.dual(sample).unprojected) + LEAST_WEIGHT
        uncertainty = problem.market.drift_uncertainty(problem.times(problem.steps), weights.mean((0, 1)))
        self.drift_uncertainty = uncertainty.flatten().numpy()
        """The variance of a typical portfolio's Sharpe ratio, on each date."""
        self.set_rule(foresight)
        self.set_units(tuning)
        self.calendar = nn.Buffer(torch.stack([problem.household.table(own) for own in self.calendar_inputs()], -1))
        self.size = scaler.size + self.calendar.shape[1] + sum(adviser.input_count for adviser in advisers)
        self.has_lean_dates, self.sees_scale = len(foresight.ends) > 1, tuning.sees_scale
        self.size += self.has_lean_dates + self.sees_scale
        if self.sees_scale:
            start = first_date(problem, 1)
            self.first_scale = nn.Buffer(self.means(start).total.flatten() * self.rule_share[0])
        self.basis = nn.Buffer(self.directions(sample.market.volatility.exposure(weights)))

        self.set_curved_stocks(weights.abs().mean((0, 1)))
        rank, own_shocks = self.basis.shape[1], problem.noise - problem.market.noise
        rows, columns = torch.tril_indices(rank, rank)
        self.placement = constant(nn.functional.one_hot(rows * rank + columns, rank * rank))
        """Puts a list of outputs into a lower triangle."""
        self.identity = constant(torch.eye(rank))
        self.output_sizes = [1, 1, problem.market.factors, OWN_SHOCK_OUTPUTS, len(rows), own_shocks, own_shocks]
        width = recipe.width or (WIDTH if self.size > FEW_INPUTS else NARROW_WIDTH)
        recipe = dataclasses.replace(recipe, width=width)
        self.network = Network(self.size, sum(self.output_sizes), recipe, scaler.time_features, problem.steps)

    def set_rule(self, foresight: Foresight) -> None:
        """The best plan if all wealth, future money included, grew at the myopic policy's sure rate g."""
        problem, household, ends = self.problem, self.problem.household, foresight.ends
        times, aversion = problem.dates_in_years, problem.utility.at(problem.first_wealth)[2]
        power = max(aversion, LEAST_RULE_AVERSION)
        log_growths = foresight.growth * times + foresight.log_credits
        log_spending = (problem.log_weights.numpy() + (1 - aversion) * log_growths) / power

        def years_until(end: int) -> np.ndarray:
            own = problem.dt * household.sizes
            return household.tail_sums(own * (np.arange(len(times)) <= end), log_spending, power).clip(min=own)

        self.annuity = nn.Buffer(household.table(years_until(problem.steps)))
        """The years of today's spending, for needs of 1, that such a plan costs."""
        self.years_to_ends = household.table(np.stack([years_until(end) for end in ends], -1))
        """As `annuity`, up to each of the `ends`: (rows, ends)."""
        self.aversion_for_learning = household.table(self.learning_rule(np.atleast_2d(log_spending)[0], aversion))
        dates = np.arange(len(times))[:, None]
        self.log_is_ahead = constant(np.where((dates < ends) | np.equal(ends, problem.steps), 0, -np.inf))
        log_growth = foresight.growth * (problem.horizon - times)
        rule = SimpleRule(as_tensor(np.exp(log_growth)), as_tensor(log_growth), as_tensor(np.ones_like(times)))
        for adviser in self.advisers:
            rule = adviser.simple_rule(rule, self.annuity)
        self.rule_share, self.log_offset = nn.Buffer(rule.share), nn.Buffer(rule.log_weight)
        self.level_damping = constant((rule.kept / AMPLE_KEPT_SHARE).clamp(max=1))
        """Under 1 where the rule spends so much that a small error would spend all that is left."""

    def learning_rule(self, log_spending: np.ndarray, aversion: float) -> np.ndarray:
        """The value's risk aversion over the utility's, on each date, where a bad return also lowers the drifts.

        That is 1 + (1 − 1/γ) p τ, for a Sharpe ratio of variance p and money that stays invested for τ more years. It
        is the hedge of every factor at once, so the network needn't find each of many.
        """
        times = self.problem.dates_in_years
        ends = np.full_like(times, self.problem.horizon)
        if self.problem.discount:
            ends = tail_sums(times, log_spending) / tail_sums(np.ones_like(times), log_spending)
        next_period = np.append((self.drift_uncertainty * (ends - times))[1:], 0)
        return (1 + (1 - 1 / aversion) * next_period).clip(min=LEAST_AVERSION_RATIO)

    def set_units(self, tuning: Tuning) -> None:
        """An error ε in the growth rate moves log Y by (1 − γ) ε for each year that it lasts."""
        problem, scaler = self.problem, self.scaler
        years_left = problem.horizon - problem.dates_in_years
        aversion = problem.utility.at(problem.first_wealth)[2]
        curvature = max(abs(1 - aversion), tuning.least_curvature)
        growth_error = float(scaler.growth_spread) + LEAST_GROWTH_ERROR
        level_error = curvature / aversion * growth_error * np.minimum(years_left, ERROR_YEARS)
        self.level_unit = nn.Buffer(problem.household.table(level_error + tuning.level_error) * self.level_damping)

        feedback = problem.factor_feedback().diagonal() if problem.market.factors else as_tensor([])
        speeds = (-feedback).clamp(min=SLOWEST_FACTOR)
        years_after_next = as_tensor((years_left - problem.dt).clip(min=0))[:, None]
        memory = -torch.expm1(-speeds * years_after_next) / speeds
        scale = LEARNING_HEDGE_SCALE / math.sqrt(len(speeds)) if self.drift_uncertainty.any() else HEDGE_SCALE
        self.hedge_unit = nn.Buffer(scale * curvature * scaler.growth_spread / scaler.state_spread * memory)
        self.spread_unit = SPREAD_UNIT * min(problem.dt, 1) ** 0.5 * tuning.spread_scale
        self.aversion_unit = tuning.aversion_scale

    def calendar_inputs(self) -> list[np.ndarray]:
        """Inputs in [−1, 1] that depend on the date and the status alone."""
        steps = self.problem.steps
        trades_left = (steps - 1 - np.arange(steps + 1)).clip(min=0)
        nearing_end = [
            2 * np.exp(-trades_left / span) - 1 for span in (LAST_DATES, max(LATE_DATES, steps * LATE_SHARE))
        ]
        return [*nearing_end, *(column for adviser in self.advisers for column in adviser.calendar_inputs())]

    def directions(self, exposure: Tensor) -> Tensor:
        """All the market's shocks if they are few, else a typical portfolio's and the factors'. Then a feature's."""
        problem, market = self.problem, self.problem.market
        spanned = torch.eye(market.noise, dtype=torch.float64)
        if market.noise > MOST_DIRECTIONS:
            typical = nn.functional.pad(exposure, (0, market.noise - market.assets)).mean((0, 1))
            spanned = torch.linalg.qr(torch.cat([typical[None], market.mixing])[:MOST_DIRECTIONS].T)[0]
        own_shocks = problem.noise - market.noise
        return torch.block_diag(spanned, torch.eye(own_shocks, dtype=torch.float64)) if own_shocks else spanned

    def set_curved_stocks(self, sizes: Tensor) -> None:
        problem, market = self.problem, self.problem.market
        self.curves_everywhere = market.noise <= MOST_CURVED_SHOCKS
        self.adds_curvature = market.noise > MOST_DIRECTIONS if self.curves_everywhere else self.drift_uncertainty.any()
        largest = torch.eye(market.assets).to(sizes)[sizes.argsort(descending=True, stable=True)[:CURVED_STOCKS]]
        exposures = market.first_coefficients().volatility.exposure(largest[None])
        self.curved_stocks = constant(nn.functional.pad(exposures[0], (0, problem.noise - market.assets)).T)
        """Their loadings on Z: (noise, count)."""

    def other_directions(self) -> Tensor:
        """Orthonormal columns at right angles to the basis, along which the dual adds the portfolio's curvature."""
        if self.curves_everywhere:
            return torch.linalg.qr(self.basis, mode="complete").Q[:, self.basis.shape[1] :]
        return torch.linalg.qr(torch.cat([self.basis, self.curved_stocks], 1)).Q[:, self.basis.shape[1] :]

    def means(self, now: DateState) -> Means:
        nothing = torch.zeros_like(now.wealth)
        money = Money(now.wealth, nothing, nothing)
        for adviser in self.advisers:
            money = adviser.money(money, now)
        cash = money.cash.maximum(LEAST_FREE_SHARE * now.wealth)
        future, following = money.future.clamp(min=0), money.next.clamp(min=0)
        if not self.has_lean_dates:
            return Means(cash, future, following, self.annuity[now.row], nothing + 1)
        years = self.years_to_ends[now.row[..., 0]]
        focus = (self.log_is_ahead[now.date[..., 0]] - FOCUS * ((cash + future) / years).log()).softmax(-1)
        return Means(cash, dot(future, focus), following, dot(years, focus), focus)

    def observe(self, now: DateState, means: Means) -> Inputs:
        total = means.total
        observed = [self.scaler(total, now.state), self.calendar[now.row[..., 0]]]
        rule = total * self.rule_share[now.row]
        if self.has_lean_dates:
            shortening = self.annuity[now.row] / means.years
            rule, observed = rule * shortening, [*observed, shortening.log()]
        if self.sees_scale:
            observed.append((rule / self.first_scale).log() / SCALE_UNIT)
        for adviser in self.advisers:
            observed += adviser.inputs(now, means)
            rule = adviser.rule_at(rule, now, means)
        return Inputs(now.t, now.date, now.row, join(*observed), now.state, rule)

    def forward(self, inputs: Inputs) -> Forecast:
        outputs = self.network(inputs.t, inputs.observed).split_with_sizes(self.output_sizes, -1)
        level, aversion, slopes, own_shock_outputs, spread, skew, kink = outputs
        correction = (level * self.level_unit[inputs.row]).clamp(-MOST_LOG_CORRECTION, MOST_LOG_CORRECTION)
        equivalent = inputs.rule * torch.exp(-correction)
        hedge = self.factor_hedge(inputs, slopes)
        entries = (MOST_SPREAD * torch.tanh(spread * (self.spread_unit / MOST_SPREAD))) @ self.placement
        factor = self.identity + entries.unflatten(-1, self.identity.shape)
        log_ratio = MOST_LOG_AVERSION_RATIO * torch.tanh(self.aversion_unit * aversion)
        return Forecast(
            equivalent=equivalent,
            log_marginal=self.log_offset[inputs.date] + self.problem.utility.log_marginal(equivalent),
            aversion_ratio=self.aversion_for_learning[inputs.row] * log_ratio.exp(),
            factor_hedge=hedge,
            own_shock_outputs=own_shock_outputs,
            law=ShockLaw(hedge, self.basis, factor, MOST_SKEW * torch.tanh(SKEW_UNIT * skew), kink),
        )

    def factor_hedge(self, inputs: Inputs, slopes: Tensor) -> Tensor:
        """log Y′'s loading on Z, (..., noise), given the network's `slopes` of log Y′ in the factors."""
        problem, market = self.problem, self.problem.market
        if not market.factors:
            return slopes.new_zeros(1, 1, problem.noise)
        sensitivity = slopes * self.hedge_unit[inputs.date[..., 0]]
        hedge = market.hedge(inputs.t, inputs.state, sensitivity) * math.sqrt(problem.dt)
        return nn.functional.pad(hedge, (0, problem.noise - market.noise))
