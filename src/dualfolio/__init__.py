"""The best dynamic portfolio under constraints, with an interval for its value.

Names are imported on first use, so that the command line starts without torch.
"""

import importlib
from typing import Any

_HOMES = {
    "api": ["solve", "load", "backtest", "replay"],
    "runs.audit": ["audit", "Audit"],
    "constraints": ["Constraint", "Unconstrained", "LongOnly", "Box", "Ball", "Simplex", "Mandate"],
    "problems.control": ["ControlProblem"],
    "runs.control": ["solve_control", "ControlSolution"],
    "fitting.prices": ["fit_prices"],
    "fitting.bayesian": ["fit_bayesian"],
    "fitting.predictive": ["fit_predictive"],
    "problems.trading": ["Dated"],
    "dated.features.annuity": ["Annuity"],
    "dated.features.partner": ["Partner"],
    "dated.features.income": ["Salary"],
    "dated.features.spending": ["Spending"],
    "errors": ["InputError", "RunFailed"],
    "markets": [
        *("Market", "Coefficients", "Diagonal", "Correlated", "BlackScholes", "RandomVolatility", "SeasonalDrift"),
        *("SeasonalVolatility", "Heston", "Vasicek", "KimOmberg", "Factors", "PathDependent", "VAR", "Learning"),
    ],
    "backtesting.run": ["Backtest"],
    "runs.solution": ["Solution"],
    "utilities": ["Utility", "Power", "Crra", "Log", "NonHara"],
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'dualfolio' has no attribute {name!r}")
    return getattr(importlib.import_module(f"dualfolio.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
