import json
from pathlib import Path

import torch

import dualfolio as df
from dualfolio.certificate import certify
from dualfolio.dated.problem import DatedProblem
from dualfolio.problems.portfolio import Problem
from dualfolio.runs.engines import engine_of

ROOT = Path(__file__).parents[1]
QUICK = {"paths": 512, "steps": 8}
QUICK_WORDS = "iterations=12 steps=4 certificate.paths=512 certificate.steps=2 report=false"


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def problem(market, utility=None, constraint=None, horizon=1.0, x0=1.0):
    return Problem(market, utility or df.Power(0.5), constraint or df.Unconstrained(), horizon, x0)


def dated(
    market, utility=None, constraint=None, horizon=1, x0=1, per_year=1, income=None, spending=None, flows=None, **costs
):
    features = {"income": income, "spending": spending, "flows": flows}
    features |= {key: costs.pop(key, None) for key in ("annuity", "partner")}
    parts = market, utility or df.Crra(4), constraint or df.Simplex()
    return DatedProblem(*parts, horizon, x0, df.Dated(per_year, **costs), **features)


def certified(posed, policy, steps, **options):
    return certify(engine_of(posed).sampler, posed, policy, steps, **options)


def result_in(folder):
    return json.loads(Path(folder, "result.json").read_text())


def assert_refused(outcome, expected, folder):
    """A command ended with status 2 and one message, and wrote no file in `folder`."""
    status, output, errors = outcome
    assert (status, output, len(errors.splitlines())) == (2, "", 1), outcome
    assert expected in errors, errors
    assert not [path for path in folder.rglob("*") if path.is_file()]


def assert_certified(solution, width_bp, exact=None):
    """The interval is narrow, and holds the exact value."""
    exact = solution.reference if exact is None else exact
    low, high = solution.interval
    assert solution.certificate["width_bp"] < width_bp
    assert low <= exact <= high
    assert low <= solution.value <= high


def assert_learns(*parts, width_bp, recipe=None, **options):
    """Training certifies within `width_bp`, and the same start without training leaves a wider gap than that."""
    frozen = {**(recipe or {}), "learning_rate": 1e-30, "control_learning_rate": 1e-30}
    start = df.solve(*parts, **{**options, "recipe": frozen, "iterations": 1, "certificate": QUICK})
    assert start.certificate["duality_gap_bp"] > width_bp
    assert_certified(df.solve(*parts, recipe=recipe or {}, **{"certificate": {"paths": 2048}, **options}), width_bp)


def binding_market():
    """Two correlated stocks. Unconstrained, the second is sold short."""
    return df.BlackScholes(0.02, [0.10, 0.01], [[0.09, 0.03], [0.03, 0.06]])
