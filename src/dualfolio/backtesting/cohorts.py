"""A solved plan and the familiar rules, replayed from every starting date of history."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dualfolio.backtesting.past import Past
from dualfolio.backtesting.run import Backtest
from dualfolio.dated.advice.familiar import dated_rules
from dualfolio.dated.advice.strategies import DatedStrategy
from dualfolio.dated.state import DatedPolicy
from dualfolio.dated.step import LEAST_WEALTH, DatedSimulator, arrive, first_date
from dualfolio.fitting.record import fit_of
from dualfolio.reading.series.align import day
from dualfolio.report.tables import beside, csv_text
from dualfolio.runs import outputs
from dualfolio.runs.solution import Solution
from dualfolio.support import storage
from dualfolio.support.environment import solver_environment

NOTHING = 1e-9
"""Of the first wealth, or of a need. Less is rounding."""


class Lives(NamedTuple):
    """One strategy's cohorts, each on the second axis."""

    wealth: np.ndarray
    """With that date's pay and flows, and on the last date too: (steps + 1, cohorts)."""
    spending: np.ndarray
    """A year, after tax: (steps, cohorts)."""
    weights: np.ndarray
    """(steps, cohorts, assets)."""
    ran_out: np.ndarray
    """Whether it ever had nothing, or couldn't meet a floor or an outflow: (cohorts,)."""
    ruined: np.ndarray
    """Whether a short or borrowed position was. It has nothing from then on."""


def as_money(dates: list[Tensor]) -> np.ndarray:
    """The step keeps a trace of wealth in place of none."""
    money = torch.cat(dates)[..., 0].numpy()
    return money * (money > LEAST_WEALTH**0.5)


@torch.no_grad()
def follow(past: Past, strategy: DatedPolicy) -> Lives:
    """Pay has no shocks, and everyone lives to the end."""
    problem = past.problem
    start = first_date(problem, past.marks.shape[1])
    start = start._replace(state=(state := past.factors_at(0)), market=problem.market.coefficients(start.t, state))
    simulator = DatedSimulator(problem, strategy, start)
    wealth, spending, weights = [start.wealth], [], []
    ran_out = ruined = start.wealth < 0
    for date in range(problem.steps):
        now, (_, trade) = simulator.now, simulator.decide()
        simulator.now = later = arrive(problem, trade, past.returns_after(date), past.factors_at(date + 1), now.status)
        spending.append(problem.use.after_tax(trade.spending) * ~ruined)
        weights.append(trade.weights * ~ruined)
        ruined = ruined | problem.is_ruined(trade, later)
        wealth.append(later.wealth * ~ruined)
        has_nothing = (wealth[-1] <= NOTHING * problem.first_wealth) & bool(problem.setting.lives[date + 1])
        ran_out = ran_out | has_nothing | (wealth[-1] < (1 - NOTHING) * problem.needs[later.row])
    failures = ran_out.flatten().numpy(), ruined.flatten().numpy()
    return Lives(as_money(wealth), as_money(spending), torch.cat(weights).numpy(), *failures)


def strategies_of(solution: Solution, past: Past) -> dict[str, DatedPolicy]:
    problem, policy = past.problem, solution.policy
    equal = problem.constraint.project(torch.full_like(problem.holdings, 1 / problem.market.assets))
    rules = dated_rules(policy, solution.outlook)
    return {"policy": policy, **rules, "Equal weights": DatedStrategy(policy, lambda *_: equal)}


def figures_of(lives: Lives, cohorts: np.ndarray, measure: str) -> dict[str, Any]:
    """The worst cohort is the lowest in the `measure`, and among equals the poorest at the end."""
    by_cohort = {"mean_spending": lives.spending.mean(0), "final_wealth": lives.wealth[-1]}
    judged = by_cohort[measure]
    worst = np.where(judged <= (1 + NOTHING) * judged.min(), lives.wealth[-1], np.inf).argmin()
    return {
        "median": float(np.median(judged)),
        "worst": float(judged[worst]),
        "worst_cohort": str(cohorts[worst]),
        "least_spending": float(lives.spending.min()),
        "median_final_wealth": float(np.median(lives.wealth[-1])),
        "ran_out": cohorts[lives.ran_out].tolist(),
        "ruined": cohorts[lives.ruined].tolist(),
        **{key: values.tolist() for key, values in by_cohort.items()},
    }


def performance_of(past: Past, lives: dict[str, Lives]) -> dict[str, Any]:
    problem, cohorts, fit = past.problem, past.dates[0], fit_of(past.problem.posed_market)
    fitted = [fit.growth["dates"][end][:10] for end in (0, -1)] if fit and fit.growth else None
    measure = "mean_spending" if problem.discount else "final_wealth"
    years = past.panel.lengths[past.first_row :].sum() / past.panel.periods
    return {
        "cohorts": cohorts.tolist(),
        "separate_cohorts": int(years / problem.horizon + 1e-9),
        "fitted_dates": fitted,
        "in_sample": bool(fitted and fitted[0] <= day(past.panel.dates[-1]) and cohorts[0] <= fitted[1]),
        "is_real": past.is_real,
        "measure": measure,
        "strategies": {name: figures_of(own, cohorts, measure) for name, own in lives.items()},
        "notes": past.notes,
    }


def table_of(past: Past, lives: dict[str, Lives]) -> pd.DataFrame:
    """By cohort, then date, then strategy."""
    dates, names = past.dates.T.ravel(), list(lives)
    numbers = np.stack([np.dstack([own.wealth[:-1], own.spending, own.weights]) for own in lives.values()], 2)
    keys = np.repeat(past.dates[0], past.problem.steps * len(names)), np.repeat(dates, len(names)), names * len(dates)
    columns = [*keys, *numbers.transpose(3, 1, 0, 2).reshape(numbers.shape[-1], -1)]
    header = beside(["cohort", "date", "strategy", "wealth", "spending"], past.problem.market.names)
    return pd.DataFrame(dict(zip(header, columns, strict=True)))


def run_cohorts(solution: Solution, past: Past, folder: Path | None, report: bool = False) -> Backtest:
    """With a `report`, the `folder` must be the solution's own."""
    with solver_environment(solution.settings.trainer.threads, past.problem):
        lives = {name: follow(past, strategy) for name, strategy in strategies_of(solution, past).items()}
        found, table = performance_of(past, lives), table_of(past, lives)
        solution = replace(solution, result={**solution.result, "cohorts": found})
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
            rows = table.to_csv(header=False, index=False, lineterminator="\n")
            storage.write_atomically(folder / storage.COHORTS, (csv_text([list(table)]) + rows).encode())
            storage.write_json(folder / storage.COHORT_FIGURES, found)
        if folder and report:
            from dualfolio.report.page import cohort_panels  # Other runs needn't wait for matplotlib.

            paths = {"spending": lives["policy"].spending} if past.problem.discount else {}
            panels = cohort_panels(found, past.problem, paths | {"wealth": lives["policy"].wealth})
            outputs.write_report_again(solution, folder, list(panels))
    return Backtest(solution, table, found)
