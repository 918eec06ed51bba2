"""The package as users get it, away from the clone. Its dependencies are those of the tests."""

import os
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, result_in

from dualfolio.fitting.prices import EXAMPLE

PLAN = """\
market: {option: bayesian, path: data/prices.csv}
constraint: simplex
trading: {option: dated, per_year: 1}
horizon: 2
iterations: 1
"""


def run(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_problem_file_solves_from_another_folder(tmp_path, source):
    project, installed, plans, elsewhere = (tmp_path / name for name in ("project", "installed", "plans", "elsewhere"))
    for name in ("src", "conf"):
        shutil.copytree(ROOT / name, project / name, ignore=shutil.ignore_patterns("*.egg-info", "__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, project)
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, project)
        (package,) = tmp_path.glob("*.whl")
    else:
        for words in (["init"], ["add", "."], ["-c", "user.name=test", "-c", "user.email=", "commit", "-m", "All"]):
            run("git", *words, cwd=project)
        package = f"git+{project.as_uri()}"
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", installed, package)

    (plans / "data").mkdir(parents=True)
    shutil.copy(EXAMPLE, plans / "data/prices.csv")
    (plans / "plan.yaml").write_text(PLAN)
    elsewhere.mkdir()
    there = {"cwd": elsewhere, "env": {**os.environ, "PYTHONPATH": str(installed)}}
    where = run(sys.executable, "-c", "import dualfolio.conf as conf; print(conf.__file__)", **there)
    assert where.startswith(str(installed))
    run(installed / "bin/dualfolio", "../plans/plan.yaml", "hydra.run.dir=run", **there)
    assert result_in(elsewhere / "run")["assets"] == ["STOCKS", "BONDS", "GOLD", "PROPERTY"]
    assert "What do I do if" in (elsewhere / "run/report.html").read_text("utf-8")
