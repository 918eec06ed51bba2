"""One composed configuration, validated. Nothing here imports Lightning, so bad input is refused at once."""

import dataclasses
import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from hydra.utils import get_object

from dualfolio.cli.keys import GROUPS, option_advice
from dualfolio.dated.advice.strategies import read_weights
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.step import first_date
from dualfolio.errors import InputError, suggest
from dualfolio.fitting.record import fit_of
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings
from dualfolio.runs import record
from dualfolio.runs.posing import pose
from dualfolio.support import storage
from dualfolio.support.parts import as_tensor
from dualfolio.validation import checks

PROBLEM_KEYS = (*record.HOMES, *record.OPTIONAL, "horizon", "x0")
SETTING_KEYS = tuple(field.name for field in dataclasses.fields(Settings))
OUTPUT_KEYS = (
    "resume",
    "warm_start",
    "progress",
    "report",
    "export",
    "audit",
    "audit_spending",
    "audit_annuity",
    "table",
    "backtest",
)
KEYS = (*PROBLEM_KEYS, *SETTING_KEYS, *OUTPUT_KEYS)
BACKTEST_KEYS = ("start", "refit_years", "window_years")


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


@dataclass(frozen=True)
class Request:
    problem: Problem
    settings: Settings
    resume: Path | None
    warm_start: Path | None
    progress: bool | None
    report: bool
    export: bool
    audit: np.ndarray | None
    audit_spending: str | None
    audits_annuities: bool
    backtest: dict[str, Any] | None
    cohorts: dict[str, Any] | None
    """The keys of a walk forward, or of a replay, if that was asked for."""
    table: dict[str, Any] | None
    """An experiment's."""

    @property
    def walks_forward(self) -> bool:
        """Whether a back-test was asked for, or is stored with a run that is resumed from its folder alone."""
        is_stored = self.resume is not None and (self.resume / storage.BACKTEST_PLAN).exists()
        fit = fit_of(self.problem.posed_market)
        return self.backtest is not None or (is_stored and not (fit and fit.source))


def refuse_unknown_keys(values: dict[str, Any]) -> None:
    for key in values.keys() - set(KEYS):
        raise InputError(f"There is no key {key}. {suggest(key, KEYS)}")
    for key in set(KEYS) - values.keys():
        raise InputError(f"{key} is missing")


def given_keys(overrides: list[str], resume: Path | None) -> set[str]:
    """When resuming, what the command line doesn't mention comes from the stored run."""
    mentioned = {word.lstrip("+~").partition("=")[0].partition(".")[0] for word in overrides}
    return set(KEYS) if resume is None or mentioned - set(KEYS) else mentioned


def method_name(method: Any) -> Any:
    if not isinstance(method, dict):
        return method
    for key in method.keys() - {"name"}:
        raise InputError(f"There is no key method.{key}. A method's settings are under recipe.")
    return method.get("name")


def read_parts(values: dict[str, Any], given: set[str]) -> dict[str, Any]:
    for key in given & set(record.OPTIONAL) & set(GROUPS):
        if isinstance(values[key], dict) and "_target_" not in values[key]:
            raise InputError(f"{key}.{next(iter(values[key]), '')} was given without its option. {option_advice(key)}")
    return {key: instantiate(key, values[key]) for key in PROBLEM_KEYS if key in given}


def read_folder(value: Any) -> Path | None:
    return storage.locate(str(value)) if value else None


def read_audit(weights: Any, problem: Problem) -> np.ndarray | None:
    if weights is None:
        return None
    shares = checks.weights("audit", weights, problem.market.names)
    if not isinstance(problem, DatedProblem):
        return shares
    return read_weights(problem, "audit", first_date(problem, 1), as_tensor(shares)).numpy()


def read_audit_spending(choice: Any, weights: Any, problem: Problem) -> str | None:
    if checks.choice("audit_spending", choice, ("policy", "optimal")) == "policy":
        return None
    if weights is None or "spending" not in problem.posed_parts:
        raise InputError("audit_spending=optimal needs weights in audit, and spending=optimal")
    return choice


def read_audit_annuity(choice: Any, problem: Problem) -> bool:
    is_asked = checks.choice("audit_annuity", choice, ("policy", "never")) == "never"
    if is_asked and "annuity" not in problem.posed_parts:
        raise InputError("audit_annuity=never needs annuity=life")
    return is_asked


def is_replay(keys: Any) -> bool:
    return isinstance(keys, dict) and "inflation_column" in keys


def read_backtest(keys: Any) -> dict[str, Any] | None:
    if not (keys is None or isinstance(keys, dict)):
        raise InputError("backtest must be none, walk_forward or cohorts")
    for key in (keys or {}).keys() - set(BACKTEST_KEYS):
        raise InputError(f"There is no key backtest.{key}. {suggest(key, BACKTEST_KEYS)}")
    return keys


def read_table(table: Any) -> dict[str, Any] | None:
    if not (table is None or (isinstance(table, dict) and "figures" in table)):
        raise InputError("table is set by an experiment. Choose one with experiment=NAME.")
    return table


def read_request(values: dict[str, Any], overrides: list[str]) -> Request:
    refuse_unknown_keys(values)
    values = {**values, "method": method_name(values["method"])}
    resume = read_folder(values["resume"])
    given = given_keys(overrides, resume)
    stored = record.read_record(resume) if resume else {"settings": {}}
    settings = Settings.read({**stored["settings"], **{key: values[key] for key in SETTING_KEYS if key in given}})
    parts = read_parts(values, given)
    problem = record.rebuild(stored, parts) if resume else pose(**parts)
    return Request(
        problem=problem,
        settings=settings,
        resume=resume,
        warm_start=read_folder(values["warm_start"]),
        progress=None if values["progress"] is None else checks.flag("progress", values["progress"]),
        report=checks.flag("report", values["report"]),
        export=checks.flag("export", values["export"]),
        audit=read_audit(values["audit"], problem),
        audit_spending=read_audit_spending(values["audit_spending"], values["audit"], problem),
        audits_annuities=read_audit_annuity(values["audit_annuity"], problem),
        backtest=None if is_replay(values["backtest"]) else read_backtest(values["backtest"]),
        cohorts=values["backtest"] if is_replay(values["backtest"]) else None,
        table=read_table(values["table"]),
    )
