"""What a back-test's strategies achieved, and how much of the difference could be luck."""

import math
from typing import Any

import numpy as np
import torch

from dualfolio.backtesting.calendar import Calendar
from dualfolio.backtesting.ledger import STRATEGIES, History
from dualfolio.dated.features.leverage import Leverage
from dualfolio.dated.problem import DatedProblem


def standard_error(series: np.ndarray, lags: int) -> float:
    """Of the mean, by Newey and West's estimate, since a policy that times the market has runs of luck."""
    centred = series - series.mean()
    variance = sum(
        (1 - lag / (lags + 1)) * (2 if lag else 1) * centred[lag:] @ centred[: len(centred) - lag]
        for lag in range(lags + 1)
    )
    return math.sqrt(max(variance, 0)) / len(series)


def sure_returns(problem: DatedProblem, returns: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """The certainty equivalent of one `period`'s gross return on X₀, as a rate a year, and each return's part in it."""
    utility = problem.utility
    utilities = utility.value(torch.tensor(problem.first_wealth * returns)).numpy()
    sure = np.array([utility.certainty_equivalent(float(mean)) for mean in utilities.mean(0)])
    slopes = np.array([level * utility.at(level)[1] for level in sure])
    return np.log(sure / problem.first_wealth) / period, utilities / (slopes * period)


def add_leverage(strategies: dict[str, Any], leverage: Leverage, history: History, lengths: np.ndarray) -> None:
    """What shorting and borrowing cost, and the date of any ruin. A ruined strategy has no return, and no lead."""
    shorting, borrowing = (share[..., 0].numpy() for share in leverage.paid(torch.tensor(history.weights)))
    for index, own in enumerate(strategies.values()):
        for key, paid in (("shorting_bp", shorting), ("borrowing_bp", borrowing)):
            own[key] = 1e4 * float(paid[:, index] @ lengths[:, 0] / lengths.sum()) / leverage.dt
        is_gone = history.growth[:, index] == 0
        own["ruined"] = history.dates[is_gone.argmax()] if is_gone.any() else None
        if own["ruined"]:
            own |= dict.fromkeys(("growth", "volatility", "sure_return"))
        if own["ruined"] or strategies["policy"]["ruined"]:
            own |= dict.fromkeys(("growth_error", "sure_return_error"))


def performance(calendar: Calendar, history: History, promised: list[list[float]]) -> dict[str, Any]:
    """`promised` has a sure return and a gap for each fit. Periods may differ in length, as the last one often does.

    Returns are weighted by time, so that flows don't count in them.
    """
    problem, marks = calendar.problem, [*history.trading_rows, len(history.dates) - 1]
    grown, lengths, years = history.growth[marks], np.diff(history.years[marks])[:, None], history.years[-1]
    is_ruined, mean_length = grown[-1] == 0, float(lengths.mean())
    grown = np.where(is_ruined, 1.0, grown)  # Its returns are left out below.
    returns = grown[1:] / grown[:-1]
    logs, lags = np.log(returns), min(round(len(returns) ** (1 / 3)), len(returns) - 1)
    growth = logs.sum(0) / years
    surprises = logs - growth * lengths
    sure, influence = sure_returns(problem, returns, mean_length)
    figures = {
        "growth": growth,
        "volatility": np.sqrt((surprises**2).sum(0) / ((len(returns) - 1) * mean_length)),
        "drawdown": 1 - (history.growth / np.maximum.accumulate(history.growth)).min(0),
        "turnover": history.traded[1:].sum(0) / lengths[:-1].sum(),
        "cost_bp": 1e4 * history.costs.sum(0) / years,
        "sure_return": sure,
    }
    strategies = {
        name: {
            **{key: float(figure[i]) for key, figure in figures.items()},
            "growth_error": standard_error((surprises[:, 0] - surprises[:, i]) / mean_length, lags),
            "sure_return_error": standard_error(influence[:, 0] - influence[:, i], lags),
            "wealth": history.wealth[marks, i].tolist(),
            "row_wealth": history.wealth[:, i].tolist(),
            **({"row_growth": history.growth[:, i].tolist(), "ran_out": history.ran_out[i]} if history.ran_out else {}),
        }
        for i, name in enumerate(STRATEGIES[: len(growth)])
    }
    if problem.leverage:
        add_leverage(strategies, problem.leverage, history, lengths)
    promised_return, cash = float(np.mean([sure for sure, _ in promised])), history.cash[marks, None]
    over_cash, influence = sure_returns(problem, returns[:, :1] * cash[:-1] / cash[1:], mean_length)
    return {
        "dates": [history.dates[mark] for mark in marks],
        "row_dates": history.dates,
        "fits": len(promised),
        "promised_return": promised_return,
        "promised_over_cash": promised_return - calendar.source.rate,
        "earned_over_cash": None if is_ruined[0] else float(over_cash[0]),
        "earned_error": None if is_ruined[0] else standard_error(influence[:, 0], lags),
        "has_own_cash": calendar.panel.riskless is not None,
        "widest_gap_bp": max(gap for _, gap in promised),
        "strategies": strategies,
    }
