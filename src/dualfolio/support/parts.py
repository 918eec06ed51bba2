"""What markets, utilities and constraints have in common."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn

from dualfolio.validation import labels
from dualfolio.validation.checks import plain
from dualfolio.validation.slips import Slip

FLOAT = torch.float64
UNNAMED = ("self", "args", "kwargs")
"""Of a constructor's parameters, those that are no keys."""


def as_tensor(value: Any) -> Tensor:
    return value.to(FLOAT) if isinstance(value, Tensor) else torch.tensor(plain(value), dtype=FLOAT)


def constant(value: Any) -> Tensor:
    """A tensor that follows its module from device to device, and stays out of checkpoints."""
    return nn.Buffer(as_tensor(value), persistent=False)


def dot(left: Tensor, right: Tensor) -> Tensor:
    """Inner product over the last axis, which is kept with size 1."""
    product = left * right
    size = product.shape[-1]
    if size == 2:  # torch's reductions are slow over a short last axis.
        return torch.add(*product.split_with_sizes([1, 1], -1))
    return product if size == 1 else product @ product.new_ones(size, 1)


def join(*tensors: Tensor) -> Tensor:
    """Concatenate over the last axis, broadcasting the others."""
    leading = tensors[0].shape[:-1]
    if any(tensor.shape[:-1] != leading for tensor in tensors):
        leading = torch.broadcast_tensors(*(tensor[..., :0] for tensor in tensors))[0].shape[:-1]
        tensors = tuple(tensor.expand(*leading, -1) for tensor in tensors)
    return torch.cat(tensors, -1)


def summed(terms: Iterable[Tensor | float], like: Tensor) -> Tensor:
    """Their sum, which has at least the shape of `like` even if there are none."""
    total = torch.zeros_like(like)
    for term in terms:
        total = total + term
    return total


def running_sum(steps: Tensor) -> Tensor:
    """0, and then the partial sums over the first axis."""
    return torch.cat([torch.zeros_like(steps[:1]), steps.cumsum(0)])


def jsonable(value: Any) -> Any:
    """Strict JSON for a constructor's argument. Objects with no such form are named by their type."""
    if labels.has_labels(value):
        return {str(key): jsonable(item) for key, item in labels.rows_of(value)}
    value = plain(value)
    if isinstance(value, list):
        return [jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if value is None or isinstance(value, str | int | float) else f"<{type(value).__name__}>"


def map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """`value`, with `function` applied to the tensors in it, however they are nested."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, nn.Module):
        return value._apply(function)
    if dataclasses.is_dataclass(value) and hasattr(value, "__dict__") and not isinstance(value, type):
        vars(value).update(map_tensors(function, vars(value)))
    elif type(value) is dict:
        value.update({key: map_tensors(function, item) for key, item in value.items()})
    elif type(value) is list:
        value[:] = [map_tensors(function, item) for item in value]
    elif type(value) is tuple or (isinstance(value, tuple) and hasattr(value, "_make")):
        return getattr(value, "_make", tuple)(map_tensors(function, item) for item in value)
    return value


class Movable(nn.Module):
    """A module that users subclass. Its plain attributes, such as a tensor or a `Diagonal`, follow it to a device."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name in vars(self).keys() - {*vars(nn.Module()), "_call", "_fit", "validated"}:
            vars(self)[name] = map_tensors(fn, vars(self)[name])
        return super()._apply(fn, recurse)


class Part(Movable):
    """One part of a problem, such as its market. It can describe itself, so that a run can be stored as data."""

    _call: tuple[tuple, dict]
    validated: dict[str, Any]
    """Arguments that build the same part again: checked, in the assets' order, and without labels."""
    slips: list[Slip]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        part = super().__new__(cls)
        part.__dict__.update(_call=(args, kwargs), validated={}, slips=[])
        return part

    def describe(self) -> dict[str, Any]:
        """`kind` is the class's name. A class from outside the package adds its module, and gives its raw arguments."""
        cls, (args, kwargs) = type(self), self._call
        signature = inspect.signature(cls.__init__)
        if cls.__module__.startswith("dualfolio."):
            keys = [key for key in signature.parameters if key not in UNNAMED]
            return {"kind": cls.__name__, **{key: jsonable(self.validated.get(key)) for key in keys}}
        bound = signature.bind(self, *args, **kwargs)
        bound.apply_defaults()
        arguments = {key: value for key, value in bound.arguments.items() if key not in UNNAMED}
        return {"kind": f"{cls.__module__}.{cls.__name__}", **jsonable(arguments)}
