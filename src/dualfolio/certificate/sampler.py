"""What the samplers of both engines share."""

import math

import torch
from torch import Tensor

from dualfolio.utilities import Utility

LIGHT_TAILS = 0.7
"""The likelihood ratio serves as a control variate, and is checked, while its logarithm varies less than this."""


def paired(values: Tensor) -> Tensor:
    """The means of antithetic pairs along axis 1. They are independent."""
    first, second = values.chunk(2, 1)
    return (first + second) / 2


def utility_zero(utility: Utility, wealth: Tensor, log_ratio: Tensor) -> tuple[float, float]:
    """The level from which to measure utility, and the risk aversion at typical `wealth`. Both inputs are (..., paths).

    The tilt flattens a power of wealth, so the level is one that makes utility such a power: at typical wealth, or far
    out where the likelihood ratio is largest. The second has the lighter tails, and is taken unless it is much noisier.
    """

    def level(at: float) -> float:
        value, marginal, risk_aversion = utility.at(at)
        return value - (at * marginal / (1 - risk_aversion) if abs(1 - risk_aversion) > 0.2 else 0)

    def noise(zero: float) -> float:
        return float((log_ratio.exp() * (utility.value(wealth) - zero)).std(-1).sum().nan_to_num(math.inf))

    typical = float(wealth.log().median().exp())
    risk_aversion = utility.at(typical)[2]
    if utility.homothetic or float(log_ratio.std()) < LIGHT_TAILS:
        return level(typical), risk_aversion
    far = float(wealth.min()) * 1e-8 if risk_aversion < 1 else float(wealth.max()) * 1e8
    return level(far if noise(level(far)) < 10 * noise(level(typical)) else typical), risk_aversion


def fit_coefficients(design: Tensor, target: Tensor, ridge: float) -> Tensor | None:
    """The control variates' coefficients, by least squares, if there are enough samples for so many."""
    if not (design.shape[1] and 4 * design.shape[1] < len(design) and (design.sum() + target.sum()).isfinite()):
        return None
    design, target = design - design.mean(0), target - target.mean()
    # Antithetic pairs cancel some variates down to rounding error, which must not be scaled up.
    scale = design.std(0) + 1e-9
    design = design / scale
    gram = design.T @ design + ridge * len(design) * torch.eye(design.shape[1], device=design.device)
    return torch.linalg.solve(gram, design.T @ target) / scale


class RunningMean:
    """A running mean and its standard error, in constant memory."""

    def __init__(self) -> None:
        self.count, self.mean, self.deviation = 0, 0.0, 0.0
        self.furthest = 0.0
        """The largest distance of a sample from its batch's mean."""

    def add(self, samples: Tensor) -> None:
        mean, count = float(samples.mean()), self.count + len(samples)
        self.furthest = max(self.furthest, unit := float((samples - mean).abs().max()))
        unit = unit or 1.0
        between = (mean - self.mean) * math.sqrt(self.count * len(samples) / count)
        self.deviation = math.hypot(self.deviation, unit * float(((samples - mean) / unit).norm()), between)
        self.mean, self.count = self.mean + (mean - self.mean) * len(samples) / count, count

    @property
    def stderr(self) -> float:
        return self.deviation / math.sqrt(self.count * (self.count - 1))
