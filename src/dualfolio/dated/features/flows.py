"""Flows as a user gives them, and the money that they come to on each date. `sure_money` has their mathematics."""

import copy
import math
import os
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from dualfolio.dated.features.base import Feature, FeaturePart, Setting
from dualfolio.dated.features.sure_money import SureFlows
from dualfolio.errors import InputError, suggest
from dualfolio.validation import checks, labels
from dualfolio.validation.slips import Slip

TIMES = ("at", "start", "end")
"""In years from now. Each has a twin that goes by age."""
KEYS = ("amount", "name", "growth", "survivor", *TIMES, *(f"{key}_age" for key in TIMES))
MOST_FLOWS, MOST_YEARS, OLDEST = 20_000, 1000, 150
SAME_TIME = 1e-6
"""In years."""
Flow = dict[str, Any]


def read_time(label: str, key: str, value: Any) -> float:
    time = checks.number(f"{label}.{key}", value, 0)
    if time > (OLDEST if key.endswith("_age") else MOST_YEARS):
        raise InputError(f"{label}.{key} is {time:g}. Give years from now, or an age, and not a year of the calendar.")
    return time


def is_blank(value: Any) -> bool:
    """A DataFrame's records have NaN for what a row leaves out."""
    return value is None or (isinstance(value, float) and math.isnan(value))


def read_flow(label: str, given: Any) -> Flow:
    """With only the keys that were given."""
    if not isinstance(given, Mapping):
        raise InputError(f"{label} must be a mapping, such as {{amount:20,start_age:65}}, not {given!r:.60}")
    for key in given:
        if key not in KEYS:
            raise InputError(f"There is no key {label}.{key}. {suggest(key, KEYS)}")
    given = {key: checks.plain(value) for key, value in given.items() if not is_blank(value)}
    if "amount" not in given:
        raise InputError(f"{label} needs an amount, which is negative if it is paid out")
    times = [key for key in given if key.removesuffix("_age") in TIMES]
    kinds = [key.removesuffix("_age") for key in times]
    if len(set(kinds)) < len(kinds) or ("at" in kinds and len(kinds) > 1):
        raise InputError(
            f"{label} has {' and '.join(times)}. Give at, for a flow that comes once, or else start and end, each "
            "either in years or as an age."
        )
    flow: Flow = {"amount": checks.number(f"{label}.amount", given["amount"], -1e30, 1e30)}
    flow |= {key: read_time(label, key, given[key]) for key in sorted(times)}
    for key, limits in (("growth", (-0.5, 0.5)), ("survivor", (0, 1))):
        flow |= {key: checks.number(f"{label}.{key}", given[key], *limits)} if key in given else {}
    return flow | ({"name": str(given["name"])} if "name" in given else {})


def in_years(label: str, flow: Flow, age: float | None) -> Flow:
    """With its ages as years from now. A start or an end that is past counts as now."""
    years = {key: flow[key] for key in TIMES if key in flow}
    for key in (key for key in TIMES if f"{key}_age" in flow):
        if age is None:
            raise InputError(f"{label}.{key}_age needs spending.age. Without it, give {key} in years from now.")
        years[key] = flow[f"{key}_age"] - age
    if years.get("at", 0) < -SAME_TIME:
        raise InputError(f"{label}.at_age is {flow['at_age']:g}, which is past at spending.age={age:g}")
    if "start" in years and years.get("end", math.inf) <= years["start"]:
        raise InputError(f"{label} must end after it starts. The end is the first time at which it isn't paid.")
    others = {key: value for key, value in flow.items() if key.removesuffix("_age") not in TIMES}
    if years.get("start", 1) <= 0:
        del years["start"]
    return others | {key: max(time, 0.0) for key, time in years.items()}


def is_due(flow: Flow, times: np.ndarray) -> np.ndarray:
    """On each of the dates `times`."""
    if "at" in flow:
        return np.arange(len(times)) == np.searchsorted(times, flow["at"] - SAME_TIME)
    return (times >= flow.get("start", 0) - SAME_TIME) & (times < flow.get("end", math.inf) - SAME_TIME)


def money_of(flow: Flow, times: np.ndarray, dt: float) -> np.ndarray:
    return flow["amount"] * (1 if "at" in flow else dt) * np.exp(flow.get("growth", 0) * times) * is_due(flow, times)


class Flows(FeaturePart):
    """Sure money in or out: a list of mappings, or a file or a DataFrame with their keys as columns."""

    def __init__(self, flows: Any) -> None:
        super().__init__()
        self.notes: list[str] = []
        if isinstance(flows, str | os.PathLike) or labels.is_frame(flows):
            from dualfolio.reading.flows import read_flows  # Other runs needn't wait for pandas.

            by_label = read_flows(flows, KEYS, self.notes)
        else:
            listed = [flows] if isinstance(flows, Mapping) else checks.plain(flows)
            if not isinstance(listed, list):
                raise InputError(f"flows must be a list such as [{{amount:20,start:5}}], or a file, not {flows!r:.60}")
            by_label = {f"flows[{index}]": flow for index, flow in enumerate(listed)}
        if len(by_label) > MOST_FLOWS:
            raise InputError(f"flows has {len(by_label):,} entries, and the limit is {MOST_FLOWS:,}")
        self.by_label = {label: read_flow(label, flow) for label, flow in by_label.items()}
        self.validated = {"flows": list(self.by_label.values())}

    @classmethod
    def of(cls, given: Any) -> Self | None:
        flows = given if given is None or isinstance(given, cls) else cls(given)
        return flows if flows is not None and flows.by_label else None

    def for_setting(self, setting: Setting) -> Self:
        flows = copy.deepcopy(self)
        flows.by_label = {label: in_years(label, flow, setting.age) for label, flow in self.by_label.items()}
        flows.validated = {"flows": list(flows.by_label.values())}
        flows.slips = flows.find_slips(setting)
        return flows

    def find_slips(self, setting: Setting) -> list[Slip]:
        times, slips = setting.times[setting.lives], []
        named = {
            f"{label} ({flow['name']})" if "name" in flow else label: flow for label, flow in self.by_label.items()
        }
        if unused := [label for label, flow in named.items() if not is_due(flow, times).any()]:
            listed = ", ".join(unused[:3]) + (f" and {len(unused) - 3} more" if unused[3:] else "")
            text = (
                f"No trading date of the plan's {times[-1]:g} years has {listed}. at, start and end count years from "
                "now, and at_age, start_age and end_age are for ages."
            )
            slips.append(Slip("flows", text))
        if not setting.household.is_couple and any(flow.get("survivor", 1) != 1 for flow in named.values()):
            slips.append(Slip("flows", "A flow's survivor share changes nothing, since the plan is for one person."))
        return slips

    def money(self, times: np.ndarray, dt: float, is_alone: bool = False) -> np.ndarray:
        """On each date: what comes or goes once, what comes in steadily, and what goes out so: (3, dates)."""
        sums = np.zeros((3, len(times)))
        for flow in self.by_label.values():
            share = flow.get("survivor", 1) if is_alone else 1
            sums[0 if "at" in flow else 1 if flow["amount"] > 0 else 2] += share * money_of(flow, times, dt)
        return sums

    def seen_after(self, years: float, dt: float) -> list[Flow]:
        """Those that are still to come from the trading date so many `years` on, with their times counted from it."""
        return [
            flow
            | {key: max(flow[key] - years, 0.0) for key in TIMES if key in flow}
            | {"amount": flow["amount"] * math.exp(flow.get("growth", 0) * years)}
            for flow in self.by_label.values()
            if flow.get("at", math.inf) > years - dt + SAME_TIME and flow.get("end", math.inf) > years + SAME_TIME
        ]

    def features(self, setting: Setting) -> list[Feature]:
        by_status = [self.money(setting.times, setting.dt, status > 0) for status in range(setting.household.statuses)]
        once, steady, outgoing = np.stack(by_status, 1) * setting.lives
        return [SureFlows(once, steady, outgoing, setting)]
