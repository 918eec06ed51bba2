"""Paths, dates and folders, as the command line spells them."""

from pathlib import Path

import matplotlib
import pytest
from helpers import QUICK, QUICK_WORDS, result_in

import dualfolio as df
from dualfolio.cli.composition import job_folder

BRIEF = {"iterations": 12, "steps": 4, "certificate": QUICK}


def test_a_users_matplotlib_settings_and_home_folder(tmp_path, monkeypatch, command):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    with matplotlib.rc_context({"text.usetex": True, "text.latex.preamble": r"\broken"}):
        df.solve(df.Heston(), folder="~/x", **BRIEF).export("~/x/policy.pt2")
    assert command(QUICK_WORDS, "hydra.run.dir=~/y")[0] == command("resume=~/y")[0] == 0
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
    assert {"report.html", "policy.pt2", "events"} <= {p.name.split(".out")[0] for p in Path("home/x").iterdir()}
    assert df.load("~/y").value == result_in("home/y")["value"]


def test_a_month_keeps_its_last_zero(command):
    assert "to 2020-10-30" in command("market=prices market.end=2020.10", QUICK_WORDS)[1]
    assert "to 2020-10-30" in " ".join(df.fit_prices(end="2020.10").notes)
    with pytest.raises(df.InputError, match="January or October"):
        df.fit_prices(end=2020.10)


def test_any_overrides_make_one_folder(command, tmp_path):
    many = "recipe.learning_rate=0.01 recipe.control_learning_rate=0.001 recipe.activation=tanh recipe.z_weight=1"
    more = "recipe.second_order=true recipe.antithetic=true recipe.schedule=constant market.excess_return=0.05"
    assert command("-m experiment=vasicek method=smp", QUICK_WORDS, many, more, "hydra.sweep.dir=sweep")[0] == 0
    assert list(tmp_path.glob("sweep/*/result.json"))
    assert job_folder("seed=1") == "seed=1"
    assert len({job_folder(f"market.path=a/../../{name}") for name in "xy"}) == 2
    assert "/" not in job_folder("market.path=a/../../x")
