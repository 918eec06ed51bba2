"""A solved problem: the result's fields, and the policy in the market's natural units."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dualfolio.policies.export import export_policy
from dualfolio.policies.function import WeightFunction
from dualfolio.policies.outlook import Outlook
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings
from dualfolio.report import results
from dualfolio.runs.engines import engine_of
from dualfolio.support import storage

if TYPE_CHECKING:
    from pandas import DataFrame

LATER_FIELDS = {"unit": "return a year"} | dict.fromkeys(
    ("trades", "spending", "gap_parts_bp", "estimation_bp", "reserve", "tax", "annuity_premium", "annuity_pay")
)
LATER_FIELDS["sensitivities"] = None
"""What these fields are for a result that doesn't have them, such as one of format 1."""


@dataclass(frozen=True)
class Solution:
    """Each field of result.json is an attribute, except that `weights` is the policy. `result` has them all."""

    result: dict[str, Any]
    problem: Problem = field(repr=False)
    policy: Any = field(repr=False)
    settings: Settings = field(repr=False)
    sample_processes: Callable[[int, int], dict[str, np.ndarray]] = field(repr=False)

    @property
    def rule(self) -> WeightFunction:
        return engine_of(self.problem).function(self.policy)

    @cached_property
    def outlook(self) -> Outlook:
        return engine_of(self.problem).outlook(self.policy, self.training["steps"], self.settings.seed)

    @property
    def projection(self) -> Outlook:
        """Another name for `outlook`."""
        return self.outlook

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("result", ()):
            return self.result[name]
        if name in LATER_FIELDS:
            return LATER_FIELDS[name]
        raise AttributeError(name)

    def weights(
        self,
        t: Any = 0.0,
        wealth: Any = None,
        state: Any = None,
        holdings: Any = None,
        income: Any = None,
        annuity: Any = None,
        alive: Any = None,
    ) -> np.ndarray:
        """The shares of wealth, (..., assets), at `t` years, for `wealth` and the factors `state` (..., factors).

        On dates they are the shares of what stays invested after the trade. `wealth` then includes all that came in on
        that date, `holdings` (..., assets) are its shares in each stock before the trade, and `income` is the pay a
        year, apart from any transitory shock. `annuity` is the pay a year of the annuities that are held, and `alive`
        is "both", "self" or "partner". The arguments broadcast. They default to the start and the expected pay.
        """
        return self.rule.weights(t, wealth, state, holdings, income=income, annuity=annuity, alive=alive)

    def spend(
        self,
        t: Any = 0.0,
        wealth: Any = None,
        state: Any = None,
        holdings: Any = None,
        income: Any = None,
        annuity: Any = None,
        alive: Any = None,
    ) -> np.ndarray:
        """The spending after tax, as a rate a year, for the same arguments as `weights`."""
        return self.rule.evaluate("spending", t, wealth, state, holdings, income=income, annuity=annuity, alive=alive)

    def annuitise(
        self,
        t: Any = 0.0,
        wealth: Any = None,
        state: Any = None,
        holdings: Any = None,
        income: Any = None,
        annuity: Any = None,
        alive: Any = None,
    ) -> np.ndarray:
        """The money to spend on more annuities, for the same arguments as `weights`."""
        further = {"income": income, "annuity": annuity, "alive": alive}
        return self.rule.evaluate("annuity_premium", t, wealth, state, holdings, **further)

    def tables(self) -> dict[str, "DataFrame"]:
        """The `assets`, the `limits` that bind, the `schedule` of percentiles, and the `rules` of any report."""
        tables = {
            "assets": results.assets_table(self.result, self.problem),
            "limits": results.limits_table(self.result, self.outlook),
            "schedule": results.schedule_table(self.problem, self.outlook),
            "rules": results.rules_table(self.result.get("rules", [])),
        }
        return {name: results.as_frame(table) for name, table in tables.items()}

    def _repr_html_(self) -> str:
        from dualfolio.report.page import render  # Other runs needn't wait for matplotlib.

        return render("cell.html", self.result, self.problem)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the policy for `torch.export.load`. Its extra file dualfolio.json names its inputs and outputs."""
        export_policy(self.rule, storage.locate(path))

    def processes(self, paths: int = 100, seed: int = 0) -> dict[str, np.ndarray]:
        """A 2BSDE's t, state, control, V, Z and Gamma along fresh paths. The state is wealth or Y, then the factors."""
        return self.sample_processes(paths, seed)
