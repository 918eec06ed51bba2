"""A solved problem: the result's fields, and the policy in the market's natural units."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dualfolio.errors import InputError
from dualfolio.policies.base import Policy, StepState, portfolio
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings
from dualfolio.runs.export import export_policy
from dualfolio.support import storage
from dualfolio.support.parts import as_tensor


class WeightFunction(nn.Module):
    """Weights (rows, assets) from t (rows,), wealth (rows,) and state (rows, factors), all float64."""

    def __init__(self, problem: Problem, policy: Policy) -> None:
        super().__init__()
        self.problem, self.policy = problem, policy

    def forward(self, t: Tensor, wealth: Tensor, state: Tensor) -> Tensor:
        step_state = StepState.of(self.problem, t[:, None, None], 0.0, wealth[:, None, None], state[:, None])
        return portfolio(self.problem, self.policy(step_state))[:, 0] + 0 * t[:, None]

    @torch.no_grad()
    def weights(self, t: Any = 0.0, wealth: Any = None, state: Any = None) -> np.ndarray:
        problem, factors = self.problem, self.problem.market.factors
        try:
            t, wealth = as_tensor(t), as_tensor(problem.x0 if wealth is None else wealth)
            state = problem.market.initial_state[0, 0] if state is None else as_tensor(state)
            if factors == 1 and (state.ndim == 0 or state.shape[-1] != 1):
                state = state[..., None]
            shape = torch.broadcast_shapes(t.shape, wealth.shape, state.shape[:-1])
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"t, wealth and state must be numbers or arrays that broadcast: {error}") from None
        if state.ndim == 0 or state.shape[-1] != factors or not state.isfinite().all():
            raise InputError(
                f"state must hold {factors} finite numbers on its last axis: {problem.market.factor_names}"
            )
        if not ((t >= 0) & (t <= problem.horizon)).all():
            raise InputError(f"t must be between 0 and the horizon, {problem.horizon:g} years")
        if not ((wealth > 0) & wealth.isfinite()).all():
            raise InputError("wealth must be positive")
        rows = shape.numel()
        columns = (
            t.expand(shape).flatten(),
            wealth.expand(shape).flatten(),
            state.expand(*shape, -1).reshape(rows, factors),
        )
        pieces = [self(*piece) for piece in zip(*(column.split(4096) for column in columns), strict=True)]
        return torch.cat(pieces).view(*shape, problem.market.assets).numpy()


@dataclass(frozen=True)
class Solution:
    """Each field of result.json is an attribute, except that `weights` is the policy. `result` has them all."""

    result: dict[str, Any]
    problem: Problem = field(repr=False)
    policy: Policy = field(repr=False)
    settings: Settings = field(repr=False)
    sample_processes: Callable[[int, int], dict[str, np.ndarray]] = field(repr=False)

    @property
    def rule(self) -> WeightFunction:
        return WeightFunction(self.problem, self.policy)

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("result", ()):
            return self.result[name]
        raise AttributeError(name)

    def weights(self, t: Any = 0.0, wealth: Any = None, state: Any = None) -> np.ndarray:
        """The shares of wealth, (..., assets), at `t` years, for `wealth` and the factors `state` (..., factors).

        The arguments broadcast, and default to the problem's start.
        """
        return self.rule.weights(t, wealth, state)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the policy for `torch.export.load`. It maps t, wealth and state to weights, a row for each case."""
        export_policy(self.rule, self.problem, storage.locate(path))

    def processes(self, paths: int = 100, seed: int = 0) -> dict[str, np.ndarray]:
        """A 2BSDE's t, state, control, V, Z and Gamma along fresh paths. The state is wealth or Y, then the factors."""
        return self.sample_processes(paths, seed)
