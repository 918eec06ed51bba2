import inspect
import subprocess
import sys

import pytest
import yaml
from helpers import QUICK_WORDS, ROOT, assert_refused, result_in
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import dualfolio as df
from dualfolio.support.parts import jsonable

OPTIONS = [path for group in ("market", "utility", "constraint") for path in sorted((ROOT / "conf" / group).iterdir())]


def test_a_real_process_prints_the_answer_and_writes_its_files(tmp_path, monkeypatch):
    monkeypatch.setenv("TQDM_MININTERVAL", "1e9")  # The bar must show the gap however soon training ends.
    words = ["market=heston", "method=smp", "horizon=0.2", "progress=true", f"hydra.run.dir={tmp_path}"]
    done = subprocess.run([sys.executable, ROOT / "train.py", *words], capture_output=True, text=True, check=True)
    assert all(word in done.stdout for word in ("stock", "cash", "Interval", "bp a year", "inside", str(tmp_path)))
    assert "gap" in done.stderr
    assert all(line.startswith(("Training", "Certifying")) for line in done.stderr.splitlines() if line.strip())
    result = result_in(tmp_path)
    assert (result["format"], result["status"], result["assets"]) == (4, "ok", ["stock"])
    assert result["interval"][0] <= result["lower"]["mean"] <= result["upper"]["mean"] <= result["interval"][1]
    assert result["certainty_equivalent"] == pytest.approx((result["value"] / 2) ** 2)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert {"loss/bsde", "loss/y", "y", "value", "gap_bp", "final/gap_bp"} <= set(events.Tags()["scalars"])
    assert events.PluginTagToContent("hparams")


@pytest.mark.parametrize("path", OPTIONS, ids=lambda path: path.stem)
def test_every_option_solves_and_has_the_python_defaults(command, path):
    status, _, errors = command(f"{path.parent.name}={path.stem} horizon=0.2", QUICK_WORDS, "hydra.run.dir=run")
    assert (status, errors) == (0, "")
    keys = yaml.safe_load(path.read_text())
    target = getattr(df, keys.pop("_target_").removeprefix("dualfolio."))
    parameters = inspect.signature(target.__init__ if isinstance(target, type) else target).parameters
    assert keys == {name: jsonable(p.default) for name, p in parameters.items() if p.default is not p.empty}


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("market.kapa=1", "Did you mean market.kappa"),
        ("+market.kapa=1", "Did you mean kappa"),
        ("market=hestn", "Did you mean heston"),
        ("markt=heston", "Did you mean market"),
        ("+horizn=1", "Did you mean horizon"),
        ("recipe.activation=rellu", "Did you mean relu"),
        ("~horizon", "horizon is missing"),
        ("horizon=0", "horizon must be at least"),
        ("horizon=nan", "horizon must be a number"),
        ("horizon=[1", "Can't read"),
        ("horizon=1,2", "horizon"),
        ("horizon=${nowhere}", "nowhere"),
        ("x0=true", "x0 must be a number"),
        ("seed=-1", "seed must be at least 0"),
        ("steps=2.5", "steps must be a whole number"),
        ("steps=1000000", "steps must be at most"),
        ("steps=20000 recipe.batch=1000000", "recipe.batch"),
        ("market.assets=1000000000", "market.assets must be at most"),
        ("market.rho=1.5", "market.rho must be at most 1"),
        ("market.v0=[1,2]", "market.v0 must be one number or a list of 1"),
        ("market._target_=no.such", "market._target_"),
        ("utility.p=1", "utility.p"),
        ("utility.p=0", "utility=log"),
        ("constraint=box constraint.lower=2", "constraint.lower"),
        ("market=black_scholes market.covariance=[[1,2],[2,1]]", "market.covariance must be positive definite"),
        ("market=black_scholes market.covariance=[[1,0],[0.5,1]]", "market.covariance must be symmetric"),
        ("market=black_scholes market.covariance=[[1,0],[1]]", "market.covariance must be a list of 2 rows"),
        ("market=prices market.path=missing.csv", "missing.csv: no such file"),
        ("resume=nowhere", "nowhere"),
        ("trainer.accelerator=gpu trainer.devices=1000", "trainer.accelerator"),
        ("audit={stok:1}", "Did you mean stock"),
        ("market=path_dependent method=bsde_dual", "method=smp"),
        ("market.rho=0.5 market.risk_premium=2 horizon=9", "infinite for any horizon beyond"),
        ("progress=3", "progress must be true or false"),
    ],
)
def test_bad_input_is_refused_with_one_message(command, tmp_path, words, expected):
    assert_refused(command(words), expected, tmp_path)


def test_numbers_that_yaml_leaves_as_text_are_read(command):
    assert command("market.rho=-.5 horizon=1/252", QUICK_WORDS, "hydra.run.dir=run")[0] == 0
    assert df.load("run").problem.horizon == 1 / 252


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_yaml_as_windows_saves_it(command, tmp_path, encoding):
    (tmp_path / "mine" / "study").mkdir(parents=True)
    (tmp_path / "mine/study/short.yaml").write_bytes("# @package _global_\r\nhorizon: 0.25\r\n".encode(encoding))
    assert command("--config-dir mine +study=short", QUICK_WORDS, "hydra.run.dir=run")[0] == 0
    assert df.load("run").problem.horizon == 0.25


@pytest.mark.parametrize(("content", "cause"), [(b"a: \xe9", "UTF-8"), (b"a: [1\nb: 2", "line 2")])
def test_unreadable_yaml_names_the_file(command, tmp_path, content, cause):
    (tmp_path / "mine" / "market").mkdir(parents=True)
    (tmp_path / "mine/market/odd.yaml").write_bytes(content)
    status, _, errors = command("--config-dir mine market=odd")
    assert status == 2
    assert "odd.yaml" in errors
    assert cause in errors


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", ROOT / "train.py", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "heston" in done.stdout
    assert " torch" not in done.stderr
