"""A general control problem, and the portfolio problem and its dual as instances."""

from dualfolio.control.portfolio import DualProblem, PortfolioControl, PrimalProblem
from dualfolio.control.problem import ControlProblem, Scales

__all__ = ["ControlProblem", "DualProblem", "PortfolioControl", "PrimalProblem", "Scales"]
