"""Control variates on dates: sums over periods of a function of the present times a shock whose mean is zero."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dualfolio.dated.law import square_sums
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import DatedPolicy, Fork, Period
from dualfolio.dated.step import DatedSimulator
from dualfolio.markets import Market
from dualfolio.policies.scaling import StateScaler
from dualfolio.support.noise import Noise, Stream
from dualfolio.support.parts import dot, join

MOST_INPUTS, MOST_FACTOR_SHOCKS = 6, 4
"""More would give more control variates than a pilot sample can fit."""
WAVES_FOR_A_FACTOR, MOST_WAVES, FREQUENCIES = 4, 20, (0.6, 2.2)
"""Their number grows as the square of the factors. Each spans a few of the factors' deviations."""
FUNCTIONS_FOR_FINER = 2
FURTHEST_INPUT = 6.0
"""In deviations. Coefficients that were fitted near the centre would run wild further out."""


def factor_directions(market: Market) -> Tensor:
    """The unit loadings on Z of the first few factors that have any noise: (factors, market noise)."""
    sizes = market.mixing.norm(dim=1, keepdim=True)
    return (market.mixing / sizes)[sizes[:, 0] > 0][:MOST_FACTOR_SHOCKS]


def above_reserve(period: Period) -> Period:
    """With the trade of one who counts only what is invested above the reserve."""
    if not period.now.has_reserve:
        return period
    trade = period.trade
    free = (trade.invested - trade.after.reserve).clamp(min=1e-300)
    weights = (trade.weights * trade.invested / free).clamp(max=1)
    return period._replace(trade=trade._replace(weights=weights, invested=free))


def invested_share(period: Period) -> Tensor:
    """A/(A + H): how much of all wealth, future money included, is exposed to returns."""
    return period.trade.invested / (period.trade.invested + period.orders.hints.future_money + 1e-300)


class Shocks(NamedTuple):
    """One period's standard normals, in the directions that matter."""

    noise: Tensor
    exposure: Tensor
    """σᵀp."""
    portfolio: Tensor
    others: Tensor
    """The first factors' shocks, and those of a feature."""
    other_directions: Tensor
    """Their unit loadings on the noise: (others, noise)."""


def by_row(*columns: Tensor) -> Tensor:
    """(count, paths), from one date's `columns`. torch is fastest with the paths on the last axis."""
    return torch.cat([column.mT for column in columns], 1)[0]


def zero_mean_shocks(problem: DatedProblem, period: Period, shocks: Shocks) -> Tensor:
    """Linear and quadratic forms in the noise, each less its mean: (count, paths)."""
    volatility, weights, share = period.now.market.volatility, period.trade.weights, invested_share(period)
    noise, exposure, portfolio, others, _ = shocks
    stocks = volatility.times(noise[..., : problem.market.assets])

    law = period.orders.hints.law
    spanned = noise @ law.basis
    identity = torch.eye(law.basis.shape[1], dtype=noise.dtype, device=noise.device)
    products = spanned[..., None] * spanned[..., None, :] - identity
    return by_row(
        share * portfolio,
        dot(period.tilt, noise),
        others,
        others.square() - 1,
        share * dot(weights, stocks.square() - volatility.variances),
        share.square() * (portfolio.square() - dot(exposure, exposure)),
        dot((law.factor - identity).flatten(-2), products.flatten(-2)),
    )


def cross_products(period: Period, shocks: Shocks) -> Tensor:
    """Of the portfolio's shock with each other one, and of those with each other, less their means: (count, paths)."""
    _, exposure, portfolio, others, directions = shocks
    with_portfolio = portfolio * others - exposure @ directions[:, : exposure.shape[-1]].T
    first, second = torch.triu_indices(len(directions), len(directions), 1)
    among_others = others[..., first] * others[..., second] - (directions @ directions.T)[first, second]
    return by_row(invested_share(period) * with_portfolio, among_others)


def wave_frequencies(factors: int) -> Tensor:
    """ω, in deviations of each factor: (factors, waves)."""
    count = min(WAVES_FOR_A_FACTOR * factors**2, MOST_WAVES)
    directions = Noise(0, Stream.SCALING, factors).increments(1, factors, count, 1.0, antithetic=False)[0]
    return nn.functional.normalize(directions, dim=0) * torch.linspace(*FREQUENCIES, count)


def factor_waves(problem: DatedProblem, period: Period, noise: Tensor, frequencies: Tensor) -> Tensor:
    """cos and sin of ω·s′, less their means. Together they can follow a value that is no polynomial in the factors.

    Here s′ is Euler's step, which is normal. So the mean of exp(iω·s′) is known, whatever the market's own step is.
    """
    market, now, root = problem.market, period.now, math.sqrt(problem.dt)
    drift, scale = market.dynamics(now.t, now.state)

    def moves(shocks: Tensor) -> Tensor:
        return scale * root * (shocks[..., : market.noise] @ market.mixing.T)

    expected = frequencies.T @ (now.state + drift * problem.dt + moves(period.tilt))[0].T
    phase = expected.addmm(frequencies.T, moves(noise)[0].T)
    variances = square_sums((scale[..., None] * root * frequencies).mT @ market.mixing)
    damping = torch.exp(variances.view(-1, len(phase)).T / -2)
    waves = [wave(phase).addcmul_(damping, wave(expected), value=-1) for wave in (torch.cos, torch.sin)]
    return torch.cat(waves).mul_(invested_share(period)[0].T)


def functions_of_the_present(problem: DatedProblem, scaler: StateScaler, period: Period) -> Tensor:
    """Of the time left and the state, each times the size of the value that is still at stake: (count, paths)."""
    now, share = period.now, invested_share(period)
    left = 1 - now.t / problem.horizon
    state = scaler(now.wealth, now.state)[..., :MOST_INPUTS].clamp(-FURTHEST_INPUT, FURTHEST_INPUT)
    inputs = state, *(column for feature in problem.features for column in feature.variate_inputs(period, share))
    functions = by_row(*inputs)
    of_time = torch.cat([torch.ones_like(left), left, left.square()], 1)[0].expand(-1, functions.shape[1])
    functions = torch.cat([of_time, functions, functions * left[0]])
    return functions * (period.log_ratio + period.orders.hints.log_scale)[0].T.exp()


def death_surprises(problem: DatedProblem, scaler: StateScaler, policy: DatedPolicy, fork: Fork) -> Tensor:
    """Each outcome's surprise, times functions of its own state and the size of its value: (outcomes, count, paths).

    With the right coefficients, these turn the value of the outcome that was drawn into the sum over all of them.
    """
    assert fork.surprises is not None
    now, (log_scale, share, level) = fork.outcomes, policy.stakes(fork.outcomes)
    left, level = 1 - now.t / problem.horizon, level.clamp(-FURTHEST_INPUT, FURTHEST_INPUT)
    state = scaler(now.wealth, now.state)[..., :MOST_INPUTS].clamp(-FURTHEST_INPUT, FURTHEST_INPUT)
    inputs = join(torch.ones_like(share), share, share.square(), level)
    functions = join(inputs, inputs * left, inputs[..., :2] * left.square(), left**3, state)
    return (functions * fork.surprises * (fork.log_ratio + fork.log_masses + log_scale).exp()).mT


class DatedVariates:
    """Summed along one batch of paths: every function times every plain shock, and the first few times the rest."""

    def __init__(self, problem: DatedProblem, scaler: StateScaler) -> None:
        self.problem, self.scaler, market = problem, scaler, problem.market
        own_shocks = torch.eye(problem.noise - market.noise).to(market.mixing)
        self.other_directions = torch.block_diag(factor_directions(market), own_shocks)
        self.frequencies = wave_frequencies(market.factors).to(market.mixing) / scaler.state_spread[:, None]
        self.sums: list[Tensor] = []
        """Each is (functions, shocks, paths)."""
        self.for_deaths: list[Tensor] = []

    def add(self, period: Period, draws: Tensor, simulator: DatedSimulator) -> None:
        """The `period` that the `simulator` has just taken."""
        if (fork := simulator.fork) and fork.drawn is not None:
            self.for_deaths = [sum(self.for_deaths, death_surprises(self.problem, self.scaler, simulator.policy, fork))]
        period, noise = above_reserve(period), draws[..., : self.problem.noise]
        problem, exposure = self.problem, period.now.market.volatility.exposure(period.trade.weights)
        portfolio = dot(exposure, noise[..., : problem.market.assets])
        shocks = Shocks(noise, exposure, portfolio, noise @ self.other_directions.T, self.other_directions)
        plain, finer = zero_mean_shocks(problem, period, shocks), cross_products(period, shocks)
        if problem.market.factors:
            finer = torch.cat([finer, factor_waves(problem, period, noise, self.frequencies)])

        functions = functions_of_the_present(problem, self.scaler, period)[:, None]
        terms = [(functions, plain), (functions[:FUNCTIONS_FOR_FINER], finer)]
        if not self.sums:
            self.sums = [torch.zeros_like(function * shock) for function, shock in terms]
        for total, (function, shock) in zip(self.sums, terms, strict=True):
            total.addcmul_(function, shock)

    def totals(self) -> Tensor:
        """(paths, count). A small pilot leaves out the last."""
        return torch.cat([total.flatten(0, 1) for total in (*self.for_deaths, *self.sums)]).T
