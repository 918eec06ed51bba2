"""The caller's modes, handlers, devices and settings change no result."""

import gc
import os
import signal
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
import torch
from helpers import QUICK, QUICK_WORDS, result_in

import dualfolio as df
from dualfolio.cli.composition import job_folder
from dualfolio.support import kernels, storage
from dualfolio.support.imports import quick_import
from dualfolio.support.noise import Noise, Stream

BRIEF = {"iterations": 12, "steps": 4, "certificate": QUICK}


class Kept(df.Market):
    """Keeps tensors as plain attributes."""

    def __init__(self):
        super().__init__(["stock"])
        self.sigma = df.Diagonal(torch.tensor([0.2], dtype=torch.float64))
        self.table = {"all": [df.Coefficients(0.02, torch.tensor([0.05], dtype=torch.float64), self.sigma)]}

    def coefficients(self, t, state):
        return self.table["all"][0]


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad, lambda: torch.autocast("cpu")])
@pytest.mark.parametrize("market", [df.Heston, Kept])
def test_torchs_modes_change_nothing(mode, market):
    options = {"constraint": df.Box(0, 2), "recipe": {"myopic_start": False}, **BRIEF}
    with mode():
        inside = df.solve(market(), **options)
    assert inside.interval == df.solve(market(), **options).interval


def test_a_users_own_tensors_follow_the_market_to_a_device():
    market = Kept().to("meta")
    assert market.sigma.scale.is_meta
    assert market.table["all"][0].excess.is_meta


def test_solving_reseeds_no_generator(monkeypatch):
    reseeded, before = [], torch.get_rng_state()
    monkeypatch.setattr(torch.cuda, "manual_seed_all", reseeded.append)
    df.solve(df.Heston(), **BRIEF)
    assert not reseeded
    assert torch.equal(torch.get_rng_state(), before)


def test_a_notebook_is_told_why_it_cannot_have_two_ranks(monkeypatch):
    monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)
    with pytest.raises(df.InputError, match=r"notebook.*trainer\.devices=1"):
        df.solve(df.Heston(), trainer={"devices": 2})


def test_a_host_that_ignores_sigterm_gets_a_checkpoint_and_the_same_result(tmp_path, monkeypatch):
    whole, write, saved, heard = df.solve(df.Heston(), **BRIEF), storage.write_checkpoint, [], []

    def write_and_signal(path, content):
        write(path, content)
        saved.append(content["iteration"])
        if content["iteration"] == 3:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(storage, "write_checkpoint", write_and_signal)
    previous = signal.signal(signal.SIGTERM, lambda *_: heard.append(saved[-1]))
    try:
        solution = df.solve(df.Heston(), folder=tmp_path, report=False, **BRIEF)
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert (heard, solution.interval) == ([4], whole.interval)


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


@pytest.mark.parametrize(("flags", "expected"), [("avx2 avx512f", "avx2"), ("sse2", None)])
def test_wide_processors_are_held_to_one_arithmetic(tmp_path, monkeypatch, flags, expected):
    monkeypatch.setattr(os, "environ", {"MKL_ENABLE_INSTRUCTIONS": "mine"})
    (tmp_path / "cpu").write_text(f"processor: 0\nflags : {flags}\n")
    kernels.pin_kernels(tmp_path / "cpu")
    assert (os.environ.get("ATEN_CPU_CAPABILITY"), os.environ["MKL_ENABLE_INSTRUCTIONS"]) == (expected, "mine")


def test_importing_the_library_leaves_the_environment_alone():
    program = "import os; os.environ.clear(); import dualfolio, dualfolio.cli; print(sorted(os.environ))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


def test_the_command_line_pins_the_kernels(command, monkeypatch):
    calls = []
    monkeypatch.setattr("dualfolio.cli.pin_kernels", lambda: calls.append(True))
    assert (command("horizon=0")[0], calls) == (2, [True, True])


def test_noise_is_always_aligned():
    batches = [Noise(0, Stream.TRAINING).increments(n, 7, 3, 0.1, antithetic=False) for n in range(1, 30)]
    assert not any(batch.data_ptr() % 64 for batch in batches)


def test_only_a_first_import_pauses_the_collector_and_an_error_restarts_it():
    frozen = gc.get_freeze_count()
    with quick_import("torch"):
        assert gc.isenabled()
    assert gc.get_freeze_count() == frozen
    with pytest.raises(ImportError), quick_import("no_such_library"):
        raise RuntimeError if gc.isenabled() else ImportError
    assert gc.isenabled()
    assert gc.get_freeze_count() > frozen
    gc.unfreeze()
