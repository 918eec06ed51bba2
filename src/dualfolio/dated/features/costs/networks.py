"""Two small networks that serve every stock, each correcting a formula for small costs.

`region` gives E q′ as a linear function of the weights, which fixes the no-trade region. `response` gives q′ itself as
a function of the next shocks, for the dual. A stored run depends on every number that scales an input or an output.
"""

import dataclasses
import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from dualfolio.dated.features.costs.markup import MOST_CURVE, NextMarkup
from dualfolio.dated.features.costs.proximal import Quadratic
from dualfolio.dated.state import DateState
from dualfolio.policies.networks import Network
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.settings import Recipe
from dualfolio.support.parts import constant, dot, join

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

EMBEDDING, EMBEDDING_SPREAD = 4, 0.3
"""The learned numbers that tell one stock from another, and their size at the start."""
NARROW_WIDTH, WIDTH = 32, 48
STOCK_INPUTS, POSITION_INPUTS = 3, 9
REGION_OUTPUTS, RESPONSE_OUTPUTS, SIGNAL_OUTPUTS = 3, 6, 4
"""The response has one for each factor, and then those for signals that move the markup by many costs at once."""
LEAST_COST_SHARE = 1e-3
"""Of the largest cost. Markups are measured in costs, so a free stock counts as having this."""
TYPICAL_WEIGHTS = (0.05, 0.9)
"""The formula gives no band at a weight of 0 or 1, so it is taken between these."""
DISCRETE_PERIODS, FEWEST_PERIODS = 0.6, 0.05
"""Trading on dates narrows the band by about so many periods' worth, though never to nothing."""
CURVATURE_SCALE, MOST_LOG_CURVATURE = 0.15, 3
"""Of the outputs that multiply the region's two curvatures."""
MOST_VIEW_PERIODS = 0.5
RESPONSE_SCALE = 0.3
"""Of the outputs that correct the index's centre and its loadings."""
SIGNAL_RESPONSE = 0.6
"""The untrained share of a factor's effect on the gain that reaches the markup. Later trades undo the rest."""
FACTOR_SCALE, LEAST_FACTOR_UNIT = 0.2, 0.05
FURTHEST_MARKUP, FURTHEST_SIGNAL, MOST_BANDS = 3, 30, 2
"""Inputs are clipped at these: a markup, its distance from ±1 or its drift, and a weight in half-widths of the band."""


class Continuation(NamedTuple):
    """ε E q′ = view + periods · (one period's gradient) − diagonal · p."""

    view: Tensor
    periods: Tensor
    diagonal: Tensor

    def added_to(self, one_period: Quadratic) -> Quadratic:
        """The objective whose gradient is the period's own, plus ε E q′."""
        gain = one_period.gain * (1 + self.periods) + self.view
        financing = one_period.financing and one_period.financing.times(1 + self.periods)
        aversion = one_period.aversion * (1 + self.periods)
        return Quadratic(gain, aversion, self.diagonal, one_period.volatility, financing)

    def gradient(self, period_gradient: Tensor, weights: Tensor) -> Tensor:
        return self.view + self.periods * period_gradient - self.diagonal * weights


class Index(NamedTuple):
    """Of q′, as in `NextMarkup`."""

    centre: Tensor
    curve: Tensor
    slopes: Tensor
    """On the standardised shocks of the stock, of the portfolio and of each factor: (..., assets, 2 + factors)."""
    bend: Tensor
    """On the level of the shocks' ring."""


def drift_moves(problem: "DatedProblem", scaler: StateScaler) -> Tensor:
    """How far one period's typical shock to each factor moves each stock's excess drift: (assets, factors)."""
    market, start = problem.market, problem.times(1)[:1]
    if not market.factors:
        return market.mixing.new_zeros(market.assets, 0)
    centre = scaler.state_centre[None, None]
    steps = market.dynamics(start, centre)[1] * market.mixing.norm(dim=1) * math.sqrt(problem.dt)
    nudged = market.coefficients(start, centre + torch.diag_embed(steps.flatten())).excess
    return (nudged - market.coefficients(start, centre).excess).expand(1, market.factors, -1)[0].T


def curvature_ratio(output: Tensor) -> Tensor:
    return torch.exp(MOST_LOG_CURVATURE * torch.tanh(CURVATURE_SCALE * output))


class CostNetworks(nn.Module):
    def __init__(
        self, problem: "DatedProblem", recipe: Recipe, scaler: StateScaler, observed: int, is_wide: bool
    ) -> None:
        """Every stock sees the main network's `observed` inputs."""
        super().__init__()
        self.problem, market = problem, problem.market
        self.cost = constant(problem.cost.clamp(min=LEAST_COST_SHARE * float(problem.cost.max())))
        self.factor_shocks = constant(nn.functional.normalize(market.mixing, dim=1))
        sample = scaler.sample(problem.steps)
        myopic = problem.constraint.project(scaler.myopic.dual(sample).unprojected)
        self.typical_weights = nn.Buffer(myopic.mean((0, 1)))
        self.typical_variances = nn.Buffer(
            (sample.market.volatility.variances + torch.zeros_like(sample.t)).mean((0, 1))
        )
        self.set_small_cost_band(drift_moves(problem, scaler))

        self.embedding = nn.Parameter(EMBEDDING_SPREAD * torch.randn(market.assets, EMBEDDING, dtype=torch.float64))
        recipe = dataclasses.replace(recipe, width=recipe.width or (WIDTH if is_wide else NARROW_WIDTH))
        seen, clock = observed + STOCK_INPUTS + EMBEDDING, scaler.time_features
        self.region = Network(seen, REGION_OUTPUTS, recipe, clock, problem.steps)
        outputs = RESPONSE_OUTPUTS + market.factors + SIGNAL_OUTPUTS
        self.response = Network(seen + POSITION_INPUTS, outputs, recipe, clock, problem.steps)

    def set_small_cost_band(self, moves: Tensor) -> None:
        """The half-width is ∛(3ε v/(γσ²)), where v is the variance a year of a holding's distance from its target.

        A holding at the edge loses γσ²Δ × half-width in each period, and is worth trading once that adds up to ε.
        """
        problem, variances = self.problem, self.typical_variances
        aversion = problem.utility.at(problem.first_wealth)[2]
        weights = self.typical_weights.clamp(*TYPICAL_WEIGHTS)
        if problem.extent.is_long_short:  # Outside those, a weight moves faster again.
            is_outside = (self.typical_weights < -TYPICAL_WEIGHTS[0]) | (self.typical_weights > 2 - TYPICAL_WEIGHTS[1])
            weights = torch.where(is_outside, self.typical_weights, weights)
        from_prices = (weights * (1 - weights)).square() * variances
        from_factors = (moves / (aversion * variances[:, None])).square().sum(-1) / problem.dt
        self.half_width = nn.Buffer((3 * self.cost * (from_prices + from_factors) / (aversion * variances)) ** (1 / 3))

        edge_loss = self.half_width * aversion * variances * problem.dt
        periods = (self.cost / edge_loss - DISCRETE_PERIODS).clamp(min=FEWEST_PERIODS)
        trades_left = (problem.steps - 1 - torch.arange(problem.steps + 1)).clamp(min=0)[:, None]
        self.periods = nn.Buffer(-periods * torch.expm1(-trades_left / periods))
        """About how many later dates a position is held for: (dates, assets)."""
        self.markup_moves = nn.Buffer(moves * (problem.dt * (1 + periods) / self.cost)[:, None])
        """What a typical shock to each factor does to each stock's gain over those dates, in costs."""

    def each_stock(self, network: Network, t: Tensor, observed: Tensor, own: Tensor) -> Tensor:
        """The outputs (..., assets, outputs), for `own` inputs of shape (..., assets, count)."""
        inputs = join(observed.float()[..., None, :], own.float(), self.embedding.float())
        return network(t, inputs.flatten(1, 2)).unflatten(1, inputs.shape[1:3])

    def stock_inputs(self, now: DateState, one_period: Quadratic) -> Tensor:
        """Each stock's gain at its typical weight, in costs, their mean, and its volatility: (..., assets, 3)."""
        gain = one_period.gradient(self.typical_weights) * (1 + self.periods[now.date[..., 0]]) / self.cost
        gain = torch.asinh(gain.expand(*now.wealth.shape[:2], -1))
        volatility = (one_period.volatility.variances / self.typical_variances).sqrt() - 1
        return torch.stack(torch.broadcast_tensors(gain, gain.mean(-1, keepdim=True), volatility), -1)

    def continuation(
        self, t: Tensor, date: Tensor, observed: Tensor, stock_inputs: Tensor, aversion: Tensor
    ) -> Continuation:
        """Untrained, half of the later periods' risk is the portfolio's, and half is each stock's own."""
        view, for_portfolio, for_stock = self.each_stock(self.region, t, observed, stock_inputs).unbind(-1)
        periods = self.periods[date[..., 0]]
        diagonal = 0.5 * periods * aversion * self.typical_variances * curvature_ratio(for_stock)
        shared = 0.5 * periods.mean(-1, keepdim=True) * curvature_ratio(for_portfolio.mean(-1, keepdim=True))
        view = view * self.cost * periods.clamp(max=MOST_VIEW_PERIODS) + diagonal * self.typical_weights
        return Continuation(view, shared, diagonal)

    def position_inputs(
        self, now: DateState, stock_inputs: Tensor, weights: Tensor, today: Tensor, ahead: Tensor, shared_price: Tensor
    ) -> Tensor:
        """With the position added. `today` is εq before it is clipped, and `ahead` is the region's ε E q′."""
        distance = today / self.cost - (today / self.cost).clamp(-1, 1)
        today, ahead = ((markup / self.cost).clamp(-FURTHEST_MARKUP, FURTHEST_MARKUP) for markup in (today, ahead))
        bands_from_zero = (weights / self.half_width).clamp(-MOST_BANDS, MOST_BANDS)
        # Weights are shifted and scaled to be of order one.
        size, total = 3 * weights.abs().sqrt() * weights.sign() - 1, 3 * weights.sum(-1, keepdim=True) - 2
        columns = ahead, today, today.clamp(-1, 1), size, bands_from_zero, total, torch.asinh(shared_price / self.cost)
        far = (
            size.clamp(-FURTHEST_SIGNAL, FURTHEST_SIGNAL).asinh()
            for size in (distance, self.signal_drift(now, weights))
        )
        return join(stock_inputs, torch.stack(torch.broadcast_tensors(*columns, *far), -1))

    def signal_drift(self, now: DateState, weights: Tensor) -> Tensor:
        """What the factors' expected move does to each stock's markup, less what it does to the portfolio's."""
        market, dt = self.problem.market, self.problem.dt
        if not market.factors:
            return torch.zeros_like(weights)
        drift, scale = market.dynamics(now.t, now.state)
        in_shocks = (drift * math.sqrt(dt) / (scale * market.mixing.norm(dim=1))).nan_to_num(0, 0, 0)
        moves = in_shocks @ self.markup_moves.T
        return moves - dot(weights, moves)

    def index(self, t: Tensor, observed: Tensor, position_inputs: Tensor, weights: Tensor) -> Index:
        """Untrained, the centre is the region's E q′, and a stock's markup falls as it outgrows the portfolio."""
        outputs = self.each_stock(self.response, t, observed, position_inputs)
        centre, curve, on_stock, on_portfolio, on_signal, on_held = outputs[..., :RESPONSE_OUTPUTS].unbind(-1)
        total = weights.abs().sum(-1, keepdim=True)
        bands_moved = weights * (self.typical_variances * self.problem.dt).sqrt() / self.half_width
        stock = (RESPONSE_SCALE * on_stock - 1) * bands_moved
        portfolio = (RESPONSE_SCALE * on_portfolio + total) * bands_moved

        held_moves = (weights / total.clamp(min=0.01)) @ self.markup_moves
        own_signal = (SIGNAL_RESPONSE + RESPONSE_SCALE * on_signal[..., None]) * self.markup_moves
        held_signal = RESPONSE_SCALE * on_held[..., None] * held_moves[..., None, :]
        factor_unit = self.markup_moves.square().mean(0).sqrt().clamp(min=LEAST_FACTOR_UNIT)
        factors = own_signal + held_signal + FACTOR_SCALE * outputs[..., RESPONSE_OUTPUTS:-SIGNAL_OUTPUTS] * factor_unit

        bend, level, on_distance, on_drift = outputs[..., -SIGNAL_OUTPUTS:].unbind(-1)
        distance, drift = position_inputs[..., -2:].sinh().unbind(-1)
        signal_unit = FACTOR_SCALE * factor_unit.norm()
        from_signals = signal_unit * level + RESPONSE_SCALE * (on_distance * distance + on_drift * drift)
        return Index(
            centre=position_inputs[..., STOCK_INPUTS] + RESPONSE_SCALE * centre + from_signals,
            curve=MOST_CURVE * torch.sigmoid(curve),
            slopes=join(torch.stack([stock, portfolio], -1), factors),
            bend=signal_unit * bend,
        )

    def directions(self, now: DateState, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The unit loadings on the stocks' shocks of each stock, (..., assets, assets), and of the portfolio."""
        volatility = now.market.volatility
        exposure = volatility.exposure(weights)
        stocks = volatility.matrix * volatility.variances.rsqrt()[..., None]
        return stocks, exposure * (dot(exposure, exposure) + 1e-30).rsqrt()

    def standardised(self, now: DateState, weights: Tensor, noise: Tensor) -> Tensor:
        """The shocks that an `Index` has slopes on, for the `noise` Z − mean."""
        market, traded = self.problem.market, noise[..., : self.problem.market.assets]
        stocks, portfolio = self.directions(now, weights)
        shared = join(dot(portfolio, traded), noise[..., : market.noise] @ self.factor_shocks.T)
        return join((stocks * traded[..., None, :]).sum(-1, keepdim=True), shared[..., None, :])

    def next_markup(self, now: DateState, observed: Tensor, position_inputs: Tensor, weights: Tensor) -> NextMarkup:
        """The `Index`, with its slopes turned into loadings on Z."""
        market = self.problem.market
        stocks, portfolio = self.directions(now, weights)
        centre, curve, slopes, bend = self.index(now.t, observed, position_inputs, weights)
        traded = slopes[..., :1] * stocks + slopes[..., 1:2] * portfolio[..., None, :]
        loadings = nn.functional.pad(traded, (0, market.noise - market.assets)) + slopes[..., 2:] @ self.factor_shocks
        return NextMarkup(centre, loadings, curve, bend)
