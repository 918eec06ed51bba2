"""One run from start to finish: train, certify, and write the results."""

import contextlib
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.loggers import TensorBoardLogger
from tqdm import tqdm

from dualfolio.certificate import Certificate, certify
from dualfolio.errors import InputError, RunFailed
from dualfolio.fitting.record import fit_of
from dualfolio.policies.scaling import scaler_of
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings
from dualfolio.report.fit_notes import fit_notes
from dualfolio.report.problem_file import problem_text
from dualfolio.runs import corrections, outputs, record
from dualfolio.runs.engines import Engine, build_method, engine_of
from dualfolio.runs.solution import Solution
from dualfolio.runs.training import TrainingMonitor, check_hardware, tensorboard_logger, train
from dualfolio.runs.warm_start import read_networks
from dualfolio.support import storage
from dualfolio.support.cores import aside
from dualfolio.support.environment import solver_environment

Later = Callable[[], float | None]
"""Gives a figure that may be under way on a spare core."""
EXACT_NICENESS = 6
"""The exact value is needed last, so it gives way to training and its measurements."""
SHORTFALLS = {
    "gap": "the duality gap stayed open. Try a wider network (recipe.width), a larger recipe.batch or method=smp",
    "time step": "finer time steps would pass the budget. Raise certificate.effort",
    "budget": "the budget for paths was spent. Raise certificate.effort",
    "paths": "certificate.paths fixes the number of paths",
}


def prepare(
    problem: Problem, settings: Settings, resume: Path | None, warm_start: Path | None = None, **options: Any
) -> TrainingMonitor:
    """The method stored in the folder `resume`, or else a fresh one, with any networks from `warm_start`."""
    if resume:
        record.require_same(record.read_record(resume), problem, settings)
    if resume and (path := resume / storage.CHECKPOINT).exists():  # A run may be killed before its first.
        schedule = storage.read(path, "schedule")["schedule"]
        if not corrections.planned_for_the_dead(problem, schedule):
            monitor = TrainingMonitor(build_method(problem, settings, schedule), problem, **options)
            monitor.restore(path)
            return monitor
    method = build_method(problem, settings)
    if warm_start:
        method.start_from(read_networks(warm_start, problem, method))
    return TrainingMonitor(method, problem, **options)


def is_solved(folder: Path) -> bool:
    return (folder / storage.RESULT).exists() and storage.read(folder / storage.RESULT, "status")["status"] == "ok"


def reopen(problem: Problem, settings: Settings, folder: Path) -> Solution:
    """A finished run, from its files."""
    if not is_solved(folder):
        if (folder / storage.RESULT).exists():
            raise InputError(f"The run in {folder} failed: {storage.read(folder / storage.RESULT).get('reason')}")
        raise InputError(f"The run in {folder} did not finish. Continue it with resume={folder}")
    result = storage.read(folder / storage.RESULT, "value", "interval", "weights")
    problem = corrections.as_solved(problem, result, folder)
    with solver_environment(settings.trainer.threads, problem):
        monitor = prepare(problem, settings, folder)
    if not monitor.finished:
        raise InputError(f"{folder / storage.CHECKPOINT} is missing, or is not the run's last")
    return Solution(result, problem, monitor.method.eval().policy, settings, monitor.method.sample_processes)


def run(
    problem: Problem,
    settings: Settings,
    folder: Path | None = None,
    resume: Path | None = None,
    progress: bool | None = False,
    report: bool = False,
    on_start: Callable[[], None] = lambda: None,
    warm_start: Path | None = None,
) -> Solution:
    """Raises InputError before training starts, and RunFailed after writing the reason in result.json."""
    check_hardware(settings.trainer)
    in_place = folder and resume and folder.resolve() == resume.resolve()
    if in_place and resume and is_solved(resume):
        return reopen(problem, settings, resume)
    with solver_environment(settings.trainer.threads, problem):
        engine, description = engine_of(problem), record.describe(problem, settings)
        engine.refuse_infinite_value()
        monitor = prepare(problem, settings, resume, warm_start, folder=folder, progress=progress)
        if folder and not in_place:
            storage.claim(folder, description)
        if folder and not (in_place or (folder / storage.PROBLEM).exists()):  # A user's own may lie there.
            storage.write_atomically(folder / storage.PROBLEM, problem_text(problem, settings).encode())
        if folder and (monitor.method.schedule.starts_warm or (monitor.method.iteration and not in_place)):
            storage.write_checkpoint(folder / storage.CHECKPOINT, monitor.snapshot())
        on_start()
        logger = tensorboard_logger(folder) if folder else None
        try:
            return train_and_certify(engine, monitor, logger, report)
        except RunFailed as failure:
            if folder:
                storage.write_json(folder / storage.RESULT, {"status": "failed", "reason": str(failure)})
            raise
        finally:
            if logger:
                logger.finalize("finished")


def train_and_certify(
    engine: Engine, monitor: TrainingMonitor, logger: TensorBoardLogger | None, report: bool
) -> Solution:
    """The exact value, the cost of estimation and the report are started as early as can be, for a spare core."""
    problem, method, folder = engine.problem, monitor.method, monitor.folder
    with contextlib.ExitStack() as beside:
        reference = beside.enter_context(aside(engine.exact_value, niceness=EXACT_NICENESS))
        train(monitor, logger)
        training = {"steps": method.schedule.steps_at(method.iteration - 1), "iterations": method.iteration}
        training |= {"warm_start": True} if method.schedule.starts_warm else {}
        result = {"format": storage.FORMAT, "status": "ok", "training": training}
        solution = Solution(result, problem, method.policy, method.settings, method.sample_processes)
        if monitor.outlook:
            vars(solution)["outlook"] = monitor.outlook
        if folder and report:
            write_report = beside.enter_context(outputs.report_under_way(solution, monitor.history))
        estimation_bp = beside.enter_context(cost_of_estimation(solution))
        result |= evaluate(monitor, problem, training["steps"], reference, estimation_bp)
        result |= engine.advice(solution)
        if folder and logger:
            storage.write_json(folder / storage.RESULT, result)
            outputs.write_schedule(solution, folder)
            outputs.log_outcome(solution, logger)
            if report:
                write_report(folder, logger)
    return solution


def evaluate(
    monitor: TrainingMonitor, problem: Problem, steps: int, exact_value: Later, estimation_bp: Later
) -> dict[str, Any]:
    """The fields of result.json for a trained method."""
    method, settings, started = monitor.method, monitor.method.settings, time.perf_counter()
    hidden = None if monitor.progress is None else not monitor.progress
    with tqdm(desc="Certifying", unit=" paths", leave=False, disable=hidden) as bar:

        def show(paths: int, width_bp: float) -> None:
            bar.set_postfix_str(f"interval {width_bp:.2g} bp", refresh=False)
            bar.update(paths - bar.n)

        bounds = certify(
            engine_of(problem).sampler,
            problem,
            method.policy,
            steps,
            settings.seed,
            settings.tolerance_bp,
            settings.certificate,
            show,
        )
    sure, reference, estimation = problem.certainty_equivalent(bounds.value), exact_value(), estimation_bp()
    with torch.no_grad():
        own = method.own_figures()
    return {
        "value": bounds.value,
        "interval": list(bounds.interval),
        "lower": bounds.lower,
        "upper": bounds.upper,
        "gap_bp": bounds.gap_bp,
        "certainty_equivalent": sure,
        "value_per_bp": problem.value_per_bp(bounds.value),
        "method_value": bounds.value,
        **{name: figure if math.isfinite(figure) else None for name, figure in own.items()},
        "assets": problem.market.names,
        "unit": problem.unit,
        "gap_parts_bp": bounds.gap_parts_bp,
        "sensitivities": bounds.sensitivities,
        "estimation_bp": estimation,
        "reference": reference,
        "error_bp": None if reference is None else problem.basis_points(reference, bounds.value),
        "seconds": {"train": monitor.seconds, "evaluate": time.perf_counter() - started},
        "certificate": bounds.details,
        "notes": [*problem.notes, *fit_notes(problem, estimation), *shortfall(settings, bounds)],
    }


def cost_of_estimation(solution: Solution) -> contextlib.AbstractContextManager[Later]:
    problem, steps = solution.problem, solution.training["steps"]
    if not (fit := fit_of(problem.posed_market)) or fit.has_prior:
        return contextlib.nullcontext(lambda: None)
    from dualfolio.policies.estimation import estimation_bp  # Other markets needn't wait for pandas.

    scaler = scaler_of(problem, solution.policy, steps)
    return aside(partial(estimation_bp, problem, fit, scaler, steps, solution.settings.seed))


def shortfall(settings: Settings, bounds: Certificate) -> list[str]:
    if settings.tolerance_bp is None:
        return []
    if bounds.upper is None:
        return [f"method={settings.method} has no dual, so tolerance_bp covers only its policy's own value."]
    if bounds.details["width_bp"] <= settings.tolerance_bp:
        return []
    return [f"tolerance_bp={settings.tolerance_bp:g} was not reached: {SHORTFALLS[bounds.details['stopped']]}."]
