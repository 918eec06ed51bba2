"""A run's figures. They are drawn without pyplot, so no window opens and no notebook shows them."""

import io
import warnings
from collections.abc import Callable
from typing import Any, Literal

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from matplotlib.transforms import Bbox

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
}
WIDTH, HEIGHT, LEGEND_ROW = 6.4, 3.4, 0.18
"""In inches."""
FEW_LINES, BELOW = 4, {"loc": "upper left", "bbox_to_anchor": (0, -0.16)}
"""With more, the legend goes below the axes."""
MARGIN = 12
"""In pixels. It has room for a tick's label that grows once the axes do."""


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
        canvas = FigureCanvasAgg(Figure(figsize=size, dpi=110))
        draw(axes := canvas.figure.subplots())
        fill_figure(axes, canvas)
        canvas.print_png(buffer, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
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


def set_scale(axes: Axes, scale: Scale) -> None:
    if scale == "log":
        decades(axes, "y")
    elif scale == "share":
        axes.yaxis.set_major_formatter(PercentFormatter(1))


def fan_picture(times: np.ndarray, levels: np.ndarray, x_label: str, y_label: str, scale: Scale) -> bytes:
    """`levels` holds five quantiles at each time."""

    def draw(axes: Axes) -> None:
        axes.fill_between(times, levels[:, 0], levels[:, 4], color="C0", alpha=0.15, linewidth=0, label="90% of paths")
        axes.fill_between(times, levels[:, 1], levels[:, 3], color="C0", alpha=0.35, linewidth=0, label="50% of paths")
        axes.plot(times, levels[:, 2], label="median")
        set_scale(axes, scale)
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.legend(loc="best")

    return picture(draw)


def lines_picture(x: np.ndarray, lines: dict[str, Any], x_label: str, y_label: str, scale: Scale = "plain") -> bytes:
    def draw(axes: Axes) -> None:
        for label, y in lines.items():
            axes.plot(x, y, label=label, linewidth=1.2)
        set_scale(axes, scale)
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.legend(**(BELOW if len(lines) > FEW_LINES else {"loc": "best"}))

    return picture(draw, (WIDTH, HEIGHT + LEGEND_ROW * len(lines) * (len(lines) > FEW_LINES)))


def paths_picture(x: np.ndarray, paths: np.ndarray, worst: int, label: str, x_label: str, y_label: str) -> bytes:
    """`paths` is (points, paths). The `worst` has the `label`."""

    def draw(axes: Axes) -> None:
        points = np.stack(np.broadcast_arrays(x, paths.T), -1)
        axes.add_collection(LineCollection(list(points), linewidths=0.7, alpha=min(0.5, 3 / len(points) ** 0.5)))
        axes.plot(x, np.median(paths, 1), color="black", label="median")
        axes.plot(x, paths[:, worst], color="C3", label=f"the worst, {label}")
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.set_ylim(bottom=0)
        axes.legend(loc="best")

    return picture(draw)


def convergence_picture(history: list[dict[str, float]], unit: str) -> bytes | None:
    """None if there is no progress to show."""
    key = "gap_bp" if any("gap_bp" in row for row in history) else "value"
    rows = [row for row in history if key in row]
    if len(rows) < 3 or (key == "gap_bp" and max(row[key] for row in rows) < 0.01):
        return None

    def draw(axes: Axes) -> None:
        values = [max(row[key], 1e-6) if key == "gap_bp" else row[key] for row in rows]
        axes.plot([row["iteration"] for row in rows], values, marker="o")
        if key == "gap_bp":
            decades(axes, "y")
        axes.set(xlabel="iteration", ylabel=f"duality gap, {unit}" if key == "gap_bp" else "policy's value")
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
