"""The methods: one LightningModule to a file."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

import torch

from dualfolio.methods.base import Method
from dualfolio.methods.bsde_portfolio import BsdeDual, BsdePrimal
from dualfolio.methods.hybrid import Hybrid
from dualfolio.methods.pde import Pde
from dualfolio.methods.pvo import Pvo
from dualfolio.methods.smp import Smp
from dualfolio.plan import Plan
from dualfolio.problem import Problem
from dualfolio.settings import Settings

BUILDERS: dict[str, Callable[[Problem, Settings], Method]] = {
    "smp": Smp,
    "bsde_primal": BsdePrimal,
    "bsde_dual": BsdeDual,
    "pvo": Pvo,
    "hybrid": Hybrid,
    "pde": Pde,
}


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw initial weights from `seed`, and leave the caller's random numbers as they were."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield


def build_method(problem: Problem, settings: Settings, plan: dict | None = None) -> Method:
    """The untrained method. A stored `plan` outranks the defaults."""
    if plan:
        settings = dataclasses.replace(settings, steps=plan["steps"])
    with seeded(settings.seed):
        method = BUILDERS[settings.method](problem, settings)
    if plan:
        method.plan = Plan(**plan)
    return method
