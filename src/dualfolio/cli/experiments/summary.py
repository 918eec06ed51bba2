"""A sweep's table.csv, with a row for each run, its table.md, and an experiment's figures."""

from pathlib import Path
from typing import Any

from dualfolio.cli.experiments.comparison import Row, fitted_orders, with_paper
from dualfolio.problems.portfolio import Problem
from dualfolio.report.tables import as_csv, markdown, markdown_text
from dualfolio.support import storage

OURS = ["value", "exact", "error_percent", "error_bp", "low", "high", "gap_bp", "bp_of", "seconds"]
OWN_FIGURES = ["method_value", "method_error_percent", "u_low", "u_high", "cash_error_percent"]
BACKTEST = ["promised_return", "policy_sure_return", "myopic_sure_return", "equal_sure_return"]
BACKTEST += ["policy_growth", "policy_drawdown", "policy_turnover"]
PRINTED = [f"paper_{key}" for key in ("value", "low", "high", "error_percent", "error_bp", "seconds")]


def figures_of(result: dict[str, Any], cash: float | None) -> Row:
    (low, high), exact = result["interval"], result["reference"]

    def error_percent(value: float | None) -> float | None:
        return 100 * (value - exact) / abs(exact) if exact and value is not None else None

    return {
        **{
            key: result.get(key)
            for key in ("value", "error_bp", "gap_bp", "method_value", "u_low", "u_high", "value_per_bp")
        },
        "exact": exact,
        **({"bp_of": result["unit"]} if result.get("unit", Problem.unit) != Problem.unit else {}),
        "error_percent": error_percent(result["value"]),
        "low": low,
        "high": high,
        "width_bp": None if high is None else result["certificate"]["width_bp"],
        "method_error_percent": error_percent(result["method_value"]),
        "cash_error_percent": error_percent(cash),
        "seconds": sum(result["seconds"].values()),
        "train_seconds": result["seconds"]["train"],
        "train_steps": result["training"]["steps"],
        **(backtest_figures(result["backtest"]) if result.get("backtest") else {}),
    }


def backtest_figures(found: dict[str, Any]) -> Row:
    """Each strategy's, as in policy_growth."""
    own = {
        f"{name}_{key}": figure
        for name, strategy in found["strategies"].items()
        for key, figure in strategy.items()
        if not isinstance(figure, list)
    }
    return {"promised_return": found["promised_return"], **own}


def summarise(folder: Path, outcomes: list[dict[str, Any]], table: dict[str, Any] | None, overrides: list[str]) -> str:
    """`table` is an experiment's description, and `overrides` are the sweep's. Returns the text of table.md."""
    choices = [dict(word.lstrip("+").partition("=")[::2] for word in outcome["overrides"]) for outcome in outcomes]
    keys = list({key: None for choice in choices for key in choice})
    varied, rows = [key for key in keys if len({choice.get(key) for choice in choices}) > 1], []
    for outcome, choice in zip(outcomes, choices, strict=True):
        job, failed, facts = Path(outcome["folder"]), outcome["exit_status"], outcome["facts"]
        row = {"format": storage.FORMAT, **facts["shown"], **choice, "status": "failed" if failed else "ok"}
        row |= {"reason": outcome["reason"], "folder": job.name}
        row |= {} if failed else figures_of(storage.read(job / storage.RESULT), facts["cash"])
        rows.append(with_paper(row, facts["labels"], table) if table else row)
    storage.write_atomically(folder / "table.csv", as_csv(rows).encode())
    for row, outcome in zip(rows, outcomes, strict=True):
        row["path"] = outcome["folder"]
    own = dict.fromkeys(("method_value", "method_error_percent"))  # Blank where they would repeat the value.
    shown = [row | own if row.get("method_value") == row.get("value") else row for row in rows]
    text = markdown(shown, [*varied, *OURS, *BACKTEST, *(OWN_FIGURES + PRINTED if table else ()), "reason"])
    if table:
        from dualfolio.cli.experiments.figures import FIGURES

        about = f"Reproduces {table['reproduces']}. " if "reproduces" in table else ""
        text = markdown_text(f"{about}Made by: train.py -m {' '.join(overrides)}") + f"\n\n{text}"
        if table.get("fit_orders") and (orders := fitted_orders(rows, varied, table["against"])):
            text += "\n" + markdown(orders, list(orders[0]))
        for kind in table["figures"] if any(row["status"] == "ok" for row in rows) else ():
            for name, png in FIGURES[kind](rows, varied, table.get("against")):
                storage.write_atomically(folder / f"{name}.png", png)
                text += f"\n![{name.replace('_', ' ')}]({name}.png)\n"
    storage.write_atomically(folder / "table.md", f"<!-- format {storage.FORMAT} -->\n\n{text}".encode())
    return text
