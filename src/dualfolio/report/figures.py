"""A run's figures. They are drawn without pyplot, so no window opens and no notebook shows them."""

import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from dualfolio.problems.portfolio import Problem
from dualfolio.report.projection import WealthProjection
from dualfolio.support.text import printable

MOST_LINES = 8
STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # A ticker may hold dollar signs.
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "legend.fontsize": 9,
}


def picture(draw: Callable[[Axes], None], size: tuple[float, float] = (6.4, 3.4)) -> bytes:
    """A PNG of what `draw` puts on one pair of axes."""
    buffer = io.BytesIO()
    # The user's own settings, such as text.usetex, are set aside. A warning would only say that a glyph is missing.
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings(action="ignore"):
        figure = Figure(figsize=size, layout="constrained")
        draw(figure.subplots())
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()


def decades(axes: Axes, which: str) -> None:
    """A log scale whose labels are plain text."""
    axis = getattr(axes, f"{which}axis")
    getattr(axes, f"set_{which}scale")("log")
    low, high = sorted(axis.get_view_interval())
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(
        lambda x, _: f"{x:g}" if high < 3 * low or (high < 40 * low and f"{x:e}"[0] in "25") else ""
    )


def weights_picture(label: str, x: np.ndarray, best: np.ndarray, myopic: np.ndarray, shown: dict[int, str]) -> bytes:
    def draw(axes: Axes) -> None:
        lines = [axes.plot(x, best[:, i], color=f"C{n}")[0] for n, i in enumerate(shown)]
        for n, i in enumerate(shown):
            axes.plot(x, myopic[:, i], color=f"C{n}", linestyle="--", linewidth=1)
        lines.append(Line2D([], [], color="grey", linestyle="--", linewidth=1))
        axes.legend(lines, [*shown.values(), "myopic"], loc="upper left", bbox_to_anchor=(1, 1))
        low, high = axes.get_ylim()
        axes.set_ylim(min(low, (low + high) / 2 - 0.02), max(high, (low + high) / 2 + 0.02))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set(xlabel=printable(label), ylabel="share of wealth")

    return picture(draw)


def policy_figures(
    problem: Problem, projection: WealthProjection, best: Callable, myopic: Callable
) -> Iterator[tuple[str, str, bytes]]:
    """Title, caption and picture of the weights against time, wealth and the first factors."""
    market, middle = problem.market, len(projection.times) // 2
    times, wealth, state = projection.times[:-1], projection.wealth[:, 2], projection.state[:, 2]
    over_time = best(times, wealth[:-1], state[:-1])
    sizes = np.abs(over_time).max(0)
    order = [
        i for i in np.argsort(-sizes, kind="stable")[:MOST_LINES] if sizes[i] > 1e-6 or market.assets <= MOST_LINES
    ]
    shown = {int(i): printable(market.names[i])[:24] for i in order or [0]}
    note = f" It shows the largest {len(shown)} of {market.assets} assets." if len(shown) < market.assets else ""
    image = weights_picture("years", times, over_time, myopic(times, wealth[:-1], state[:-1]), shown)
    yield "Weights against time", f"At median wealth and factors.{note}", image

    t, levels = (
        times[middle],
        np.linspace(0.95 * projection.wealth[middle, 0], 1.05 * projection.wealth[middle, -1], 25),
    )
    image = weights_picture("wealth", levels, best(t, levels, state[middle]), myopic(t, levels, state[middle]), shown)
    yield "Weights against wealth", f"After {t:.3g} years.", image

    for index, name in enumerate(market.factor_names[:2]):
        states = np.tile(state[middle], (25, 1))
        states[:, index] = np.linspace(projection.state[middle, 0, index], projection.state[middle, -1, index], 25)
        image = weights_picture(
            name, states[:, index], best(t, wealth[middle], states), myopic(t, wealth[middle], states), shown
        )
        yield f"Weights against {name}", f"After {t:.3g} years, over the middle 90% of its values.", image


def fan_picture(projection: WealthProjection) -> bytes:
    def draw(axes: Axes) -> None:
        times, wealth = projection.times, projection.wealth
        axes.fill_between(times, wealth[:, 0], wealth[:, 4], color="C0", alpha=0.15, linewidth=0, label="90% of paths")
        axes.fill_between(times, wealth[:, 1], wealth[:, 3], color="C0", alpha=0.35, linewidth=0, label="50% of paths")
        axes.plot(times, wealth[:, 2], label="median")
        if wealth.max() > 20 * wealth.min():
            decades(axes, "y")
        axes.set(xlabel="years", ylabel="wealth")
        axes.legend(loc="upper left")

    return picture(draw)


def convergence_picture(history: list[dict[str, float]]) -> bytes:
    key = "gap_bp" if any("gap_bp" in row for row in history) else "value"
    rows = [row for row in history if key in row]

    def draw(axes: Axes) -> None:
        values = [max(row[key], 1e-6) if key == "gap_bp" else row[key] for row in rows]
        axes.plot([row["iteration"] for row in rows], values, marker="o")
        if key == "gap_bp":
            decades(axes, "y")
        axes.set(xlabel="iteration", ylabel="duality gap, bp a year" if key == "gap_bp" else "policy's value")
        axes.set_xlim(left=0)

    return picture(draw)


def growth_picture(names: list[str], growth: dict[str, Any]) -> bytes:
    def draw(axes: Axes) -> None:
        levels = np.exp(np.clip(growth["logs"], -50, 50))
        lines = axes.plot(np.array(growth["dates"], dtype="datetime64[s]"), levels, linewidth=1)
        # A misread column usually has the largest single move, so those get the colours and the names.
        order = np.argsort(-np.abs(np.diff(growth["logs"], axis=0)).max(0, initial=0))
        named = sorted(order[:10])
        for index, line in enumerate(lines):
            line.set(color=f"C{named.index(index)}" if index in named else "#c5cad3", zorder=2 + (index in named))
        labels = [printable(names[index])[:24] for index in named]
        axes.legend([lines[index] for index in named], labels, loc="upper left", bbox_to_anchor=(1, 1))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
        decades(axes, "y")
        axes.set(ylabel="value of 1 invested")

    return picture(draw)
