"""One back-test from start to finish."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from dualfolio.backtesting import stored
from dualfolio.backtesting.calendar import Calendar
from dualfolio.backtesting.performance import performance
from dualfolio.backtesting.walk import walk_on
from dualfolio.problems.settings import Settings
from dualfolio.report import results
from dualfolio.report.tables import beside, csv_text
from dualfolio.runs import outputs, runner
from dualfolio.runs.solution import Solution
from dualfolio.support import storage
from dualfolio.support.environment import solver_environment


@dataclass(frozen=True)
class Backtest:
    solution: Solution
    """Of the problem as it was posed."""
    table: pd.DataFrame
    """The rows of backtest.csv, or of cohorts.csv."""
    performance: dict[str, Any]
    """The field `backtest` of result.json, or `cohorts`."""

    def tables(self) -> dict[str, pd.DataFrame]:
        """Each of the `strategies` with its figures, and the `trades`, which are `table`."""
        return {"strategies": results.as_frame(results.strategies_table(self.performance)), "trades": self.table}

    def _repr_html_(self) -> str:
        return self.solution._repr_html_()


def run_backtest(
    calendar: Calendar,
    settings: Settings,
    folder: Path | None,
    resume: Path | None,
    progress: bool | None,
    report: bool,
    warm_start: Path | None = None,
) -> Backtest:
    """Solve the problem itself, then walk forward. With a `folder`, each fit's end is saved, and can be resumed.

    `warm_start` is for the problem itself. The walk starts cold, since those networks may have seen later data.
    """
    problem, walk = calendar.problem, stored.read_walk(calendar, resume)
    write_plan, save = partial(stored.write_plan, calendar, folder), partial(stored.write_walk, walk, folder)
    solution = runner.run(
        problem, settings, folder, resume, progress, report=False, on_start=write_plan, warm_start=warm_start
    )
    is_finished = "backtest" in solution.result and bool(walk.promised)
    with solver_environment(settings.trainer.threads, problem):
        if not is_finished:
            write_plan()  # A run that was solved without a back-test has no plan yet.
            walk_on(walk, calendar, settings, save, progress)
            save()
            found = performance(calendar, walk.ledger.history(calendar), walk.promised)
            solution.result["backtest"] = {**calendar.choices, **found}
            solution.result["backtest"] |= {"unaffordable": walk.unaffordable} if walk.unaffordable else {}
        header, rows = beside(["date", "strategy", "wealth", "cost"], problem.market.names), walk.ledger.table()
        if folder:
            storage.write_atomically(folder / storage.BACKTEST, csv_text([header, *rows]).encode())
            storage.write_json(folder / storage.RESULT, solution.result)
            if report:
                outputs.write_report_again(solution, folder)
    return Backtest(solution, pd.DataFrame(rows, columns=header), solution.result["backtest"])
