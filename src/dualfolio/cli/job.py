"""One job of the command line: run it, and say what came of it."""

import contextlib
import dataclasses
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from dualfolio.cli import sweep
from dualfolio.cli.imports import postponed, quick_import
from dualfolio.cli.problem_file import ProblemFile
from dualfolio.cli.request import Request, read_request
from dualfolio.errors import InputError, Interrupted, RunFailed
from dualfolio.problems.settings import Hardware
from dualfolio.report.summary import summary
from dualfolio.support import storage
from dualfolio.support.cores import spare_cores
from dualfolio.support.text import printable

if TYPE_CHECKING:  # Lightning is slow to import, so the checks come first.
    from dualfolio.runs.solution import Solution

FILES = (storage.RESULT, storage.REPORT, storage.SCHEDULE, storage.BACKTEST, storage.COHORTS, storage.EXPORT)


def read_job(config: DictConfig, in_sweep: bool, file: ProblemFile | None) -> Request | None:
    """None if all that was asked for was market.check, which prints what it reads."""
    hydra = HydraConfig.get()
    # A user's own classes may sit in the working folder or beside their YAML files.
    beside_yaml = [source.path for source in hydra.runtime.config_sources if source.schema == "file"]
    sys.path += [hydra.runtime.cwd, *beside_yaml]
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    if file:
        file.fill(values)
    only_checks = isinstance(values.get("market"), dict) and values["market"].get("check") is True
    if only_checks and in_sweep:
        raise InputError("market.check=true looks at one file, and solves nothing. Run it without -m.")
    request = read_request(values, [*hydra.overrides.task, *(file.values if file else ())])
    return None if only_checks else request


def solve_and_replay(request: Request, keys: dict[str, Any], folder: Path) -> "Solution":
    from dualfolio.backtesting.cohorts import run_cohorts  # Other runs needn't wait for pandas.
    from dualfolio.backtesting.past import CohortKeys, Past
    from dualfolio.runs import runner

    past = Past(request.problem, CohortKeys.read(keys))
    how = request.settings, folder, request.resume, request.progress
    solution = runner.run(request.problem, *how, warm_start=request.warm_start)
    add_export_and_audits(request, solution, folder)
    solution = run_cohorts(solution, past, folder, request.report).solution
    storage.write_json(folder / storage.RESULT, solution.result)
    return solution


def solve(request: Request, folder: Path) -> "Solution":
    # Lightning brings torchmetrics, whose audio metrics import all of scipy.signal to look for one function.
    with quick_import("lightning"), postponed("scipy.signal", probed="hamming"):
        from dualfolio.runs import outputs, runner
    how = request.settings, folder, request.resume, request.progress, request.report
    if request.cohorts is not None:
        return solve_and_replay(request, request.cohorts, folder)
    if request.walks_forward:
        from dualfolio.backtesting.run import run_backtest  # Other runs needn't wait for pandas.
        from dualfolio.backtesting.stored import calendar_for

        calendar = calendar_for(request.problem, request.backtest, request.resume)
        solution = run_backtest(calendar, *how, request.warm_start).solution
    else:
        solution = runner.run(request.problem, *how, warm_start=request.warm_start)
    # A replay's pictures can be drawn only while it runs, so a report that has them is kept.
    if add_export_and_audits(request, solution, folder) and request.report and "cohorts" not in solution.result:
        outputs.write_report_again(solution, folder)
    return solution


def add_export_and_audits(request: Request, solution: "Solution", folder: Path) -> bool:
    """Whether there were any audits."""
    from dualfolio.runs.audit import audit

    if request.export:
        solution.export(folder / storage.EXPORT)
    if request.audit is None and not request.audits_annuities:
        return False
    if request.audit is not None:
        found = audit(solution, request.audit, request.audit_spending)
        solution.result["audit"] = {"weights": request.audit.tolist(), **found.as_json()}
    if request.audits_annuities:
        solution.result["without_annuities"] = audit(solution, annuity="never").as_json()
    storage.write_json(folder / storage.RESULT, solution.result)
    return True


def experiment_facts(config: DictConfig, request: Request) -> dict[str, Any]:
    """What an experiment's table needs beside the result."""
    if request.table is None:
        return {}
    from dualfolio.references import cash_value

    return {
        "labels": [OmegaConf.select(config, key) for key in request.table.get("keys", ())],
        "shown": {"recipe_name": request.settings.recipe.name, "x0": request.problem.x0},
        "cash": cash_value(request.problem),
    }


def remove_if_empty(folder: Path) -> None:
    """Hydra makes it before anything is known."""
    with contextlib.suppress(OSError):
        folder.rmdir()


def run_job(config: DictConfig, folder: Path, in_sweep: bool, facts: dict[str, Any], file: ProblemFile | None) -> None:
    """Adds to `facts`, which a sweep's table needs even if the job then fails."""
    request = read_job(config, in_sweep, file)
    if request is None:
        remove_if_empty(folder)
        return
    facts |= experiment_facts(config, request)
    if in_sweep and request.resume is None and (folder / storage.RECORD).exists():
        request = dataclasses.replace(request, resume=folder)
    with spare_cores(request.settings.trainer == Hardware()):
        solution = solve(request, folder)
    if not in_sweep:
        print(summary(solution.result, request.problem))
        print(printable(f"Files     {shown(folder)}: {', '.join(name for name in FILES if (folder / name).exists())}"))


def shown(folder: Path) -> Path:
    return folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder


def execute(config: DictConfig, sweep_id: str, file: ProblemFile | None) -> None:
    hydra = HydraConfig.get()
    folder, in_sweep = Path(hydra.runtime.output_dir), hydra.mode == RunMode.MULTIRUN
    status, reason, facts = 0, None, dict[str, Any](labels=[], shown={}, cash=None)
    try:
        with file.naming_lines() if file else contextlib.nullcontext():
            run_job(config, folder, in_sweep, facts, file)
    except Interrupted as stop:
        if (folder / storage.RECORD).exists():
            how = "run the sweep again with the same hydra.sweep.dir" if in_sweep else f"use resume={shown(folder)}"
            stop.add_note(f"To continue, {how}")
        raise
    except Exception as error:
        if not in_sweep:
            remove_if_empty(folder)
            raise
        # One job's failure, of whatever kind, must not stop the others.
        expected = isinstance(error, InputError | RunFailed)
        status, reason = getattr(error, "exit_status", 3), str(error) if expected else repr(error)
        if not expected:
            traceback.print_exc()
        if not (folder / storage.RESULT).exists():
            storage.write_json(folder / storage.RESULT, {"status": "failed", "reason": reason})
    if in_sweep:
        sweep.leave_outcome(sweep_id, folder, status, reason, facts)
