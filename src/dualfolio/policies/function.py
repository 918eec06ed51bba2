"""A policy as a function of rows of plain numbers, in the market's natural units. This is what is exported."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dualfolio.errors import InputError
from dualfolio.policies.base import StepState, portfolio
from dualfolio.policies.outlook import MEDIAN, Outlook
from dualfolio.problems.portfolio import Problem
from dualfolio.support.parts import as_tensor
from dualfolio.validation import labels

NEEDS = {
    "income": "income=salary",
    "spending": "spending=optimal",
    "annuity": "annuity=life",
    "annuity_premium": "annuity=life",
    "alive": "partner=life",
}
"""The option that brings each further input or output."""
NO_OUTPUTS = {"spending": None, "annuity_premium": None}
ROWS_AT_ONCE = 4096


class WeightFunction(nn.Module):
    """Weights (rows, assets) from t (rows,), wealth (rows,) and state (rows, factors), all float64."""

    inputs: tuple[str, ...] = ("t", "wealth", "state")
    outputs: tuple[str, ...] = ("weights",)
    VECTORS = ("state", "holdings")
    """The inputs that have a second axis."""

    def __init__(self, problem: Problem, policy: nn.Module) -> None:
        super().__init__()
        self.problem, self.policy = problem, policy

    def forward(self, t: Tensor, wealth: Tensor, state: Tensor) -> Any:
        step_state = StepState.of(self.problem, t[:, None, None], 0.0, wealth[:, None, None], state[:, None])
        return portfolio(self.problem, self.policy(step_state))[:, 0] + 0 * t[:, None]

    def read_own_inputs(self, t: Tensor, given: dict[str, Any]) -> dict[str, Tensor]:
        """What it can use of the further arguments that were `given`, each with a last axis of its own."""
        return {}

    def by_label(self, given: dict[str, Any]) -> dict[str, Any]:
        """The arguments, with labelled factors and assets in the market's order, and labelled rows in one order."""
        market = self.problem.market
        axes = {"state": (market.factor_names, None), "holdings": (market.names, 0.0)}
        for key, (names, default) in axes.items():
            if not labels.is_frame(given[key]):
                given[key] = labels.last_axis_in_order(key, given[key], names, default)
        given = labels.with_same_rows(given)
        for key, (names, default) in axes.items():
            given[key] = labels.last_axis_in_order(key, given[key], names, default)
        return given

    def read_inputs(self, given: dict[str, Any]) -> dict[str, Tensor]:
        """Each with a last axis of its own."""
        problem, factors = self.problem, self.problem.market.factors
        t = as_tensor(given["t"])
        if not ((t >= 0) & (t <= problem.posed_horizon * (1 + 1e-12))).all():
            raise InputError(f"t must be between 0 and the horizon, {problem.posed_horizon:g} years")
        wealth = as_tensor(problem.first_wealth if given["wealth"] is None else given["wealth"])
        if not ((wealth > 0) & wealth.isfinite()).all():
            raise InputError("wealth must be positive")
        state = problem.market.initial_state[0, 0] if given["state"] is None else as_tensor(given["state"])
        if factors == 1 and (state.ndim == 0 or state.shape[-1] != 1):
            state = state[..., None]
        if state.ndim == 0 or state.shape[-1] != factors or not state.isfinite().all():
            raise InputError(
                f"state must hold {factors} finite numbers on its last axis: {problem.market.factor_names}"
            )
        return {"t": t[..., None], "wealth": wealth[..., None], "state": state, **self.read_own_inputs(t, given)}

    def columns(
        self, t: Any = 0.0, wealth: Any = None, state: Any = None, holdings: Any = None, **further: Any
    ) -> tuple[torch.Size, list[Tensor]]:
        """The shape that the arguments broadcast to, and each of `inputs` as rows. They default to the start."""
        for key in (key for key, value in further.items() if value is not None and key not in self.inputs):
            raise InputError(f"{key} applies only to a solution with {NEEDS[key]}")
        given = dict.fromkeys(self.inputs) | {"t": t, "wealth": wealth, "state": state, "holdings": holdings, **further}
        try:
            found = self.read_inputs(self.by_label(given))
            shape = torch.broadcast_shapes(*(value.shape[:-1] for value in found.values()))
        except InputError:
            raise
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"t, wealth and state must be numbers or arrays that broadcast: {error}") from None
        rows = {key: found[key].expand(*shape, -1).reshape(shape.numel(), found[key].shape[-1]) for key in self.inputs}
        return shape, [value if key in self.VECTORS else value[:, 0] for key, value in rows.items()]

    @torch.no_grad()
    def evaluate_all(self, *arguments: Any, **named: Any) -> dict[str, np.ndarray]:
        """Each of `outputs`, for the arguments of `columns`."""
        shape, columns = self.columns(*arguments, **named)
        pieces = [self(*piece) for piece in zip(*(column.split(ROWS_AT_ONCE) for column in columns), strict=True)]
        by_output = map(torch.cat, zip(*pieces, strict=True) if len(self.outputs) > 1 else [pieces])
        return {
            name: rows.view(shape + rows.shape[1:]).numpy() for name, rows in zip(self.outputs, by_output, strict=True)
        }

    def evaluate(self, output: str, *arguments: Any, **named: Any) -> np.ndarray:
        if output not in self.outputs:
            raise InputError(f"Only a solution with {NEEDS[output]} has a {output.removeprefix('annuity_')} rule")
        return self.evaluate_all(*arguments, **named)[output]

    def typical_arguments(self, outlook: Outlook) -> dict[str, np.ndarray]:
        """Those of `inputs` that have a median, on each of the outlook's steps: (steps, ...)."""
        medians = {name: levels[: len(outlook.weights), MEDIAN] for name, levels in outlook.series.items()}
        medians |= {"t": outlook.times[:-1], "state": outlook.state[:-1, MEDIAN]}
        return {name: medians[name] for name in self.inputs if name in medians}

    def is_affordable(self, *columns: Tensor) -> Tensor:
        """Whether each row's wealth is sure to meet all needs: (rows,)."""
        return columns[1] > 0

    @property
    def sees_holdings(self) -> bool:
        return "holdings" in self.inputs

    @property
    def sees_wealth(self) -> bool:
        """If not, the weights don't depend on wealth, and any spending is in proportion to it."""
        return bool(self.policy.uses_wealth)

    def weights(self, *arguments: Any, **named: Any) -> np.ndarray:
        return self.evaluate("weights", *arguments, **named)

    def advice(self) -> dict[str, Any]:
        """The result's fields on what to do now."""
        weights = self.weights()
        return {"weights": weights.tolist(), "trades": (weights * self.problem.x0).tolist(), **NO_OUTPUTS}
