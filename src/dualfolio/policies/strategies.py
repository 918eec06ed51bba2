"""A user's own strategy, asked for its weights."""

import inspect
from collections.abc import Callable
from typing import Protocol

import numpy as np
from torch import Tensor

from dualfolio.errors import InputError
from dualfolio.problems.portfolio import Problem
from dualfolio.support.parts import as_tensor
from dualfolio.validation import labels


class Strategy(Protocol):
    """A policy that has no dual."""

    within_limits: bool
    """Whether it has kept to the solution's constraint so far."""

    @property
    def problem(self) -> Problem:
        """The one in which it is valued."""


class Moment(Protocol):
    """The start of a step, in either engine."""

    @property
    def t(self) -> Tensor: ...

    @property
    def wealth(self) -> Tensor: ...

    @property
    def state(self) -> Tensor: ...


def ask(
    what: str, function: Callable, now: Moment, assets: list[str] | None, **optional: Tensor | np.ndarray
) -> Tensor:
    """A user's function of NumPy arrays on one step's paths: (1, paths, assets), or (1, paths, 1) for an amount.

    It gets the `optional` ones that it takes. An array among them has a row for each path already.
    """
    paths, parameters = now.wealth.shape[1], inspect.signature(function).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())

    def rows(values: Tensor | np.ndarray) -> np.ndarray:
        return values if isinstance(values, np.ndarray) else values[0].expand(paths, -1).clone().numpy()

    named = {key: rows(value) for key, value in optional.items() if takes_any or key in parameters}
    answer = function(rows(now.t)[:, 0], rows(now.wealth)[:, 0], rows(now.state), **named)
    size = len(assets) if assets else 1
    if assets:
        answer = labels.last_axis_in_order(what, answer, assets, default=0.0)
    try:
        values = as_tensor(np.asarray(answer, dtype=float))
        values = (values[:, None] if size == 1 and values.ndim == 1 else values).expand(1, paths, size)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{what} must return numbers of shape (rows, {size})") from None
    if not values.isfinite().all():
        raise InputError(f"{what} returned a number that is not finite at t = {float(now.t[0]):g}")
    return values


def keeps_to(problem: Problem, weights: Tensor) -> bool:
    sample = weights[:, :16]
    return bool((problem.constraint.project(sample) - sample).abs().max() < 1e-7)
