"""A problem and its settings as plain data, and back. Only the package's own classes are ever built from a file."""

import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from dualfolio import constraints, markets, utilities
from dualfolio.errors import InputError
from dualfolio.problems import dated, flows
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings
from dualfolio.support import storage
from dualfolio.support.parts import Part

HOMES = {"market": markets, "utility": utilities, "constraint": constraints}
OPTIONAL = {"trading": dated, "income": flows, "spending": flows}


def fingerprint(problem: Problem) -> dict[str, list[float]]:
    """A few numbers that each part computes. They reveal a change in the code of a user's own part."""
    market, t = problem.market, problem.times(3)[1:2]
    ramp = torch.linspace(-1.3, 2.1, market.noise, dtype=t.dtype).view(1, 1, -1)
    state = market.step(t, 1e-3 * problem.horizon, market.initial_state, 0.01 * ramp)
    rate, excess, volatility = market.coefficients(t, state)
    point = ramp[..., : market.assets]
    figures: dict[str, list] = {
        "market": [rate, excess, volatility.times(point), state],
        "utility": [problem.utility.value(problem.first_wealth * t.new_tensor(level)) for level in (0.5, 2.0)],
        "constraint": [problem.constraint.project(scale * point) for scale in (-3, 0.2, 3)],
    }
    return {key: [float(torch.as_tensor(x, dtype=t.dtype).norm()) for x in values] for key, values in figures.items()}


def describe(problem: Problem, settings: Settings) -> dict[str, Any]:
    return {
        "problem": problem.describe(),
        "settings": dataclasses.asdict(settings),
        "fingerprint": fingerprint(problem),
        "notes": list(problem.market.notes),
        "fit": problem.market.fit_summary,
    }


def flatten(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted keys, as on the command line."""
    for key, value in values.items():
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def read_record(folder: Path) -> dict[str, Any]:
    if not folder.is_dir():
        raise InputError(f"There is no run's folder at {folder}")
    record = storage.read(folder / storage.RECORD, "problem", "settings", "fingerprint")
    shaped = all(isinstance(record[key], dict) for key in ("problem", "settings", "fingerprint"))
    if (
        not shaped
        or set(record["problem"]) - set(OPTIONAL) != {*HOMES, "horizon", "x0"}
        or set(record["fingerprint"]) != set(HOMES)
    ):
        raise InputError(f"{folder / storage.RECORD} is damaged")
    return record


def rebuild(record: dict[str, Any], given: dict[str, Any]) -> Problem:
    """The stored problem, with any parts in `given` in place of the stored ones."""
    parts = {**record["problem"], **given}
    for key in (HOMES.keys() | OPTIONAL.keys()) & parts.keys() - given.keys():
        try:
            arguments = dict(parts[key])
            kind = arguments.pop("kind")
            cls = vars({**HOMES, **OPTIONAL}[key]).get(kind)
            if not (isinstance(cls, type) and issubclass(cls, Part)):
                raise InputError(f"The run used its own {key}, {kind}. Stored files never run code, so give it again.")
            parts[key] = cls(**arguments)
            if key == "market":
                parts[key].notes = [str(note) for note in record["notes"]]
                parts[key].fit_summary = record.get("fit")
        except InputError:
            raise
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{storage.RECORD} is damaged: its {key} can't be read") from None
    return dated.pose(**parts)


def require_same(stored: dict[str, Any], problem: Problem, settings: Settings) -> None:
    """Refuse to mix a stored run with another problem or other settings. The hardware may change."""
    current = json.loads(json.dumps(describe(problem, settings)))
    before, now = (
        dict(flatten({**record["problem"], **dataclasses.asdict(Settings.read(record["settings"]))}))
        for record in (stored, current)
    )
    # A user's class may have moved to another module: its fingerprint decides.
    changed = [
        f"{key} was {before.get(key)!r:.40} and is now {now.get(key)!r:.40}"
        for key in [*before, *(key for key in now if key.endswith(".kind") and key not in before)]
        if before.get(key) != now.get(key)
        and key not in ("trainer.accelerator", "trainer.threads")
        and not (key.endswith(".kind") and "." in str(before.get(key)) and "." in str(now.get(key)))
    ]
    for key, figures in current["fingerprint"].items():
        old = stored["fingerprint"][key]
        same = isinstance(old, list) and len(old) == len(figures) and all(isinstance(x, float) for x in old)
        if not changed and not (
            same and all(abs(a - b) <= 1e-7 * abs(b) + 1e-12 for a, b in zip(old, figures, strict=True))
        ):
            changed.append(f"the {key} computes other numbers than it did")
    if changed:
        raise InputError(f"This is not the stored run's problem: {'; '.join(changed[:4])}.")
