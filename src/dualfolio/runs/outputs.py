"""What a solved run leaves beside its result: the report, and TensorBoard's figures and hyperparameters."""

import io
import math
from functools import cache, partial
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger

from dualfolio.certificate.bounds import extra_gap, quick_estimates
from dualfolio.certificate.sampler import NESTED
from dualfolio.errors import RunFailed
from dualfolio.policies.function import WeightFunction
from dualfolio.policies.scaling import scaler_of
from dualfolio.problems.settings import Sampling
from dualfolio.runs import record
from dualfolio.runs.audit import appraise
from dualfolio.runs.engines import engine_of
from dualfolio.runs.solution import Solution
from dualfolio.support import storage
from dualfolio.support.descriptions import flatten
from dualfolio.support.storage import FORMAT


def choices_of(solution: Solution) -> dict[str, Any]:
    description = record.describe(solution.problem, solution.settings)
    return dict(flatten({**description["problem"], **description["settings"]}))


def compare(solution: Solution) -> list[dict[str, Any]]:
    """What each familiar rule gives up, on a small sample."""
    problem, policy, rows, steps = solution.problem, solution.policy, [], len(solution.outlook.weights)
    multiple = problem.market.step_multiple
    grids = [math.ceil(steps / (4 * multiple)) * multiple * finer for finer in NESTED]
    estimates = cache(
        partial(
            quick_estimates, engine_of(problem).sampler, problem, steps=grids, seed=solution.settings.seed, paths=1024
        )
    )
    paths = 1024 if steps * problem.market.assets < 300 else 512
    for label, rule in engine_of(problem).familiar_rules(policy, solution.outlook).items():
        try:
            if rule.has_dual:
                loss, margin = extra_gap(estimates(rule), estimates(policy))
                rows.append({"rule": label, "loss_bp": loss, "interval_bp": [loss - margin, loss + margin]})
            else:
                rows.append({"rule": label, **appraise(solution, rule, Sampling(paths=paths)).as_json()})
        except RunFailed:  # It is so far from the optimum that a few paths carry its value.
            rows.append({"rule": label, "loss_bp": None})
    return rows


def report(
    solution: Solution, folder: Path, history: list[dict[str, float]], logger: TensorBoardLogger | None = None
) -> None:
    """Write the page, and add its comparisons to the result."""
    from matplotlib.image import imread

    from dualfolio.report.page import write_report

    problem, steps, result = solution.problem, solution.training["steps"], solution.result
    if "rules" not in result:
        result["rules"] = compare(solution)
        storage.write_json(folder / storage.RESULT, result)
    myopic = WeightFunction(problem, scaler_of(problem, solution.policy, steps).myopic)
    pictures = write_report(folder, solution.rule, myopic, result, choices_of(solution), history, solution.outlook)
    if logger:
        for title, png in pictures.items():
            pixels = imread(io.BytesIO(png))[..., :3]
            logger.experiment.add_image(f"report/{title}", pixels, solution.training["iterations"], dataformats="HWC")


def log_outcome(solution: Solution, logger: TensorBoardLogger) -> None:
    """Hyperparameters beside the final figures, so that TensorBoard can compare a sweep."""
    figures = {"value": solution.value, "gap_bp": solution.gap_bp, "width_bp": solution.certificate["width_bp"]}
    logger.log_hyperparams(
        {"format": FORMAT} | {key: value for key, value in choices_of(solution).items() if not isinstance(value, list)},
        {f"final/{key}": value for key, value in (figures | solution.seconds).items() if value is not None},
        solution.training["iterations"],
    )
