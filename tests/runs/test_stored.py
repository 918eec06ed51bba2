"""What earlier releases stored still opens. The runs in tests/stored are never regenerated."""

import json
import shutil

import numpy as np
import pytest
import torch
from helpers import ROOT, certified, result_in

import dualfolio as df
from dualfolio.problems.settings import Sampling

STORED = ROOT / "tests" / "stored" / "format-1"


@pytest.mark.parametrize("name", ["smp", "bsde_primal", "bsde_dual", "pvo", "hybrid", "pde", "smp-paper"])
def test_runs_stored_in_format_1_still_load(name):
    solution = df.load(STORED / name)
    assert solution.weights() == pytest.approx(result_in(STORED / name)["weights"], abs=1e-6)
    assert solution.weights(0.3, 1.2) == pytest.approx(
        json.loads((STORED / "weights.json").read_text())[name], abs=1e-6
    )


def test_a_policy_exported_in_format_1_still_runs():
    about = {"dualfolio.json": ""}
    program = torch.export.load(STORED / "policy.pt2", extra_files=about).module()
    state = json.loads(about["dualfolio.json"])["initial_state"]
    weights = program(*(torch.tensor(x, dtype=torch.float64) for x in ([0.3], [1.2], [state])))
    assert weights[0].tolist() == pytest.approx(json.loads((STORED / "weights.json").read_text())["smp"], abs=1e-6)


def test_a_run_interrupted_in_format_1_still_resumes(command, tmp_path):
    shutil.copytree(STORED / "interrupted", tmp_path / "run")
    assert command("resume=run report=false")[0] == 0
    assert result_in("run")["weights"] == pytest.approx(result_in(STORED / "smp")["weights"], abs=1e-3)


@pytest.mark.parametrize("name", ["predictive", "costs", "saver", "backtest", "mandate"])
def test_runs_stored_in_format_2_still_load(name):
    folder = STORED.with_name("format-2")
    solution = df.load(folder / name)
    assert solution.weights() == pytest.approx(result_in(folder / name)["weights"], abs=1e-5)
    assert solution.weights(0.3, 1.2) == pytest.approx(
        json.loads((folder / "weights.json").read_text())[name], abs=1e-5
    )
    if name == "saver":
        assert solution.spend() == pytest.approx(solution.spending, rel=1e-5)


def test_a_plan_that_format_2_ran_past_the_last_death_opens_whole_with_a_warning():
    folder = STORED.with_name("format-2") / "table-ends"
    with pytest.warns(UserWarning, match="no one lives to"):
        solution = df.load(folder)
    stored = json.loads((folder / "policy.json").read_text())
    assert solution.result == result_in(folder)
    np.testing.assert_allclose(solution.weights(stored["t"], 0.5), stored["weights"], atol=1e-5)
    np.testing.assert_allclose(solution.spend(stored["t"], 0.5), stored["spending"], rtol=1e-5)


def test_such_a_plan_that_was_interrupted_is_solved_as_it_should_have_been(command, tmp_path, recwarn):
    shutil.copytree(STORED.with_name("format-2") / "table-ends-interrupted", tmp_path / "run")
    assert command("resume=run report=false")[0] == 0
    solution = df.load("run")
    assert (solution.training["steps"], recwarn.list) == (2, [])
    assert solution.interval[0] < solution.reference < solution.interval[1]


def test_a_run_with_format_2s_biased_variate_opens_with_a_warning():
    folder = STORED.with_name("format-2") / "path-dependent"
    with pytest.warns(UserWarning, match="control variate"):
        assert df.load(folder).weights() == pytest.approx(result_in(folder)["weights"], abs=1e-5)


def test_a_back_test_that_finished_in_format_2_keeps_its_figures(command, tmp_path):
    stored = STORED.with_name("format-2") / "backtest-finished"
    shutil.copytree(stored, tmp_path / "run")
    assert command("resume=run")[0] == 0
    assert result_in("run")["backtest"] == result_in(stored)["backtest"]
    assert (tmp_path / "run/backtest.csv").read_bytes() == (stored / "backtest.csv").read_bytes()


def test_a_back_test_interrupted_in_format_2_still_resumes(command, tmp_path):
    shutil.copytree(STORED.with_name("format-2") / "backtest", tmp_path / "run")
    assert command("resume=run report=false")[0] == 0
    assert result_in("run")["backtest"]["fits"] == 2


def test_a_run_stored_in_format_3_loads():
    folder = STORED.with_name("format-3") / "saver"
    solution, stored = df.load(folder), result_in(folder)
    assert solution.weights() == pytest.approx(stored["weights"], abs=1e-5)
    assert solution.spend() == pytest.approx(stored["spending"], rel=1e-5)


@pytest.mark.parametrize("name", ["costs", "invested", "invested-with-costs"])
def test_a_policy_of_format_3_keeps_its_own_sweeps(name):
    folder = STORED.with_name("format-3")
    stored = json.loads((folder / "weights.json").read_text())
    np.testing.assert_allclose(df.load(folder / name).weights(0.3, 1.2, stored["state"]), stored[name], atol=1e-6)


def test_a_dual_of_format_3_is_as_close_as_it_was():
    solution = df.load(STORED.with_name("format-3") / "costs")
    again = certified(solution.problem, solution.policy, 4, sampling=Sampling(paths=4096))
    assert again.details["duality_gap_bp"] == pytest.approx(solution.certificate["duality_gap_bp"], rel=0.3)


def test_a_run_on_dates_that_was_interrupted_in_format_3_resumes(command, tmp_path):
    shutil.copytree(STORED.with_name("format-3") / "interrupted", tmp_path / "run")
    assert command("resume=run report=false")[0] == 0
    result = result_in("run")
    assert (result["training"]["iterations"] > 6, result["certificate"]["width_bp"] < 0.5) == (True, True)


def test_a_run_stored_in_format_4_loads():
    folder = STORED.with_name("format-4") / "costs"
    assert df.load(folder).weights() == pytest.approx(result_in(folder)["weights"], abs=1e-5)


def test_a_household_stored_in_format_4_keeps_its_policy():
    folder = STORED.with_name("format-4") / "household"
    solution, stored = df.load(folder), json.loads((folder / "policy.json").read_text())
    assert {feature.name for feature in solution.problem.features} >= {"flows", "floor", "tax", "bequest", "reserve"}
    np.testing.assert_allclose(solution.weights(**stored["arguments"]), stored["weights"], atol=1e-5)
    np.testing.assert_allclose(solution.spend(**stored["arguments"]), stored["spending"], rtol=1e-5)


def test_a_couple_with_annuities_stored_in_format_4_keeps_its_policy():
    folder = STORED.with_name("format-4") / "couple"
    solution, stored = df.load(folder), json.loads((folder / "policy.json").read_text())
    assert {feature.name for feature in solution.problem.features} >= {"partner", "annuity", "bequest", "reserve"}
    for name in ("weights", "spend", "annuitise"):
        np.testing.assert_allclose(getattr(solution, name)(**stored["arguments"]), stored[name], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["learning", "long-short"])
def test_a_learner_and_a_long_short_book_stored_in_format_4_keep_their_policies(name):
    folder = STORED.with_name("format-4") / name
    stored = json.loads((folder / "policy.json").read_text())
    np.testing.assert_allclose(df.load(folder).weights(**stored["arguments"]), stored["weights"], atol=1e-5)
