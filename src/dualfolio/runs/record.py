"""A problem and its settings as plain data, and back. Only the package's own classes are ever built from a file."""

import dataclasses
from pathlib import Path
from typing import Any

import torch

from dualfolio import constraints, markets, utilities
from dualfolio.dated.features import PARTS
from dualfolio.errors import InputError
from dualfolio.fitting.record import Fit, fit_of
from dualfolio.problems.portfolio import Problem, time_grid
from dualfolio.problems.settings import Settings
from dualfolio.problems.trading import Dated
from dualfolio.runs.posing import assemble
from dualfolio.support import storage
from dualfolio.support.descriptions import differences
from dualfolio.support.parts import Part

HOMES = {"market": markets, "utility": utilities, "constraint": constraints}
OPTIONAL: dict[str, type[Part]] = {"trading": Dated, **PARTS}


def fingerprint(problem: Problem) -> dict[str, list[float]]:
    """A few numbers that each part computes. They reveal a change in the code of a user's own part."""
    market, horizon = problem.market, problem.posed_horizon
    t = time_grid(horizon, 3, market.initial_state)[1:2]
    ramp = torch.linspace(-1.3, 2.1, market.noise, dtype=t.dtype).view(1, 1, -1)
    state = market.step(t, 1e-3 * horizon, market.initial_state, 0.01 * ramp)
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
        "assets": problem.market.names,
        "notes": list(problem.market.notes),
        "fit": fit.as_json() if (fit := fit_of(problem.posed_market)) else None,
    }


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
            cls = (vars(HOMES[key]) if key in HOMES else {OPTIONAL[key].__name__: OPTIONAL[key]}).get(kind)
            if not (isinstance(cls, type) and issubclass(cls, Part)):
                raise InputError(f"The run used its own {key}, {kind}. Stored files never run code, so give it again.")
            parts[key] = cls(**arguments)
            if key == "market":
                parts[key].notes = [str(note) for note in record["notes"]]
                if record.get("fit"):
                    Fit(**record["fit"]).attach_to(parts[key])
        except InputError:
            raise
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{storage.RECORD} is damaged: its {key} can't be read") from None
    return assemble(**parts)


def is_own(description: Any) -> bool:
    """Whether a part is of a user's class, whose name has its module in it."""
    return isinstance(description, dict) and "." in str(description.get("kind"))


def validated_problem(stored: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """The stored problem as this release describes it, however it was spelled. A user's own parts stay as stored."""
    own = {key: part for key, part in stored["problem"].items() if is_own(part)}
    stand_ins = {key: problem.posed_parts.get(key) for key in own}
    try:
        return rebuild(stored, stand_ins).describe() | own
    except InputError:
        if not own:
            raise
        return stored["problem"]  # The parts that are given now don't fit the stored ones.


def require_same(stored: dict[str, Any], problem: Problem, settings: Settings) -> None:
    """Refuse to mix a stored run with another problem or other settings. The hardware may change."""
    current = describe(problem, settings)
    before = validated_problem(stored, problem) | dataclasses.asdict(Settings.read(stored["settings"]))
    now = current["problem"] | current["settings"]
    for description in (before, now):
        description["trainer"] = {"devices": description["trainer"]["devices"]}
    for key in before.keys() & now.keys():
        if is_own(before[key]) and is_own(now[key]):
            # The class may have moved or gained arguments. Its fingerprint decides.
            now[key] = {name: now[key].get(name) for name in before[key]} | {"kind": before[key]["kind"]}
    changed = list(differences(before, now))
    changed = changed or list(differences(stored.get("assets", current["assets"]), current["assets"], "the assets"))
    changed = changed or [
        f"the {key} computes other numbers than it did"
        for key, figures in current["fingerprint"].items()
        if not same_fingerprint(stored["fingerprint"][key], figures)
    ]
    if changed:
        raise InputError(f"This is not the stored run's problem: {'; '.join(changed[:4])}.")


def same_fingerprint(old: Any, new: list[float]) -> bool:
    if not (isinstance(old, list) and len(old) == len(new) and all(isinstance(figure, float) for figure in old)):
        return False
    return all(abs(a - b) <= 1e-7 * abs(b) + 1e-12 for a, b in zip(old, new, strict=True))
