"""Networks of time and features: one for all times, or one for each step as stacked weights."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from dualfolio.policies.scaling import TimeFeatures
from dualfolio.problems.settings import Recipe
from dualfolio.support.parts import join
from dualfolio.support.rotated_adam import Layer

Layers = Sequence[tuple[Tensor, Tensor]]
ACTIVATIONS = {
    "relu": torch.relu,
    "softplus": nn.functional.softplus,
    "tanh": torch.tanh,
    "sigmoid": torch.sigmoid,
    "silu": nn.functional.silu,
}
IN_PLACE = {"silu": partial(nn.functional.silu, inplace=True)}
LAST_LAYER_RATE = 12
"""Over the others', for `RotatedAdam`. It starts from zero, and has far to go."""


class Network(nn.Module):
    """Two hidden layers, in float32 inside. With `recipe.scaled` it starts as the zero function."""

    def __init__(self, inputs: int, outputs: int, recipe: Recipe, time_features: TimeFeatures, steps: int) -> None:
        super().__init__()
        self.time_features, self.steps, self.outputs = time_features, steps, outputs
        self.per_step, self.batch_norm, self.activation = recipe.per_step, recipe.batch_norm, recipe.activation
        width = recipe.width or (max(32, min(16 * inputs, 64)) if recipe.scaled else inputs + 10)
        sizes = [inputs if recipe.per_step else inputs + 2, width, width, outputs]
        copies = steps if recipe.per_step else 1
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for layer, (fan_in, fan_out) in enumerate(itertools.pairwise(sizes)):
            reach = (0.0 if layer == 2 else (3 / max(fan_in, 1)) ** 0.5) if recipe.scaled else 0.1
            self.weights.append(torch.empty(copies, fan_in, fan_out, dtype=torch.float32).uniform_(-reach, reach))
            self.biases.append(torch.empty(copies, 1, fan_out, dtype=torch.float32).uniform_(-reach, reach))
        self.layers = list(zip(self.weights, self.biases, strict=True))
        if recipe.batch_norm:
            self.mean = nn.Buffer(torch.zeros(steps, 1, inputs, dtype=torch.float64))
            self.variance = nn.Buffer(torch.zeros(steps, 1, inputs, dtype=torch.float64))

    def trained_layers(self) -> list[Layer]:
        *hidden, last = self.layers
        return [*map(Layer, hidden), Layer(last, LAST_LAYER_RATE)]  # type: ignore[arg-type]

    def forward(self, t: Tensor, features: Tensor, step: int | None = None) -> Tensor:
        """(steps, paths, outputs) for times (steps, 1, 1) and features (steps, paths, inputs).

        In training, `t` is the whole grid, or else the one time whose index is `step`.
        """
        if not self.outputs:
            return features.new_zeros(*features.shape[:2], 0)
        rows: slice | Tensor = slice(None) if step is None else slice(step, step + 1)
        if not self.training and (self.per_step or self.batch_norm):
            rows = (t.flatten() * (self.steps / self.time_features.horizon) + 1e-6).long().clamp(0, self.steps - 1)
        if self.batch_norm:
            features = self.normalise(features, rows, step is None)
        if self.per_step:
            whole = self.training and step is None
            layers = self.layers if whole else [(weight[rows], bias[rows]) for weight, bias in self.layers]
            return self.through(features.expand(t.shape[0], -1, -1), layers)
        # Far outside its range a network is held level, or its tilt could drive the state further out still.
        inputs = join(self.time_features(t).float(), features.float().clamp(-10, 10))
        layers = [(weight[0], bias[0]) for weight, bias in self.layers]
        if torch.is_inference_mode_enabled():
            return self.without_gradients(inputs.flatten(0, 1), layers).view(*inputs.shape[:2], self.outputs)
        return self.through(inputs.flatten(0, 1), layers, torch.addmm).view(*inputs.shape[:2], self.outputs)

    def without_gradients(self, hidden: Tensor, layers: Layers) -> Tensor:
        """As `through`, but faster: a product with a few long rows takes less time than one with a few columns."""
        *first, (last_weight, last_bias) = layers
        activation = IN_PLACE.get(self.activation, ACTIVATIONS[self.activation])
        for weight, bias in first:
            hidden = activation(torch.addmm(bias, hidden, weight))
        outputs = torch.addmm(last_bias.T, last_weight.T, hidden.T).T
        return outputs.to(torch.float64, memory_format=torch.contiguous_format)

    def by_step(self, times: Tensor) -> Callable[[int, Tensor], Tensor]:
        """`forward` as a function of a step's index and its features, for one roll-out along `times`."""
        if not (self.per_step and self.training and self.outputs):
            each = times.split(1)
            return lambda step, features: self.forward(each[step], features, step)
        # One split for each layer is much faster than a slice at each step.
        layers = list(zip(*(zip(w.split(1), b.split(1), strict=True) for w, b in self.layers), strict=True))
        if not self.batch_norm:
            return lambda step, features: self.through(features, layers[step])
        return lambda step, features: self.through(self.normalise(features, slice(None), False), layers[step])

    def through(self, features: Tensor, layers: Layers, affine: Callable = torch.baddbmm) -> Tensor:
        """Apply `layers`, whose weights are stacked by step unless `affine` takes plain matrices."""
        hidden, activation = features.float(), ACTIVATIONS[self.activation]
        for layer, (weight, bias) in enumerate(layers):
            hidden = affine(bias, activation(hidden) if layer else hidden, weight)
        return hidden.double()

    def normalise(self, features: Tensor, rows: slice | Tensor, remember: bool) -> Tensor:
        """Batch normalisation at each step.

        After training, an input that was constant, as at time 0, is ignored, and one far outside its range is clipped.
        """
        if not self.training:
            variance = self.variance[rows]
            return ((features - self.mean[rows]) * (variance + 1e-12).rsqrt() * (variance > 1e-14)).clamp(-4, 4)
        # With paths on the last axis this is layer normalisation, which is one fast operation.
        scores, mean, inverse_deviation = torch.native_layer_norm(features.mT, features.shape[1:2], None, None, 1e-12)
        if remember and torch.is_grad_enabled():
            momentum = 0.05 if self.mean.any() else 1.0
            self.mean.lerp_(mean.detach().mT, momentum)
            self.variance.lerp_(inverse_deviation.detach().mT ** -2 - 1e-12, momentum)
        return scores.mT


class WideNetwork(Network):
    """For more inputs than a hidden layer can pass on: it adds a linear map of them, whose size the network gives."""

    def __init__(self, inputs: int, outputs: int, recipe: Recipe, time_features: TimeFeatures, steps: int) -> None:
        super().__init__(inputs, outputs + 1, recipe, time_features, steps)
        self.direct = nn.Parameter(torch.zeros(inputs, outputs, dtype=torch.float32))

    def forward(self, t: Tensor, features: Tensor, step: int | None = None) -> Tensor:
        output, share = super().forward(t, features, step), features.shape[-1] ** -0.5
        return (output[..., 1:] + (1 + output[..., :1]) * (features.float() @ self.direct)) * share
