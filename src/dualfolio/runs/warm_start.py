"""Another run's networks, to begin training from."""

from pathlib import Path
from typing import Any

from torch import Tensor

from dualfolio.errors import InputError
from dualfolio.methods.base import Method
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings
from dualfolio.runs import record
from dualfolio.support import storage
from dualfolio.support.descriptions import differences

RECIPE_KEYS = ("per_step", "activation", "batch_norm", "scaled", "myopic_start", "smp_inputs")
"""Those that change what a network's numbers mean."""


def shape_of(problem: dict[str, Any], assets: int, settings: Settings) -> dict[str, Any]:
    """What two runs must share, from a description of the `problem`."""
    parts = {key: "given" if problem.get(key) else "left out" for key in record.OPTIONAL}
    recipe = {key: getattr(settings.recipe, key) for key in RECIPE_KEYS}
    return {"method": settings.method, "the number of assets": assets, **parts, "recipe": recipe}


def read_networks(folder: Path, problem: Problem, method: Method) -> dict[str, Tensor]:
    """For `method`, which is untrained. The other run need not have finished."""
    if not (folder / storage.CHECKPOINT).is_file():
        raise InputError(f"warm_start must be the folder of a run, and {folder} has no {storage.CHECKPOINT}")
    stored, assets = record.read_record(folder), problem.market.assets
    stored_assets = len(stored["assets"]) if "assets" in stored else assets  # Format 1 didn't name them.
    theirs = shape_of(stored["problem"], stored_assets, Settings.read(stored["settings"]))
    if changed := list(differences(theirs, shape_of(problem.describe(), assets, method.settings))):
        raise InputError(f"warm_start={folder} has another shape: {'; '.join(changed)}.")

    state, wanted = storage.read(folder / storage.CHECKPOINT, "method")["method"], method.networks()
    if any(getattr(state.get(name), "shape", None) != tensor.shape for name, tensor in wanted.items()):
        raise InputError(
            f"warm_start={folder} has networks of another size. That depends on the numbers of factors and shocks, on "
            "whether there are costs, on whether risk aversion changes with wealth, and on recipe.width."
        )
    if not all(state[name].isfinite().all() for name in wanted):
        raise InputError(f"warm_start={folder} is a run whose training diverged")
    return {name: state[name] for name in wanted}
