"""The methods: one LightningModule to a file."""

from collections.abc import Callable
from typing import Any

from dualfolio.methods.base import Method
from dualfolio.methods.bsde_portfolio import BsdeDual, BsdePrimal
from dualfolio.methods.dated_smp import DatedSmp
from dualfolio.methods.hybrid import Hybrid
from dualfolio.methods.pde import Pde
from dualfolio.methods.pvo import Pvo
from dualfolio.methods.smp import Smp
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings

BUILDERS: dict[str, Callable[[Problem, Settings], Method]] = {
    "smp": Smp,
    "bsde_primal": BsdePrimal,
    "bsde_dual": BsdeDual,
    "pvo": Pvo,
    "hybrid": Hybrid,
    "pde": Pde,
}


DATED_BUILDERS: dict[str, Callable[[Any, Settings], Method]] = {"smp": DatedSmp}
