"""Markets whose coefficients depend on time alone."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dualfolio.errors import InputError
from dualfolio.markets.base import Coefficients, Market, annual, stock_names
from dualfolio.markets.volatility import Correlated, Diagonal
from dualfolio.support import checks
from dualfolio.support.parts import constant


def generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng(checks.integer("market.seed", seed, low=0))


def draw_phases(phases: Any, seed: Any, assets: int) -> Tensor:
    drawn = generator(seed).uniform(0, 2 * math.pi, assets)
    return constant(drawn if phases is None else checks.vector("market.phases", phases, assets))


class BlackScholes(Market):
    """Constant rate r, drifts μ and covariance σσᵀ, all annual."""

    exact_steps = True

    def __init__(self, rate: float = 0.03, drift: Any = 0.07, covariance: Any = 0.04, names: Any = None) -> None:
        lists = [value for value in map(checks.plain, (covariance, drift, names)) if isinstance(value, list)]
        assets = len(lists[0]) if lists else 1
        if not 1 <= assets <= checks.MAX_ASSETS:
            raise InputError(f"market.drift and market.covariance must describe 1 to {checks.MAX_ASSETS} assets")
        super().__init__(stock_names(assets) if names is None else names)
        if self.assets != assets:
            raise InputError(f"market.names has {self.assets} names for {assets} assets")
        self.rate = annual("rate", rate)
        self.excess = constant(checks.vector("market.drift", drift, assets, -100, 100) - self.rate)
        self.volatility = Correlated(checks.covariance("market.covariance", covariance, assets))

    def coefficients(self, t: Tensor, state: Tensor) -> Coefficients:
        return Coefficients(self.rate, self.excess, self.volatility)


class RandomVolatility(BlackScholes):
    """The paper's constant σ: entries uniform on [0, 0.2], and 0.2 more on the diagonal.

    `sharpe_squared`, if given, scales the excess drift so that |θ|² has that value.
    """

    def __init__(
        self, assets: int = 5, rate: float = 0.05, drift: Any = 0.06, seed: int = 0, sharpe_squared: float | None = None
    ) -> None:
        count = len(stock_names(assets))
        sigma = generator(seed).uniform(0, 0.2, (count, count)) + 0.2 * np.eye(count)
        super().__init__(rate, checks.vector("market.drift", drift, count), sigma @ sigma.T)
        if sharpe_squared is not None:
            if not self.excess.any():
                raise InputError("market.sharpe_squared needs a market.drift that differs from market.rate")
            wanted = checks.number("market.sharpe_squared", sharpe_squared, 0, 100)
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
    ) -> None:
        super().__init__(stock_names(assets))
        self.rate = annual("rate", rate)
        self.level = constant(checks.vector("market.level", level, self.assets, -10, 10))
        self.amplitude = constant(checks.vector("market.amplitude", amplitude, self.assets, -10, 10))
        self.phases = draw_phases(phases, seed, self.assets)
        sigma = 0.2 * (1 + np.eye(self.assets))
        self.volatility = Correlated(sigma @ sigma.T)

    def coefficients(self, t: Tensor, state: Tensor) -> Coefficients:
        drift = self.level + self.amplitude * torch.sin(math.pi * t + self.phases)
        return Coefficients(self.rate, drift - self.rate, self.volatility)


class SeasonalVolatility(Market):
    """Independent stocks with σᵢ = 0.4 + 0.2·sin(2πt + phaseᵢ)."""

    def __init__(
        self, assets: int = 20, rate: float = 0.05, drift: Any = 0.07, phases: Any = None, seed: int = 0
    ) -> None:
        super().__init__(stock_names(assets))
        self.rate = annual("rate", rate)
        self.excess = constant(checks.vector("market.drift", drift, self.assets, -10, 10) - self.rate)
        self.phases = draw_phases(phases, seed, self.assets)

    def coefficients(self, t: Tensor, state: Tensor) -> Coefficients:
        return Coefficients(self.rate, self.excess, Diagonal(0.4 + 0.2 * torch.sin(2 * math.pi * t + self.phases)))
