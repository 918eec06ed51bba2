"""Training on dates, and when it stops."""

import pytest
from helpers import assert_certified, dated

import dualfolio as df
from dualfolio.methods.dated_smp import DatedSmp
from dualfolio.problems.settings import Settings
from dualfolio.support import storage

YIELD = df.VAR(4, 0.058, 0.227, 0.06, -0.155, 0.958, [[0.006, -0.0051], [-0.0051, 0.0049]], -3.6905)


def solve(**settings):
    return df.solve(YIELD, df.Crra(5), df.Simplex(), horizon=5, trading=df.Dated(4), report=False, **settings)


def test_a_tolerance_shortens_a_run_as_well_as_lengthens_it():
    loose, usual, tight = (solve(tolerance_bp=bp) for bp in (5, None, 0.05))
    assert loose.training["iterations"] < usual.training["iterations"] < tight.training["iterations"]
    for solution, width_bp in ((loose, 5), (usual, 0.28), (tight, 0.05)):
        assert_certified(solution, width_bp)


def test_it_goes_on_if_the_iteration_beside_a_good_measurement_did_harm(monkeypatch, tmp_path):
    gaps = iter([0.01, 9.0, 9.0, 0.02, 0.01])
    monkeypatch.setattr("dualfolio.runs.training.estimate_value_and_gap", lambda *_: (-1.0, next(gaps)))
    assert solve(folder=tmp_path, certificate={"paths": 512}).training["iterations"] == 4
    history = storage.read(tmp_path / storage.CHECKPOINT)["history"]
    assert [(row["iteration"], row["gap_bp"]) for row in history] == [(1, 0.01), (2, 9.0), (3, 0.02), (4, 0.01)]


@pytest.mark.parametrize(
    ("gaps_bp", "stops"),
    [
        ([20, 8, 4, 3.5, 3.2, 3.1], True),
        ([20, 8, 4, 3.0, 2.0, 1.5], False),
        ([20, 8, 4, 3.5, 3.2, 9.0], False),
        ([20, 19], False),
    ],
    ids=["stalled", "still falling", "relapsed", "too early to say"],
)
def test_a_wide_gap_ends_training_only_once_it_has_stalled(gaps_bp, stops):
    method = DatedSmp(dated(YIELD, per_year=4), Settings.read({}))
    assert method.has_converged(dict(enumerate(gaps_bp, 1))) == stops


def test_the_portfolios_curvature_closes_most_of_what_is_left_of_the_gap(monkeypatch):
    def gap_bp():
        market, options = df.BlackScholes(0.02, 0.06, [0.06] * 8), {"iterations": 3, "certificate": {"paths": 1024}}
        solution = df.solve(market, df.Crra(6), df.Simplex(), horizon=2, trading=df.Dated(2), **options)
        return solution.certificate["duality_gap_bp"]

    with_curvature = gap_bp()
    monkeypatch.setattr("dualfolio.dated.marginal_value.MOST_CURVED_SHOCKS", 0)
    assert with_curvature < gap_bp() / 3
