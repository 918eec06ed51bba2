"""A run's figures. They are drawn without pyplot, so no window opens and no notebook shows them."""

import io
import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from dualfolio.report.numbers import short
from dualfolio.support.text import printable

Scale = Literal["plain", "log", "share"]
"""Of a vertical axis."""
STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # A ticker may hold dollar signs.
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 1.4,
    "font.size": 9.5,
}
WIDTH, HEIGHT, LEGEND_ROW, DPI = 4.8, 2.7, 0.19, 140
"""In inches. A wider figure's letters would be too small on a phone."""
ROW_LETTERS, MARK_LETTERS = 64, 7
"""About how many letters fit in a row of the legend, and the room that each entry's mark takes."""
MARGIN, MOST_TICKS = 10, 6
"""The first is in pixels. With a fixed number of ticks, no label grows once the axes do."""
ASSET_COLOURS = (
    *("#1f77b4", "#ff7f0e", "#2ca02c", "#9467bd", "#17becf", "#e377c2", "#bcbd22", "#8c564b"),
    *("#86b8e0", "#ffbb78", "#8fd484", "#c5b0d5", "#9edae5", "#f7b6d2", "#dbdb8d", "#c49c94"),
)
INK, ALERT, FAINT = "#2b3a55", "#b3261e", "#c5cad3"
RIVALS = [(colour, dashes) for dashes in ("-", "--", ":") for colour in (ALERT, "#a07800", "#7d8596", "#00695c")]
"""No asset has any of these colours."""
MOST_NAMED, MOST_LETTERS = 10, 24
"""Of the assets in a legend, and of each one's name."""


class Panel(NamedTuple):
    title: str
    caption: str
    png: bytes
    kind: Literal["outlook", "policy", "history", "check"]
    """It says where on the page it goes."""


def asset_colours(weights: np.ndarray) -> list[str]:
    """Each asset's in the whole report, given mean `weights` (steps, assets). The largest get the strongest."""
    ranks = np.argsort(-np.abs(weights).mean(0), kind="stable").argsort()
    return [ASSET_COLOURS[rank % len(ASSET_COLOURS)] for rank in ranks]


def legend_name(name: str) -> str:
    return printable(name)[:MOST_LETTERS]


def add_legend(axes: Axes, handles: Sequence[Any] = (), labels: Sequence[str] = ()) -> None:
    """Above the axes, where it hides nothing. By default it has all that has a label."""
    handles, labels = (handles, labels) if handles else axes.get_legend_handles_labels()
    columns = max(ROW_LETTERS // (max(map(len, labels)) + MARK_LETTERS), 1)
    axes.legend(handles, labels, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, borderaxespad=0)
    figure: Any = axes.figure
    figure.set_figheight(HEIGHT + LEGEND_ROW * math.ceil(len(labels) / columns))


def fill_figure(axes: Axes, canvas: FigureCanvasAgg) -> None:
    """Leave just room for the labels and the legend. matplotlib's own layouts would take half of a picture's time."""
    inner, whole = axes.bbox, canvas.figure.bbox
    outer = axes.get_tightbbox(canvas.get_renderer(), for_layout_only=True) or inner
    lower_left, upper_right = inner.p0 - outer.p0 + MARGIN, whole.p1 - (outer.p1 - inner.p1) - MARGIN
    axes.set_position(Bbox([lower_left / whole.size, upper_right / whole.size]))


def picture(draw: Callable[[Axes], None], size: tuple[float, float] = (WIDTH, HEIGHT)) -> bytes:
    """A PNG of what `draw` puts on one pair of axes."""
    buffer = io.BytesIO()
    # The user's own settings, such as text.usetex, are set aside. A warning would only say that a glyph is missing.
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings(action="ignore"):
        canvas = FigureCanvasAgg(Figure(figsize=size, dpi=DPI))
        axes = canvas.figure.subplots()
        axes.locator_params(nbins=MOST_TICKS)
        draw(axes)
        fill_figure(axes, canvas)
        canvas.print_png(buffer, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def decades(axes: Axes, which: str) -> None:
    """A log scale whose labels are plain text."""
    axis = getattr(axes, f"{which}axis")
    getattr(axes, f"set_{which}scale")("log")
    low, high = sorted(axis.get_view_interval())
    axis.set_major_formatter(lambda x, _: short(x))
    axis.set_minor_formatter(
        lambda x, _: short(x) if high < 3 * low or (high < 40 * low and f"{x:e}"[0] in "25") else ""
    )


def set_scale(axes: Axes, scale: Scale, which: str = "y") -> None:
    if scale == "log":
        decades(axes, which)
    else:
        factor, unit = (100, "%") if scale == "share" else (1, "")
        getattr(axes, f"{which}axis").set_major_formatter(lambda x, _: short(round(factor * x, 12)) + unit)


def fan_picture(times: np.ndarray, levels: np.ndarray, x_label: str, y_label: str, scale: Scale) -> bytes:
    """`levels` holds five quantiles at each time."""

    def draw(axes: Axes) -> None:
        axes.plot(times, levels[:, 2], color=INK, label="median")
        axes.fill_between(times, levels[:, 1], levels[:, 3], color=INK, alpha=0.25, linewidth=0, label="middle 50%")
        axes.fill_between(times, levels[:, 0], levels[:, 4], color=INK, alpha=0.12, linewidth=0, label="middle 90%")
        set_scale(axes, scale)
        axes.set(xlabel=x_label, ylabel=y_label)
        add_legend(axes)

    return picture(draw)


def lines_picture(x: np.ndarray, lines: dict[str, Any], x_label: str, y_label: str, scale: Scale = "plain") -> bytes:
    """The first line is the policy's."""

    def draw(axes: Axes) -> None:
        styles = itertools.chain([(INK, "-")], itertools.cycle(RIVALS))
        for index, ((label, y), (colour, dashes)) in enumerate(zip(lines.items(), styles, strict=False)):
            axes.plot(x, y, dashes, color=colour, label=label, linewidth=1 if index else 1.6, zorder=2 + (not index))
        set_scale(axes, scale)
        if x.dtype.kind == "M":
            axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
        else:
            set_scale(axes, "plain", "x")
        axes.set(xlabel=x_label, ylabel=y_label)
        if len(lines) > 1:
            add_legend(axes)

    return picture(draw)


def paths_picture(x: np.ndarray, paths: np.ndarray, worst: int, label: str, x_label: str, y_label: str) -> bytes:
    """`paths` is (points, paths). The `worst` has the `label`."""

    def draw(axes: Axes) -> None:
        points = np.stack(np.broadcast_arrays(x, paths.T), -1)
        opacity = min(0.4, 2 / len(points) ** 0.5)
        axes.add_collection(LineCollection(list(points), colors=INK, linewidths=0.6, alpha=opacity))
        axes.plot(x, np.median(paths, 1), color="black", label="median")
        axes.plot(x, paths[:, worst], color=ALERT, label=f"the worst, {label}")
        set_scale(axes, "plain")
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.set_ylim(bottom=0)
        add_legend(axes)

    return picture(draw)


def convergence_picture(history: list[dict[str, float]], unit: str) -> bytes | None:
    """None if there is no progress to show."""
    key = "gap_bp" if any("gap_bp" in row for row in history) else "value"
    rows = [row for row in history if key in row]
    if len(rows) < 3 or (key == "gap_bp" and max(row[key] for row in rows) < 0.01):
        return None

    def draw(axes: Axes) -> None:
        values = [max(row[key], 1e-6) if key == "gap_bp" else row[key] for row in rows]
        axes.plot([row["iteration"] for row in rows], values, marker="o", color=INK)
        if key == "gap_bp":
            decades(axes, "y")
        axes.set(xlabel="iteration", ylabel=f"gap, {unit}" if key == "gap_bp" else "policy's value")
        axes.set_xlim(left=0)

    return picture(draw)


def growth_picture(names: list[str], colours: list[str], growth: dict[str, Any]) -> bytes:
    def draw(axes: Axes) -> None:
        levels = np.exp(np.clip(growth["logs"], -50, 50))
        lines = axes.plot(np.array(growth["dates"], dtype="datetime64[s]"), levels, linewidth=1)
        # A misread column usually has the largest single move, so those get the colours and the names.
        order = np.argsort(-np.abs(np.diff(growth["logs"], axis=0)).max(0, initial=0))
        named = sorted(order[:MOST_NAMED])
        for index, line in enumerate(lines):
            line.set(color=colours[index] if index in named else FAINT, zorder=2 + (index in named))
        add_legend(axes, [lines[index] for index in named], [legend_name(names[index]) for index in named])
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
        decades(axes, "y")
        axes.set(ylabel="value of 1 invested")

    return picture(draw)
