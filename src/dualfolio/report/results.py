"""A result as tables of numbers, for schedule.csv and for DataFrames. Each maps a heading to its column."""

import math
from typing import Any

from dualfolio.policies.outlook import LEVELS, Outlook
from dualfolio.problems.portfolio import Problem
from dualfolio.report.summary import first_coefficients
from dualfolio.report.tables import beside, csv_text
from dualfolio.support.storage import FORMAT

Table = dict[str, list[Any]]
"""Its first column names the rows."""


def assets_table(result: dict[str, Any], problem: Problem) -> Table:
    _, drifts, volatilities = first_coefficients(problem)
    table = {"asset": result["assets"], "weight": result["weights"], "drift": drifts, "volatility": volatilities}
    table |= {"trade": result["trades"]} if result.get("trades") else {}
    if slopes := result.get("sensitivities"):
        table["drift_bp"] = [slopes["drift"][name] for name in result["assets"]]
    return table


def limits_table(result: dict[str, Any], outlook: Outlook) -> Table:
    """Those that bind on the outlook's paths, or that have a price. The dearest come first."""
    slopes = result.get("sensitivities")
    prices = slopes["limits"] if slopes else {}
    labels = [label for label, share in outlook.binding.items() if share or label in prices]
    labels.sort(key=lambda label: (-prices.get(label, 0), -outlook.binding[label]))
    table: Table = {"limit": labels, "binds": [outlook.binding[label] for label in labels]}
    return table | ({"looser_bp": [prices.get(label, 0.0) for label in labels]} if slopes else {})


def rules_table(rules: list[dict[str, Any]]) -> Table:
    ends = [rule.get("interval_bp") or (None, None) for rule in rules]
    return {
        **{key: [rule[key] for rule in rules] for key in ("rule", "loss_bp")},
        **{key: [pair[end] for pair in ends] for end, key in enumerate(("least_bp", "most_bp"))},
        "ruin_probability": [rule.get("ruin_probability", 0.0) for rule in rules],
    }


def schedule_table(problem: Problem, outlook: Outlook) -> Table:
    """Each series' percentiles on each date, and then the mean weights. The last date has only wealth."""
    years = outlook.times.round(9)
    table = {"year": years} | ({} if problem.age is None else {"age": years + problem.age})
    for name, levels in outlook.series.items():
        heading = "risky_share" if name == "stocks" else name.replace(", ", "_")
        table |= {f"{heading}_p{100 * level:g}": column for level, column in zip(LEVELS, levels.T, strict=True)}
    headings = beside([*table, "format"], problem.market.names)[-problem.market.assets :]
    table |= dict(zip(headings, outlook.weights.T, strict=True))
    return {heading: [*own.tolist(), *[math.nan] * (len(years) - len(own))] for heading, own in table.items()}


def schedule_text(problem: Problem, outlook: Outlook) -> str:
    table = schedule_table(problem, outlook)
    rows = [[*("" if math.isnan(cell) else cell for cell in row), FORMAT] for row in zip(*table.values(), strict=True)]
    return csv_text([[*table, "format"], *rows])


def strategies_table(found: dict[str, Any]) -> Table:
    """Of a back-test or a replay: each strategy's figures that are single numbers or dates."""
    strategies = found["strategies"]
    keys = [key for key, value in strategies["policy"].items() if not isinstance(value, list)]
    return {"strategy": list(strategies), **{key: [own[key] for own in strategies.values()] for key in keys}}


def as_frame(table: Table) -> Any:
    import pandas as pd  # Other runs needn't wait for it.

    return pd.DataFrame(table).set_index(next(iter(table)))
