"""Problems in files, and the file that every run writes. All data here is synthetic."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT, result_in
from options import DATED_FEATURES, GROUPS, WITH_SHORTS, problem_for

import dualfolio as df
from dualfolio.cli import job
from dualfolio.fitting.prices import EXAMPLE
from dualfolio.problems.settings import Settings
from dualfolio.report.problem_file import problem_text
from dualfolio.runs import record

BRIEF = "iterations=1 certificate.paths=256 report=false"
PLAN = """\
# A comment.
market:
  option: prices
  path: data/prices.csv
  columns: [STOCKS, BONDS]
  start: 2016.10
constraint: simplex
utility: crra
utility.risk_aversion: 3
trading:
  option: dated
  per_year: 2
x0: 1e3
flows:
  - {name: "${oops}", amount: 100}
  - {amount: -50, at: 1}
"""


@pytest.fixture
def plan(tmp_path):
    (tmp_path / "client/data").mkdir(parents=True)
    shutil.copy(EXAMPLE, tmp_path / "client/data/prices.csv")
    (tmp_path / "client/plan.yaml").write_text(PLAN)
    return "client/plan.yaml"


@pytest.fixture
def posed(command, monkeypatch):
    """The description of what a command would solve."""

    def describe(*words):
        requests, read = [], job.read_job
        with monkeypatch.context() as patch:
            patch.setattr(job, "read_job", lambda *arguments: requests.append(read(*arguments)))
            status, _, errors = command(*words)
        assert (status, errors) == (0, "")
        return record.describe(requests[0].problem, requests[0].settings)

    return describe


def test_a_file_poses_what_its_words_would_with_paths_beside_it(posed, plan):
    words = (
        "market=prices market.path=client/data/prices.csv market.columns=[STOCKS,BONDS] market.start=2016-10 x0=1000 "
        "constraint=simplex utility=crra utility.risk_aversion=3 trading=dated trading.per_year=2"
    )
    from_file, from_words = posed(plan), posed(words, "flows=[{amount:100},{amount:-50,at:1}]")
    assert from_file["problem"]["flows"]["flows"][0].pop("name") == "${oops}"
    assert from_file == from_words


def test_the_command_line_outranks_it_and_another_option_keeps_the_keys_that_it_has(posed, plan):
    problem = posed("market=bayesian", plan, "utility=log trading.per_year=4 flows=null")["problem"]
    assert (problem["market"]["kind"], problem["market"]["names"]) == ("Learning", ["STOCKS", "BONDS"])
    assert (problem["utility"], problem["trading"]["per_year"], "flows" in problem) == ({"kind": "Log"}, 4, False)


def test_a_sweep_varies_its_keys_and_each_runs_own_file_gives_the_same_answer_elsewhere(command, plan, monkeypatch):
    assert command("-m", plan, "utility.risk_aversion=2,6", BRIEF, "hydra.sweep.dir=sweep")[0] == 0
    bold, cautious = result_in("sweep/0"), result_in("sweep/1")
    assert sum(bold["weights"]) >= sum(cautious["weights"]) > 0
    assert (bold["value"] != cautious["value"], len(pd.read_csv("sweep/table.csv"))) == (True, 2)
    assert len(Path("sweep/1/problem.yaml").read_text().splitlines()) < 32
    monkeypatch.chdir("client")
    assert command("../sweep/1/problem.yaml report=false hydra.run.dir=again")[0] == 0
    assert result_in("again")["interval"] == cautious["interval"]


def test_a_users_own_problem_yaml_in_the_runs_folder_is_kept(command, plan):
    own = Path(plan).rename("client/problem.yaml")
    assert (command(own, BRIEF, "hydra.run.dir=client")[0], own.read_text()) == (0, PLAN)


@pytest.mark.parametrize(
    ("wrong", "line", "message"),
    [
        (("per_year: 2", "per_yaer: 2"), 12, "Did you mean trading.per_year"),
        (("x0: 1e3", "x0: 1,000"), 13, "x0 must be a number"),
        (("x0: 1e3", "horizont: 3"), 13, "Did you mean horizon"),
        (("x0: 1e3", "income.level: 3"), 13, "It needs income=salary"),
        (("x0: 1e3", "trading.per_year: 4"), 13, "was given on line 12 already"),
        (("x0: 1e3", "format: 99"), 13, "this release reads up to"),
        (("x0: 1e3", "resume: here"), 13, "belongs on the command line"),
        (("x0: 1e3", "audit: {_target_: os.getcwd}"), 13, "can't name code"),
        (("x0: 1e3", "x0: !!python/name:os.getcwd"), 13, "can't be read as YAML"),
        (("x0: 1e3", "x0: &a [*a]"), 13, "holds itself"),
        (("at: 1}", "at: 2030}"), 16, "not a year of the calendar"),
        (("aversion: 3", "aversion: -3"), 9, "utility.risk_aversion"),
        (("simplex", "simplx"), 7, "Did you mean simplex"),
        (("simplex", "[0, 1]"), 7, "takes an option"),
        (("data/prices", "prices"), 4, "prices.csv"),
        (("BONDS]", "BOND]"), 5, "Did you mean BONDS"),
        (("BONDS]", "BONDS"), 5, "can't be read as YAML"),
    ],
)
def test_an_error_names_the_line(command, plan, wrong, line, message):
    Path(plan).write_text(PLAN.replace(*wrong))
    status, _, errors = command(plan)
    assert (status, errors.startswith(f"Error: {plan}, line {line}: "), message in errors) == (2, True, True), errors


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("client/plan.yaml x0=-1", "Error: x0 must be"),
        ("missing.yaml", "missing.yaml can't be read"),
        ("client/plan.yaml example=saver", "one problem file or example at a time"),
        ("example=savers", "Did you mean saver"),
    ],
)
def test_other_errors_name_no_line(command, plan, words, message):
    status, _, errors = command(words)
    assert (status, message in errors, ", line" in errors) == (2, True, False), errors


@pytest.mark.parametrize(
    "setting",
    [
        *((market, "continuous", (), "non_hara", "none") for market in GROUPS["market"]),
        *(("var", "continuous", (), "power", constraint) for constraint in GROUPS["constraint"]),
        ("learning", "dated", tuple(DATED_FEATURES), "log", "mandate"),
        ("factors", "dated", WITH_SHORTS, "crra", "mandate"),
    ],
)
def test_the_file_of_any_problem_poses_it_again(posed, setting):
    problem = problem_for(*setting)
    settings = Settings.read({"recipe": {"width": 7}, "seed": 3, "certificate": {"effort": 2}, "tolerance_bp": 1e-7})
    Path("problem.yaml").write_text(problem_text(problem, settings), "utf-8")
    record.require_same(json.loads(json.dumps(posed("problem.yaml"))), problem, settings)


def test_a_fit_to_a_frame_and_odd_names_are_written_as_they_were_posed(posed):
    prices = pd.read_csv(EXAMPLE, index_col=0).set_axis(["ON", "0700", "a: ${b}\n#", "2020-01-31"], axis=1)
    parts = {"income": df.Salary(profile=[1.0, 1.0]), "spending": df.Spending(age=70, life_table={70: 0.1, 71: 0.2})}
    keys = {"trading": df.Dated(1), "horizon": 2, "iterations": 1, "certificate": {"paths": 256}, "report": False}
    limits = df.Mandate(0, net_max=1, groups=[{"name": "no", "assets": ["ON", "0700"], "max": 0.5}])
    solution = df.solve(df.fit_bayesian(prices), df.Crra(3), limits, folder="run", **parts, **keys)
    record.require_same(posed("run/problem.yaml"), solution.problem, solution.settings)


EXAMPLES = sorted(path.stem for path in (ROOT / "conf/example").glob("*.yaml"))


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_is_posed_without_a_slip(command, monkeypatch, name):
    requests, read = [], job.read_job
    monkeypatch.setattr(job, "read_job", lambda *arguments: requests.append(read(*arguments)))
    assert (command(f"example={name}")[0], requests[0].problem.slips) == (0, [])


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_solves(command, name):
    assert command(f"example={name} iterations=3 certificate.paths=1024 hydra.run.dir=run")[0] == 0
    assert result_in("run")["gap_bp"] < 30
