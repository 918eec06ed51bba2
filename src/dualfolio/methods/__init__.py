"""The methods: one LightningModule to a file."""

import dataclasses
from collections.abc import Callable

from dualfolio.methods.base import Method
from dualfolio.methods.bsde_portfolio import BsdeDual, BsdePrimal
from dualfolio.methods.hybrid import Hybrid
from dualfolio.methods.pde import Pde
from dualfolio.methods.pvo import Pvo
from dualfolio.methods.smp import Smp
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings
from dualfolio.simulation.schedule import TrainingSchedule
from dualfolio.support.noise import seeded

BUILDERS: dict[str, Callable[[Problem, Settings], Method]] = {
    "smp": Smp,
    "bsde_primal": BsdePrimal,
    "bsde_dual": BsdeDual,
    "pvo": Pvo,
    "hybrid": Hybrid,
    "pde": Pde,
}


def build_method(problem: Problem, settings: Settings, schedule: dict | None = None) -> Method:
    """The untrained method. A stored `schedule` outranks the defaults."""
    if schedule:
        settings = dataclasses.replace(settings, steps=schedule["steps"])
    with seeded(settings.seed):
        method = BUILDERS[settings.method](problem, settings)
    if schedule:
        method.schedule = TrainingSchedule(**schedule)
    return method
