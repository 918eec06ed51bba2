"""Control variates on dates: sums over periods of a function of the present times a shock whose mean is zero."""

import torch
from torch import Tensor

from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import Period
from dualfolio.markets import Market
from dualfolio.policies.scaling import StateScaler
from dualfolio.support.parts import dot, join

MOST_INPUTS, MOST_FACTOR_SHOCKS = 6, 4
"""More would give more control variates than a pilot sample can fit."""
FURTHEST_INPUT = 6.0
"""In deviations. Coefficients that were fitted near the centre would run wild further out."""


def factor_directions(market: Market) -> Tensor:
    """The unit loadings on Z of the first few factors that have any noise: (factors, market noise)."""
    sizes = market.mixing.norm(dim=1, keepdim=True)
    return (market.mixing / sizes)[sizes[:, 0] > 0][:MOST_FACTOR_SHOCKS]


def invested_share(period: Period) -> Tensor:
    """A/(A + H): how much of all wealth, future money included, is exposed to returns."""
    return period.trade.invested / (period.trade.invested + period.orders.hints.future_money + 1e-300)


def zero_mean_shocks(problem: DatedProblem, period: Period, noise: Tensor) -> Tensor:
    """Linear and quadratic forms in the standard normal `noise`, each less its mean: (..., count)."""
    market, volatility, weights = problem.market, period.now.market.volatility, period.trade.weights
    traded, share = noise[..., : market.assets], invested_share(period)
    exposure = volatility.exposure(weights)
    portfolio = dot(exposure, traded)
    others = join(noise[..., : market.noise] @ factor_directions(market).T, noise[..., market.noise :])

    law = period.orders.hints.law
    spanned = noise @ law.basis
    stretch = law.factor - torch.eye(law.basis.shape[1], device=noise.device)
    in_density = dot(spanned, (stretch * spanned[..., None, :]).sum(-1))
    return join(
        share * portfolio,
        dot(period.tilt, noise),
        others,
        others.square() - 1,
        share * dot(weights, volatility.times(traded).square() - volatility.variances),
        share.square() * (portfolio.square() - dot(exposure, exposure)),
        in_density - stretch.diagonal(0, -2, -1).sum(-1, keepdim=True),
    )


def functions_of_the_present(problem: DatedProblem, scaler: StateScaler, period: Period) -> Tensor:
    """Of the time left and the state, each times the size of the value that is still at stake: (..., count)."""
    now = period.now
    left = 1 - now.t / problem.horizon
    inputs = scaler(now.wealth, now.state)[..., :MOST_INPUTS].clamp(-FURTHEST_INPUT, FURTHEST_INPUT)
    share = invested_share(period)
    for feature in reversed(problem.features):  # Costs matter least, and a small pilot leaves out the last variates.
        inputs = join(inputs, *feature.variate_inputs(period, share))
    functions = join(torch.ones_like(left), left, left.square(), inputs, inputs * left)
    return functions * (period.log_ratio + period.orders.hints.log_scale).exp()


class DatedVariates:
    """Every function times every shock, summed along one batch of paths."""

    def __init__(self, problem: DatedProblem, scaler: StateScaler) -> None:
        self.problem, self.scaler = problem, scaler
        self.sums: Tensor | None = None
        """(functions, shocks, paths). Paths are on the last axis, where torch is fastest."""

    def add(self, period: Period, noise: Tensor) -> None:
        functions = functions_of_the_present(self.problem, self.scaler, period)[0].T.contiguous()[:, None]
        shocks = zero_mean_shocks(self.problem, period, noise)[0].T.contiguous()
        self.sums = functions * shocks if self.sums is None else self.sums.addcmul_(functions, shocks)

    def totals(self) -> Tensor:
        """(paths, count)."""
        assert self.sums is not None
        return self.sums.flatten(0, 1).T
