"""The interface of a market.

Tensors are float64 with axes (steps, paths, components), and any axis may be 1 where nothing varies along it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from dualfolio.errors import InputError
from dualfolio.markets.names import labels_of, numbered
from dualfolio.markets.volatility import Volatility
from dualfolio.support.parts import Part, as_tensor, constant
from dualfolio.validation import checks, labels, slips


class Coefficients(NamedTuple):
    rate: Tensor | float
    """r: a number, or (..., 1)."""
    excess: Tensor
    """e = μ − r: (..., assets)."""
    volatility: Volatility
    """σ."""


class Market(Part):
    """Stocks with dS/S = (r + e) dt + σ dW, whose coefficients depend on time and on factors s.

    The factors follow ds = drift dt + scale ⊙ (mixing dW). The stocks load on the first components of W;
    further columns of `mixing`, of shape (factors, noise), are risks that can't be traded.
    """

    markov = True
    """Whether `dynamics` is the whole law of the factors. If not, override `step`."""
    exact_steps = False
    """Whether a grid has no error: coefficients are constant over each step, and `step` is exact."""
    step_multiple = 1
    """The number of steps on any grid is a multiple of this."""
    notes: Sequence[str] = ()
    """What a user should know about where the coefficients came from."""
    rows_per_year: float = 12
    """Of any data behind it. By default, trading on dates is no more frequent than this, or than monthly."""

    def __init_subclass__(cls) -> None:
        """A subclass with other dynamics doesn't inherit the claim that its steps are exact."""
        if "exact_steps" not in vars(cls) and vars(cls).keys() & {"coefficients", "dynamics", "step"}:
            cls.exact_steps = False

    def __init__(
        self, names: Sequence[str], initial_state: Any = (), mixing: Any = (), factor_names: Sequence[str] = ()
    ) -> None:
        super().__init__()
        self.names = checks.names("market.names", names)
        self.validated |= {"names": self.names, "assets": len(self.names)}
        factor_names = list(factor_names) or labels_of(initial_state) or []
        if factor_names and labels.has_labels(initial_state):
            initial_state = checks.vector("market: initial_state", initial_state, factor_names)
        if factor_names and labels.is_frame(mixing):
            mixing = np.array(labels.in_order("market: mixing", labels.rows_of(mixing), factor_names))
        self.initial_state = constant(as_tensor(initial_state).flatten()[None, None])
        self.assets, self.factors = len(self.names), self.initial_state.shape[-1]
        self.factor_names = factor_names or numbered("factor", self.factors)
        self.mixing = constant(mixing if self.factors else torch.zeros(0, self.assets))
        if self.mixing.ndim != 2 or len(self.mixing) != self.factors or self.mixing.shape[1] < self.assets:
            raise InputError("market: mixing needs a row for each factor, and at least a column for each asset")
        self.noise = self.mixing.shape[1]

    def read(
        self, key: str, value: Any, names: Sequence[str], low: float, high: float, sizes: slips.Sizes | None = None
    ) -> np.ndarray:
        """Validate and keep the argument `key`, which has a number for each of `names`. A fraction has `sizes`."""
        self.validated[key] = checks.vector(f"market.{key}", value, names, low, high)
        self.slips += slips.percent_slips(f"market.{key}", self.validated[key], sizes) if sizes else []
        return self.validated[key]

    def read_rate(self, value: Any) -> float:
        """Validate and keep the argument `rate`, a fraction a year."""
        self.validated["rate"] = checks.number("market.rate", value, -10, 10)
        self.slips += slips.percent_slips("market.rate", self.validated["rate"], slips.RATE)
        return self.validated["rate"]

    def coefficients(self, t: Tensor, state: Tensor) -> Coefficients:
        """r, e and σ at times `t` (steps, 1, 1) and factors `state` (steps, paths, factors)."""
        raise NotImplementedError

    def first_coefficients(self) -> Coefficients:
        """At time 0."""
        return self.coefficients(self.initial_state.new_zeros(1, 1, 1), self.initial_state)

    def dynamics(self, t: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """The factors' drift and the scale of their noise, each (..., factors)."""
        if self.factors:
            raise NotImplementedError
        return state, state

    def step(self, t: Tensor, dt: float, state: Tensor, increment: Tensor) -> Tensor:
        """The factors at t + dt, given ΔW (..., noise)."""
        if not self.factors:
            return state
        drift, scale = self.dynamics(t, state)
        return torch.add(state, drift, alpha=dt).addcmul(scale, increment @ self.mixing.T)

    def hedge(self, t: Tensor, state: Tensor, sensitivity: Tensor) -> Tensor:
        """The loading on W, (..., noise), of a quantity whose gradient in the factors is `sensitivity`."""
        return (self.dynamics(t, state)[1] * sensitivity) @ self.mixing

    def diffusion(self, t: Tensor, state: Tensor) -> Tensor:
        """Each factor's loading on W: (..., factors, noise)."""
        return self.dynamics(t, state)[1][..., None] * self.mixing

    def drift_uncertainty(self, t: Tensor, weights: Tensor) -> Tensor:
        """The variance of a portfolio's Sharpe ratio that is still to be learned at `t`: (steps, 1, 1)."""
        return 0 * t

    def state_after(self, years: float, excess_logs: Tensor) -> Tensor | None:
        """The factors after so many `years`, given the log returns over cash since the start: (..., assets).

        None if the returns alone don't show them.
        """
        return None if self.factors else excess_logs[..., :0]

    def features(self, state: Tensor) -> Tensor:
        """What the networks see of the factors, which may be fewer numbers. It is standardised afterwards."""
        return state

    def for_horizon(self, horizon: float) -> Self:
        """This market, as it is in a problem that lasts `horizon` years."""
        return self

    def dates_per_year(self, horizon: float) -> float:
        """The default frequency of trading on dates."""
        return self.step_multiple / horizon if self.step_multiple > 1 else min(12, self.rows_per_year)

    def for_dates(self, per_year: float) -> "Market":
        """This market, as a model whose one `step` leads from each trading date to the next."""
        return self
