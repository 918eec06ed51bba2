"""What a method hands over: a portfolio and a dual control at every time, wealth and state."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from dualfolio.markets import Coefficients
from dualfolio.problems.portfolio import Problem
from dualfolio.support.parts import dot, join

MAX_TILT = 10.0


class StepState(NamedTuple):
    """The start of a step of length `dt`."""

    t: Tensor
    """(steps, 1, 1)."""
    dt: float
    wealth: Tensor
    """X: (steps, paths, 1)."""
    state: Tensor
    """(steps, paths, factors)."""
    market: Coefficients

    @classmethod
    def of(cls, problem: Problem, t: Tensor, dt: float, wealth: Tensor, state: Tensor) -> "StepState":
        return cls(t, dt, wealth, state, problem.market.coefficients(t, state))


class DualControl(NamedTuple):
    """A dual control, in a form that is admissible whatever its values: v = c (Proj(z) − z) and δ(v) = −Proj(z)·v."""

    unprojected: Tensor
    """z: (..., assets)."""
    projection_scale: Tensor
    """c > 0: (..., 1), or (..., assets) if the constraint takes a metric."""
    untraded: Tensor
    """γ, the price of the risks that can't be traded: (..., noise − assets)."""


class RawControls(NamedTuple):
    weights: Tensor | None
    """Weights before their projection onto K, (..., assets). None stands for the dual's Proj(z)."""
    dual: DualControl | None


class Policy(nn.Module):
    """A rule for the weights and, if `has_dual`, for the dual control."""

    has_dual = True
    uses_wealth = True

    def forward(self, step_state: StepState) -> RawControls:
        raise NotImplementedError


class Controls(NamedTuple):
    """Admissible controls, and the dynamics that they give. Rates have shape (..., 1)."""

    weights: Tensor
    """π."""
    exposure: Tensor
    """σᵀπ, padded with zeros to (..., noise)."""
    price: Tensor
    """λ = (σ⁻¹(e + v), γ): (..., noise)."""
    wealth_rate: Tensor
    """r + π·e."""
    dual_rate: Tensor
    """r + δ(v)."""
    slack: Tensor
    """δ(v) + π·v ≥ 0."""
    outside: Tensor
    """Proj(z) − v, whose plain projection onto K has the multiplier v."""

    @property
    def tilt(self) -> Tensor:
        """h = σᵀπ − λ: the drift of W under which paths count in proportion to XY."""
        return (self.exposure - self.price).clamp(-MAX_TILT, MAX_TILT)

    def growth(self, increment: Tensor, dt: float, in_logs: bool = True) -> tuple[Tensor, Tensor]:
        """Δlog X and Δlog Y for the increment ΔW, or else Euler's ΔX/X and ΔY/Y."""
        wealth_rate, dual_rate = self.wealth_rate, self.dual_rate
        if in_logs:
            wealth_rate = torch.sub(wealth_rate, dot(self.exposure, self.exposure), alpha=0.5)
            dual_rate = torch.add(dual_rate, dot(self.price, self.price), alpha=0.5)
        wealth = dot(self.exposure, increment).add(wealth_rate, alpha=dt)
        return wealth, -dot(self.price, increment).add(dual_rate, alpha=dt)


def portfolio(problem: Problem, raw: RawControls) -> Tensor:
    """The weights in K that raw controls stand for."""
    if raw.weights is not None:
        return problem.constraint.project(raw.weights)
    assert raw.dual is not None
    return problem.constraint.nearest(raw.dual.unprojected, raw.dual.projection_scale)


def admissible_controls(problem: Problem, step_state: StepState, raw: RawControls) -> Controls:
    """Make raw controls admissible. Without a dual, λ is the myopic R σᵀπ, which serves only to tilt."""
    rate, excess, volatility = step_state.market
    weights, dual = portfolio(problem, raw), raw.dual
    exposure, wealth_rate = volatility.exposure(weights), dot(weights, excess) + rate
    if untraded := problem.market.noise - problem.market.assets:
        exposure = nn.functional.pad(exposure, (0, untraded))
    slack = torch.zeros_like(wealth_rate)
    if dual is None:
        price = problem.utility.risk_aversion(step_state.wealth) * exposure
        return Controls(weights, exposure, price, wealth_rate, wealth_rate - dot(exposure, price), slack, weights)
    dual_rate, outside = slack + rate, weights
    if problem.constraint.restricts:
        face = weights if raw.weights is None else problem.constraint.nearest(dual.unprojected, dual.projection_scale)
        normal = dual.projection_scale * (face - dual.unprojected)
        excess, dual_rate, outside = excess + normal, rate - dot(face, normal), face - normal
        if raw.weights is not None:
            slack = dot(weights - face, normal)
    price = join(volatility.solve(excess), dual.untraded) if untraded else volatility.solve(excess)
    return Controls(weights, exposure, price, wealth_rate, dual_rate, slack, outside)
