"""What the paths have shown so far: the interval, and the checks that decide whether to believe it."""

import math
import sys
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from dualfolio.certificate.sampler import RunningMean, Sampler, Samples, Untilted
from dualfolio.errors import RunFailed
from dualfolio.support.noise import Noise

CONFIDENCE_Z = 2.576
"""Each end of the interval fails with probability 0.5%."""
MIN_EFFECTIVE_PATHS = 50
OUTWEIGHS = 3
"""An untilted path counts as missed if it would weigh so many times as much as the heaviest tilted one."""
KNOWN_MEAN_Z = 6
"""The standard errors by which a sample may miss a mean that is known. Chance alone does that once in 10⁹ runs."""
HARMLESS_BIAS = 0.1
"""Of the lower bound's margin. A skewed variate can miss its mean by many standard errors, and yet by very little."""
ADVICE = (
    "Either the problem's value is infinite (try a shorter horizon, more risk aversion or a bounded constraint), "
    "or the policy is far from optimal (try more iterations or steps)."
)


class TailStatistics:
    """The effective sample size and Hill's tail index of positive weights."""

    def __init__(self) -> None:
        self.running, self.largest = RunningMean(), torch.zeros(0, dtype=torch.float64)

    def add(self, weights: Tensor) -> None:
        self.running.add(weights)
        pool = torch.cat([self.largest, weights.cpu()])
        self.largest = pool.topk(min(len(pool), 1024)).values

    @property
    def effective_paths(self) -> float:
        count, mean = self.running.count, self.running.mean
        return count / (1 + (count - 1) * min(self.running.stderr / mean, 1e9) ** 2) if mean > 0 else 0.0

    @property
    def index(self) -> float:
        top = self.largest[: max(16, math.isqrt(self.running.count))]
        return float((top / top[-1]).log().mean())

    @property
    def can_be_averaged(self) -> bool:
        """A Pareto tail has no variance past index 0.5, and no mean past 1. Up to 0.7, one with little mass passes."""
        limit = 0.7 if self.effective_paths > 0.3 * self.running.count else 0.5
        return self.effective_paths >= MIN_EFFECTIVE_PATHS and self.index < limit


def with_upper(bounds: dict[str, Tensor]) -> dict[str, Tensor]:
    if not bounds:
        return {}
    gap = bounds.get("gap", torch.zeros_like(bounds["lower"]))
    return {"lower": bounds["lower"], "gap": gap, "upper": bounds["lower"] + gap}


class BoundEstimates:
    """A bound is "lower", "upper" or their "gap". Without a dual, the gap is nothing and "upper" is "lower"."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler, self.problem, self.paths = sampler, sampler.problem, 0
        self.means: dict[str, RunningMean] = defaultdict(RunningMean)
        self.finer_changes: dict[str, RunningMean] = defaultdict(RunningMean)
        self.coarser_changes: dict[str, RunningMean] = defaultdict(RunningMean)
        self.gap_parts: dict[str, RunningMean] = defaultdict(RunningMean)
        self.unit_means: dict[str, RunningMean] = defaultdict(RunningMean)
        self.correction = RunningMean()
        self.tails: dict[str, TailStatistics] = defaultdict(TailStatistics)
        self.has_dual, self.missed_by_tilt = sampler.has_dual, 0.0

    def add(self, paths: Any) -> None:
        self.add_samples(self.sampler.samples(paths))

    def add_samples(self, samples: Samples) -> None:
        self.paths += len(samples.weights["lower"])
        self.correction.add(samples.correction)
        finer, coarser = ({bound: pair[i] for bound, pair in samples.step_changes.items()} for i in (0, 1))
        for running, named in (
            (self.means, with_upper(samples.bounds)),
            (self.finer_changes, with_upper(finer)),
            (self.coarser_changes, with_upper(coarser)),
            (self.gap_parts, samples.gap_parts),
            (self.unit_means, samples.unit_means),
        ):
            for name, values in named.items():
                running[name].add(values)
        for bound, weights in samples.weights.items():
            self.tails[bound].add(weights)

    def check_untilted_paths(self, untilted: Untilted) -> None:
        """Find what the bounds owe to paths that the tilt never draws, such as the ruin of a doubling strategy.

        No statistic of the tilted sample can show those. Untilted paths that would outweigh all of it can.
        """
        missed = {}
        for bound, (log_weights, sizes) in untilted.items():
            limit = math.log(OUTWEIGHS * float(self.tails[bound].largest[0]))
            missed[bound] = float(torch.where(log_weights <= limit, 0.0, sizes).mean())
        self.missed_by_tilt = missed["lower"] + missed.get("upper", missed["lower"])

    @property
    def own_tails(self) -> list[TailStatistics]:
        """Those of these paths."""
        return list(self.tails.values())

    def running(self, bound: str) -> RunningMean:
        return self.means[bound]

    def stderr(self, bound: str) -> float:
        return self.running(bound).stderr

    def mean(self, bound: str) -> float:
        """Extrapolation can push a vanishing gap below zero."""
        gap = max(self.running("gap").mean, 0.0)
        return gap if bound == "gap" else self.sampler.zero + self.means["lower"].mean + gap * (bound == "upper")

    def step_error(self, bound: str, sigmas: float = 0.0) -> float:
        """Twice the disagreement of the last two extrapolations, which covers an error of any order from 0.6 up.

        They may agree by accident, so the coarser disagreement, scaled as for second order, is a floor.
        Each is first reduced by so many `sigmas`, or standard errors.
        """
        if bound not in self.finer_changes:
            return 0.0
        fine, coarse = self.finer_changes[bound], self.coarser_changes[bound]
        return max(2 * (abs(fine.mean) - sigmas * fine.stderr), (abs(coarse.mean) - sigmas * coarse.stderr) / 2)

    def sampling_error(self, bound: str) -> float:
        of_step_error = self.finer_changes[bound].stderr if bound in self.finer_changes else 0.0
        return CONFIDENCE_Z * self.stderr(bound) + self.outlier_allowance(bound) + of_step_error

    @property
    def own_sampling_error(self) -> float:
        """The part of the interval's width that more of these paths would take away."""
        return self.sampling_error("lower") + self.sampling_error("upper")

    def outlier_allowance(self, bound: str) -> float:
        running = self.running(bound)
        furthest = max(running.furthest, self.sampler.least_outlier * (bound != "gap"))
        return self.sampler.unseen_outliers * furthest / running.count

    def margin(self, bound: str) -> float:
        rounding = 16 * sys.float_info.epsilon * abs(self.mean("lower")) + 1e-11 * self.tails["lower"].running.mean
        return self.sampling_error(bound) + self.step_error(bound) + self.missed_by_tilt + rounding

    @property
    def interval(self) -> tuple[float, float]:
        return self.mean("lower") - self.margin("lower"), self.mean("upper") + self.margin("upper")

    def in_bp(self, amount: float) -> float:
        """A small amount of expected utility, in bp, by the slope E[X U′(X)]."""
        share = self.problem.share_above_floor(self.mean("lower"))
        return 1e4 * amount * share / (self.tails["lower"].running.mean * self.problem.bp_years)

    def check_finite(self) -> None:
        figures = [running.mean + running.stderr for running in (*self.means.values(), *self.unit_means.values())]
        weights = [tail.running.mean for tail in self.tails.values()]
        if not all(map(math.isfinite, figures + weights)) or min(weights) <= 0:
            raise RunFailed(f"The certificate's paths overflowed or gave NaN. {ADVICE}")

    def check(self) -> None:
        """Raise unless the paths have the means that they are known to have, and tails that can be averaged."""
        self.check_finite()
        for bound, tail in self.tails.items():
            if not tail.can_be_averaged:
                raise RunFailed(
                    f"A few paths carry the {bound} bound: {tail.running.count} count as {tail.effective_paths:.0f}, "
                    f"and their tail index is {tail.index:.2f}. {ADVICE}"
                )
        if not self.missed_by_tilt < 0.2 * self.tails["lower"].running.mean:
            raise RunFailed(f"Much of the value lies on paths that the tilted sample never reached. {ADVICE}")
        self.check_known_means()
        if math.isinf(self.problem.basis_points(*self.interval)):
            raise RunFailed(f"The bounds are too far apart to say anything. {ADVICE}")

    def check_known_means(self) -> None:
        for label, running in self.unit_means.items():
            if abs(running.mean - 1) > KNOWN_MEAN_Z * running.stderr + 1e-8:
                raise RunFailed(f"The mean of {label} is {running.mean:.6g} ± {running.stderr:.2g}, not 1. {ADVICE}")
        # Control variates whose mean isn't zero would move both bounds, and leave the interval as narrow as ever.
        correction = self.correction
        if abs(correction.mean) > KNOWN_MEAN_Z * correction.stderr + HARMLESS_BIAS * self.margin("lower"):
            raise RunFailed(
                f"The control variates move the value by {self.in_bp(-correction.mean):.3g} ± "
                f"{self.in_bp(correction.stderr):.2g} bp, and should move it by nothing. Try more certificate.paths. "
                "If this remains, it is a fault in dualfolio."
            )


def fit_on_pilot(sampler: Sampler, pilot: Any, noise: Noise) -> BoundEstimates:
    """Fit the sampler to pilot paths, and return what those same paths show. That is a guide, not a bound."""
    estimates = BoundEstimates(sampler)
    sampler.fit(pilot, noise)
    estimates.add(pilot)
    estimates.check_finite()
    return estimates
