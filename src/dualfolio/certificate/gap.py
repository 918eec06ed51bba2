"""The gap, from paths of its own. Its terms are small on every path, so it needs far fewer than the value does."""

import math
from typing import NamedTuple

from dualfolio.certificate.estimates import BoundEstimates, TailStatistics, fit_on_pilot
from dualfolio.certificate.sampler import Draw, RunningMean, Sampler, Untilted
from dualfolio.certificate.slopes import Slopes
from dualfolio.support.noise import Noise, Stream

PILOT_PATHS, FEWEST_BATCH, BATCH_DIVISOR = 256, 512, 4
"""The pilot only chooses the multiple of Y. A batch is the value's over the divisor."""
SHARE_OF_WIDTH, SHARE_OF_GAP = 0.16, 0.15
"""Its sampling error is small enough once it is under either: of the wanted width, or of the gap itself."""
BUDGET_SHARE = 1 / 6
"""Of the paths that the value may have."""


class GapSample(NamedTuple):
    gap: RunningMean
    parts: dict[str, RunningMean]
    tail: TailStatistics
    """Of the upper bound's weights."""
    unit_means: dict[str, RunningMean]
    untilted: Untilted
    slopes: Slopes | None


def sample_gap(sampler: Sampler, seed: int, batch: int, most_paths: float, width_bp: float) -> GapSample:
    """`batch` and `most_paths` are the value's, and `width_bp` is the interval's wanted width."""
    pilot = Draw(Noise(seed, Stream.GAP_PILOT), PILOT_PATHS)
    paths = max(batch // (2 * BATCH_DIVISOR) * 2, FEWEST_BATCH)
    first = sampler.first_paths(pilot, Draw(Noise(seed, Stream.GAP, 0), paths), Noise(seed, Stream.UNTILTED))
    fit_on_pilot(sampler, first.pilot, pilot.noise)
    estimates = BoundEstimates(sampler)

    def is_enough() -> bool:
        allowed_bp = max(SHARE_OF_WIDTH * width_bp, SHARE_OF_GAP * estimates.in_bp(estimates.mean("gap")))
        is_narrow = estimates.in_bp(estimates.sampling_error("gap")) <= allowed_bp
        return (is_narrow and estimates.tails["upper"].can_be_averaged) or estimates.paths >= BUDGET_SHARE * most_paths

    while not (estimates.paths and is_enough()):
        noise = Noise(seed, Stream.GAP, estimates.paths)
        estimates.add(sampler.simulate(noise, paths) if estimates.paths else first.batch())
        estimates.check_finite()
    parts, unit_means = dict(estimates.gap_parts), dict(estimates.unit_means)
    gap, tail = estimates.means["gap"], estimates.tails["upper"]
    return GapSample(gap, parts, tail, unit_means, first.untilted(), first.slopes())


class WithSeparateGap(BoundEstimates):
    """Its own paths have no dual. The upper bound is their value plus a gap that is independent of them."""

    def __init__(self, sampler: Sampler, sample: GapSample) -> None:
        super().__init__(sampler)
        self.has_dual, self.gap, self.gap_parts = True, sample.gap, sample.parts
        self.tails["upper"] = sample.tail
        self.unit_means |= {f"{label}, beside the dual,": running for label, running in sample.unit_means.items()}

    @property
    def own_tails(self) -> list[TailStatistics]:
        return [self.tails["lower"]]

    @property
    def own_sampling_error(self) -> float:
        return self.sampling_error("lower") + self.sampling_error("upper") - self.sampling_error("gap")

    def running(self, bound: str) -> RunningMean:
        return self.gap if bound == "gap" else self.means[bound]

    def stderr(self, bound: str) -> float:
        return math.hypot(self.stderr("lower"), self.stderr("gap")) if bound == "upper" else super().stderr(bound)

    def outlier_allowance(self, bound: str) -> float:
        return sum(map(super().outlier_allowance, ("lower", "gap") if bound == "upper" else (bound,)))
