"""One composed configuration: validate it, run it, and say what came of it."""

import contextlib
import dataclasses
import inspect
import sys
import traceback
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from dualfolio.cli import sweep
from dualfolio.cli.keys import option_advice
from dualfolio.errors import InputError, Interrupted, RunFailed, suggest
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings
from dualfolio.problems.trading import long_only
from dualfolio.report.summary import summary
from dualfolio.runs import record
from dualfolio.runs.posing import pose
from dualfolio.support import storage
from dualfolio.support.imports import quick_import
from dualfolio.support.text import printable
from dualfolio.validation import checks

PROBLEM_KEYS = (*record.HOMES, *record.OPTIONAL, "horizon", "x0")
SETTING_KEYS = tuple(field.name for field in dataclasses.fields(Settings))
OUTPUT_KEYS = ("resume", "progress", "report", "export", "audit", "table", "backtest")
BACKTEST_KEYS = ("start", "refit_years", "window_years")
FILES = (storage.RESULT, storage.REPORT, storage.BACKTEST, storage.EXPORT)


def instantiate(key: str, node: Any) -> Any:
    """Call a node's `_target_` with its other keys. Anything else is returned as it is."""
    if not (isinstance(node, dict) and "_target_" in node):
        return node
    try:
        target = get_object(node["_target_"])
        parameters = inspect.signature(target).parameters
    except (ImportError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{key}._target_ can't be imported: {error.__cause__ or error}") from None
    arguments = {name: instantiate(f"{key}.{name}", value) for name, value in node.items() if name != "_target_"}
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for name in arguments.keys() - parameters.keys():
            raise InputError(f"There is no key {key}.{name}. {suggest(name, parameters)}")
    try:
        return target(**arguments)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{key}: {error}") from None


def read_job(values: dict[str, Any], overrides: list[str], resume: Path | None) -> tuple[Problem, Settings]:
    """When resuming, what the command line doesn't mention comes from the stored run."""
    known = (*PROBLEM_KEYS, *SETTING_KEYS, *OUTPUT_KEYS)
    for key in values.keys() - set(known):
        raise InputError(f"There is no key {key}. {suggest(key, known)}")
    for key in set(known) - values.keys():
        raise InputError(f"{key} is missing")
    if isinstance(values["method"], dict):
        for key in values["method"].keys() - {"name"}:
            raise InputError(f"There is no key method.{key}. A method's settings are under recipe.")
        values = {**values, "method": values["method"].get("name")}
    mentioned = {word.lstrip("+~").partition("=")[0].partition(".")[0] for word in overrides}
    given = set(known) if resume is None or mentioned - set(known) else mentioned
    stored = record.read_record(resume) if resume else {"settings": {}}
    settings = Settings.read({**stored["settings"], **{key: values[key] for key in SETTING_KEYS if key in given}})
    for key in given & set(record.OPTIONAL):
        if isinstance(values[key], dict) and "_target_" not in values[key]:
            raise InputError(f"{key}.{next(iter(values[key]), '')} was given without its option. {option_advice(key)}")
    parts = {key: instantiate(key, values[key]) for key in PROBLEM_KEYS if key in given}
    return record.rebuild(stored, parts) if resume else pose(**parts), settings


def solve(config: DictConfig, folder: Path, in_sweep: bool, facts: dict[str, Any]) -> None:
    """Fills in `facts`, which a sweep's table needs beside the result."""
    hydra = HydraConfig.get()
    # A user's own classes may sit in the working folder or beside their YAML files.
    sys.path += [
        hydra.runtime.cwd,
        *(source.path for source in hydra.runtime.config_sources if source.schema == "file"),
    ]
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    resume = storage.locate(str(values["resume"])) if values.get("resume") else None
    if in_sweep and OmegaConf.select(config, "market.check") is True:
        raise InputError("market.check=true looks at one file, and solves nothing. Run it without -m.")
    problem, settings = read_job(values, list(hydra.overrides.task), resume)
    if isinstance(values["market"], dict) and values["market"].get("check") is True:
        with contextlib.suppress(OSError):
            folder.rmdir()  # The market has printed what it read, and there is nothing to write.
        return
    progress = None if values["progress"] is None else checks.flag("progress", values["progress"])
    if values["table"] is not None:
        if not (isinstance(values["table"], dict) and "figures" in values["table"]):
            raise InputError("table is set by an experiment. Choose one with experiment=NAME.")
        facts["labels"] = [OmegaConf.select(config, key) for key in values["table"].get("keys", ())]
        facts["shown"] = {"recipe_name": settings.recipe.name, "x0": problem.x0}
    if in_sweep and resume is None and (folder / storage.RECORD).exists():
        resume = folder

    report, export = checks.flag("report", values["report"]), checks.flag("export", values["export"])
    audited = None if values["audit"] is None else checks.weights("audit", values["audit"], problem.market.names)
    if audited is not None and values["trading"]:
        audited = long_only("audit", audited, problem.market.names)
    keys = values["backtest"]
    if not (keys is None or isinstance(keys, dict)):
        raise InputError("backtest must be none or walk_forward")
    for key in (keys or {}).keys() - set(BACKTEST_KEYS):
        raise InputError(f"There is no key backtest.{key}. {suggest(key, BACKTEST_KEYS)}")

    # Lightning is slow to import, so the checks come first.
    with quick_import("lightning"):
        from dualfolio import references
        from dualfolio.runs import runner
        from dualfolio.runs.audit import audit

    plan = None
    if resume or keys is not None:
        from dualfolio.backtesting import walk_forward

        if resume and not problem.market.fit_source:
            plan = walk_forward.stored_plan(problem, resume, **keys or {})
        plan = plan or (None if keys is None else walk_forward.Plan(problem, **keys))
    if plan:
        solution = walk_forward.run(plan, settings, folder, resume, progress, report).solution
    else:
        solution = runner.run(problem, settings, folder, resume, progress, report)
    if values["table"]:
        facts["cash"] = references.cash_value(problem)
    if export:
        solution.export(folder / storage.EXPORT)
    if audited is not None:
        solution.result["audit"] = {"weights": audited.tolist(), **audit(solution, audited).as_json()}
        storage.write_json(folder / storage.RESULT, solution.result)
    if not in_sweep:
        print(summary(solution.result, problem))
        print(printable(f"Files     {shown(folder)}: {', '.join(name for name in FILES if (folder / name).exists())}"))


def shown(folder: Path) -> Path:
    return folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder


def execute(config: DictConfig, sweep_id: str) -> None:
    hydra = HydraConfig.get()
    folder, in_sweep = Path(hydra.runtime.output_dir), hydra.mode == RunMode.MULTIRUN
    status, reason, facts = 0, None, dict[str, Any](labels=[], shown={}, cash=None)
    try:
        solve(config, folder, in_sweep, facts)
    except Interrupted as stop:
        if (folder / storage.RECORD).exists():
            how = "run the sweep again with the same hydra.sweep.dir" if in_sweep else f"use resume={shown(folder)}"
            stop.add_note(f"To continue, {how}")
        raise
    except Exception as error:
        if not in_sweep:
            with contextlib.suppress(OSError):
                folder.rmdir()  # Hydra made it, and it is still empty.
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
