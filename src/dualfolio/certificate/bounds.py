"""Certify a policy: choose grids and paths until the interval is narrow enough or the budget is spent."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from dualfolio.certificate.budget import Budget, sample_batches
from dualfolio.certificate.estimates import BoundEstimates, fit_on_pilot
from dualfolio.certificate.gap import GapSample, WithSeparateGap, sample_gap
from dualfolio.certificate.sampler import NESTED, Draw, Sampler, Samples
from dualfolio.certificate.slopes import Slopes
from dualfolio.errors import RunFailed
from dualfolio.policies.scaling import StateScaler, scaler_of
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Sampling
from dualfolio.support.cores import aside
from dualfolio.support.noise import Noise, Stream

FEWEST_PATHS_SHARE = 1 / 12
"""Of the budget, for a sampler's `fewest_paths`."""
LEAST_NOISE_SHARE, SLIGHT_NOISE_SHARE = 0.2, 0.07
"""Of the width. With less sampling error than the first, more paths are drawn only if they can reach the wanted width.
Under the second, it must also be a tolerance that was named."""
FINER_BATCHES = 6
"""The budget that finer grids need, in batches on the present ones."""


@dataclass(frozen=True)
class Certificate:
    """`upper`, `gap_bp`, `sensitivities` and the interval's high end are None for a policy with no dual."""

    value: float
    interval: tuple[float, float | None]
    lower: dict[str, float]
    upper: dict[str, float] | None
    gap_bp: float | None
    gap_parts_bp: dict[str, float] | None
    policy_interval: tuple[float, float]
    """Holds the policy's own value, with 99% confidence."""
    details: dict[str, Any]
    sensitivities: dict[str, Any] | None


def summarise(estimates: BoundEstimates, stopped: str, slopes: Slopes | None) -> Certificate:
    problem, (low, high), has_dual = estimates.problem, estimates.interval, estimates.has_dual
    lower, upper = estimates.mean("lower"), estimates.mean("upper")
    details = {
        "paths": estimates.paths,
        "gap_paths": estimates.tails["upper"].running.count if has_dual else None,
        "steps": estimates.sampler.steps,
        "stopped": stopped,
        "width_bp": problem.basis_points(low, high),
        "duality_gap_bp": estimates.in_bp(estimates.mean("gap")) if has_dual else None,
        "sampling_bp": estimates.in_bp(estimates.sampling_error("lower") + estimates.sampling_error("upper")),
        "time_step_bp": estimates.in_bp(estimates.step_error("lower") + estimates.step_error("upper")),
        "effective_paths": min(tail.effective_paths for tail in estimates.own_tails),
        "tail_index": max(tail.index for tail in estimates.tails.values()),
    }
    parts = {cause: estimates.in_bp(max(part.mean, 0.0)) for cause, part in estimates.gap_parts.items()}
    gap_bp = problem.basis_points(lower, min(upper + estimates.margin("gap"), high))
    return Certificate(
        value=(lower + upper) / 2,
        interval=(low, high if has_dual else None),
        lower={"mean": lower, "stderr": estimates.stderr("lower")},
        upper={"mean": upper, "stderr": estimates.stderr("upper")} if has_dual else None,
        gap_bp=gap_bp if has_dual else None,
        gap_parts_bp=parts if has_dual else None,
        policy_interval=(low, lower + estimates.margin("lower")),
        details=details,
        sensitivities=slopes.in_bp(problem.value_per_bp((lower + upper) / 2)) if slopes else None,
    )


@torch.no_grad()
def quick_estimates(
    sampler_type: type[Sampler], problem: Problem, policy: Any, steps: list[int], seed: int, paths: int
) -> BoundEstimates:
    """From a few paths on the grids `steps`, with no control variates."""
    sampler, noise = sampler_type(problem, policy, None, steps), Noise(seed, Stream.MONITOR)
    return fit_on_pilot(sampler, sampler.simulate(noise, paths), noise)


def estimate_value_and_gap(
    sampler_type: type[Sampler],
    problem: Problem,
    policy: Any,
    steps: int,
    seed: int,
    extrapolate: bool = False,
) -> tuple[float, float]:
    """A quick estimate of the policy's value and of its gap in bp, to follow training."""
    grids = [steps * multiple for multiple in NESTED] if extrapolate else [steps]
    estimates = quick_estimates(sampler_type, problem, policy, grids, seed, 1024 if extrapolate else 256)
    return estimates.mean("lower"), estimates.in_bp(estimates.mean("gap"))


def extra_gap(rule: BoundEstimates, policy: BoundEstimates) -> tuple[float, float]:
    """In bp, how much less `rule` is worth than `policy`, whose dual it shares, and the whole 99% margin."""
    upper = policy.mean("upper")
    if not math.isfinite(loss := policy.problem.basis_points(upper - rule.mean("gap"), upper - policy.mean("gap"))):
        raise RunFailed("The rule's gap is too wide to measure")
    return loss, policy.in_bp(rule.margin("gap") + policy.margin("gap"))


@dataclass
class Certification:
    sampler_type: type[Sampler]
    problem: Problem
    policy: Any
    scaler: StateScaler
    budget: Budget
    seed: int
    tolerance_bp: float | None
    sampling: Sampling
    on_progress: Callable[[int, float], None]

    @property
    def target_bp(self) -> float:
        return self.tolerance_bp or self.problem.wanted_width_bp

    def wants_finer_grids(self, estimates: BoundEstimates) -> bool:
        error = max(estimates.step_error(bound, sigmas=2) for bound in ("lower", "upper"))
        matters = estimates.in_bp(error) > max(self.target_bp / 3, estimates.in_bp(estimates.mean("gap")) / 4)
        return matters and not self.sampling.steps and FINER_BATCHES * self.budget.batch < self.budget.paths_left

    def reason_to_stop(self, estimates: BoundEstimates, width_bp: float) -> str | None:
        share_spent = self.budget.share_spent
        if self.sampling.paths:
            return "paths" if estimates.paths >= self.sampling.paths else None
        if estimates.paths < estimates.sampler.fewest_paths and share_spent < FEWEST_PATHS_SHARE:
            return None
        if width_bp <= (self.tolerance_bp or max(self.target_bp, estimates.sampler.content_width_bp(share_spent))):
            return "width"
        noise_bp = estimates.in_bp(estimates.sampling_error("lower") + estimates.sampling_error("upper"))
        is_slight = (
            not self.tolerance_bp and estimates.in_bp(estimates.own_sampling_error) < SLIGHT_NOISE_SHARE * width_bp
        )
        if is_slight or (noise_bp < LEAST_NOISE_SHARE * width_bp and width_bp - noise_bp > self.target_bp):
            return "gap" if estimates.mean("gap") > 2 * estimates.step_error("lower") else "time step"
        return "budget" if share_spent >= 1 else None

    @contextlib.contextmanager
    def separate_gap(self, sampler: Sampler) -> Iterator[Callable[[], GapSample | None]]:
        """Take the dual from a `sampler` that is faster without it, and start to sample the gap on its own."""
        if not (sampler.separates_gap and sampler.has_dual):
            yield lambda: None
            return
        sampler.has_dual, with_dual = False, self.sampler_type(self.problem, self.policy, None, sampler.steps)
        most_paths = self.sampling.paths or self.budget.paths_left
        with aside(partial(sample_gap, with_dual, self.seed, self.budget.batch, most_paths, self.target_bp)) as gap:
            yield gap

    def attempt(self, number: int) -> Certificate | None:
        """On the budget's present grids. None if they must be finer."""
        budget, sampler = self.budget, self.sampler_type(self.problem, self.policy, self.scaler, self.budget.steps)
        pilot = Draw(Noise(self.seed, Stream.PILOT, number), sampler.pilot_paths(budget.batch, self.sampling))
        budget.spend(pilot.paths)
        draws = budget.draws(self.seed, number)
        with self.separate_gap(sampler) as sampled_gap, contextlib.closing(sample_batches(sampler, draws)) as later:
            first = sampler.first_paths(pilot, next(draws), Noise(self.seed, Stream.UNTILTED))
            if self.wants_finer_grids(fit_on_pilot(sampler, first.pilot, pilot.noise)):
                return None
            samples, gap = sampler.samples(first.batch()), sampled_gap()
            estimates = WithSeparateGap(sampler, gap) if gap else BoundEstimates(sampler)
            if not (stopped := self.add_batches(estimates, itertools.chain([samples], later))):
                return None
        estimates.check_untilted_paths(gap.untilted if gap else first.untilted())
        estimates.check()
        return summarise(estimates, stopped, gap.slopes if gap else first.slopes())

    def add_batches(self, estimates: BoundEstimates, batches: Iterable[Samples]) -> str | None:
        """Until there is a reason to stop. None if the grids must be finer."""
        for samples in batches:
            estimates.add_samples(samples)
            estimates.check_finite()
            self.budget.spend(len(samples.weights["lower"]))
            width_bp = self.problem.basis_points(*estimates.interval)
            self.on_progress(estimates.paths, width_bp)
            if self.wants_finer_grids(estimates):
                break
            if stopped := self.reason_to_stop(estimates, width_bp):
                return stopped
        return None


@torch.no_grad()
def certify(
    sampler_type: type[Sampler],
    problem: Problem,
    policy: Any,
    steps: int,
    seed: int = 0,
    tolerance_bp: float | None = None,
    sampling: Sampling = Sampling(),
    on_progress: Callable[[int, float], None] = lambda paths, width_bp: None,
) -> Certificate:
    """Bound the optimal value with any policy, on grids finer than `steps`. Raises RunFailed if a check fails."""
    scaler = scaler_of(problem, policy, steps)
    budget = Budget(sampler_type.grids(problem, policy, scaler, steps, sampling), sampling, tolerance_bp)
    certification = Certification(
        sampler_type, problem, policy, scaler, budget, seed, tolerance_bp, sampling, on_progress
    )
    attempts = 0
    while not (certificate := certification.attempt(attempts)):
        attempts, budget.steps = attempts + 1, [2 * count for count in budget.steps]
    return certificate
