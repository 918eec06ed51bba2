"""What the certificate needs of an engine's sampler, and the tools that both engines' samplers use."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from dualfolio.certificate.slopes import Slopes
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Sampling
from dualfolio.support.noise import Noise
from dualfolio.utilities import Utility

LIGHT_TAILS = 0.7
"""The likelihood ratio serves as a control variate, and is checked, while its logarithm varies less than this."""
UNTILTED_PATHS = 256
Untilted = dict[str, tuple[Tensor, Tensor]]
"""For each bound: the log weight that each untilted path would have if tilted, and the most that it adds."""
NESTED = [1, 2, 4, 8]
"""The grids that an extrapolation needs, as multiples of the coarsest."""


class Grids(NamedTuple):
    work: float
    """Of one step of one path, where a continuous step in a market of one asset takes 1."""
    coarsest: int
    multiples: list[int]
    batch: int
    """The paths to draw at a time."""


class Draw(NamedTuple):
    noise: Noise
    paths: int


class FirstPaths(NamedTuple):
    """What every estimate begins with. The functions are to be called after `fit`, and in this order."""

    pilot: Any
    batch: Callable[[], Any]
    untilted: Callable[[], Untilted]
    slopes: Callable[[], Slopes | None]
    """None without the dual."""


class Samples(NamedTuple):
    """Independent samples, (pairs,), of all that the certificate averages. A policy with no dual has no gap."""

    bounds: dict[str, Tensor]
    """The policy's value less the sampler's `zero`, as "lower", and the "gap", which is never negative."""
    gap_parts: dict[str, Tensor]
    """By cause."""
    correction: Tensor
    """What the control variates took from "lower". Its mean is zero."""
    unit_means: dict[str, Tensor]
    """Quantities whose mean is known to be 1, by what a message calls them."""
    weights: dict[str, Tensor]
    """How much each path counts in the "lower" and the "upper" bound. They are positive, and not paired: (paths,)."""
    step_changes: Mapping[str, tuple[Tensor, Tensor]] = {}
    """For each of `bounds`, its change between the finer extrapolations and between the coarser, if there are any."""


class Sampler(Protocol):
    """Draws paths of a policy and its dual, on the grids `steps`. What `simulate` returns is its own affair."""

    steps: list[int]
    has_dual: bool
    """Whether it follows the dual. The certificate may turn that off."""
    separates_gap: bool
    """Whether the dual is so slow that the gap should have a few paths of its own."""
    zero: float
    """The level from which `samples` measure utility."""
    fewest_paths: int
    """To draw before any interval is believed, if they are cheap."""
    unseen_outliers: int
    least_outlier: float
    """The interval allows for so many more samples as far out as the furthest seen, or as this."""

    def __init__(self, problem: Any, policy: Any, scaler: StateScaler | None, steps: list[int]) -> None:
        """Without a `scaler` there are no control variates."""

    @property
    def problem(self) -> Problem: ...

    @staticmethod
    def grids(problem: Any, policy: Any, scaler: StateScaler, steps: int, sampling: Sampling) -> Grids:
        """The first grids to try, for a policy that was trained on so many `steps`."""

    def content_width_bp(self, budget_share: float) -> float:
        """A width that isn't worth more paths once this share of the budget is spent, if no tolerance was named."""

    def pilot_paths(self, batch: int, sampling: Sampling) -> int:
        """Enough to `fit`, unless the user has asked for few."""

    def simulate(self, noise: Noise, paths: int) -> Any:
        """Under the policy's tilt, in antithetic pairs."""

    def fit(self, pilot: Any, noise: Noise) -> None:
        """Choose `zero`, a multiple of Y and the variates' coefficients. Any choice leaves later samples unbiased."""

    def samples(self, paths: Any) -> Samples: ...

    def first_paths(self, pilot: Draw, batch: Draw, untilted: Noise) -> FirstPaths:
        """What `simulate` gives for both draws, and UNTILTED_PATHS more. It may be quicker to follow them together."""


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
