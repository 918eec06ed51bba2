"""An experiment's rows beside the paper's printed figures."""

from typing import Any

import numpy as np

Row = dict[str, Any]


def with_paper(row: Row, labels: list[Any], table: dict[str, Any]) -> Row:
    """The printed figures for the row whose keys have the values `labels`."""
    size = len(labels)
    found = next((printed[size:] for printed in table.get("rows", ()) if labels and printed[:size] == labels), None)
    paper = dict(zip(table["printed"], found, strict=True)) if found else {}
    exact = row.get("exact")
    if paper and exact is not None:
        if table.get("same_problem"):  # Of two bounds, the paper is credited with the nearer one.
            error = min(abs(paper[key] - exact) for key in ("value", "low", "high") if key in paper)
        else:
            error = paper["error_percent"] / 100 * abs(exact)
        if "error_percent" not in paper and "low" in paper:  # As for our `method_value`, of the bounds' midpoint.
            paper["error_percent"] = 100 * abs((paper["low"] + paper["high"]) / 2 / exact - 1)
        paper["error_bp"] = error / row["value_per_bp"]
    return {**row, **{f"paper_{key}": value for key, value in paper.items()}}


def series(rows: list[Row], varied: list[str], against: str | None = None) -> dict[str, list[Row]]:
    """The solved rows, grouped by every varied key but `against`."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        if row["status"] == "ok":
            label = ", ".join(f"{key.rpartition('.')[2]} {row[key]}" for key in varied if key != against)
            groups.setdefault(label.replace("method ", ""), []).append(row)
    return groups


def fitted_orders(rows: list[Row], varied: list[str], against: str) -> list[Row]:
    """Slopes, in logs, of the error of `method_value` and of the training time."""

    def slope(group: list[Row], key: str) -> float:
        x, y = np.log([(float(row[against]), abs(row[key])) for row in group]).T
        return round(float(np.polyfit(x, y, 1)[0]), 2)

    return [
        {
            "series": label,
            f"order of the error in {against}": slope(group, "method_error_percent"),
            f"order of the time in {against}": slope(group, "train_seconds"),
        }
        for label, group in series(rows, varied, against).items()
        if against in varied and len(group) > 1 and all(row["method_error_percent"] for row in group)
    ]
