"""The report: one HTML page that needs no other file."""

import base64
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from dualfolio.fitting.record import fit_of
from dualfolio.policies.function import WeightFunction
from dualfolio.policies.outlook import Outlook
from dualfolio.problems.portfolio import Problem
from dualfolio.report import figures, summary
from dualfolio.report.backtests import history_tables
from dualfolio.report.numbers import number
from dualfolio.report.policy_figures import Panel, fan_panels, policy_panels
from dualfolio.support import storage

CAUSES = {
    "marginal_utility": "Marginal utility differs from the dual's price",
    "constraint": "The price of the constraint or the reserve isn't fully used",
    "trading": "Trades away from the edge of the spread",
    "annuity": "Annuities differ in price from the dual's",
}


def backtest_panels(found: dict[str, Any]) -> Iterator[Panel]:
    """A result of format 2 has only the trading dates."""
    dates = np.array(found.get("row_dates", found["dates"]), dtype="datetime64[D]")
    wealth = {name: np.array(own.get("row_wealth", own["wealth"])) for name, own in found["strategies"].items()}
    growth = {name: np.array(own.get("row_growth", wealth[name])) for name, own in found["strategies"].items()}
    falls = {name: path / np.maximum.accumulate(path) - 1 for name, path in growth.items()}
    reaches_zero = any("row_growth" in own or own.get("ruined") for own in found["strategies"].values())
    yield (
        "Back-test: growth",
        "On the data's own returns, after costs.",
        figures.lines_picture(dates, wealth, "", "wealth", "plain" if reaches_zero else "log"),
    )
    yield (
        "Back-test: drawdown",
        "The fall from the last peak.",
        figures.lines_picture(dates, falls, "", "share of the peak", "share"),
    )


def cohort_panels(found: dict[str, Any], problem: Problem, paths: dict[str, np.ndarray]) -> Iterator[Panel]:
    """`paths` has the policy's spending or wealth, (dates, cohorts), by name."""
    cohorts, worst = found["cohorts"], found["strategies"]["policy"]["worst_cohort"]
    for name, levels in paths.items():
        years = np.arange(len(levels)) * problem.horizon / (len(paths["wealth"]) - 1)
        x, x_label = (years, "years") if problem.age is None else (years + problem.age, "age")
        png = figures.paths_picture(x, levels, cohorts.index(worst), f"from {worst}", x_label, name)
        yield f"Cohorts: {name}", "The policy on history's own returns. Each line starts on another date.", png
    measure = found["measure"].replace("_", " ")
    lines = {name: own[found["measure"]] for name, own in found["strategies"].items()}
    png = figures.lines_picture(np.array(cohorts, dtype="datetime64[D]"), lines, "starting date", measure)
    yield "Cohorts: other rules", f"Each cohort's {measure}.", png


def solution_panels(
    rule: WeightFunction, myopic: WeightFunction, history: list[dict[str, float]], outlook: Outlook
) -> list[Panel]:
    problem, panels = rule.problem, [*policy_panels(rule, myopic, outlook), *fan_panels(rule, outlook)]
    if (fit := fit_of(problem.posed_market)) and fit.growth:
        caption = (
            "Each asset's growth, from the file. A jump, a flat line or a zigzag means a misread or faulty column."
        )
        panels.append(("The data, as read", caption, figures.growth_picture(problem.market.names, fit.growth)))
    if png := figures.convergence_picture(history, summary.BASIS_POINTS[problem.unit].name):
        panels.append(("Convergence", "Measured during training, on a few paths of its own grid.", png))
    return panels


def write_report(
    folder: Path,
    problem: Problem,
    result: dict[str, Any],
    choices: dict[str, Any],
    outlook: Outlook,
    panels: list[Panel],
) -> dict[str, bytes]:
    """With the `solution_panels`. Returns the figures' PNGs by title."""
    unit, backtest = summary.basis_point(result).name, result.get("backtest")
    panels = [*(backtest_panels(backtest) if backtest else ()), *panels]
    binding = sorted(((label, share) for label, share in outlook.binding.items() if share), key=lambda pair: -pair[1])
    parts = {CAUSES[cause]: part for cause, part in (result.get("gap_parts_bp") or {}).items() if part > 1e-6}
    template = (resources.files("dualfolio.report") / "page.html").read_text("utf-8")
    page = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        format=storage.FORMAT,
        basis_point=summary.basis_point(result),
        holdings=summary.holdings(result, problem),
        worth=summary.worth(result, problem),
        certificate=summary.certificate(result),
        causes=[(cause, f"{number(part)} {unit}") for cause, part in parts.items()],
        rules=[(row["rule"], summary.loss_text(row, unit)) for row in result.get("rules", ())],
        histories=list(history_tables(result)),
        notes=summary.notes_of(result),
        binding=binding,
        limits=len(outlook.binding),
        panels=[(title, caption, base64.b64encode(png).decode()) for title, caption, png in panels],
        choices=choices,
    )
    storage.write_atomically(folder / storage.REPORT, page.encode(errors="replace"))
    return {title: png for title, _, png in panels}
