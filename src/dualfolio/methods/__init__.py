"""The methods: one LightningModule to a file."""

import dataclasses
from collections.abc import Callable

import torch

from dualfolio.methods.base import Method
from dualfolio.methods.smp import Smp
from dualfolio.plan import Plan
from dualfolio.problem import Problem
from dualfolio.settings import Settings

BUILDERS: dict[str, Callable[[Problem, Settings], Method]] = {
    "smp": Smp,
}


def build_method(problem: Problem, settings: Settings, plan: dict | None = None) -> Method:
    """The untrained method, with initial weights that follow from the seed. A stored `plan` outranks the defaults."""
    if plan:
        settings = dataclasses.replace(settings, steps=plan["steps"])
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(settings.seed)
        method = BUILDERS[settings.method](problem, settings)
    if plan:
        method.plan = Plan(**plan)
    return method
