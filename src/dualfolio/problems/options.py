"""The built-in options of each group, and their defaults, as conf has them."""

import functools
from importlib import resources
from typing import Any

import yaml

PATH_KEYS = ("path", "rate_path", "predictors_path", "life_table", "flows", "warm_start")
"""Where text is the path of a file or a folder."""


def read_conf(*path: str) -> Any:
    return yaml.safe_load(resources.files("dualfolio.conf").joinpath(*path).read_text("utf-8"))


def option_names(group: str) -> list[str]:
    files = (resources.files("dualfolio.conf") / group).iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files if file.name.endswith(".yaml"))


@functools.cache
def options_of(group: str) -> dict[str, dict[str, Any]]:
    """Each with its keys and their defaults."""
    return {
        option: {
            key: value for key, value in read_conf(group, f"{option}.yaml").items() if key not in ("_target_", group)
        }
        for option in option_names(group)
    }


@functools.cache
def option_for(group: str, name: str) -> str | None:
    """The one that calls the package's class or function of this `name`."""
    targets = {read_conf(group, f"{option}.yaml").get("_target_"): option for option in option_names(group)}
    return targets.get(f"dualfolio.{name}")
