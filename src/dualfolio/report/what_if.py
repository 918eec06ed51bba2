"""The policy on a grid, from which the report's script answers "What do I do if…"."""

import math
from typing import Any, NamedTuple

import numpy as np
from jinja2.utils import htmlsafe_json_dumps

from dualfolio.dated.household import ALIVE
from dualfolio.policies.function import WeightFunction
from dualfolio.policies.outlook import Outlook
from dualfolio.report.numbers import Clock
from dualfolio.report.policy_figures import FLAT

MOST_DATES, WEALTH_POINTS, STATE_POINTS, HOLDING_POINTS = 80, 40, 17, 101
MOST_CELLS, MOST_WEIGHTS = 350_000, 500_000
"""The numbers in the page, and the weights to compute. Dates are skipped to stay under these."""
MOST_ASSETS = 12
"""The smaller ones are summed."""
BEYOND, WIDEST = 1.5, 300
"""Money runs from so many times under the lowest percentile to as far over the highest, and spans at most so much."""
ANY_WEALTH = np.array([1e-6, 1.0, 1e6])
"""Times the first, for a policy that is linear in it."""
DIGITS, WEIGHT_DECIMALS = 5, 4
AMOUNTS = {"spending": "Spend a year", "annuity_premium": "Put into annuities"}
WHO = dict(zip(ALIVE, ("both of you", "only you", "only your partner"), strict=True))


class Axis(NamedTuple):
    """One thing that the reader sets."""

    key: str
    """The policy's argument. Of several factors or holdings, it sets the first."""
    label: str
    points: np.ndarray
    typical: np.ndarray | None = None
    """On each date, for a number that the reader types."""
    options: list[str] | None = None
    """A name for each point, for one that is chosen."""
    unit: float = 1.0
    """Of what is typed."""


class WhatIf(NamedTuple):
    axes: list[Axis]
    amounts: list[str]
    assets: list[int]
    """The answer has the `amounts`, then the weights of these, then the sum of any others, and then cash."""
    sees_wealth: bool
    fixes_holdings: bool
    json: str
    """For the script: the axes, the amounts, and in `cells` the answer at each point of the grid, or null."""


def through(points: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """They reach all `typical` values, and include today's, so that the page opens on the advice itself."""
    return np.union1d(points, [typical[0], typical.min(), typical.max()])


def money_points(levels: np.ndarray, typical: np.ndarray, count: int) -> np.ndarray:
    """Evenly in the logarithm, since a policy bends most where money is short."""
    low, high = np.nanmin(levels) / BEYOND, np.nanmax(levels) * BEYOND
    lowest = min(high / WIDEST, typical[typical > 0].min(initial=high))
    return through(np.geomspace(max(low, lowest), high, count), typical)


def state_axis(rule: WeightFunction, outlook: Outlook, typical: dict[str, np.ndarray]) -> Axis | None:
    """The first of these that differs from path to path: annuities, pay, the holding of a single stock, a factor."""
    problem = rule.problem

    def varies(name: str) -> bool:
        return name in typical and np.ptp(outlook.series[name], axis=1).max() > 1e-9 * outlook.series[name].max()

    if "annuity" in typical and (most := outlook.series["annuity"].max()):
        points = np.linspace(0, BEYOND * most, STATE_POINTS)
        return Axis("annuity", "Annuities held, a year", points, typical["annuity"])
    if varies("income"):
        points = money_points(outlook.series["income"], typical["income"], STATE_POINTS)
        return Axis("income", "Pay or pension, a year", points, typical["income"])
    if rule.sees_holdings and problem.market.assets == 1:
        held = typical["holdings"][:, 0]
        points = through(np.linspace(min(BEYOND * held.min(), 0), max(BEYOND * held.max(), 1), HOLDING_POINTS), held)
        return Axis("holdings", f"Held in {problem.market.names[0]}, in percent", points, held, unit=0.01)
    if problem.market.factors and np.ptp(levels := outlook.state[..., 0]):
        points = through(np.linspace(levels.min(), levels.max(), STATE_POINTS), typical["state"][:, 0])
        return Axis("state", problem.market.factor_names[0], points, typical["state"][:, 0])
    return None


def axes_of(rule: WeightFunction, outlook: Outlook, typical: dict[str, np.ndarray]) -> list[Axis]:
    """All but the date."""
    wealth = rule.problem.first_wealth * ANY_WEALTH
    if rule.sees_wealth:
        wealth = money_points(outlook.wealth, typical["wealth"], WEALTH_POINTS)
    who = Axis("alive", "Who is alive", np.arange(len(WHO)), options=list(WHO.values()))
    axes = Axis("wealth", "Wealth", wealth, typical["wealth"]), state_axis(rule, outlook, typical), who
    return [axis for axis in axes if axis and axis.key in rule.inputs]


def arguments_on(axes: list[Axis], typical: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The policy's, which broadcast to (dates, *axes). What no axis sets is `typical`, or for pay, expected."""
    grid_axes = tuple(range(1, len(axes) + 1))
    arguments = {key: np.expand_dims(values, grid_axes) for key, values in typical.items() if key != "income"}
    grid = np.meshgrid(*(axis.points for axis in axes), indexing="ij", sparse=True)
    for axis, points in zip(axes, grid, strict=True):
        if axis.key in WeightFunction.VECTORS:
            is_first = np.arange(typical[axis.key].shape[-1]) == 0
            points = np.where(is_first, points[..., None], arguments[axis.key])
        arguments[axis.key] = np.array(ALIVE)[points] if axis.options else points
    return arguments


def rounded(amounts: np.ndarray) -> np.ndarray:
    """To DIGITS digits, or to whole money, which keeps the page small."""
    sizes = np.floor(np.log10(np.abs(amounts).clip(min=1e-100)))
    scales = 10.0 ** (DIGITS - 1 - sizes).clip(min=0)
    return (amounts * scales).round() / scales


def what_if_table(rule: WeightFunction, outlook: Outlook) -> WhatIf | None:
    """None if the weights never change, and nothing is spent."""
    problem, typical = rule.problem, rule.typical_arguments(outlook)
    axes, assets = axes_of(rule, outlook, typical), problem.market.assets
    points, columns = math.prod(len(axis.points) for axis in axes), min(assets, MOST_ASSETS) + len(rule.outputs)
    most_dates = min(MOST_DATES, MOST_CELLS / (points * columns), MOST_WEIGHTS / (points * assets))
    dates = slice(None, None, math.ceil(len(typical["t"]) / most_dates))
    arguments = arguments_on(axes, {key: values[dates] for key, values in typical.items()})
    found = {name: rows.reshape(rows.shape[0] * points, -1) for name, rows in rule.evaluate_all(**arguments).items()}
    is_known = rule.is_affordable(*rule.columns(**arguments)[1]).numpy()
    is_known &= np.isfinite(np.hstack(list(found.values()))).all(1)
    weights = found.pop("weights")
    if not (found or rule.sees_holdings) and np.ptp(weights[is_known], axis=0).max() < FLAT:
        return None

    shown = np.sort(np.argsort(-np.abs(weights[is_known]).mean(0), kind="stable")[:MOST_ASSETS])
    others = [np.delete(weights, shown, 1).sum(1)] if assets > MOST_ASSETS else []
    shares = np.column_stack([weights[:, shown], *others, 1 - weights.sum(1)]).round(WEIGHT_DECIMALS) + 0.0
    cells = np.column_stack([*map(rounded, found.values()), shares]).tolist()
    clock, times = Clock(problem.age), typical["t"][dates]
    when = Axis("t", clock.unit.capitalize(), times, options=list(map(clock.number, times)))
    table: dict[str, list] = {
        "axes": [as_json(axis, dates) for axis in (when, *axes)],
        "amounts": [AMOUNTS[name] for name in found],
        "cells": [row if known else None for row, known in zip(cells, is_known.tolist(), strict=True)],
    }
    return WhatIf(
        axes=[when, *axes],
        amounts=table["amounts"],
        assets=shown.tolist(),
        sees_wealth=rule.sees_wealth,
        fixes_holdings=rule.sees_holdings and assets > 1,
        json=htmlsafe_json_dumps(table, separators=(",", ":")),
    )


def as_json(axis: Axis, dates: slice) -> dict[str, Any]:
    """In the unit that is typed."""
    typical = None if axis.typical is None else (axis.typical[dates] / axis.unit).tolist()
    return axis._asdict() | {"points": (axis.points / axis.unit).tolist(), "typical": typical}
