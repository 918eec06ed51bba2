"""Markets whose coefficients depend on time alone."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dualfolio.errors import InputError
from dualfolio.markets.base import Coefficients, Market
from dualfolio.markets.names import asset_names, choose_names, columns_of, count_of, labels_of, stock_names
from dualfolio.markets.volatility import Correlated, Diagonal
from dualfolio.support.parts import constant
from dualfolio.validation import checks, labels, slips

DEFAULT_VARIANCE = 0.04
MOST_WRITTEN_OUT = 100
"""Beyond so many independent assets, a run stores their variances and not the whole matrix."""


def generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng(checks.integer("market.seed", seed, low=0))


def read_phases(market: Market, phases: Any, seed: Any) -> Tensor:
    market.validated["seed"] = checks.integer("market.seed", seed, low=0)
    drawn = generator(seed).uniform(0, 2 * math.pi, market.assets)
    return constant(drawn if phases is None else market.read("phases", phases, market.names, -1e100, 1e100))


def names_for(names: Any, *arguments: Any) -> list[str]:
    """Of the assets that the `arguments` describe. Each is a number, or has a number or a row for every asset."""
    assets = count_of(*arguments, names)
    if not 1 <= assets <= checks.MAX_ASSETS:
        raise InputError(f"market.drift and market.covariance must describe 1 to {checks.MAX_ASSETS} assets")
    found = [*map(labels_of, arguments), *(columns_of(own) for own in arguments if not labels.is_one_line(own))]
    return choose_names("market.names", names, stock_names(assets), *found)


class ConstantCovariance(Market):
    """`volatility` and `correlation` may stand in place of `covariance`. With neither, each volatility is 20%."""

    def set_covariance(self, covariance: Any, volatility: Any, correlation: Any) -> np.ndarray:
        matrix = self.read_covariance(covariance, volatility, correlation)
        self.volatility = Correlated(matrix)
        is_long_diagonal = self.assets > MOST_WRITTEN_OUT and np.count_nonzero(matrix) == self.assets
        self.validated["covariance"] = matrix.diagonal() if is_long_diagonal else matrix
        self.validated["correlation"] = 0.0
        return matrix

    def read_covariance(self, covariance: Any, volatility: Any, correlation: Any) -> np.ndarray:
        if volatility is None:
            if checks.is_matrix(correlation) or checks.number("market.correlation", correlation or 0):
                raise InputError("market.correlation needs market.volatility, in place of market.covariance")
            matrix = checks.covariance(
                "market.covariance", DEFAULT_VARIANCE if covariance is None else covariance, self.names
            )
            self.slips += slips.percent_slips("market.covariance", matrix.diagonal(), slips.VARIANCE)
            return matrix
        if covariance is not None:
            raise InputError("Give market.volatility or market.covariance, not both")
        scale = checks.vector("market.volatility", volatility, self.names, 1e-6, 100)
        self.slips += slips.percent_slips("market.volatility", scale, slips.VOLATILITY)
        links = checks.correlation("market.correlation", 0 if correlation is None else correlation, self.names)
        return checks.positive_definite("The covariance of market.volatility", np.outer(scale, scale) * links)


class BlackScholes(ConstantCovariance):
    """Constant rate r, drifts μ and covariance σσᵀ, all annual."""

    exact_steps = True

    def __init__(
        self,
        rate: float = 0.03,
        drift: Any = 0.07,
        covariance: Any = None,
        names: Any = None,
        volatility: Any = None,
        correlation: Any = 0.0,
    ) -> None:
        super().__init__(names_for(names, drift, covariance, volatility, correlation))
        self.rate = self.read_rate(rate)
        self.excess = constant(self.read("drift", drift, self.names, -100, 100, slips.DRIFT) - self.rate)
        self.set_covariance(covariance, volatility, correlation)

    def coefficients(self, t: Tensor, state: Tensor) -> Coefficients:
        return Coefficients(self.rate, self.excess, self.volatility)


class RandomVolatility(BlackScholes):
    """The paper's constant σ: entries uniform on [0, 0.2], and 0.2 more on the diagonal.

    `sharpe_squared`, if given, scales the excess drift so that |θ|² has that value.
    """

    def __init__(
        self,
        assets: int = 5,
        rate: float = 0.05,
        drift: Any = 0.06,
        seed: int = 0,
        sharpe_squared: float | None = None,
        names: Any = None,
    ) -> None:
        names = asset_names(assets, names, drift)
        count = len(names)
        sigma = generator(seed).uniform(0, 0.2, (count, count)) + 0.2 * np.eye(count)
        super().__init__(rate, checks.vector("market.drift", drift, names), sigma @ sigma.T, names)
        self.slips = [slip for slip in self.slips if slip.key != "market.covariance"]  # No one typed that.
        self.validated["seed"] = checks.integer("market.seed", seed, low=0)
        if sharpe_squared is not None:
            if not self.excess.any():
                raise InputError("market.sharpe_squared needs a market.drift that differs from market.rate")
            wanted = checks.number("market.sharpe_squared", sharpe_squared, 0, 100)
            self.validated["sharpe_squared"] = wanted
            self.excess *= math.sqrt(wanted) / self.volatility.solve(self.excess).norm()


class SeasonalDrift(Market):
    """μᵢ = level + amplitude·sin(πt + phaseᵢ). σ has 0.4 on the diagonal and 0.2 off it."""

    def __init__(
        self,
        assets: int = 50,
        rate: float = 0.05,
        level: Any = 0.04,
        amplitude: Any = 0.02,
        phases: Any = None,
        seed: int = 0,
        names: Any = None,
    ) -> None:
        super().__init__(asset_names(assets, names, level, amplitude, phases))
        self.rate = self.read_rate(rate)
        self.level = constant(self.read("level", level, self.names, -10, 10, slips.DRIFT))
        self.amplitude = constant(self.read("amplitude", amplitude, self.names, -10, 10, slips.DRIFT))
        self.phases = read_phases(self, phases, seed)
        sigma = 0.2 * (1 + np.eye(self.assets))
        self.volatility = Correlated(sigma @ sigma.T)

    def coefficients(self, t: Tensor, state: Tensor) -> Coefficients:
        drift = self.level + self.amplitude * torch.sin(math.pi * t + self.phases)
        return Coefficients(self.rate, drift - self.rate, self.volatility)


class SeasonalVolatility(Market):
    """Independent stocks with σᵢ = 0.4 + 0.2·sin(2πt + phaseᵢ)."""

    def __init__(
        self,
        assets: int = 20,
        rate: float = 0.05,
        drift: Any = 0.07,
        phases: Any = None,
        seed: int = 0,
        names: Any = None,
    ) -> None:
        super().__init__(asset_names(assets, names, drift, phases))
        self.rate = self.read_rate(rate)
        self.excess = constant(self.read("drift", drift, self.names, -10, 10, slips.DRIFT) - self.rate)
        self.phases = read_phases(self, phases, seed)

    def coefficients(self, t: Tensor, state: Tensor) -> Coefficients:
        return Coefficients(self.rate, self.excess, Diagonal(0.4 + 0.2 * torch.sin(2 * math.pi * t + self.phases)))
