"""A run's problem and settings as a short file that solves it again. Whatever has its default is left out."""

import dataclasses
from typing import Any

import yaml

from dualfolio.fitting.record import fit_of
from dualfolio.problems.options import option_for, options_of, read_conf
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings
from dualfolio.support.storage import FORMAT

HEADING = "# Solve it again with: dualfolio problem.yaml\n"
OWN_PART = "# The {} was a class of your own. Put its option here, and give the folder of its YAML with --config-dir.\n"
REAL_LISTS = ("profile",)
"""Their length means something. In any other, one number stands for all."""


class Writer(yaml.SafeDumper):
    """Lists of plain values go on one line. Text that a reader could take for anything else is quoted."""

    def represent_list(self, items: Any) -> yaml.SequenceNode:
        is_plain = not any(isinstance(item, list | dict) for item in items)
        return self.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=is_plain)

    def ignore_aliases(self, data: Any) -> bool:
        return True


Writer.add_representer(list, Writer.represent_list)


def shortened(key: str, value: Any) -> Any:
    is_flat = isinstance(value, list) and value and all(isinstance(item, float) for item in value)
    return value[0] if is_flat and len(set(value)) == 1 and key not in REAL_LISTS else value


def changes(values: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    found = {key: shortened(key, value) for key, value in values.items()}
    return {key: value for key, value in found.items() if key not in defaults or value != defaults[key]}


def section(option: str, keys: dict[str, Any]) -> Any:
    return {"option": option, **keys} if keys else option


def problem_text(problem: Problem, settings: Settings) -> str:
    described, fit, heading = problem.describe(), fit_of(problem.posed_market), HEADING
    described |= {"market": fit.call} if fit and fit.call else {}
    content: dict[str, Any] = {"format": FORMAT}
    for group, part in described.items():
        if not isinstance(part, dict) or group in part:  # Plain data, such as the horizon or the flows.
            content[group] = part[group] if isinstance(part, dict) else part
            continue
        keys = {key: value for key, value in part.items() if key != "kind"}
        option = option_for(group, part["kind"])
        heading += "" if option else OWN_PART.format(group)
        content[group] = section(option or part["kind"], changes(keys, options_of(group).get(option or "", {})))
    chosen, defaults = dataclasses.asdict(settings), read_conf("config.yaml")
    recipe = chosen.pop("recipe")
    chosen["recipe"] = section(recipe["name"], changes(recipe, options_of("recipe")[recipe["name"]]))
    chosen["trainer"] = {"devices": settings.trainer.devices}  # The rest changes no number.
    chosen |= {key: changes(chosen[key], defaults[key]) or defaults[key] for key in ("certificate", "trainer")}
    content |= changes(chosen, defaults | {"method": "smp", "recipe": "tuned"})
    return heading + yaml.dump(content, Dumper=Writer, sort_keys=False, allow_unicode=True, width=120)
