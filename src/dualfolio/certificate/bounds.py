"""Certify a policy: choose grids and paths until the interval is narrow enough or the budget is spent."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from dualfolio.certificate.evidence import Evidence
from dualfolio.certificate.sample import Sampler
from dualfolio.noise import Noise, Stream
from dualfolio.policy import Policy
from dualfolio.problem import Problem
from dualfolio.settings import Sampling
from dualfolio.survey import survey_of

NESTED = [1, 2, 4, 8]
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
    policy_interval: tuple[float, float]
    """Holds the policy's own value, with 99% confidence."""
    details: dict[str, Any]


def summarise(evidence: Evidence, stopped: str) -> Certificate:
    problem, (low, high), has_dual = evidence.problem, evidence.interval, evidence.sampler.has_dual
    lower, upper = evidence.mean("lower"), evidence.mean("upper")
    details = {
        "paths": evidence.paths,
        "steps": [grid.steps for grid in evidence.sampler.grids],
        "stopped": stopped,
        "width_bp": problem.basis_points(low, high),
        "duality_gap_bp": evidence.in_bp(evidence.mean("gap")) if has_dual else None,
        "sampling_bp": evidence.in_bp(evidence.sampling_error("lower") + evidence.sampling_error("upper")),
        "time_step_bp": evidence.in_bp(evidence.step_error("lower") + evidence.step_error("upper")),
        "effective_paths": min(tail.effective_paths for tail in evidence.tails.values()),
        "tail_index": max(tail.index for tail in evidence.tails.values()),
    }
    gap_bp = problem.basis_points(lower, min(upper + evidence.margin("gap"), high))
    return Certificate(
        value=(lower + upper) / 2,
        interval=(low, high if has_dual else None),
        lower={"mean": lower, "stderr": evidence.tallies["lower"].stderr},
        upper={"mean": upper, "stderr": evidence.tallies["upper"].stderr} if has_dual else None,
        gap_bp=gap_bp if has_dual else None,
        policy_interval=(low, lower + evidence.margin("lower")),
        details=details,
    )


def piloted(sampler: Sampler, noise: Noise, paths: int) -> Evidence:
    """Fit the sampler to pilot paths, and return what those same paths show. That is a guide, not a bound."""
    ends, evidence = sampler.simulate(noise, paths), Evidence(sampler)
    sampler.fit(ends)
    evidence.add(ends)
    evidence.check_finite()
    return evidence


@torch.no_grad()
def glance(problem: Problem, policy: Policy, steps: int, seed: int, extrapolate: bool = False) -> tuple[float, float]:
    """A quick estimate of the policy's value and of its gap in bp, to follow training."""
    grids = [steps * multiple for multiple in NESTED] if extrapolate else [steps]
    paths = 1024 if extrapolate else 256
    evidence = piloted(Sampler(problem, policy, None, grids), Noise(seed, Stream.MONITOR), paths)
    return evidence.mean("lower"), evidence.in_bp(evidence.mean("gap"))


@torch.no_grad()
def certify(
    problem: Problem,
    policy: Policy,
    steps: int,
    seed: int = 0,
    tolerance_bp: float | None = None,
    sampling: Sampling = Sampling(),
    on_progress: Callable[[int, float], None] = lambda paths, width_bp: None,
) -> Certificate:
    """Bound the optimal value with any policy, on grids finer than `steps`. Raises RunFailed if a check fails."""
    market, survey = problem.market, survey_of(problem, policy, steps)
    target = tolerance_bp or DEFAULT_WIDTH_BP
    # Controls that depend on time alone are settled once, which leaves little but the random numbers.
    cost = 0.3 + market.noise / 60 if problem.is_static and not policy.uses_wealth else survey.myopic.cost
    budget = BUDGET * sampling.effort * (8 if tolerance_bp else 1) / cost
    batch = 2 * max(256, min(2048, 2**17 // market.noise, int(2**15 / cost)))
    coarsest = math.ceil((sampling.steps or steps) / market.step_multiple) * market.step_multiple
    # On an exact grid both bounds hold as they are. Weights that follow wealth still need extrapolating, since
    # holding them for a step leaves a gap, and so does a strategy whose own value is wanted.
    multiples, spent = [2] if market.exact_steps and problem.utility.homothetic and policy.has_dual else NESTED, 0.0

    def wants_finer_grids(evidence: Evidence) -> bool:
        error = max(evidence.step_error(bound, doubt=2) for bound in ("lower", "upper"))
        matters = evidence.in_bp(error) > max(target / 3, evidence.in_bp(evidence.mean("gap")) / 4)
        return matters and not sampling.steps and spent + 6 * batch * coarsest * sum(multiples) < budget

    def reason_to_stop(evidence: Evidence, width_bp: float) -> str | None:
        if sampling.paths:
            return "paths" if evidence.paths >= sampling.paths else None
        if width_bp <= (CONTENT_WIDTH_BP if tolerance_bp is None and spent >= budget / 5 else target):
            return "width"
        noise_bp = evidence.in_bp(evidence.sampling_error("lower") + evidence.sampling_error("upper"))
        if noise_bp < 0.2 * width_bp and width_bp - noise_bp > target:
            return "gap" if evidence.mean("gap") > 2 * evidence.step_error("lower") else "time step"
        return "budget" if spent >= budget else None

    for attempt in itertools.count():
        sampler = Sampler(problem, policy, survey, [coarsest * multiple for multiple in multiples])
        pilot_paths = min(max(batch // 2, 512 * survey.size), batch) // 2 * 2
        guide, evidence = piloted(sampler, Noise(seed, Stream.PILOT, attempt), pilot_paths), Evidence(sampler)
        spent += pilot_paths * coarsest * sum(multiples)
        while not wants_finer_grids(guide):
            paths = min(batch, (sampling.paths - evidence.paths + 1) // 2 * 2) if sampling.paths else batch
            evidence.add(sampler.simulate(Noise(seed, Stream.CERTIFICATE, attempt, evidence.paths), paths))
            evidence.check_finite()
            spent += paths * coarsest * sum(multiples)
            low, high = evidence.interval
            guide, width_bp = evidence, problem.basis_points(low, high)
            on_progress(evidence.paths, width_bp)
            if not wants_finer_grids(evidence) and (stopped := reason_to_stop(evidence, width_bp)):
                evidence.look_aside(Noise(seed, Stream.SCOUT))
                evidence.check()
                return summarise(evidence, stopped)
        coarsest *= 2
    raise AssertionError("unreachable")
