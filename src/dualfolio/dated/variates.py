"""Control variates on dates."""

import torch
from torch import Tensor

from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.step import Period
from dualfolio.markets import Market
from dualfolio.policies.scaling import StateScaler
from dualfolio.support.parts import dot, join

MOST_FEATURES, MOST_FACTOR_SHOCKS = 6, 4
"""More would give more control variates than a pilot sample can fit."""


def factor_directions(market: Market) -> Tensor:
    """The unit loadings on Z of the first few factors that have any noise: (factors, market noise)."""
    sizes = market.mixing.norm(dim=1, keepdim=True)
    return (market.mixing / sizes)[sizes[:, 0] > 0][:MOST_FACTOR_SHOCKS]


def variate_terms(problem: DatedProblem, scaler: StateScaler, period: Period, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Functions of the present, and shocks with zero mean. Every product of the two is a control variate."""
    market, now, weights, volatility = problem.market, period.now, period.trade.weights, period.now.market.volatility
    traded, exposure = noise[..., : market.assets], volatility.exposure(weights)
    own, tilted, decision = dot(exposure, traded), dot(period.tilt, noise), period.orders.decision
    share = period.trade.invested / (period.trade.invested + decision.inputs.future_income + 1e-300)
    others = join(noise[..., : market.noise] @ factor_directions(market).T, noise[..., market.noise :])
    spanned, stretch = (
        noise @ decision.law.basis,
        decision.law.factor - torch.eye(decision.law.basis.shape[1], device=noise.device),
    )
    shocks = [
        *(share * own, tilted, others, others.square() - 1),
        share * dot(weights, volatility.times(traded).square() - volatility.variances),
        share.square() * (own.square() - dot(exposure, exposure)),
        dot(spanned, (stretch * spanned[..., None, :]).sum(-1)) - stretch.diagonal(0, -2, -1).sum(-1, keepdim=True),
    ]
    left = 1 - now.t / problem.horizon
    features = scaler(now.wealth, now.state)[..., :MOST_FEATURES].clamp(-6, 6)
    if problem.has_income:
        features = join(features, share, share.square(), share.sqrt())
    if problem.has_costs:
        features = join(features, weights.sum(-1, keepdim=True))
    functions = join(torch.ones_like(left), left, left.square(), features, features * left)
    return functions * (period.log_ratio + period.orders.log_worth).exp(), join(*shocks)
