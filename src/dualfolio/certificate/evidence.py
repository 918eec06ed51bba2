"""What the paths have shown so far: the interval, and the checks that decide whether to believe it."""

import math
import sys
from collections import defaultdict

import torch
from torch import Tensor

from dualfolio.certificate.sample import Ends, Sampler, Tally
from dualfolio.errors import RunFailed
from dualfolio.noise import Noise

CONFIDENCE_Z = 2.576
"""Each end of the interval fails with probability 0.5%."""
MIN_EFFECTIVE_PATHS = 50
SCOUTS = 256
ADVICE = (
    "Either the problem's value is infinite (try a shorter horizon, more risk aversion or a bounded constraint), "
    "or the policy is far from optimal (try more iterations or steps)."
)


class Tail:
    """The effective sample size and Hill's tail index of positive weights."""

    def __init__(self) -> None:
        self.tally, self.largest = Tally(), torch.zeros(0, dtype=torch.float64)

    def add(self, weights: Tensor) -> None:
        self.tally.add(weights)
        pool = torch.cat([self.largest, weights.cpu()])
        self.largest = pool.topk(min(len(pool), 1024)).values

    @property
    def effective_paths(self) -> float:
        count, mean = self.tally.count, self.tally.mean
        return count / (1 + (count - 1) * min(self.tally.stderr / mean, 1e9) ** 2) if mean > 0 else 0.0

    @property
    def index(self) -> float:
        top = self.largest[: max(16, math.isqrt(self.tally.count))]
        return float((top / top[-1]).log().mean())

    @property
    def can_be_averaged(self) -> bool:
        """A Pareto tail has no variance past index 0.5, and no mean past 1. Up to 0.7, one with little mass passes."""
        limit = 0.7 if self.effective_paths > 0.3 * self.tally.count else 0.5
        return self.effective_paths >= MIN_EFFECTIVE_PATHS and self.index < limit


class Evidence:
    def __init__(self, sampler: Sampler) -> None:
        self.sampler, self.problem, self.paths = sampler, sampler.problem, 0
        self.tallies: dict[str, Tally] = defaultdict(Tally)
        self.tails = {"lower": Tail(), "upper": Tail()}
        self.unseen = 0.0

    def add(self, ends: Ends) -> None:
        self.paths += ends.wealth.shape[1]
        for name, samples in self.sampler.samples(ends).items():
            self.tallies[name].add(samples)
        for tail, weights in zip(self.tails.values(), self.sampler.weights(ends), strict=True):
            tail.add(weights[-1])

    def look_aside(self, noise: Noise) -> None:
        """Find what the bounds owe to paths that the tilt never draws, such as the ruin of a doubling strategy.

        No statistic of the tilted sample can show those. Untilted paths that would outweigh all of it can.
        """
        log_weights, sizes = self.sampler.scout(noise, SCOUTS)
        limits = log_weights.new_tensor([[3 * float(tail.largest[0])] for tail in self.tails.values()]).log()
        self.unseen = float(torch.where(log_weights <= limits, 0.0, sizes).mean(1).sum())

    def mean(self, bound: str) -> float:
        """Of "lower", "upper" or "gap". Extrapolation can push a vanishing gap below zero."""
        gap = max(self.tallies["gap"].mean, 0.0)
        return gap if bound == "gap" else self.sampler.zero + self.tallies["lower"].mean + gap * (bound == "upper")

    def step_error(self, bound: str, doubt: float = 0.0) -> float:
        """Twice the disagreement of the last two extrapolations, which covers an error of any order from 0.6 up.

        They may agree by accident, so the coarser disagreement, scaled as for second order, is a floor.
        Each is first reduced by `doubt` standard errors.
        """
        fine, coarse = (self.tallies[bound + suffix] for suffix in ("_step", "_coarse_step"))
        return max(2 * (abs(fine.mean) - doubt * fine.stderr), (abs(coarse.mean) - doubt * coarse.stderr) / 2)

    def sampling_error(self, bound: str) -> float:
        return CONFIDENCE_Z * self.tallies[bound].stderr + self.tallies[f"{bound}_step"].stderr

    def margin(self, bound: str) -> float:
        rounding = 16 * sys.float_info.epsilon * abs(self.mean("lower")) + 1e-11 * self.tails["lower"].tally.mean
        return self.sampling_error(bound) + self.step_error(bound) + self.unseen + rounding

    @property
    def interval(self) -> tuple[float, float]:
        return self.mean("lower") - self.margin("lower"), self.mean("upper") + self.margin("upper")

    def in_bp(self, amount: float) -> float:
        """A small amount of expected utility, in bp a year, by the slope E[X U′(X)]."""
        return 1e4 * amount / (self.tails["lower"].tally.mean * self.problem.horizon)

    def check_finite(self) -> None:
        figures = [tally.mean + tally.stderr for tally in self.tallies.values()]
        weights = [tail.tally.mean for tail in self.tails.values()]
        if not all(map(math.isfinite, figures + weights)) or min(weights) <= 0:
            raise RunFailed(f"The certificate's paths overflowed or gave NaN. {ADVICE}")

    def check(self) -> None:
        """Raise unless the paths have the means that they are known to have, and tails that can be averaged."""
        self.check_finite()
        for bound, tail in self.tails.items():
            if not tail.can_be_averaged:
                raise RunFailed(
                    f"A few paths carry the {bound} bound: {self.paths} count as {tail.effective_paths:.0f}, "
                    f"and their tail index is {tail.index:.2f}. {ADVICE}"
                )
        if not self.unseen < 0.2 * self.tails["lower"].tally.mean:
            raise RunFailed(f"Much of the value lies on paths that the tilted sample never reached. {ADVICE}")
        known = {"martingale": "the martingale part of XY"} | (
            {"ratio": "the likelihood ratio"} if self.sampler.ratio_is_light else {}
        )
        for name, label in known.items():
            tally = self.tallies[name]
            if abs(tally.mean - 1) > 6 * tally.stderr + 1e-8:
                raise RunFailed(f"The mean of {label} is {tally.mean:.6g} ± {tally.stderr:.2g}, not 1. {ADVICE}")
        if math.isinf(self.problem.basis_points(*self.interval)):
            raise RunFailed(f"The bounds are too far apart to say anything. {ADVICE}")
