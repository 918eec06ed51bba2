"""Which group and option each key belongs to, so that a mistyped override can be answered with the right one."""

import yaml

from dualfolio.errors import InputError
from dualfolio.problems.options import options_of

GROUPS = (
    "market",
    "utility",
    "constraint",
    "trading",
    "income",
    "spending",
    "annuity",
    "partner",
    "backtest",
    "method",
    "recipe",
    "experiment",
)
FOR_A_VALUE = {
    "market": "For a file, write market=prices market.path=FILE.",
    "utility": "For a risk aversion, write utility=crra utility.risk_aversion=5.",
    "constraint": "For a limit, write constraint=box constraint.upper=0.6.",
    "trading": "For a frequency, write trading=dated trading.per_year=12.",
    "income": "For an amount, write income=salary income.level=70000.",
    "spending": "With spending=optimal the best amount is found for you, and audit values one of your own.",
    "annuity": "For a price, write annuity=life annuity.load=0.1. An annuity that you hold already is one of flows.",
    "partner": "For an age, write partner=life partner.age=64 partner.modal_age=90.",
    "backtest": "For a first date, write backtest=walk_forward backtest.start=2020.",
}
"""What was probably meant, where a group is given a value in place of an option."""


def option_advice(group: str) -> str:
    return f"{group} takes an option: {', '.join(options_of(group))}. {FOR_A_VALUE.get(group, '')}".strip()


def refuse_values_for_groups(words: list[str]) -> None:
    """Hydra would end in a traceback for a number, a list or a mapping in place of an option."""
    for word in words:
        group, _, value = word.lstrip("+").partition("=")
        if group in GROUPS and value and not (group == "experiment" and value == "null"):
            try:
                parsed = yaml.safe_load(value.split(",")[0] if value[0] not in "[{" else value)
            except yaml.YAMLError:
                continue
            if not isinstance(parsed, str):
                raise InputError(f"{word:.60} can't be read. {option_advice(group)}")


def homes_of(key: str) -> str:
    """A sentence on the options that have `key`, or its last part. It is empty if none has."""
    group, _, name = key.rpartition(".")
    found = {
        other: [option for option, keys in options_of(other).items() if name in keys]
        for other in GROUPS
        if other not in ("experiment", "method")
    }
    if found.get(group):
        return f"It needs {' or '.join(f'{group}={option}' for option in found[group])}."
    homes = [f"{other}.{name} (with {other}={options[0]})" for other, options in found.items() if options]
    return f"Did you mean {' or '.join(homes)}?" if homes else ""
