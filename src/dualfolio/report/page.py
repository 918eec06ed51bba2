"""The report: one HTML page that needs no other file."""

import base64
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from dualfolio.problems.portfolio import Problem
from dualfolio.report import figures, summary
from dualfolio.report.projection import WealthProjection
from dualfolio.support import storage


def write_report(
    path: Path,
    problem: Problem,
    result: dict[str, Any],
    choices: dict[str, Any],
    history: list[dict[str, float]],
    projection: WealthProjection,
    rules: tuple[Callable, Callable],
) -> dict[str, bytes]:
    """`rules` are the weights of the policy and of the myopic portfolio. Returns the figures' PNGs by title."""
    panels = [
        *figures.policy_figures(problem, projection, *rules),
        ("Wealth", "Simulated in the model, under the real measure.", figures.fan_picture(projection)),
        (
            "Convergence",
            "On a few paths of the training grid, whose own steps leave a gap.",
            figures.convergence_picture(history),
        ),
    ]
    if fit := problem.market.fit:
        caption = (
            "Each asset's growth, from the file. A jump, a flat line or a zigzag means a misread or faulty column."
        )
        panels.append(("The data, as read", caption, figures.growth_picture(problem.market.names, fit["growth"])))
    binding = sorted(
        ((label, share) for label, share in projection.binding.items() if share), key=lambda pair: -pair[1]
    )
    template = (resources.files("dualfolio.report") / "page.html").read_text("utf-8")
    page = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        format=storage.FORMAT,
        holdings=summary.holdings(result),
        findings=summary.findings(result, problem.horizon, problem.x0),
        notes=result["notes"],
        binding=binding,
        limits=len(projection.binding),
        panels=[(title, caption, base64.b64encode(png).decode()) for title, caption, png in panels],
        choices=choices,
    )
    storage.write_atomically(path, page.encode(errors="replace"))
    return {title: png for title, _, png in panels}
