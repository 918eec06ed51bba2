"""The report: one HTML page that needs no other file."""

import base64
import hashlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jinja2
import numpy as np

from dualfolio.dated.problem import DatedProblem
from dualfolio.fitting.record import fit_of
from dualfolio.policies.function import WeightFunction
from dualfolio.policies.outlook import MEDIAN, Outlook
from dualfolio.problems.portfolio import Problem
from dualfolio.report import figures, results, summary
from dualfolio.report.backtests import history_tables
from dualfolio.report.figures import Panel
from dualfolio.report.numbers import Clock, money, number, percent, rough
from dualfolio.report.policy_figures import fan_panels, policy_panels
from dualfolio.report.what_if import WhatIf, what_if_table
from dualfolio.support import storage

TABLED, MILESTONES = {"spending": "Spending a year", "wealth": "Wealth"}, 6
"""The series that get a table of what to expect, and its most dates."""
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
    png = figures.lines_picture(dates, wealth, "", "wealth", "plain" if reaches_zero else "log")
    yield Panel("Back-test: growth", "On the data's own returns, after costs.", png, "history")
    png = figures.lines_picture(dates, falls, "", "share of the peak", "share")
    yield Panel("Back-test: drawdown", "The fall from the last peak.", png, "history")


def cohort_panels(found: dict[str, Any], problem: Problem, paths: dict[str, np.ndarray]) -> Iterator[Panel]:
    """`paths` has the policy's spending or wealth, (dates, cohorts), by name."""
    cohorts, worst = found["cohorts"], found["strategies"]["policy"]["worst_cohort"]
    clock, caption = Clock(problem.age), "The policy on history's own returns. Each line starts on another date."
    for name, levels in paths.items():
        years = np.arange(len(levels)) * problem.horizon / (len(paths["wealth"]) - 1)
        png = figures.paths_picture(clock.at(years), levels, cohorts.index(worst), f"from {worst}", clock.unit, name)
        yield Panel(f"Cohorts: {name}", caption, png, "history")
    measure = found["measure"].replace("_", " ")
    lines = {name: own[found["measure"]] for name, own in found["strategies"].items()}
    png = figures.lines_picture(np.array(cohorts, dtype="datetime64[D]"), lines, "starting date", measure)
    yield Panel("Cohorts: other rules", f"Each cohort's {measure}.", png, "history")


class Drawn(NamedTuple):
    """What the page shows of a policy. It needs no certificate."""

    panels: list[Panel]
    what_if: WhatIf | None


def draw(rule: WeightFunction, myopic: WeightFunction, history: list[dict[str, float]], outlook: Outlook) -> Drawn:
    problem, panels = rule.problem, [*policy_panels(rule, myopic, outlook), *fan_panels(rule, outlook)]
    if (fit := fit_of(problem.posed_market)) and fit.growth:
        caption = "Each asset's growth. A jump, a flat line or a zigzag means a misread or faulty column."
        png = figures.growth_picture(problem.market.names, figures.asset_colours(outlook.weights), fit.growth)
        panels.append(Panel("The data, as read", caption, png, "check"))
    if convergence := figures.convergence_picture(history, summary.BASIS_POINTS[problem.unit].name):
        caption = "Measured during training, on a few paths of its own grid."
        panels.append(Panel("Convergence", caption, convergence, "check"))
    return Drawn(panels, what_if_table(rule, outlook))


def is_in_money(problem: Problem) -> bool:
    """Whether amounts say more than shares do."""
    return problem.shows_trades or problem.first_wealth != 1


def invested(result: dict[str, Any], problem: Problem) -> float:
    """The money that today's weights are shares of."""
    taken_out = sum(result.get(key) or 0 for key in ("spending", "tax")) * problem.horizon / result["training"]["steps"]
    return problem.first_wealth - taken_out - sum(result.get(key) or 0 for key in ("first_cost", "annuity_premium"))


def milestones(problem: Problem, outlook: Outlook, name: str) -> list[list[str]]:
    """Under a header: a series' lowest, middle and highest percentile on a few dates."""
    clock, levels = Clock(problem.age), outlook.series[name][:, [0, MEDIAN, -1]]
    stride = math.ceil((len(outlook.times) - 1) / MILESTONES)
    dates = sorted({*range(stride, len(levels), stride), len(levels) - 1})
    rows = [[clock.number(outlook.times[date]), *map(rough, levels[date])] for date in dates]
    return [[clock.unit.capitalize(), "Low", "Median", "High"], *rows]


def rows_of(table: results.Table) -> list[dict[str, Any]]:
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def render(template: str, result: dict[str, Any], problem: Problem, **context: Any) -> str:
    """With what both the page and a notebook's cell show."""
    loader = jinja2.PackageLoader("dualfolio.report", "templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"money": money, "number": number, "percent": percent, "rough": rough}
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    script = loader.get_source(environment, "what_if.js")[0]
    return environment.get_template(template).render(
        script=script,
        script_hash=hashlib.sha256(script.encode()).digest(),
        holdings=summary.holdings(result, problem),
        invested=invested(result, problem) if is_in_money(problem) else None,
        has_holdings=isinstance(problem, DatedProblem) and bool(problem.holdings.any()),
        actions=summary.actions(result, problem),
        worth=summary.worth(result, problem),
        warnings=summary.warnings_of(result),
        histories=list(history_tables(result)),
        **context,
    )


def report_page(result: dict[str, Any], problem: Problem, outlook: Outlook, drawn: Drawn, choices: dict) -> str:
    unit, sure = summary.basis_point(result), result["certainty_equivalent"]
    parts = {CAUSES[cause]: part for cause, part in (result.get("gap_parts_bp") or {}).items() if part > 1e-6}
    assets = [{**row, "index": i} for i, row in enumerate(rows_of(results.assets_table(result, problem)))]
    return render(
        "page.html",
        result,
        problem,
        format=storage.FORMAT,
        spends=summary.terms_of(result, problem) == "spending",
        end=Clock(problem.age).text(problem.horizon),
        basis_point=unit,
        money_per_bp=1e-4 * problem.bp_years * sure if is_in_money(problem) else None,
        colours=figures.asset_colours(outlook.weights),
        names=problem.market.names,
        rate=summary.first_coefficients(problem)[0],
        assets=sorted(assets, key=lambda row: -abs(row.get("drift_bp", row["weight"]))),
        limits=rows_of(results.limits_table(result, outlook)),
        limit_count=len(outlook.binding),
        milestones={
            title: milestones(problem, outlook, name) for name, title in TABLED.items() if name in outlook.series
        },
        costs=summary.running_costs(result, problem),
        rules=[(row["rule"], summary.loss_text(row, unit.name)) for row in result.get("rules", ())],
        certificate=summary.certificate(result),
        causes=[(cause, f"{number(part)} {unit.name}") for cause, part in parts.items()],
        choices=choices,
        **drawn._asdict(),
    )
