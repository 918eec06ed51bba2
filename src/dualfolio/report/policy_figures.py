"""Figures of a policy. One that would show only flat lines is left out."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from dualfolio.policies.function import WeightFunction
from dualfolio.policies.outlook import MEDIAN, Outlook
from dualfolio.policies.strategies import keeps_to
from dualfolio.report import figures
from dualfolio.report.figures import Panel, Scale, fan_picture, lines_picture, picture, set_scale
from dualfolio.report.numbers import Clock
from dualfolio.support.text import printable

MOST_LINES, MOST_BANDS, MOST_FACTORS = 8, 4, 8
FLAT = 0.005
FAR_OUTSIDE = 0.35
"""A holding this far from the no-trade region is traded to its edge."""
SLICE_POINTS, REGION_POINTS, ARROW_STRIDE = 40, 81, 10


class Slice(NamedTuple):
    """The policy's arguments along one axis, with all else at its median."""

    kind: Literal["time", "wealth", "savings", "factor"]
    name: str
    label: str
    x: np.ndarray
    caption: str
    arguments: dict[str, Any]


def slices(rule: WeightFunction, outlook: Outlook) -> Iterator[Slice]:
    problem, times, middle = rule.problem, outlook.times[:-1], (len(outlook.times) - 1) // 2
    clock, medians = Clock(problem.age), rule.typical_arguments(outlook)
    medians |= {"holdings": outlook.weights} if rule.sees_holdings else {}
    who = ", while both live" if "alive" in rule.inputs else ""
    over_time = "time" if clock.age is None else "age"
    yield Slice("time", over_time, clock.unit, clock.at(times), f"At median wealth and factors{who}.", medians)
    then, when = {key: value[middle] for key, value in medians.items()}, f"At {clock.text(times[middle])}{who}"
    least, *_, most = outlook.wealth[middle]
    if problem.has_sums_of_money:  # They matter most where savings are low beside them.
        needed = outlook.series["reserve"][middle, MEDIAN] if "reserve" in outlook.series else 0
        levels = np.linspace(min(needed + problem.floor + 0.2 * (least - needed), least), 1.05 * most, SLICE_POINTS)
        yield Slice("savings", "savings", "savings", levels, f"{when}.", {**then, "wealth": levels})
    elif not problem.utility.homothetic:
        levels = np.linspace(0.95 * least, 1.05 * most, SLICE_POINTS)
        yield Slice("wealth", "wealth", "wealth", levels, f"{when}.", {**then, "wealth": levels})
    for index, name in enumerate(problem.market.factor_names[:MOST_FACTORS]):
        states = np.tile(then["state"], (SLICE_POINTS, 1))
        least, *_, most = outlook.state[max(middle, 1), :, index]
        states[:, index] = np.linspace(least, most, SLICE_POINTS)
        if np.ptp(states[:, index]):
            caption = f"{when}, over the middle 90% of its values."
            yield Slice("factor", name, name, states[:, index], caption, {**then, "state": states})


class Shown(NamedTuple):
    """The assets with the largest weights."""

    assets: list[int]
    names: list[str]
    colours: list[str]
    note: str


def largest_assets(rule: WeightFunction, outlook: Outlook, most: int) -> Shown:
    market, sizes = rule.problem.market, np.abs(outlook.weights).mean(0)
    order, colours = np.argsort(-sizes, kind="stable")[:most], figures.asset_colours(outlook.weights)
    assets = [int(i) for i in order if sizes[i] > 1e-6] or [int(order[0])]
    note = f" It shows the largest {len(assets)} of {market.assets} assets." if len(assets) < market.assets else ""
    return Shown(assets, [figures.legend_name(market.names[i]) for i in assets], [colours[i] for i in assets], note)


def band(rule: WeightFunction, arguments: dict[str, Any], asset: int) -> list[np.ndarray]:
    """The weights that a buyer and a seller of one stock stop at, with the others inside the region."""
    inside, edges = rule.weights(**arguments), []
    shares = inside[:, asset] - FAR_OUTSIDE, inside[:, asset] + FAR_OUTSIDE
    for share in shares if rule.problem.is_long_short else (0 * shares[0], shares[1].clip(max=1)):
        held = inside.copy()
        held[:, asset] = 0
        if not rule.problem.is_long_short:
            held *= np.minimum((1 - share) / held.sum(1).clip(min=1e-12), 1)[:, None]
        held[:, asset] = share
        edges.append(rule.weights(**{**arguments, "holdings": held})[:, asset])
    return edges


def weights_picture(cut: Slice, shown: Shown, lines: np.ndarray, others: np.ndarray | None, is_band: bool) -> bytes:
    """`others` are any myopic weights, or else the bands' upper edges."""

    def draw(axes: Axes) -> None:
        handles: list[Any] = []
        for n, colour in enumerate(shown.colours):
            if is_band and others is not None:
                handles.append(axes.fill_between(cut.x, lines[:, n], others[:, n], color=colour, alpha=0.45))
                continue
            handles += axes.plot(cut.x, lines[:, n], color=colour)
            if others is not None:
                axes.plot(cut.x, others[:, n], color=colour, linestyle="--", linewidth=1)
        dashes = [] if is_band or others is None else [Line2D([], [], color="grey", linestyle="--", linewidth=1)]
        figures.add_legend(axes, handles + dashes, shown.names + ["myopic"] * len(dashes))
        low, high = axes.get_ylim()
        axes.set_ylim(min(low, (low + high) / 2 - 0.02), max(high, (low + high) / 2 + 0.02))
        set_scale(axes, "share")
        set_scale(axes, "plain", "x")
        axes.set(xlabel=printable(cut.label), ylabel="share of wealth")

    return picture(draw)


@torch.no_grad()
def region_picture(rule: WeightFunction, arguments: dict[str, Any], shown: Shown) -> bytes | None:
    """The holdings of two stocks from which neither is traded, and arrows for the trades from elsewhere.

    None where the budget or another limit binds on them, since that leaves the region no room.
    """
    pair, rows = shown.assets[:2], {**arguments, "t": np.array([arguments["t"]])}
    inside = rule.weights(**arguments)
    nudged = torch.tensor(inside + np.outer([-FLAT, FLAT], np.isin(range(len(inside)), pair)))[None]
    if not keeps_to(rule.problem, nudged):
        return None
    edges = np.array([band(rule, rows, asset) for asset in pair])[..., 0]
    reach = np.maximum(edges[:, 1] - edges[:, 0], 0.02)
    least, most = (-np.inf, np.inf) if rule.problem.is_long_short else (0, 1)
    sides = np.linspace((edges[:, 0] - reach).clip(min=least), edges[:, 1] + reach, REGION_POINTS).T
    grid = np.stack(np.meshgrid(*sides), -1)
    held = np.tile(inside, (REGION_POINTS, REGION_POINTS, 1))
    held[..., pair] = grid
    possible = held.sum(-1) <= most
    shape, columns = rule.columns(**{**arguments, "holdings": held / (held.sum(-1, keepdims=True) / most).clip(min=1)})
    trade = rule.trade(*columns)  # type: ignore[operator]
    moves = (trade.amounts.numpy().reshape(*shape, -1) / arguments["wealth"])[..., pair]
    still = possible & (np.abs(moves).max(-1) < 1e-6)

    def draw(axes: Axes) -> None:
        axes.contourf(*grid.transpose(2, 0, 1), still, levels=[0.5, 1.5], colors=figures.INK, alpha=0.3)
        few = np.s_[::ARROW_STRIDE, ::ARROW_STRIDE]
        trades = (possible & ~still)[few]
        arrows = *grid[few][trades].T, *moves[few][trades].T
        axes.quiver(*arrows, angles="xy", scale_units="xy", scale=1, width=0.002, color="grey")
        axes.set(xlabel=shown.names[0], ylabel=shown.names[1])
        for which in "xy":
            set_scale(axes, "share", which)

    return picture(draw) if still.any() else None


def band_panels(rule: WeightFunction, outlook: Outlook, cut: Slice) -> Iterator[Panel]:
    shown = largest_assets(rule, outlook, MOST_BANDS)
    lower, upper = np.array([band(rule, cut.arguments, asset) for asset in shown.assets]).transpose(1, 2, 0)
    caption = f"Inside its band a stock isn't traded, and from outside it goes to the edge. {cut.caption}{shown.note}"
    if cut.kind == "time" or np.ptp(lower, axis=0).max() > FLAT or np.ptp(upper, axis=0).max() > FLAT:
        yield Panel(
            f"No-trade bands against {cut.name}", caption, weights_picture(cut, shown, lower, upper, True), "policy"
        )
    if cut.kind == "time" and len(shown.assets) > 1:
        then = {key: value[(len(cut.x) - 1) // 2] for key, value in cut.arguments.items()}
        when = Clock(rule.problem.age).text(then["t"])
        if png := region_picture(rule, then, shown):
            caption = f"At {when}. From the shaded holdings neither stock is traded. Arrows are trades."
            yield Panel("The no-trade region", caption, png, "policy")


def weight_panels(rule: WeightFunction, myopic: WeightFunction, outlook: Outlook, cut: Slice) -> Iterator[Panel]:
    """The myopic weights ignore all later money, so they are no guide where there is any."""
    shown, others = largest_assets(rule, outlook, MOST_LINES), None
    own, caption = rule.weights(**cut.arguments)[:, shown.assets], cut.caption + shown.note
    if not rule.problem.has_sums_of_money:
        others = myopic.weights(*(cut.arguments[key] for key in myopic.inputs))[:, shown.assets]
        caption += " The myopic weights look only one instant ahead."
    if np.ptp(own, axis=0).max() > FLAT:
        yield Panel(f"Weights against {cut.name}", caption, weights_picture(cut, shown, own, others, False), "policy")


def policy_panels(rule: WeightFunction, myopic: WeightFunction, outlook: Outlook) -> Iterator[Panel]:
    for cut in slices(rule, outlook):
        if rule.sees_holdings:
            yield from band_panels(rule, outlook, cut)
        else:
            yield from weight_panels(rule, myopic, outlook, cut)
        if cut.kind == "savings" and "spending" in rule.outputs:
            spending = {"spending": rule.evaluate("spending", **cut.arguments)}
            png = lines_picture(cut.x, spending, "savings", "spending a year")
            yield Panel("Spending against savings", cut.caption, png, "policy")


FANS = {
    "spending": ("Spending", "spending a year", "money"),
    "wealth": ("Wealth", "wealth", "money"),
    "spending, both": ("Spending while both live", "spending a year", "money"),
    "spending, self": ("Your spending, if you are left alone", "spending a year", "money"),
    "spending, partner": ("Your partner's spending, if left alone", "spending a year", "money"),
    "annuity_pay": ("Annuities' pay", "pay a year, after the purchase", "money"),
    "tax": ("Tax", "tax a year", "money"),
    "reserve": ("Cash reserve", "least cash after the trade", "money"),
    "bequest": ("Bequest", "left on a death just before", "money"),
    "stocks": ("Share in risky assets", "share of savings", "share"),
    "gross_exposure": ("Gross exposure", "longs plus shorts, over wealth", "share"),
    "net_exposure": ("Net exposure", "longs less shorts, over wealth", "share"),
}
"""The title, the axis's label and its kind, for each of an outlook's series that is drawn."""


def fan_panels(rule: WeightFunction, outlook: Outlook) -> Iterator[Panel]:
    clock = Clock(rule.problem.age)
    for name in (name for name in FANS if name in outlook.series):
        (title, y_label, kind), levels = FANS[name], outlook.series[name]
        known = levels[~np.isnan(levels)]  # No one is alone at first.
        least_range = FLAT if kind == "share" else 1e-9 * known.max(initial=0)
        if known.size and (np.ptp(known) > least_range or (name == "annuity_pay" and known.any())):
            spans_decades = clock.age is None and known.max() > 20 * known.min() > 0
            scale: Scale = "share" if kind == "share" else "log" if spans_decades else "plain"
            png = fan_picture(clock.at(outlook.times[: len(levels)]), levels, clock.unit, y_label, scale)
            yield Panel(title, "", png, "outlook")
