"""What a back-test's strategies achieved, and how much of the difference could be luck."""

import csv
import io
import math
from typing import Any

import numpy as np
import torch

from dualfolio.problems.dated import DatedProblem
from dualfolio.report.tables import spreadsheet_text

STRATEGIES = ("policy", "myopic", "equal")


def standard_error(series: np.ndarray, lags: int) -> float:
    """Of the mean, by Newey and West's estimate, since a policy that times the market has runs of luck."""
    centred = series - series.mean()
    variance = sum(
        (1 - lag / (lags + 1)) * (2 if lag else 1) * centred[lag:] @ centred[: len(centred) - lag]
        for lag in range(lags + 1)
    )
    return math.sqrt(max(variance, 0)) / len(series)


def performance(
    problem: DatedProblem, rows: list[list], final: list[float], end: str, promised: list[list[float]]
) -> dict[str, Any]:
    """`rows` hold the date, the strategy, wealth, the cost and the amount traded.

    `promised` has a sure return and a gap for each fit.
    The realised sure return is the certainty equivalent of one period's return on x0, as a rate a year.
    """
    count, dt, utility = len(STRATEGIES), problem.dt, problem.utility
    before, costs, traded = np.array([row[2:5] for row in rows]).reshape(-1, count, 3).transpose(2, 0, 1)
    wealth = np.vstack([before, final])
    returns = wealth[1:] / wealth[:-1]
    utilities = utility.value(torch.tensor(problem.x0 * returns)).numpy()
    sure = np.array([utility.certainty_equivalent(float(mean)) for mean in utilities.mean(0)])
    influence = utilities / np.array([level * utility.at(level)[1] * dt for level in sure])
    lags, logs = min(round(len(returns) ** (1 / 3)), len(returns) - 1), np.log(returns) / dt
    strategies = {
        name: {
            "growth": float(logs[:, i].mean()),
            "volatility": float(logs[:, i].std(ddof=1) * math.sqrt(dt)),
            "drawdown": float(1 - (wealth[:, i] / np.maximum.accumulate(wealth[:, i])).min()),
            "turnover": float((traded / before)[1:, i].mean() / dt),
            "cost_bp": float(1e4 * (costs / before)[:, i].mean() / dt),
            "sure_return": math.log(sure[i] / problem.x0) / dt,
            "growth_error": standard_error(logs[:, 0] - logs[:, i], lags),
            "sure_return_error": standard_error(influence[:, 0] - influence[:, i], lags),
            "wealth": wealth[:, i].tolist(),
        }
        for i, name in enumerate(STRATEGIES)
    }
    return {
        "dates": [*(row[0] for row in rows[::count]), end],
        "fits": len(promised),
        "promised_return": float(np.mean([sure for sure, _ in promised])),
        "widest_gap_bp": max(gap for _, gap in promised),
        "strategies": strategies,
    }


def backtest_csv(header: list[str], rows: list[list]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([list(map(spreadsheet_text, header)), *rows])
    return buffer.getvalue()
