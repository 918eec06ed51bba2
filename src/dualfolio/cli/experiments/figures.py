"""An experiment's figures. Each function yields a file's name and a PNG."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from dualfolio.api import load
from dualfolio.cli.experiments.comparison import Row, series
from dualfolio.references.merton import non_hara_along
from dualfolio.report.figures import decades, picture
from dualfolio.support import storage

Pictures = Iterator[tuple[str, bytes]]
Curves = dict[str, list[tuple]]
"""For each label, the x, y and line style of one or more curves in one colour."""
SIZE = (7.6, 3.8)


def plot(curves: Curves, x_label: str, y_label: str, logs: str = "", title: str = "") -> bytes:
    def draw(axes: Axes) -> None:
        for index, (label, lines) in enumerate(curves.items()):
            drawn = [axes.plot(x, y, style, color=f"C{index}", markersize=4) for x, y, style in lines]
            drawn[0][0].set_label(label or "ours")
        low, high = axes.dataLim.intervaly
        if "y" in logs and 0 < low <= high < 2 * low:  # A level curve would show only its rounding errors.
            axes.set_ylim(low / 2, high * 2)
        for which in logs:
            decades(axes, which)
        if "x" in logs:
            axes.set_xticks(sorted({x for lines in curves.values() for xs, _, _ in lines for x in xs}))
            axes.set_xticks([], minor=True)
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.set_title(title, fontsize=10, loc="left")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))

    return picture(draw, SIZE)


def sizes(rows: list[Row], against: str, key: str, style: str, floor: float = 1e-4) -> tuple:
    known = [row for row in rows if row.get(key) is not None]
    return [float(row[against]) for row in known], [max(abs(row[key]), floor) for row in known], style


def beside_paper(rows: list[Row], varied: list[str], against: str, own: bool) -> bytes:
    """The error of the method's `own` figure, in % as in the paper, or else that of the certified value, in bp."""
    key, printed, label, floor = (
        ("method_error_percent", "paper_error_percent", "error of method_value, %", 1e-7)
        if own
        else ("error_bp", "paper_error_bp", "error of value, bp a year", 1e-4)
    )
    groups = series(rows, varied, against).items()
    curves = {
        name: [sizes(group, against, key, "-o", floor), sizes(group, against, printed, ":s")] for name, group in groups
    }
    title = "Circles: ours. Squares: the paper's. " * any(row.get(printed) for row in rows)
    if any(floor in y for lines in curves.values() for _, y, _ in lines):
        title += f"Errors under {floor:g} are drawn there."
    return plot(curves, against, label, "xy", title)


def error(rows: list[Row], varied: list[str], against: str) -> Pictures:
    """The published algorithm is judged by its own figure, as in the paper."""
    if against in varied:
        yield "error", beside_paper(rows, varied, against, all(row.get("recipe_name") == "paper" for row in rows))


def own_error(rows: list[Row], varied: list[str], against: str) -> Pictures:
    """What `error` leaves out for the tuned recipe."""
    if against in varied and any(row.get("recipe_name") == "tuned" for row in rows):
        yield "own_error", beside_paper(rows, varied, against, own=True)


def seconds(rows: list[Row], varied: list[str], against: str) -> Pictures:
    if against in varied:
        groups = series(rows, varied, against).items()
        curves = {name: [sizes(group, against, "train_seconds", "-o")] for name, group in groups}
        yield "seconds", plot(curves, against, "training time, s")


def histories(rows: list[Row], varied: list[str], against: str | None, value: Callable) -> Curves:
    """`value` of each logged iteration, for each series' last run."""
    curves = {}
    for label, group in series(rows, varied, against).items():
        logged = storage.read(Path(group[-1]["path"], storage.CHECKPOINT))["history"]
        points = [(entry["iteration"], y) for entry in logged if (y := value(entry, group[-1])) is not None]
        if points:
            curves[label] = [(*zip(*points, strict=True), "-")]
    return curves


def losses(rows: list[Row], varied: list[str], against: str | None) -> Pictures:
    """Of the 2BSDE methods. A gradient that is exactly zero, as for an unconstrained dual, is left out."""

    def size(key: str, entry: dict, _: Row) -> float | None:
        return abs(entry[key]) if "V0" in entry and entry.get(key) else None

    for name, key in (("loss", "loss/bsde"), ("gradient", "control/gradient_norm"), ("y_loss", "loss/y")):
        if curves := histories(rows, varied, against, partial(size, key)):
            yield name, plot(curves, "iteration", key, "y")


def initial_values(rows: list[Row], varied: list[str], against: str | None) -> Pictures:
    def miss(entry: dict, row: Row) -> float | None:
        if "V0" not in entry or not row["exact"]:
            return None
        return 100 * abs((entry["V0"] + float(row["x0"]) * entry.get("y", 0)) / row["exact"] - 1) + 1e-9

    if curves := histories(rows, varied, against, miss):
        yield "initial_values", plot(curves, "iteration", "error of method_value, %", "y")


def intervals(rows: list[Row], varied: list[str], against: str | None) -> Pictures:
    runs = {label: group[0] for label, group in series(rows, varied).items() if group[0]["high"] is not None}

    def draw(axes: Axes) -> None:
        for index, row in enumerate(runs.values()):
            centre = first["value"] if row["exact"] is None else row["exact"]
            low, value, high = ((row[key] - centre) / row["value_per_bp"] for key in ("low", "value", "high"))
            axes.errorbar(value, -index, xerr=[[value - low], [high - value]], fmt="o", color="C0", capsize=4)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set_yticks(-np.arange(len(runs)), list(runs))
        axes.set(
            ylim=(0.5 - len(runs), 0.5),
            xlabel=f"99% interval, bp a year from the {'first' if first['exact'] is None else 'exact'} value",
        )

    if runs:
        first = next(iter(runs.values()))
        yield "intervals", picture(draw, (SIZE[0], 1.4 + 0.4 * len(runs)))


def processes(rows: list[Row], varied: list[str], against: str | None) -> Pictures:
    """V₁ and Z₁ on two paths: from the primal, from the dual by the duality relations, and exactly."""
    sides = {row.get("method"): load(row["path"]) for row in rows if row["status"] == "ok" and row["train_steps"] <= 20}
    if not {"bsde_primal", "bsde_dual"} <= sides.keys():
        return
    primal, dual = (sides[side].processes(paths=2) for side in ("bsde_primal", "bsde_dual"))
    t, y = primal["t"], dual["state"][..., 0]
    exact = non_hara_along(sides["bsde_primal"].problem, t[:, None], primal["state"][..., 0])
    found = {"V": (primal["V"], dual["V"] - dual["Z"][..., 0] * y), "Z": (primal["Z"][..., 0], y)}
    for (name, (own, implied)), truth in zip(found.items(), exact or (), strict=False):
        curves = {"exact": [(t, truth, "-")], "primal": [(t, own, "o")], "from the dual": [(dual["t"], implied, "x")]}
        yield f"process_{name}", plot(curves, "years", f"{name}₁ on two paths")


FIGURES: dict[str, Callable[..., Pictures]] = {
    figure.__name__: figure for figure in (error, own_error, seconds, losses, initial_values, intervals, processes)
}
