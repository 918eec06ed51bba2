"""A sweep's summary: table.csv, with a row for each run, and table.md."""

import csv
import io
import re
from pathlib import Path
from typing import Any

from dualfolio import storage

SHOWN = ["value", "exact", "error_bp", "width_bp", "gap_bp", "seconds", "reason"]


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*\[\]<>|&~$]|(?<!\w)_)", r"\\\1", " ".join(text.split()))


def spreadsheet_text(cell: Any) -> Any:
    """A leading quote keeps a spreadsheet from running text as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") and not re.fullmatch(r"-[\d.e-]+", cell)
    return f"'{cell}" if is_formula else cell


def markdown(rows: list[dict[str, Any]], columns: list[str]) -> str:
    """Columns with nothing in them are left out."""

    def show(column: str, cell: Any) -> str:
        if isinstance(cell, float):
            rough = column.endswith(("_bp", "_percent", "seconds"))
            return (
                f"{cell:.8g}"
                if not rough
                else f"{cell:.0f}"
                if abs(cell) >= 100
                else f"{cell:.2g}"
                if abs(cell) < 10
                else f"{cell:.1f}"
            )
        return "" if cell is None else markdown_text(str(cell))

    columns = [column for column in columns if any(row.get(column) is not None for row in rows)]
    lines = [[markdown_text(column) for column in columns], ["---"] * len(columns)]
    lines += [[show(column, row.get(column)) for column in columns] for row in rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def figures_of(result: dict[str, Any]) -> dict[str, Any]:
    (low, high), exact = result["interval"], result["reference"]
    return {
        "value": result["value"],
        "exact": exact,
        "error_percent": 100 * (result["value"] - exact) / abs(exact) if exact else None,
        "error_bp": result["error_bp"],
        "low": low,
        "high": high,
        "width_bp": None if high is None else result["certificate"]["width_bp"],
        "gap_bp": result["gap_bp"],
        "method_value": result["method_value"],
        "seconds": sum(result["seconds"].values()),
    }


def write_tables(folder: Path, outcomes: list[dict[str, Any]]) -> str:
    """Returns table.md's text."""
    choices = [dict(word.lstrip("+").partition("=")[::2] for word in outcome["overrides"]) for outcome in outcomes]
    keys = list({key: None for choice in choices for key in choice})
    varied = [key for key in keys if len({choice.get(key) for choice in choices}) > 1]
    rows = []
    for outcome, choice in zip(outcomes, choices, strict=True):
        job, failed = Path(outcome["folder"]), outcome["exit_status"]
        row = {"format": storage.FORMAT, **choice, "status": "failed" if failed else "ok", "reason": outcome["reason"]}
        rows.append({**row, **({} if failed else figures_of(storage.read(job / storage.RESULT))), "folder": job.name})
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, list({key: None for row in rows for key in row}))
    writer.writeheader()
    writer.writerows({key: spreadsheet_text(cell) for key, cell in row.items()} for row in rows)
    text = markdown(rows, varied + SHOWN)
    storage.write_atomically(folder / "table.csv", buffer.getvalue().encode())
    storage.write_atomically(folder / "table.md", f"<!-- format {storage.FORMAT} -->\n\n{text}".encode())
    return text
