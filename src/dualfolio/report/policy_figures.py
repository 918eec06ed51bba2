"""Figures of a policy. One that would show only flat lines is left out."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from dualfolio.policies.function import WeightFunction
from dualfolio.policies.outlook import Outlook
from dualfolio.report.figures import Scale, fan_picture, lines_picture, picture
from dualfolio.support.text import printable

Panel = tuple[str, str, bytes]
"""A title, a caption and a PNG."""
MOST_LINES, MOST_BANDS, MOST_FACTORS = 8, 4, 8
FLAT = 0.005
FAR_OUTSIDE = 0.35
"""A holding this far from the no-trade region is traded to its edge."""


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
    medians = {"t": times, "wealth": outlook.wealth[:-1, 2], "state": outlook.state[:-1, 2]}
    typical = {"holdings": outlook.weights} | {name: levels[:, 2] for name, levels in outlook.series.items()}
    medians |= {name: typical[name] for name in rule.inputs if name in typical and name not in medians}
    who = ", while both live" if "alive" in rule.inputs else ""
    yield Slice("time", "time", "years", times, f"At median wealth and factors{who}.", medians)
    then, when = {key: value[middle] for key, value in medians.items()}, f"At year {times[middle]:.3g}{who}"
    least, *_, most = outlook.wealth[middle]
    if problem.has_sums_of_money:  # They matter most where savings are low beside them.
        needed = outlook.series["reserve"][middle, 2] if "reserve" in outlook.series else 0
        levels = np.linspace(min(needed + problem.floor + 0.2 * (least - needed), least), 1.05 * most, 40)
        yield Slice("savings", "savings", "savings", levels, f"{when}.", {**then, "wealth": levels})
    elif not problem.utility.homothetic:
        levels = np.linspace(0.95 * least, 1.05 * most, 40)
        yield Slice("wealth", "wealth", "wealth", levels, f"{when}.", {**then, "wealth": levels})
    for index, name in enumerate(problem.market.factor_names[:MOST_FACTORS]):
        states = np.tile(then["state"], (40, 1))
        least, *_, most = outlook.state[max(middle, 1), :, index]
        states[:, index] = np.linspace(least, most, 40)
        if np.ptp(states[:, index]):
            yield Slice(
                "factor",
                name,
                name,
                states[:, index],
                f"{when}, over the middle 90% of its values.",
                {**then, "state": states},
            )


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


def weights_picture(cut: Slice, names: list[str], lines: np.ndarray, others: np.ndarray, is_band: bool) -> bytes:
    """`others` are the myopic weights, or else the bands' upper edges."""

    def draw(axes: Axes) -> None:
        handles: list[Any] = []
        for n in range(len(names)):
            if is_band:
                handles.append(axes.fill_between(cut.x, lines[:, n], others[:, n], color=f"C{n}", alpha=0.3))
            else:
                handles += axes.plot(cut.x, lines[:, n], color=f"C{n}")
                axes.plot(cut.x, others[:, n], color=f"C{n}", linestyle="--", linewidth=1)
        dashes = [] if is_band else [Line2D([], [], color="grey", linestyle="--", linewidth=1)]
        axes.legend(handles + dashes, names + ["myopic"] * len(dashes), loc="upper left", bbox_to_anchor=(1, 1))
        low, high = axes.get_ylim()
        axes.set_ylim(min(low, (low + high) / 2 - 0.02), max(high, (low + high) / 2 + 0.02))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set(xlabel=printable(cut.label), ylabel="share of wealth")

    return picture(draw)


@torch.no_grad()
def region_picture(rule: WeightFunction, arguments: dict[str, Any], pair: list[int], names: list[str]) -> bytes:
    """The holdings of two stocks from which neither is traded, and arrows for the trades from elsewhere."""
    rows = {**arguments, "t": np.array([arguments["t"]])}
    edges = np.array([band(rule, rows, asset) for asset in pair])[..., 0]
    reach = np.maximum(edges[:, 1] - edges[:, 0], 0.02)
    least, most = (-np.inf, np.inf) if rule.problem.is_long_short else (0, 1)
    grid = np.stack(np.meshgrid(*np.linspace((edges[:, 0] - reach).clip(min=least), edges[:, 1] + reach, 81).T), -1)
    held = np.tile(rule.weights(**arguments), (81, 81, 1))
    held[..., pair] = grid
    possible = held.sum(-1) <= most
    shape, columns = rule.columns(**{**arguments, "holdings": held / (held.sum(-1, keepdims=True) / most).clip(min=1)})
    trade = rule.trade(*columns)  # type: ignore[operator]
    moves = (trade.amounts.numpy().reshape(*shape, -1) / arguments["wealth"])[..., pair]

    def draw(axes: Axes) -> None:
        still = possible & (np.abs(moves).max(-1) < 1e-6)
        axes.contourf(*grid.transpose(2, 0, 1), still, levels=[0.5, 1.5], colors="C0", alpha=0.35)
        shown = (possible & ~still)[::10, ::10]
        arrows = *grid[::10, ::10][shown].T, *moves[::10, ::10][shown].T
        axes.quiver(*arrows, angles="xy", scale_units="xy", scale=1, width=0.002, color="grey")
        axes.set(xlabel=names[0], ylabel=names[1])
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(PercentFormatter(1))

    return picture(draw)


class Shown(NamedTuple):
    """The assets with the largest weights."""

    assets: list[int]
    names: list[str]
    note: str


def largest_assets(rule: WeightFunction, outlook: Outlook, most: int) -> Shown:
    market, sizes = rule.problem.market, np.abs(outlook.weights).mean(0)
    order = np.argsort(-sizes, kind="stable")[:most]
    assets = [int(i) for i in order if sizes[i] > 1e-6] or [int(order[0])]
    note = f" It shows the largest {len(assets)} of {market.assets} assets." if len(assets) < market.assets else ""
    return Shown(assets, [printable(market.names[i])[:24] for i in assets], note)


def band_panels(rule: WeightFunction, outlook: Outlook, cut: Slice) -> Iterator[Panel]:
    assets, names, note = largest_assets(rule, outlook, MOST_BANDS)
    lower, upper = np.array([band(rule, cut.arguments, asset) for asset in assets]).transpose(1, 2, 0)
    caption = f"Inside its band a stock isn't traded, and from outside it goes to the edge. {cut.caption}{note}"
    yield f"No-trade bands against {cut.name}", caption, weights_picture(cut, names, lower, upper, True)
    if cut.kind == "time" and len(assets) > 1:
        then = {key: value[(len(cut.x) - 1) // 2] for key, value in cut.arguments.items()}
        caption = f"At year {then['t']:.3g}. From the shaded holdings neither stock is traded. Arrows are trades."
        yield "The no-trade region", caption, region_picture(rule, then, assets[:2], names)


def weight_panels(rule: WeightFunction, myopic: WeightFunction, outlook: Outlook, cut: Slice) -> Iterator[Panel]:
    assets, names, note = largest_assets(rule, outlook, MOST_LINES)
    own = rule.weights(**cut.arguments)[:, assets]
    others = myopic.weights(*(cut.arguments[key] for key in myopic.inputs))[:, assets]
    if np.ptp(own, axis=0).max() > FLAT:
        yield f"Weights against {cut.name}", cut.caption + note, weights_picture(cut, names, own, others, False)


def policy_panels(rule: WeightFunction, myopic: WeightFunction, outlook: Outlook) -> Iterator[Panel]:
    for cut in slices(rule, outlook):
        if "holdings" in rule.inputs:
            yield from band_panels(rule, outlook, cut)
        else:
            yield from weight_panels(rule, myopic, outlook, cut)
        if cut.kind == "savings" and "spending" in rule.outputs:
            spending = {"spending": rule.evaluate("spending", **cut.arguments)}
            yield "Spending against savings", cut.caption, lines_picture(cut.x, spending, "savings", "a year")


FANS = {
    "wealth": ("Wealth", "wealth", "money"),
    "spending": ("Spending", "spending a year", "money"),
    "spending, both": ("Spending while both live", "spending a year", "money"),
    "spending, self": ("Your spending, if you are left alone", "spending a year", "money"),
    "spending, partner": ("Your partner's spending, if left alone", "spending a year", "money"),
    "annuity_pay": ("Annuities' pay", "pay a year, after the purchase", "money"),
    "tax": ("Tax", "tax a year", "money"),
    "reserve": ("Cash reserve", "least cash after the trade", "money"),
    "bequest": ("Bequest", "left on a death just before", "money"),
    "stocks": ("Share in stocks", "share of savings", "share"),
    "gross_exposure": ("Gross exposure", "longs plus shorts, over wealth", "share"),
    "net_exposure": ("Net exposure", "longs less shorts, over wealth", "share"),
}
"""The title, the axis's label and its kind, for each of an outlook's series that is drawn."""


def fan_panels(rule: WeightFunction, outlook: Outlook) -> Iterator[Panel]:
    age = rule.problem.age
    times, x_label = (outlook.times, "years") if age is None else (outlook.times + age, "age")
    for name in (name for name in FANS if name in outlook.series):
        (title, y_label, kind), levels = FANS[name], outlook.series[name]
        known = levels[~np.isnan(levels)]  # No one is alone at first.
        least_range = FLAT if kind == "share" else 1e-9 * known.max(initial=0)
        if known.size and (np.ptp(known) > least_range or (name == "annuity_pay" and known.any())):
            spans_decades = age is None and known.max() > 20 * known.min() > 0
            scale: Scale = "share" if kind == "share" else "log" if spans_decades else "plain"
            yield title, "Simulated in the model.", fan_picture(times[: len(levels)], levels, x_label, y_label, scale)
