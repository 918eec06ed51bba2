"""How to solve a problem, validated. The recipes' values live in conf/recipe."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from dualfolio.errors import InputError, suggest
from dualfolio.problems.options import options_of
from dualfolio.validation import checks

METHODS = ("smp", "bsde_primal", "bsde_dual", "pvo", "hybrid", "pde")
RECIPES = ("tuned", "paper")


def checked(check: Callable, default: Any = dataclasses.MISSING, optional: bool = False, **limits: Any) -> Any:
    """A dataclass field with its validator. It may be None if `optional`, or if that is its default."""
    metadata = {"check": partial(check, **limits), "optional": optional or default is None}
    return dataclasses.field(default=default, metadata=metadata)


def build(cls: Any, key: str, values: Any) -> Any:
    """An instance of a dataclass of `checked` fields, from a mapping that is found under `key`."""
    if not isinstance(values, Mapping):
        raise InputError(f"{key} must be a mapping of keys to values, not {values!r:.60}")
    prefix, fields = f"{key}." if key else "", {field.name: field for field in dataclasses.fields(cls)}
    clean = {}
    for name, value in values.items():
        if name not in fields:
            raise InputError(f"There is no key {prefix}{name}. {suggest(name, fields)}")
        rule = fields[name].metadata
        clean[name] = None if value is None and rule["optional"] else rule["check"](prefix + name, value)
    return cls(**clean)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Independent choices of algorithm. conf/recipe/tuned.yaml explains each."""

    name: str = checked(checks.choice, options=RECIPES)
    per_step: bool = checked(checks.flag)
    width: int | None = checked(checks.integer, optional=True, high=4096)
    activation: str = checked(checks.choice, options=("relu", "softplus", "tanh", "sigmoid", "silu"))
    batch_norm: bool = checked(checks.flag)
    scaled: bool = checked(checks.flag)
    batch: int = checked(checks.integer, low=2, high=checks.MAX_BATCH)
    antithetic: bool = checked(checks.flag)
    optimiser: str = checked(checks.choice, options=("adam", "sgd", "momentum", "adagrad"))
    learning_rate: float = checked(checks.positive, high=1e6)
    control_learning_rate: float = checked(checks.positive, high=1e6)
    schedule: str = checked(checks.choice, options=("cosine", "steps", "halfway", "constant"))
    log_steps: bool = checked(checks.flag)
    myopic_start: bool = checked(checks.flag)
    tilt: bool = checked(checks.flag)
    smp_loss: str = checked(checks.choice, options=("terminal", "published"))
    smp_inputs: str = checked(checks.choice, options=("state", "dual"))
    smp_updates: int = checked(checks.integer, high=1000)
    shooting: bool = checked(checks.flag)
    second_order: bool = checked(checks.flag)
    z_weight: float = checked(checks.number, low=0, high=1e6)
    pull_back: bool = checked(checks.flag)
    one_loss: bool = checked(checks.flag)
    penalty: float | None = checked(checks.positive, optional=True, high=1e12)


def read_recipe(key: str, value: Any) -> Recipe:
    """A recipe's name, or a mapping of changes to the recipe under its `name`."""
    changes = value if isinstance(value, Mapping) else {"name": value}
    name = checks.choice(key, changes.get("name", "tuned"), RECIPES)
    return build(Recipe, key, {**options_of("recipe")[name], **changes})


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """The certificate's paths. None lets it choose."""

    paths: int | None = checked(checks.integer, None, low=256, high=10**10)
    steps: int | None = checked(checks.integer, None, high=checks.MAX_STEPS)
    effort: float = checked(checks.positive, 1.0, high=1e6)


@dataclass(frozen=True, kw_only=True)
class Hardware:
    accelerator: str = checked(checks.choice, "cpu", options=("cpu", "gpu", "cuda", "auto"))
    devices: int = checked(checks.integer, 1, high=1024)
    threads: int = checked(checks.integer, 1, high=1024)


@dataclass(frozen=True, kw_only=True)
class Settings:
    method: str = checked(checks.choice, options=METHODS)
    recipe: Recipe = checked(read_recipe)
    steps: int | None = checked(checks.integer, None, high=checks.MAX_STEPS)
    iterations: int | None = checked(checks.integer, None, high=10**9)
    seed: int = checked(checks.integer, 0, low=0)
    tolerance_bp: float | None = checked(checks.positive, None, high=1e6)
    certificate: Sampling = checked(partial(build, Sampling), Sampling())
    trainer: Hardware = checked(partial(build, Hardware), Hardware())

    @classmethod
    def read(cls, values: Mapping[str, Any]) -> "Settings":
        return build(cls, "", {"method": "smp", "recipe": "tuned", **values})
