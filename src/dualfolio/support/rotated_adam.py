"""Adam in the eigenvectors of each layer's gradients, which Vyas and others (2024) call SOAP.

A small network's units are nearly alike, so most of what it can learn lies in directions that plain Adam hardly
moves in. With G a layer's gradient, this one rotates G by the eigenvectors of the running means of GGᵀ and GᵀG.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

MOMENTUM, MEMORY = 0.8, 0.9
"""Of the gradient, and of its squares. Both are short, since the targets change every few dozen steps."""
FIRST_ROTATIONS, ROTATES_EVERY = 3, 6
"""The eigenvectors are found anew on each of the first steps, and then after so many."""
TIE_BREAK = 1e-4
"""Of a matrix's trace. A ramp of this height on its diagonal keeps rounding from choosing among equal eigenvalues."""
LEAST_SHARE, LEAST_DEVIATION = 5e-5, 1e-12
"""The first is of the layer's largest deviation. Directions below it hold little but rounding, and move less."""


class Layer(NamedTuple):
    parameters: Sequence[nn.Parameter]
    """Matrices with the same columns, such as weights and their bias."""
    rate_multiple: float = 1.0


class RotatedAdam(torch.optim.Optimizer):
    def __init__(self, layers: Sequence[Layer], lr: float) -> None:
        groups = [{"params": list(layer.parameters), "rate_multiple": layer.rate_multiple} for layer in layers]
        super().__init__(groups, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            parameters = group["params"]
            gradient = torch.cat([parameter.grad.flatten(0, -2) for parameter in parameters])
            changes = direction(self.state[parameters[0]], gradient).split([part.shape[-2] for part in parameters])
            for parameter, change in zip(parameters, changes, strict=True):
                parameter.sub_(change, alpha=group["lr"] * group["rate_multiple"])


def direction(state: dict[str, Any], gradient: Tensor) -> Tensor:
    """Update a layer's running means, and return Adam's step for a rate of 1."""
    if not state:
        state |= first_state(gradient)
    count = state["count"] = state["count"] + 1
    state["of_rows"].addmm_(gradient, gradient.T, beta=MEMORY, alpha=1 - MEMORY)
    state["of_columns"].addmm_(gradient.T, gradient, beta=MEMORY, alpha=1 - MEMORY)
    if count <= FIRST_ROTATIONS or count % ROTATES_EVERY == 0:
        rotate(state)
    left, right = state["left"], state["right"]
    rotated = left.T.mm(gradient).mm(right)
    mean = state["mean"].lerp_(rotated, 1 - MOMENTUM)
    deviation = state["square"].lerp_(rotated.square(), 1 - MEMORY).sqrt()
    deviation.add_(deviation.max(), alpha=LEAST_SHARE).add_(LEAST_DEVIATION)
    unbiased = (1 - MEMORY**count) ** 0.5 / (1 - MOMENTUM**count)
    return left.mm(mean / deviation).mm(right.T).mul_(unbiased)


def first_state(gradient: Tensor) -> dict[str, Any]:
    left, right = (torch.eye(size, dtype=gradient.dtype, device=gradient.device) for size in gradient.shape)
    means = {"mean": 0 * gradient, "square": 0 * gradient, "of_rows": 0 * left, "of_columns": 0 * right}
    return {"count": 0, "left": left, "right": right, **means}


def rotate(state: dict[str, Any]) -> None:
    """Find the eigenvectors, and carry Adam's two means over to them."""
    left, right = (eigenvectors(state[key]) for key in ("of_rows", "of_columns"))
    from_left, from_right = left.T @ state["left"], state["right"].T @ right
    state["mean"] = from_left @ state["mean"] @ from_right
    state["square"] = from_left.square() @ state["square"] @ from_right.square()
    state["left"], state["right"] = left, right


def eigenvectors(symmetric: Tensor) -> Tensor:
    whole = symmetric.double().nan_to_num(0, 0, 0)
    whole = whole + torch.diag(
        torch.linspace(0, TIE_BREAK, len(whole), dtype=whole.dtype, device=whole.device) * whole.trace()
    )
    return torch.linalg.eigh(whole).eigenvectors.to(symmetric.dtype).contiguous()
