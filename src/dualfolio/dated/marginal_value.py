"""The network behind every policy on dates: today's marginal value, and how it will move with the next shocks."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from dualfolio.dated.law import ShockLaw
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import DateState
from dualfolio.policies.networks import Network
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.settings import Recipe
from dualfolio.support.parts import as_tensor, constant, join

MOST_DIRECTIONS = 6
"""Of the market's shocks, in which Q's covariance is learned."""


class Inputs(NamedTuple):
    """What the network sees, and the simple rule that it corrects."""

    t: Tensor
    date: Tensor
    features: Tensor
    state: Tensor
    future_income: Tensor
    """H: the present value of the pay on later dates."""
    rule: Tensor
    """(X + H) over an annuity factor, as spending a year. With no spending, X + H grown to the horizon."""


class Forecast(NamedTuple):
    equivalent: Tensor
    """The spending a year, or the final wealth, whose marginal utility is that of a unit saved."""
    log_marginal: Tensor
    """log Y, where something is saved."""
    aversion_ratio: Tensor
    """The value function's risk aversion over the rule's."""
    factor_hedge: Tensor
    """log Y′'s loading on Z through the factors: (..., noise)."""
    income_ratio: Tensor
    """What to add to the rule's elasticities of Y′ to the two income shocks: (..., 2)."""
    law: ShockLaw
    """Q, with its mean still zero."""


def tail_sums(terms: np.ndarray, log_discounts: np.ndarray) -> np.ndarray:
    """Σ_{j ≥ k} terms_j exp(log_discounts_j − log_discounts_k), for each k."""
    sums = terms.astype(float)
    for k in range(len(terms) - 2, -1, -1):
        sums[k] += sums[k + 1] * math.exp(log_discounts[k + 1] - log_discounts[k])
    return sums


class MarginalValue(nn.Module):
    """Its tables by date, which hold the rule and the outputs' units, are stored with the run."""

    def __init__(self, problem: DatedProblem, recipe: Recipe, scaler: StateScaler) -> None:
        super().__init__()
        self.problem, self.scaler, market = problem, scaler, problem.market
        times, dt, growth = problem.times(problem.steps).flatten().numpy(), problem.dt, float(scaler.growth)
        left, aversion = problem.horizon - times, problem.utility.at(problem.first_wealth)[2]
        pay, shocked = problem.pay.numpy(), problem.shocked.numpy()
        risk = 0.5 * aversion * float(problem.income_loadings[0].square().sum()) * shocked.cumsum()
        self.future_income = nn.Buffer(as_tensor(np.maximum(tail_sums(pay, -growth * times - risk) - pay, 0)))
        patience = (problem.log_weights.numpy() + (1 - aversion) * growth * times) / max(aversion, 0.5)
        self.annuity = nn.Buffer(as_tensor(tail_sums(np.full_like(times, dt), patience)))
        self.rule_share = nn.Buffer(1 / self.annuity if problem.spending else as_tensor(np.exp(growth * left)))
        self.log_offset = nn.Buffer(problem.log_weights.clone() if problem.spending else as_tensor(growth * left))

        flows = problem.has_income or problem.spending is not None
        curvature = max(abs(1 - aversion), 0.5 * (flows or scaler.uses_wealth or problem.has_costs))
        doubt = curvature / aversion * (float(scaler.growth_spread) + 0.001) * np.minimum(left, 10)
        self.level_unit = nn.Buffer(as_tensor(doubt + 0.2 * problem.has_income + 0.03 * flows))
        speeds = (-problem.factor_feedback().diagonal()).clamp(min=0.1) if market.factors else as_tensor([])
        memory = -torch.expm1(-speeds * as_tensor((left - dt).clip(min=0))[:, None]) / speeds
        self.hedge_unit = nn.Buffer(0.5 * curvature * scaler.growth_spread / scaler.state_spread * memory)

        dates_left = problem.steps - 1 - np.arange(len(times))
        calendar = [2 * np.exp(-dates_left.clip(min=0) / span) - 1 for span in (1.5, max(6, problem.steps / 8))]
        if problem.has_income:
            to_retire = tail_sums(dt * np.append(shocked[1:], 0), 0 * times)
            calendar += [2.0 * (to_retire > 0) - 1, 2 * np.exp(-to_retire / 4) - 1]
        self.calendar = nn.Buffer(as_tensor(np.column_stack(calendar)))
        self.size = scaler.size + len(calendar) + 5 * problem.has_income

        self.basis = nn.Buffer(self.directions())
        rank, own = self.basis.shape[1], problem.noise - market.noise
        rows, columns = torch.tril_indices(rank, rank)
        self.placement = constant(nn.functional.one_hot(rows * rank + columns, rank * rank))
        self.identity = constant(torch.eye(rank))
        self.sizes = [1, 1, market.factors, 2, len(rows), own, own]
        self.spread_unit = 0.1 * min(dt, 1) ** 0.5 * (0.5 + problem.has_income)
        wide = dataclasses.replace(recipe, width=recipe.width or (64 if self.size > 3 else 32))
        self.network = Network(self.size, sum(self.sizes), wide, scaler.time_features, problem.steps)

    def directions(self) -> Tensor:
        """All the market's shocks if they are few, else a typical portfolio's and the factors'. Then income's own."""
        problem, market = self.problem, self.problem.market
        spanned = torch.eye(market.noise, dtype=torch.float64)
        if market.noise > MOST_DIRECTIONS:
            sample = self.scaler.sample(problem.steps)
            weights = problem.constraint.project(self.scaler.myopic.dual(sample).unprojected) + 1e-3
            exposure = nn.functional.pad(sample.market.volatility.exposure(weights), (0, market.noise - market.assets))
            spanned = torch.linalg.qr(torch.cat([exposure.mean((0, 1))[None], market.mixing])[:MOST_DIRECTIONS].T)[0]
        own = problem.noise - market.noise
        return torch.block_diag(spanned, torch.eye(own, dtype=torch.float64)) if own else spanned

    def observe(self, now: DateState) -> Inputs:
        problem, date = self.problem, now.date
        future = self.future_income[date] * now.permanent
        total = now.wealth + future
        features = [self.scaler(total, now.state), self.calendar[date[..., 0]]]
        if problem.has_income:
            flow = total / self.annuity[date]
            years, next_pay = now.wealth / flow, problem.pay[(date + 1).clamp(max=problem.steps)] * now.permanent
            features += [2 * now.wealth / total - 1, (years + 0.02).log() - 0.5, 6 * years / (years + 1) - 3]
            features += [
                4 * torch.exp(years * (-1 / problem.dt)) - 1,
                (next_pay / (flow * problem.dt)).clamp(max=4) - 1,
            ]
        return Inputs(now.t, date, join(*features), now.state, future, total * self.rule_share[date])

    def forward(self, inputs: Inputs) -> Forecast:
        problem, market, date = self.problem, self.problem.market, inputs.date
        output = self.network(inputs.t, inputs.features)
        level, aversion, slopes, income, spread, skew, kink = output.split_with_sizes(self.sizes, -1)
        equivalent = inputs.rule * torch.exp(-(level * self.level_unit[date]).clamp(-5, 5))
        hedge = output.new_zeros(1, 1, problem.noise)
        if market.factors:
            hedge = market.hedge(inputs.t, inputs.state, slopes * self.hedge_unit[date[..., 0]]) * math.sqrt(problem.dt)
            hedge = nn.functional.pad(hedge, (0, problem.noise - market.noise))
        entries = (0.6 * torch.tanh(spread * (self.spread_unit / 0.6))) @ self.placement
        factor = self.identity + entries.unflatten(-1, self.identity.shape)
        reach = 0.2 if problem.has_income or self.scaler.uses_wealth else 0.02
        return Forecast(
            equivalent,
            self.log_offset[date] + problem.utility.log_marginal(equivalent),
            torch.exp(3 * torch.tanh(reach * aversion)),
            hedge,
            0.2 * income,
            ShockLaw(hedge, self.basis, factor, 0.6 * torch.tanh(0.2 * skew), kink),
        )
