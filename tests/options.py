"""Small problems for every option of every config group, so that a new option is tested without being listed."""

import itertools

import torch
import yaml
from helpers import ROOT

from dualfolio.cli.request import instantiate
from dualfolio.problems.settings import Settings
from dualfolio.runs.engines import build_method
from dualfolio.runs.posing import assemble

NOT_THE_PROBLEM = {"method", "recipe", "experiment", "example", "backtest", "__pycache__"}
GROUPS = {
    folder.name: {path.stem: yaml.safe_load(path.read_text("utf-8")) for path in sorted(folder.glob("*.yaml"))}
    for folder in sorted((ROOT / "conf").iterdir())
    if folder.is_dir() and folder.name not in NOT_THE_PROBLEM
}
SMALL = {"assets": 3, "factors": 2, "dates": 4}
"""In place of a market's own sizes."""
IN_FORCE = {
    "trading=continuous": {},
    "trading=dated": {"per_year": 4},
    "income=salary": {
        "level": 0.5,
        "transitory": 0.2,
        "correlation": 0.1,
        "retire": 0.75,
        "replacement": 0.6,
        "survivor": 0.8,
    },
    "spending=optimal": {"age": 90, "modal_age": 88},
    "annuity=life": {"load": -0.05, "until_age": 90.6},
    "partner=life": {"age": 95, "modal_age": 85},
    "constraint=box": {"lower": 0.02, "upper": 0.25},
    "constraint=mandate": {"lower": 0, "net_min": 0.3, "net_max": 0.8},
}
"""Keys that make each option bite. A feature, or a kind of trading, that has no entry here fails its tests."""
COSTS = {"cost": 0.01, "holdings": 0.2}
FEATURES = [
    f"{group}={option}"
    for group, options in GROUPS.items()
    for option in options
    if group not in ("market", "utility", "constraint", "trading") and option != "none"
]
WISHES = {
    "floor": {"floor": 0.25},
    "tax": {"tax": [[0.3, 0.2], [0.8, 0.4]]},
    "bequest": {"bequest_years": 2, "bequest_threshold": 0.1},
}
"""The features that are keys of spending."""
NEED_SPENDING = {"annuity=life", "partner=life", *WISHES}
FLOWS = [{"amount": 0.3, "start": 0.25, "survivor": 0.7}, {"amount": 0.1, "at": 1}]
OUTFLOW = {"amount": -0.4, "at": 0.5}
DATED_FEATURES = ["costs", *FEATURES, *WISHES, "flows"]
WITH_SHORTS = ("long_short", "costs", *FEATURES, "tax")
"""All that goes with short positions together."""
FEES = {"short_fee": 0.03, "borrow_spread": 0.02}


def part(choice, **keys):
    group, _, option = choice.partition("=")
    node = GROUPS[group][option]
    return instantiate(group, {**node, **keys}) if "_target_" in node else None


def small_market(option):
    node = GROUPS["market"][option]
    return part(f"market={option}", **{key: min(node[key], most) for key, most in SMALL.items() if key in node})


def settings_for(trading):
    """No feature, each alone, and all together. Continuous trading takes none."""
    if "_target_" not in GROUPS["trading"][trading]:
        return [()]
    return [(), *((feature,) for feature in DATED_FEATURES), tuple(DATED_FEATURES), ("long_short",), WITH_SHORTS]


def every_setting():
    """(market, trading, features), with a utility and a constraint that go round their groups."""
    for trading in GROUPS["trading"]:
        is_dated = len(settings_for(trading)) > 1
        utilities = itertools.cycle(GROUPS["utility"])
        constraints = itertools.cycle(("simplex", "box", "mandate") if is_dated else GROUPS["constraint"])
        for market, features in itertools.product(GROUPS["market"], settings_for(trading)):
            # In continuous time, a utility that isn't homothetic has control variates of its own.
            for utility in [next(utilities)] if is_dated else ["crra", "non_hara"]:
                yield market, trading, features, utility, next(constraints)


def problem_for(market, trading, features, utility, constraint):
    """A reserve needs no lower limits. Under a random rate there are no annuities, and the flows cover any floor."""
    costs = COSTS if "costs" in features else {}
    parts = {choice.partition("=")[0]: part(choice, **IN_FORCE[choice]) for choice in features if choice in FEATURES}
    limits = IN_FORCE.get(f"constraint={constraint}", {})
    if NEED_SPENDING & set(features):
        wishes = {key: value for name in features for key, value in WISHES.get(name, {}).items()}
        parts["spending"] = part("spending=optimal", **IN_FORCE["spending=optimal"], **wishes)
    if "long_short" in features:
        reach = 0.02 if market == "heston" else 0.12  # Its variance is large enough to ruin more.
        constraint, costs = "mandate", costs | FEES
        limits = {
            "lower": -reach,
            "upper": 1.5,
            "net_min": 1 + reach / 4,
            "net_max": 1 + reach,
            "gross_max": 1 + 2 * reach,
        }
    if market == "vasicek":
        parts.pop("annuity", None)
        parts["flows"] = FLOWS if {"floor", "flows"} & set(features) else None
    elif {"floor", "flows"} & set(features):
        parts["flows"] = [*FLOWS, OUTFLOW] if "flows" in features else None
        limits = {key: 0 if key in ("lower", "net_min") else limit for key, limit in limits.items()}
    return assemble(
        market=small_market(market),
        utility=part(f"utility={utility}"),
        constraint=part(f"constraint={constraint}", **limits),
        trading=part(f"trading={trading}", **IN_FORCE[f"trading={trading}"], **costs),
        horizon=1.0,
        x0=1.0,
        **parts,
    )


def random_policy(posed, seed, size=0.1):
    method, generator = build_method(posed, Settings.read({"seed": seed})).eval(), torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for parameter in method.parameters():
            parameter += size * torch.randn(parameter.shape, generator=generator)
    return method.policy
