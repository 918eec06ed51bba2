"""Solving and loading from Python, without Hydra."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from dualfolio.constraints import Constraint, Simplex, Unconstrained
from dualfolio.dated.features import PARTS
from dualfolio.dated.features.annuity import Annuity
from dualfolio.dated.features.income import Salary
from dualfolio.dated.features.partner import Partner
from dualfolio.dated.features.spending import Spending
from dualfolio.errors import InputError
from dualfolio.markets import Market
from dualfolio.problems.settings import Settings
from dualfolio.problems.trading import Dated
from dualfolio.runs import record, runner
from dualfolio.runs.posing import pose
from dualfolio.runs.solution import Solution
from dualfolio.support import storage
from dualfolio.support.signals import as_python_would
from dualfolio.utilities import Power, Utility

if TYPE_CHECKING:
    from dualfolio.backtesting.run import Backtest

Folder = str | os.PathLike[str]


@as_python_would()
def solve(
    market: Market,
    utility: Utility | None = None,
    constraint: Constraint | None = None,
    *,
    horizon: float = 1.0,
    x0: float = 1.0,
    trading: Dated | None = None,
    income: Salary | None = None,
    spending: Spending | None = None,
    method: str = "smp",
    recipe: str | Mapping[str, Any] = "tuned",
    folder: Folder | None = None,
    resume: Folder | None = None,
    progress: bool = False,
    report: bool = True,
    warm_start: Folder | None = None,
    flows: Any = None,
    annuity: Annuity | None = None,
    partner: Partner | None = None,
    **settings: Any,
) -> Solution:
    """Find the best policy and certify it. The default utility is `Power(0.5)`, and the default constraint none.

    Trading is continuous unless `trading` is a `Dated`, which `income`, `spending` and `flows` need.
    `flows` are sure amounts in or out: a list of mappings, a file or a DataFrame. An `annuity` and a `partner` need
    `spending`.
    `settings` are the command line's other keys: steps, iterations, seed, tolerance_bp, certificate and trainer.
    Nothing is printed, and nothing is written unless there is a `folder`, or a run to `resume` in its own.
    `report` says whether that folder gets report.html. Training begins from the networks of any `warm_start`.
    Raises InputError for bad input, and RunFailed if there is no answer that can be trusted.
    """
    utility, constraint = Power() if utility is None else utility, Unconstrained() if constraint is None else constraint
    parts = {"market": market, "utility": utility, "constraint": constraint, "horizon": horizon, "x0": x0}
    features = {"income": income, "spending": spending, "flows": flows, "annuity": annuity, "partner": partner}
    problem = pose(**parts, trading=trading, **features)
    chosen = Settings.read({"method": method, "recipe": recipe, **settings})
    target, source = (storage.locate(path) if path else None for path in (folder or resume, resume))
    warm = storage.locate(warm_start) if warm_start else None
    return runner.run(problem, chosen, target, source, progress, report, warm_start=warm)


@as_python_would()
def backtest(
    market: Market,
    utility: Utility | None = None,
    constraint: Constraint | None = None,
    *,
    start: Any = None,
    refit_years: float = 1,
    window_years: float | None = None,
    horizon: float = 1.0,
    x0: float = 1.0,
    trading: Dated | None = None,
    folder: Folder | None = None,
    resume: Folder | None = None,
    progress: bool = False,
    report: bool = True,
    warm_start: Folder | None = None,
    **settings: Any,
) -> "Backtest":
    """Solve, and then walk forward through the data that `market` was fitted to, refitting as it goes.

    The other arguments are those of `solve`. By default it trades on dates, with no costs, on the simplex.
    """
    from dualfolio.backtesting.calendar import Calendar  # Other runs needn't wait for pandas.
    from dualfolio.backtesting.run import run_backtest

    features = {key: settings.pop(key, None) for key in PARTS}
    parts: dict[str, Any] = {"market": market, "utility": utility or Power(), "constraint": constraint or Simplex()}
    problem = pose(trading=trading or Dated(), **features, **parts, horizon=horizon, x0=x0)
    target, source = (storage.locate(path) if path else None for path in (folder or resume, resume))
    calendar = Calendar(problem, start, refit_years, window_years)
    warm = storage.locate(warm_start) if warm_start else None
    return run_backtest(calendar, Settings.read(settings), target, source, progress, report, warm)


@as_python_would()
def replay(
    solution: Solution,
    path: Any = None,
    rate_column: str | None = None,
    inflation_column: str | None = None,
    *,
    folder: Folder | None = None,
    **reading: Any,
) -> "Backtest":
    """Run a solution on dates, unchanged, from every row of history that has a whole horizon of returns from it.

    `path` is a file or a DataFrame, by default the one that the market was fitted to. `reading` has the other keys of
    backtest=cohorts. A `folder` gets cohorts.csv and cohorts.json.
    """
    from dualfolio.backtesting.cohorts import run_cohorts  # Other runs needn't wait for pandas.
    from dualfolio.backtesting.past import CohortKeys, Past

    if not isinstance(solution, Solution):
        raise InputError(f"replay takes a Solution, from solve or load, and not {solution!r:.60}")
    keys = CohortKeys.read({"path": path, "rate_column": rate_column, "inflation_column": inflation_column, **reading})
    return run_cohorts(solution, Past(solution.problem, keys), storage.locate(folder) if folder else None)


def load(
    folder: Folder,
    *,
    market: Market | None = None,
    utility: Utility | None = None,
    constraint: Constraint | None = None,
) -> Solution:
    """The solution in a finished run's folder. Stored files never run code, so pass again any part of your own."""
    given = {"market": market, "utility": utility, "constraint": constraint}
    stored = record.read_record(storage.locate(folder))
    problem = record.rebuild(stored, {key: part for key, part in given.items() if part is not None})
    return runner.reopen(problem, Settings.read(stored["settings"]), storage.locate(folder))
