"""Loops that `torch.export` keeps as loops, and a layout of tensors that makes their bodies fast."""

from collections.abc import Callable

import torch
from torch import Tensor

Tensors = tuple[Tensor, ...]


def iterate(
    most: int, body: Callable[..., Tensors], values: Tensors, unfinished: Callable[..., Tensor] | None = None
) -> Tensors:
    """Apply `body` at most `most` times, and only while `unfinished`.

    The body must keep its tensors' shapes, and transpose by `.t()`, not `.T`.
    """
    if torch.compiler.is_exporting():

        def goes_on(done: Tensor, *current: Tensor) -> Tensor:
            return done < most if unfinished is None else (done < most) & unfinished(*current)

        def counted(done: Tensor, *current: Tensor) -> Tensors:
            return done + 1, *copies(body(*current))

        return torch.while_loop(goes_on, counted, (torch.zeros((), dtype=torch.int64), *copies(values)))[1:]
    for _ in range(most):
        if unfinished is not None and not unfinished(*values):
            break
        values = body(*values)
    return values


def copies(values: Tensors) -> Tensors:
    """An exported loop's tensors must have one layout, and share no memory."""
    return tuple(value.clone(memory_format=torch.contiguous_format) for value in values)


class Columns:
    """Turns tensors (..., size) into matrices with a column for each date and path, and back.

    torch is several times faster on long rows than on a short last axis.
    """

    def __init__(self, *tensors: Tensor) -> None:
        self.leading = torch.broadcast_tensors(*(tensor[..., :1] for tensor in tensors))[0].shape[:-1]

    def __call__(self, tensor: Tensor) -> Tensor:
        size = tensor.shape[-1]
        return tensor.expand(*self.leading, size).reshape(-1, size).t().contiguous()

    def restore(self, matrix: Tensor) -> Tensor:
        return matrix.t().contiguous().view(*self.leading, matrix.shape[0])
