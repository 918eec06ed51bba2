import json
from pathlib import Path

import torch

import dualfolio as df
from dualfolio.problem import Problem

ROOT = Path(__file__).parents[1]
QUICK = {"paths": 512, "steps": 8}
QUICK_WORDS = "iterations=12 steps=4 certificate.paths=512 certificate.steps=2 report=false"


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def problem(market, utility=None, constraint=None, horizon=1.0, x0=1.0):
    return Problem(market, utility or df.Power(0.5), constraint or df.Unconstrained(), horizon, x0)


def result_in(folder):
    return json.loads(Path(folder, "result.json").read_text())


def assert_certified(solution, width_bp, exact=None):
    """The interval is narrow, and holds the exact value up to the quarter-width that a 99% interval may miss by."""
    exact = solution.reference if exact is None else exact
    low, high = solution.interval
    assert solution.certificate["width_bp"] < width_bp
    assert low - (high - low) / 4 <= exact <= high + (high - low) / 4
    assert low <= solution.value <= high


def binding_market():
    """Two correlated stocks. Unconstrained, the second is sold short."""
    return df.BlackScholes(0.02, [0.10, 0.01], [[0.09, 0.03], [0.03, 0.06]])
