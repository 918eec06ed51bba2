import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from helpers import QUICK, QUICK_WORDS, ROOT, result_in

import dualfolio as df
from dualfolio.problems.settings import METHODS
from dualfolio.support import storage


def numbers(result):
    return {key: value for key, value in result.items() if key != "seconds"}


@pytest.mark.parametrize(
    ("number", "status", "method"),
    [
        (signal.SIGINT, 130, "smp"),
        (signal.SIGTERM, 143, "bsde_dual"),
        (signal.SIGKILL, -9, "bsde_primal"),
    ],
)
@pytest.mark.slow
def test_a_real_signal_loses_nothing(command, tmp_path, number, status, method):
    words = f"method={method} {QUICK_WORDS.replace('iterations=12', 'iterations=150')}"
    arguments = [sys.executable, ROOT / "train.py", *words.split(), "hydra.run.dir=broken"]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (tmp_path / "broken/checkpoint.pt").exists():
            time.sleep(0.005)
        process.send_signal(number)
        errors = process.communicate()[1]
    assert process.returncode == status
    assert errors == ("" if status < 0 else "Interrupted.\nTo continue, use resume=broken\n")
    assert 0 < storage.read(tmp_path / "broken/checkpoint.pt")["iteration"] < 150
    assert command("resume=broken report=false")[0] == command(words, "hydra.run.dir=whole")[0] == 0
    assert numbers(result_in("broken")) == numbers(result_in("whole"))


@pytest.mark.parametrize("recipe", ["tuned", "paper"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_resumes_to_the_same_numbers(tmp_path, monkeypatch, method, recipe):
    market = df.BlackScholes() if method == "pde" else df.Heston()
    options = {"method": method, "recipe": recipe, "steps": 3, "iterations": 24, "certificate": QUICK, "report": False}
    saves, write = [], storage.write_checkpoint

    def write_and_stop(path, content):
        write(path, content)
        saves.append(content["iteration"])
        if len(saves) == 5:
            signal.raise_signal(signal.SIGTERM)

    whole = df.solve(market, df.NonHara(), horizon=0.2, **options)
    monkeypatch.setattr(storage, "write_checkpoint", write_and_stop)
    with pytest.raises(SystemExit, match="143"):
        df.solve(market, df.NonHara(), horizon=0.2, folder=tmp_path, **options)
    assert saves == [2, 4, 6, 8, 10, 11]
    assert numbers(df.solve(market, df.NonHara(), horizon=0.2, resume=tmp_path, **options).result) == numbers(
        whole.result
    )
    assert len(saves) >= 10


@pytest.fixture
def finished(command, tmp_path):
    assert command("horizon=0.5", QUICK_WORDS, "hydra.run.dir=run")[0] == 0
    return tmp_path / "run"


def test_no_run_overwrites_another_and_a_changed_problem_is_refused(command, finished):
    before = {path: path.read_bytes() for path in finished.iterdir()}
    for words, cause in (
        (f"{QUICK_WORDS} hydra.run.dir=run", "already holds a run"),
        ("resume=run horizon=2", "horizon was 0.5 and is now 2.0"),
        ("resume=run market.xi=0.4", "market.xi was 0.5"),
        ("resume=run seed=1", "seed was 0"),
    ):
        status, _, errors = command(words)
        assert status == 2
        assert cause in errors
    assert command("resume=run")[0] == command("resume=run report=false hydra.run.dir=copy")[0] == 0
    assert {path: path.read_bytes() for path in finished.iterdir()} == before
    assert numbers(result_in("copy")) == numbers(result_in("run"))


class Trap:
    def __reduce__(self):
        return Path("sprung").touch, ()


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    weights = storage.read(path)["method"]["policy.network.weights.1"].numpy().tobytes()
    content[content.index(weights) + 9] ^= 1
    path.write_bytes(content)


def with_market(kind):
    def change(path):
        record = json.loads(path.read_text())
        record["problem"]["market"] = {"kind": kind, "_target_": "os.mkdir", "path": "sprung"}
        path.write_text(json.dumps(record))

    return change


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("checkpoint.pt", lambda path: path.write_bytes(path.read_bytes()[:999]), "damaged"),
        ("checkpoint.pt", flip_a_bit, "damaged"),
        ("checkpoint.pt", lambda path: torch.save({"format": 1, "plan": Trap()}, path), "damaged"),
        ("checkpoint.pt", lambda path: torch.save({"format": 99}, path), "Upgrade"),
        ("checkpoint.pt", Path.unlink, "missing"),
        ("result.json", lambda path: path.write_text("{"), "damaged"),
        ("run.json", lambda path: path.write_text('{"format": 1}'), "damaged"),
        ("run.json", with_market("os.mkdir"), "never run code"),
        ("run.json", with_market("Heston"), "damaged"),
    ],
)
def test_a_damaged_file_is_refused_and_runs_no_code(command, finished, name, damage, cause):
    damage(finished / name)
    status, _, errors = command("resume=run")
    assert status == 2
    assert cause in errors
    assert not Path("sprung").exists()


def test_a_second_ctrl_c_does_not_wait_for_the_iteration(monkeypatch):
    reached = []

    def learn(self, increments):
        for count in range(3):
            reached.append(count)
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("dualfolio.methods.smp.Smp.learn", learn)
    with pytest.raises(KeyboardInterrupt):
        df.solve(df.Heston())
    assert reached == [0, 1]
