"""What a solved run leaves beside its result: the report, and TensorBoard's figures and hyperparameters."""

import io
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger

from dualfolio import record
from dualfolio.solution import Rule, Solution
from dualfolio.storage import FORMAT
from dualfolio.survey import survey_of


def choices_of(solution: Solution) -> dict[str, Any]:
    description = record.describe(solution.rule.problem, solution.course.method.settings)
    return dict(record.flatten({**description["problem"], **description["settings"]}))


def report(solution: Solution, path: Path, logger: TensorBoardLogger | None = None) -> None:
    from matplotlib.image import imread

    from dualfolio.report.outlook import look_ahead
    from dualfolio.report.page import write_report

    problem, policy = solution.rule.problem, solution.rule.policy
    course, steps = solution.course, solution.training["steps"]
    outlook = look_ahead(problem, policy, steps, course.method.settings.seed)
    rules = solution.weights, Rule(problem, survey_of(problem, policy, steps).myopic).weights
    pictures = write_report(path, problem, solution.result, choices_of(solution), course.history, outlook, rules)
    if logger:
        for title, png in pictures.items():
            pixels = imread(io.BytesIO(png))[..., :3]
            logger.experiment.add_image(f"report/{title}", pixels, course.method.iteration, dataformats="HWC")


def log_outcome(solution: Solution, logger: TensorBoardLogger) -> None:
    """Hyperparameters beside the final figures, so that TensorBoard can compare a sweep."""
    figures = {"value": solution.value, "gap_bp": solution.gap_bp, "width_bp": solution.certificate["width_bp"]}
    logger.log_hyperparams(
        {"format": FORMAT} | {key: value for key, value in choices_of(solution).items() if not isinstance(value, list)},
        {f"final/{key}": value for key, value in (figures | solution.seconds).items() if value is not None},
        solution.course.method.iteration,
    )
