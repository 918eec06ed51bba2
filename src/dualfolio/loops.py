"""Loops that `torch.export` keeps as loops instead of unrolling them."""

from collections.abc import Callable

import torch
from torch import Tensor


def repeat(count: int, body: Callable[[Tensor], Tensor], value: Tensor) -> Tensor:
    """Apply `body`, which keeps shapes, `count` times."""
    if torch.compiler.is_exporting():
        start = (torch.zeros((), dtype=torch.int64), value.contiguous())
        return torch.while_loop(lambda done, _: done < count, lambda done, x: (done + 1, body(x)), start)[1]
    for _ in range(count):
        value = body(value)
    return value
