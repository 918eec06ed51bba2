"""A back-test's files: its keys and data in backtest.json, and how far it has come in backtest.pt."""

from pathlib import Path
from typing import Any

from dualfolio.backtesting.calendar import Calendar, source_of
from dualfolio.backtesting.ledger import Ledger
from dualfolio.backtesting.walk import Walk
from dualfolio.errors import InputError
from dualfolio.fitting.panel import Panel
from dualfolio.fitting.prices import Source
from dualfolio.problems.portfolio import Problem
from dualfolio.support import storage
from dualfolio.support.descriptions import differences

PLAN_KEYS = ("choices", "source", "panel")


def describe(calendar: Calendar) -> dict[str, Any]:
    return {"choices": calendar.choices, "source": calendar.source.choices, "panel": calendar.panel.as_json()}


def calendar_for(problem: Problem, keys: dict[str, Any] | None, resume: Path | None) -> Calendar:
    """With the user's `keys`. A run that is resumed without its data takes that, and other keys, from its folder."""
    if resume and (resume / storage.BACKTEST_PLAN).exists() and not source_of(problem):
        stored = storage.read(resume / storage.BACKTEST_PLAN, *PLAN_KEYS)
        source = Source(Panel.from_json(stored["panel"]), **stored["source"])
        return Calendar(problem, **{**stored["choices"], **(keys or {})}, source=source)
    return Calendar(problem, **keys or {})


def read_walk(calendar: Calendar, resume: Path | None) -> Walk:
    """The one stored in the folder `resume`, or else a new one."""
    if resume and (resume / storage.BACKTEST_PLAN).exists():
        before = storage.read(resume / storage.BACKTEST_PLAN, *PLAN_KEYS)
        if changed := next(differences({key: before[key] for key in PLAN_KEYS}, describe(calendar)), None):
            raise InputError(f"This is not the stored run's back-test: {changed}. Its keys were {before['choices']}.")
        if (resume / storage.BACKTEST_STATE).exists():
            saved = storage.read(resume / storage.BACKTEST_STATE, "stocks", "wealth", "rows", "networks", "promised")
            ledger = Ledger(saved["stocks"], saved["wealth"], saved["rows"])
            return Walk(ledger, saved["networks"], saved["promised"], saved.get("unaffordable", []))
    return Walk(Ledger.opened(calendar.problem))


def write_plan(calendar: Calendar, folder: Path | None) -> None:
    if folder:
        storage.write_json(folder / storage.BACKTEST_PLAN, describe(calendar))


def write_walk(walk: Walk, folder: Path | None) -> None:
    if folder:
        content = {
            **vars(walk.ledger),
            "networks": walk.networks,
            "promised": walk.promised,
            "unaffordable": walk.unaffordable,
        }
        storage.write_checkpoint(folder / storage.BACKTEST_STATE, content)
