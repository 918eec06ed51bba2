"""What a solved run leaves beside its result: the report, and TensorBoard's figures and hyperparameters."""

import io
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger

from dualfolio.policies.scaling import scaler_of
from dualfolio.runs import record
from dualfolio.runs.solution import Solution, WeightFunction
from dualfolio.support.storage import FORMAT


def choices_of(solution: Solution) -> dict[str, Any]:
    description = record.describe(solution.problem, solution.settings)
    return dict(record.flatten({**description["problem"], **description["settings"]}))


def report(
    solution: Solution, path: Path, history: list[dict[str, float]], logger: TensorBoardLogger | None = None
) -> None:
    from matplotlib.image import imread

    from dualfolio.report.page import write_report
    from dualfolio.report.projection import project_wealth

    problem, policy = solution.problem, solution.policy
    steps, iterations = solution.training["steps"], solution.training["iterations"]
    projection = project_wealth(problem, policy, steps, solution.settings.seed)
    rules = solution.weights, WeightFunction(problem, scaler_of(problem, policy, steps).myopic).weights
    pictures = write_report(path, problem, solution.result, choices_of(solution), history, projection, rules)
    if logger:
        for title, png in pictures.items():
            pixels = imread(io.BytesIO(png))[..., :3]
            logger.experiment.add_image(f"report/{title}", pixels, iterations, dataformats="HWC")


def log_outcome(solution: Solution, logger: TensorBoardLogger) -> None:
    """Hyperparameters beside the final figures, so that TensorBoard can compare a sweep."""
    figures = {"value": solution.value, "gap_bp": solution.gap_bp, "width_bp": solution.certificate["width_bp"]}
    logger.log_hyperparams(
        {"format": FORMAT} | {key: value for key, value in choices_of(solution).items() if not isinstance(value, list)},
        {f"final/{key}": value for key, value in (figures | solution.seconds).items() if value is not None},
        solution.training["iterations"],
    )
