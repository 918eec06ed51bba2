"""Loops that `torch.export` keeps as loops. A body must keep its tensors' shapes, and transpose by `.t()`, not `.T`."""

from collections.abc import Callable

import torch
from torch import Tensor


def iterate(
    most: int, body: Callable[[Tensor], Tensor], value: Tensor, unfinished: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """Apply `body` at most `most` times, and only while `unfinished`."""
    if torch.compiler.is_exporting():

        def goes_on(done: Tensor, current: Tensor) -> Tensor:
            return done < most if unfinished is None else (done < most) & unfinished(current)

        start = (torch.zeros((), dtype=torch.int64), value.contiguous())
        return torch.while_loop(goes_on, lambda done, current: (done + 1, body(current)), start)[1]
    for _ in range(most):
        if unfinished is not None and not unfinished(value):
            break
        value = body(value)
    return value
