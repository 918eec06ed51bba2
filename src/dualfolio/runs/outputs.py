"""What a solved run leaves beside its result: the report, and TensorBoard's figures and hyperparameters."""

import contextlib
import math
import struct
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.compat.proto.summary_pb2 import Summary

from dualfolio.certificate.bounds import extra_gap, quick_estimates
from dualfolio.certificate.sampler import NESTED
from dualfolio.dated.problem import DatedProblem
from dualfolio.errors import RunFailed
from dualfolio.policies.function import WeightFunction
from dualfolio.policies.scaling import scaler_of
from dualfolio.problems.settings import Sampling
from dualfolio.report.results import schedule_text
from dualfolio.runs import record
from dualfolio.runs.audit import Valuation, value_of
from dualfolio.runs.engines import engine_of
from dualfolio.runs.solution import Solution
from dualfolio.support import storage
from dualfolio.support.cores import aside
from dualfolio.support.descriptions import flatten
from dualfolio.support.environment import solver_environment
from dualfolio.support.storage import FORMAT

if TYPE_CHECKING:
    from dualfolio.report.figures import Panel
    from dualfolio.report.page import Drawn

History = list[dict[str, float]]
RULE_PATHS = 1024
"""For each familiar rule."""
SLOW_TRADES = (50, 120)
"""From each of these numbers of steps times assets on, a rule gets half as many paths."""
COARSER = 4
"""The outlook's steps over those of the coarsest grid that a rule is valued on."""
PNG_SIZE = slice(16, 24)
"""The bytes that hold a picture's width and height."""


def choices_of(solution: Solution) -> dict[str, Any]:
    description = record.describe(solution.problem, solution.settings)
    return dict(flatten({**description["problem"], **description["settings"]}))


def value_rules(solution: Solution) -> dict[str, Valuation | dict[str, Any]]:
    """By label, each familiar rule's value on a small sample. One that has the policy's dual has its loss at once."""
    problem, policy, steps = solution.problem, solution.policy, len(solution.outlook.weights)
    engine, multiple = engine_of(problem), problem.market.step_multiple
    grids = [math.ceil(steps / (COARSER * multiple)) * multiple * finer for finer in NESTED]
    estimates = cache(
        partial(quick_estimates, engine.sampler, problem, steps=grids, seed=solution.settings.seed, paths=RULE_PATHS)
    )
    sampling = Sampling(paths=RULE_PATHS // 2 ** sum(steps * problem.market.assets >= slow for slow in SLOW_TRADES))
    found: dict[str, Valuation | dict[str, Any]] = {}
    for label, rule in engine.familiar_rules(policy, solution.outlook).items():
        try:
            if rule.has_dual:
                loss, margin = extra_gap(estimates(rule), estimates(policy))
                found[label] = {"loss_bp": loss, "interval_bp": [loss - margin, loss + margin]}
            else:
                found[label] = value_of(solution, rule, sampling)
        except RunFailed:  # It is so far from the optimum that a few paths carry its value.
            found[label] = {"loss_bp": None}
    return found


def draw(solution: Solution, history: History) -> "Drawn":
    from dualfolio.report import page  # Other runs needn't wait for matplotlib.

    problem = solution.problem
    myopic = WeightFunction(problem, scaler_of(problem, solution.policy, solution.training["steps"]).myopic)
    return page.draw(solution.rule, myopic, history, solution.outlook)


@contextlib.contextmanager
def report_under_way(
    solution: Solution, history: History, history_panels: Sequence["Panel"] = ()
) -> Iterator[Callable[[Path, TensorBoardLogger | None], None]]:
    """Start the parts of the report that need no certificate. Gives the function that writes it."""
    from dualfolio.report.page import backtest_panels, report_page  # Before the forks, so that it is imported once.

    with np.errstate(all="ignore"):  # The policy may be about to fail its certificate.
        outlook = solution.outlook
    result = solution.result

    def write(folder: Path, logger: TensorBoardLogger | None) -> None:
        if "rules" not in result:
            result["rules"] = [
                {"rule": label, **(rule.against(solution).as_json() if isinstance(rule, Valuation) else rule)}
                for label, rule in rules().items()
            ]
            storage.write_json(folder / storage.RESULT, result)
        drawn = collect_drawn()
        drawn.panels.extend([*history_panels, *(backtest_panels(result["backtest"]) if result.get("backtest") else ())])
        page = report_page(result, solution.problem, outlook, drawn, choices_of(solution))
        storage.write_atomically(folder / storage.REPORT, page.encode(errors="replace"))
        if logger:
            log_pictures(drawn.panels, logger, solution.training["iterations"])

    new_rules = contextlib.nullcontext(dict) if "rules" in result else aside(partial(value_rules, solution))
    with new_rules as rules, aside(partial(draw, solution, history)) as collect_drawn:
        yield write


def write_schedule(solution: Solution, folder: Path) -> None:
    if isinstance(solution.problem, DatedProblem):
        text = schedule_text(solution.problem, solution.outlook)
        storage.write_atomically(folder / storage.SCHEDULE, text.encode(errors="replace"))


def write_report_again(solution: Solution, folder: Path, history_panels: Sequence["Panel"] = ()) -> None:
    """For a finished run, whose result has gained something."""
    history, threads = storage.read(folder / storage.CHECKPOINT)["history"], solution.settings.trainer.threads
    with solver_environment(threads, solution.problem), report_under_way(solution, history, history_panels) as write:
        write(folder, None)


def log_pictures(panels: list["Panel"], logger: TensorBoardLogger, step: int) -> None:
    """TensorBoard keeps images as PNG, so they go in as they are."""
    for title, _, png, _ in panels:
        width, height = struct.unpack(">II", png[PNG_SIZE])
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
        logger.experiment.file_writer.add_summary(
            Summary(value=[Summary.Value(tag=f"report/{title}", image=image)]), step
        )


def log_outcome(solution: Solution, logger: TensorBoardLogger) -> None:
    """Hyperparameters beside the final figures, so that TensorBoard can compare a sweep."""
    figures = {"value": solution.value, "gap_bp": solution.gap_bp, "width_bp": solution.certificate["width_bp"]}
    logger.log_hyperparams(
        {"format": FORMAT} | {key: value for key, value in choices_of(solution).items() if not isinstance(value, list)},
        {f"final/{key}": value for key, value in (figures | solution.seconds).items() if value is not None},
        solution.training["iterations"],
    )
