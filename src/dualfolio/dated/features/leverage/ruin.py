"""The chance that a short or borrowed position is ruined within one period.

The search goes back and forth between the likeliest ruinous shock for a portfolio, and the portfolio that this shock
harms most. Sampling around that shock then gives the chance.
"""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from dualfolio.dated.step import gross_returns, grow
from dualfolio.errors import InputError
from dualfolio.support.noise import Noise, Stream
from dualfolio.support.parts import dot

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

MOST_CHANCE = 1e-9
RADII = torch.linspace(0, 8, 33, dtype=torch.float64).view(-1, 1, 1)
"""Of the shocks that are tried, in deviations. Ruin beyond the last is far rarer than MOST_CHANCE."""
ROUNDS, MOST_STOCKS, MOST_SAMPLED, SAMPLES = 5, 16, 4, 4096
"""The search starts long and short in so many of the most volatile stocks, and samples the riskiest few portfolios."""
STATE_PATHS = 1024
"""On which the extreme states are found."""
FAR = 1e3
"""A direction of this size projects onto the portfolio that goes furthest in it."""


class OnePeriod:
    """From one time and state. Weights and shocks are (1, rows, assets), or have more on the first axis."""

    def __init__(self, problem: "DatedProblem", t: Tensor, state: Tensor) -> None:
        self.problem, self.market = problem, problem.market.coefficients(t, state)

    def returns(self, shocks: Tensor) -> Tensor:
        """R/R_f."""
        cash, stocks = gross_returns(self.problem, self.market, shocks)
        return stocks / cash

    def is_ruined(self, weights: Tensor, shocks: Tensor) -> Tensor:
        assert self.problem.leverage
        return self.problem.leverage.settle(1.0, weights, 1.0, *grow(1.0, weights, 1.0, self.returns(shocks)))[1]

    def nearer_ruin(self, weights: Tensor, shocks: Tensor) -> Tensor:
        """The first ruinous shock in the direction in which wealth falls fastest, or else the furthest."""
        direction = -torch.nn.functional.normalize(
            self.market.volatility.exposure(weights * self.returns(shocks)), dim=-1
        )
        return direction * torch.where(self.is_ruined(weights, RADII * direction), RADII, RADII[-1]).amin(0)

    def chance(self, weights: Tensor, centre: Tensor) -> float:
        """For one portfolio, from shocks that are drawn around a `centre`."""
        shocks = centre + Noise(0, Stream.SCALING).increments(1, SAMPLES, self.problem.market.assets, 1.0)
        return float((self.is_ruined(weights, shocks) * dot(centre, centre / 2 - shocks).exp()).mean())

    def riskiest(self, weights: Tensor, searches: bool) -> tuple[float, Tensor]:
        """The highest chance of ruin among the `weights`, and their row. If it `searches`, they are only a start."""
        shocks = self.nearer_ruin(weights, torch.zeros_like(weights))
        for _ in range(ROUNDS):
            if searches:
                losses = torch.nn.functional.normalize(1 - self.returns(shocks), math.inf, dim=-1)
                weights = self.problem.constraint.project(FAR * losses)
            shocks = self.nearer_ruin(weights, shocks)
        is_ruinous = self.is_ruined(weights, shocks).flatten()
        rows = [row for row in shocks[0].norm(dim=-1).argsort() if is_ruinous[row]][:MOST_SAMPLED]
        found = [(self.chance(weights[0, row], shocks[0, row]), weights[0, row]) for row in rows]
        return max(found, key=lambda pair: pair[0], default=(0.0, weights[0, 0]))

    def starts(self) -> Tensor:
        variances = self.market.volatility.variances.flatten()
        axes = torch.eye(len(variances), dtype=variances.dtype)[variances.argsort(descending=True)[:MOST_STOCKS]]
        directions = torch.cat([axes, torch.ones_like(axes[:1])])
        return self.problem.constraint.project(FAR * torch.cat([directions, -directions])[None])


def telling_states(problem: "DatedProblem") -> list[tuple[Tensor, Tensor]]:
    """Times and factors: the first, and of simulated ones those with the most risk and the lowest and highest drift."""
    times, sample = problem.sample_states(problem.steps, STATE_PATHS)
    (_, excess, volatility), paths = problem.market.coefficients(times, sample), sample.shape[1]
    scores = volatility.variances.amax(-1), volatility.variances.sum(-1), excess.amax(-1), -excess.amin(-1)
    places = {0, *(int(score.expand(sample.shape[:2]).argmax()) for score in scores)}
    return [(times[place // paths][None], sample.flatten(0, 1)[place][None, None]) for place in sorted(places)]


def refuse_if_likely(problem: "DatedProblem", chance: float, weights: Tensor, whose: str) -> None:
    if chance > MOST_CHANCE:
        gross, net = float(weights.abs().sum()), round(float(weights.sum()), 6) + 0.0
        likelihood = f"{min(chance, 1):.0%}" if chance >= 0.01 else f"{chance:.1g}"
        raise InputError(
            f"{whose} a portfolio with a gross size of {gross:.3g} and a net size of {net:.3g}, whose chance of ruin "
            f"in one period is about {likelihood}. The model leaves ruin out, and so allows at most {MOST_CHANCE:g}. "
            f"Trade on more dates than trading.per_year={1 / problem.dt:g}, or set tighter limits."
        )


@torch.no_grad()
def refuse_ruinous_limits(problem: "DatedProblem") -> None:
    periods = [OnePeriod(problem, *moment) for moment in telling_states(problem)]
    found = [period.riskiest(period.starts(), searches=True) for period in periods]
    refuse_if_likely(problem, *max(found, key=lambda pair: pair[0]), "The constraint allows")


def refuse_ruinous_weights(problem: "DatedProblem", t: Tensor, state: Tensor, weights: Tensor) -> None:
    """A user's, on one date. Of all paths, it tries the one with the most risk."""
    exposure = problem.market.coefficients(t, state).volatility.exposure(weights)
    path = [int(dot(exposure, exposure).argmax())]
    chosen = weights.expand(1, state.shape[1], -1)[:, path]
    refuse_if_likely(problem, *OnePeriod(problem, t, state[:, path]).riskiest(chosen, False), "The strategy holds")
