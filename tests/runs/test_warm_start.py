import pytest
from helpers import QUICK, ROOT, assert_certified, assert_refused, result_in

import dualfolio as df
from dualfolio.methods.dated_smp import DatedSmp
from dualfolio.support import storage

SAVER = {
    "market": df.BlackScholes(0.02, 0.06, 0.0256),
    "constraint": df.Simplex(),
    "horizon": 12,
    "trading": df.Dated(1),
    "income": df.Salary(retire=6, replacement=0.5),
    "spending": df.Spending(),
    "report": False,
}
WORDS = "market=black_scholes constraint=simplex utility=crra trading=dated trading.per_year=1 horizon=12 report=false"


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("warm") / "first"
    df.solve(utility=df.Crra(4), folder=folder, **SAVER)
    return folder


def test_a_nearby_problem_needs_fewer_iterations_and_is_still_certified(first):
    before = (first / storage.CHECKPOINT).read_bytes()
    cold, warm = (df.solve(utility=df.Crra(5), warm_start=start, **SAVER) for start in (None, first))
    assert warm.training["iterations"] < cold.training["iterations"]
    assert (warm.training["warm_start"], "warm_start" in cold.training) == (True, False)
    assert_certified(warm, 0.5)
    assert (first / storage.CHECKPOINT).read_bytes() == before


def test_it_resumes_to_the_same_answer_without_the_other_run(first, tmp_path, monkeypatch):
    options = {**SAVER, "utility": df.Crra(5), "iterations": 2, "certificate": {"paths": 512}}
    whole = df.solve(warm_start=first, **options)
    with monkeypatch.context() as patch:
        patch.setattr(DatedSmp, "learn", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            df.solve(warm_start=first, folder=tmp_path, **options)
    assert df.solve(resume=tmp_path, **options).interval == whole.interval


@pytest.mark.parametrize("method", ["smp", "bsde_primal"])
def test_in_continuous_trading_the_networks_carry_over_to_other_wealth(tmp_path, method):
    options = {"market": df.Heston(), "method": method, "steps": 8, "certificate": QUICK, "report": False}
    df.solve(folder=tmp_path, iterations=100, **options)
    frozen = {"learning_rate": 1e-30, "control_learning_rate": 1e-30}
    cold, warm = (
        df.solve(x0=100, iterations=1, recipe=frozen, warm_start=start, **options) for start in (None, tmp_path)
    )
    assert warm.certificate["duality_gap_bp"] < cold.certificate["duality_gap_bp"] / 3


def test_an_unfinished_run_of_an_earlier_format_serves():
    stored = ROOT / "tests/stored/format-3/interrupted"
    options = {"horizon": 2, "trading": df.Dated(4, 0.002), "iterations": 1, "certificate": {"paths": 512}}
    options["recipe"] = {"width": 8, "learning_rate": 1e-30}
    cold, warm = (
        df.solve(df.Factors(2, 1), df.Crra(4), df.Simplex(), warm_start=start, **options) for start in (None, stored)
    )
    assert warm.certificate["duality_gap_bp"] < cold.certificate["duality_gap_bp"] / 2


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("income=salary", "spending was 'given' and is now 'left out'"),
        ("income=salary spending=optimal market.drift=[0.05,0.06] market.covariance=[0.04,0.04]", "assets was 1"),
        ("income=salary spending=optimal recipe.activation=tanh", "recipe.activation was 'silu'"),
        ("income=salary spending=optimal trading.cost=0.01", "networks of another size"),
        ("income=salary spending=optimal income.transitory=0.2", "networks of another size"),
        ("warm_start=nowhere", "nowhere has no checkpoint.pt"),
    ],
)
def test_a_run_of_another_shape_is_refused(command, tmp_path, first, words, expected):
    assert_refused(command(WORDS, f"warm_start={first}", words), expected, tmp_path)


def test_the_command_line_takes_it(command, first):
    assert command(WORDS, f"income=salary spending=optimal warm_start={first} iterations=1 hydra.run.dir=run")[0] == 0
    assert result_in("run")["training"] == {"steps": 12, "iterations": 1, "warm_start": True}
