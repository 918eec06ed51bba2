"""What trading costs add to a policy: the worth of a position on later dates, and the next date's shadow premium.

Two small networks serve every stock. One gives the expected next premium as a linear function of the weights, which
fixes the no-trade region. The other gives that premium as a function of the next shocks, for the dual.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dualfolio.dated.features.costs.markup import NextMarkup
from dualfolio.dated.features.costs.proximal import Quadratic
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import DateState
from dualfolio.policies.networks import Network
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.settings import Recipe
from dualfolio.support.parts import constant, dot, join

EMBEDDING = 4


class Continuation(NamedTuple):
    """ε E q′ = view + periods · (one period's gradient) − diagonal · p."""

    view: Tensor
    periods: Tensor
    diagonal: Tensor

    def added_to(self, period: Quadratic) -> Quadratic:
        return Quadratic(
            period.gain * (1 + self.periods) + self.view,
            period.aversion * (1 + self.periods),
            self.diagonal,
            period.volatility,
        )

    def gradient(self, period_gradient: Tensor, weights: Tensor) -> Tensor:
        return self.view + self.periods * period_gradient - self.diagonal * weights


class CostModel(nn.Module):
    def __init__(self, problem: DatedProblem, recipe: Recipe, scaler: StateScaler, shared: int) -> None:
        """`shared` is the number of features that all stocks see."""
        super().__init__()
        self.problem, market, dt = problem, problem.market, problem.dt
        sample, aversion = scaler.sample(problem.steps), problem.utility.at(problem.first_wealth)[2]
        weights = problem.constraint.project(scaler.myopic.dual(sample).unprojected).mean((0, 1))
        variances = (sample.market.volatility.variances + torch.zeros_like(sample.t)).mean((0, 1))
        self.typical_weights, self.typical_variances = nn.Buffer(weights), nn.Buffer(variances)
        self.typical_excess = nn.Buffer((sample.market.excess + torch.zeros_like(sample.t)).mean((0, 1)))
        self.cost = constant(problem.cost.clamp(min=1e-3 * float(problem.cost.max())))

        start, moves = sample.t[:1], market.mixing.new_zeros(market.assets, 0)
        if market.factors:  # How far a typical shock to each factor moves each stock's excess drift.
            centre = scaler.state_centre[None, None]
            steps = market.dynamics(start, centre)[1] * market.mixing.norm(dim=1) * math.sqrt(dt)
            nudged = market.coefficients(start, centre + torch.diag_embed(steps.flatten()))[1]
            moves = (nudged - market.coefficients(start, centre)[1]).expand(1, market.factors, -1)[0].T
        self.factor_shocks = constant(nn.functional.normalize(market.mixing, dim=1))
        # For small costs, the band's half-width is the cube root of 3ε × (the drift from the target)² / (γσ²).
        wander = (weights.clamp(0.05, 0.9) * (1 - weights.clamp(0.05, 0.9))).square() * variances
        wander = wander + (moves / (aversion * variances[:, None])).square().sum(-1) / dt
        width = (3 * self.cost * wander / (aversion * variances)) ** (1 / 3)
        periods = (self.cost / (width * aversion * variances * dt) - 0.6).clamp(min=0.05)
        left = (problem.steps - 1 - torch.arange(problem.steps + 1)).clamp(min=0)[:, None]
        self.periods = nn.Buffer(-periods * torch.expm1(-left / periods))
        """About how many later dates a position is held for: (dates, assets)."""
        self.premium_moves = nn.Buffer(moves * (dt * (1 + periods) / self.cost)[:, None])
        self.width = nn.Buffer(width)

        self.embedding = nn.Parameter(0.3 * torch.randn(market.assets, EMBEDDING, dtype=torch.float64))
        narrow = dataclasses.replace(recipe, width=recipe.width or (48 if market.factors or problem.has_income else 32))
        seen, clock = shared + EMBEDDING + 3, scaler.time_features
        self.region = Network(seen, 3, narrow, clock, problem.steps)
        self.response = Network(seen + 7, 6 + market.factors, narrow, clock, problem.steps)

    def each_stock(self, network: Network, t: Tensor, shared: Tensor, own: Tensor) -> Tensor:
        """The outputs (..., assets, outputs) for `shared` features, and `own` ones of shape (..., assets, count)."""
        features = join(shared.float()[..., None, :], own.float(), self.embedding.float())
        return network(t, features.flatten(1, 2)).unflatten(1, features.shape[1:3])

    def stock_features(self, now: DateState, period: Quadratic) -> Tensor:
        """Each stock's gain at its typical weight, their mean, and its variance: (..., assets, 3)."""
        gain = period.gradient(self.typical_weights) * (1 + self.periods[now.date[..., 0]]) / self.cost
        gain = torch.asinh(gain.expand(*now.wealth.shape[:2], -1))
        variance = (period.volatility.variances / self.typical_variances).sqrt() - 1
        return torch.stack(torch.broadcast_tensors(gain, gain.mean(-1, keepdim=True), variance), -1)

    def continuation(self, t: Tensor, date: Tensor, shared: Tensor, own: Tensor, aversion: Tensor) -> Continuation:
        view, together, apart = self.each_stock(self.region, t, shared, own).unbind(-1)
        periods = self.periods[date[..., 0]]
        diagonal = 0.5 * periods * aversion * self.typical_variances * torch.exp(3 * torch.tanh(0.15 * apart))
        common = (
            0.5 * periods.mean(-1, keepdim=True) * torch.exp(3 * torch.tanh(0.15 * together.mean(-1, keepdim=True)))
        )
        view = view * self.cost * periods.clamp(max=0.5) + diagonal * self.typical_weights
        return Continuation(view, common, diagonal)

    def position_features(
        self, own: Tensor, weights: Tensor, premium: Tensor, ahead: Tensor, binding: Tensor
    ) -> Tensor:
        """`premium` is today's, unclipped; `ahead` is the linear model's next one; `binding` is the budget's price."""
        premium, ahead = (premium / self.cost).clamp(-3, 3), (ahead / self.cost).clamp(-3, 3)
        columns = ahead, premium, premium.clamp(-1, 1), 3 * weights.sqrt() - 1, (weights / self.width).clamp(max=2)
        totals = 3 * weights.sum(-1, keepdim=True) - 2, torch.asinh(binding / self.cost)
        return join(own, torch.stack(torch.broadcast_tensors(*columns, *totals), -1))

    def index(self, t: Tensor, shared: Tensor, features: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The next premium's centre, its curve, and its loadings on standardised shocks: (..., assets, 2 + factors).

        The shocks are those of the stock itself, of the portfolio, and of each factor.
        """
        output = self.each_stock(self.response, t, shared, features)
        centre, curve, own, common, signal, offset = output[..., :6].unbind(-1)
        drift = weights * (self.typical_variances * self.problem.dt).sqrt() / self.width
        held = (weights / weights.sum(-1, keepdim=True).clamp(min=0.01)) @ self.premium_moves
        factors = (0.6 + 0.3 * signal[..., None]) * self.premium_moves + 0.3 * offset[..., None] * held[..., None, :]
        factors = factors + 0.2 * output[..., 6:] * self.premium_moves.square().mean(0).sqrt().clamp(min=0.05)
        stocks = torch.stack([(0.3 * own - 1) * drift, (0.3 * common + weights.sum(-1, keepdim=True)) * drift], -1)
        return features[..., 3] + 0.3 * centre, 0.5 * torch.sigmoid(curve), join(stocks, factors)

    def directions(self, now: DateState, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The unit loadings on the stocks' shocks of each stock, (..., assets, assets), and of the portfolio."""
        volatility = now.market.volatility
        exposure = volatility.exposure(weights)
        return volatility.matrix * volatility.variances.rsqrt()[..., None], exposure * (
            dot(exposure, exposure) + 1e-30
        ).rsqrt()

    def standardised(self, now: DateState, weights: Tensor, noise: Tensor) -> Tensor:
        """The shocks that `index` loads on, for the `noise` Z − mean: (..., assets, 2 + factors)."""
        market, (own, portfolio) = self.problem.market, self.directions(now, weights)
        traded = noise[..., : market.assets]
        common = join(dot(portfolio, traded), noise[..., : market.noise] @ self.factor_shocks.T)
        return join((own * traded[..., None, :]).sum(-1, keepdim=True), common[..., None, :])

    def next_premium(self, now: DateState, shared: Tensor, features: Tensor, weights: Tensor) -> NextMarkup:
        market, (own, portfolio) = self.problem.market, self.directions(now, weights)
        centre, curve, slopes = self.index(now.t, shared, features, weights)
        traded = slopes[..., :1] * own + slopes[..., 1:2] * portfolio[..., None, :]
        loadings = nn.functional.pad(traded, (0, market.noise - market.assets)) + slopes[..., 2:] @ self.factor_shocks
        return NextMarkup(centre, loadings, curve)
