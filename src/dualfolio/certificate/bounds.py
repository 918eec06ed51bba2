"""Certify a policy: choose grids and paths until the interval is narrow enough or the budget is spent."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from dualfolio.certificate.estimates import BoundEstimates
from dualfolio.certificate.sampler import NESTED, Sampler
from dualfolio.errors import RunFailed
from dualfolio.policies.scaling import scaler_of
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Sampling
from dualfolio.support.noise import Noise, Stream

DEFAULT_WIDTH_BP = 0.16
CONTENT_WIDTH_BP = 0.4
"""With no tolerance named, a width under this is worth only a fifth of the budget."""
BUDGET = 2.5e7
"""Steps of single paths, in a market with few assets."""


@dataclass(frozen=True)
class Certificate:
    """`upper`, `gap_bp` and the interval's high end are None for a policy with no dual."""

    value: float
    interval: tuple[float, float | None]
    lower: dict[str, float]
    upper: dict[str, float] | None
    gap_bp: float | None
    gap_parts_bp: dict[str, float] | None
    policy_interval: tuple[float, float]
    """Holds the policy's own value, with 99% confidence."""
    details: dict[str, Any]


def summarise(estimates: BoundEstimates, stopped: str) -> Certificate:
    problem, (low, high), has_dual = estimates.problem, estimates.interval, estimates.sampler.has_dual
    lower, upper = estimates.mean("lower"), estimates.mean("upper")
    details = {
        "paths": estimates.paths,
        "steps": estimates.sampler.steps,
        "stopped": stopped,
        "width_bp": problem.basis_points(low, high),
        "duality_gap_bp": estimates.in_bp(estimates.mean("gap")) if has_dual else None,
        "sampling_bp": estimates.in_bp(estimates.sampling_error("lower") + estimates.sampling_error("upper")),
        "time_step_bp": estimates.in_bp(estimates.step_error("lower") + estimates.step_error("upper")),
        "effective_paths": min(tail.effective_paths for tail in estimates.tails.values()),
        "tail_index": max(tail.index for tail in estimates.tails.values()),
    }
    parts = {cause: estimates.in_bp(max(part.mean, 0.0)) for cause, part in estimates.gap_parts.items()}
    gap_bp = problem.basis_points(lower, min(upper + estimates.margin("gap"), high))
    return Certificate(
        value=(lower + upper) / 2,
        interval=(low, high if has_dual else None),
        lower={"mean": lower, "stderr": estimates.means["lower"].stderr},
        upper={"mean": upper, "stderr": estimates.means["upper"].stderr} if has_dual else None,
        gap_bp=gap_bp if has_dual else None,
        gap_parts_bp=parts if has_dual else None,
        policy_interval=(low, lower + estimates.margin("lower")),
        details=details,
    )


def fit_on_pilot(sampler: Sampler, noise: Noise, paths: int) -> BoundEstimates:
    """Fit the sampler to pilot paths, and return what those same paths show. That is a guide, not a bound."""
    terminal, estimates = sampler.simulate(noise, paths), BoundEstimates(sampler)
    sampler.fit(terminal, noise)
    estimates.add(terminal)
    estimates.check_finite()
    return estimates


@torch.no_grad()
def quick_estimates(
    sampler_type: type[Sampler], problem: Problem, policy: Any, steps: list[int], seed: int, paths: int
) -> BoundEstimates:
    """From a few paths on the grids `steps`, with no control variates."""
    return fit_on_pilot(sampler_type(problem, policy, None, steps), Noise(seed, Stream.MONITOR), paths)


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
    scaler, target, spent = scaler_of(problem, policy, steps), tolerance_bp or DEFAULT_WIDTH_BP, 0.0
    cost, coarsest, multiples = sampler_type.grids(problem, policy, scaler, steps, sampling)
    budget = BUDGET * sampling.effort * (8 if tolerance_bp else 1) / cost
    batch = 2 * max(256, min(2048, 2**17 // problem.noise, int(2**15 / cost)))

    def wants_finer_grids(estimates: BoundEstimates) -> bool:
        error = max(estimates.step_error(bound, sigmas=2) for bound in ("lower", "upper"))
        matters = estimates.in_bp(error) > max(target / 3, estimates.in_bp(estimates.mean("gap")) / 4)
        return matters and not sampling.steps and spent + 6 * batch * coarsest * sum(multiples) < budget

    def reason_to_stop(estimates: BoundEstimates, width_bp: float) -> str | None:
        if sampling.paths:
            return "paths" if estimates.paths >= sampling.paths else None
        if estimates.paths < estimates.sampler.fewest_paths and spent < budget / 12:
            return None
        if width_bp <= (CONTENT_WIDTH_BP if tolerance_bp is None and spent >= budget / 5 else target):
            return "width"
        noise_bp = estimates.in_bp(estimates.sampling_error("lower") + estimates.sampling_error("upper"))
        if noise_bp < 0.2 * width_bp and width_bp - noise_bp > target:
            return "gap" if estimates.mean("gap") > 2 * estimates.step_error("lower") else "time step"
        return "budget" if spent >= budget else None

    for attempt in itertools.count():
        sampler = sampler_type(problem, policy, scaler, [coarsest * multiple for multiple in multiples])
        pilot_paths = sampler.pilot_paths(batch, sampling)
        guide, estimates = (
            fit_on_pilot(sampler, Noise(seed, Stream.PILOT, attempt), pilot_paths),
            BoundEstimates(sampler),
        )
        spent += pilot_paths * coarsest * sum(multiples)
        while not wants_finer_grids(guide):
            affordable = max((budget - spent) / (coarsest * sum(multiples)), 512 if estimates.paths else batch)
            paths = min(batch, 2 * math.ceil((sampling.paths - estimates.paths if sampling.paths else affordable) / 2))
            estimates.add(sampler.simulate(Noise(seed, Stream.CERTIFICATE, attempt, estimates.paths), paths))
            estimates.check_finite()
            spent += paths * coarsest * sum(multiples)
            low, high = estimates.interval
            guide, width_bp = estimates, problem.basis_points(low, high)
            on_progress(estimates.paths, width_bp)
            if not wants_finer_grids(estimates) and (stopped := reason_to_stop(estimates, width_bp)):
                estimates.check_untilted_paths(Noise(seed, Stream.UNTILTED))
                estimates.check()
                return summarise(estimates, stopped)
        coarsest *= 2
    raise AssertionError("unreachable")
