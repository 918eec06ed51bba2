"""The lowest versions that pyproject.toml allows really work. This downloads them."""

import os
import re
import subprocess
import sys
import tomllib
from importlib import metadata

import pytest
from helpers import ROOT
from packaging.version import Version

USE = """
import sys
from importlib import metadata
from pathlib import Path

import pandas as pd
from packaging.version import Version

import dualfolio as df
from dualfolio.cli import main
from dualfolio.fitting.prices import EXAMPLE

for name, version in (word.split("==") for word in sys.argv[1:]):
    assert Version(metadata.version(name)).release[:2] == Version(version + ".0").release[:2], name

brief = {"iterations": 3, "certificate": {"paths": 512}}
solution = df.solve(df.Heston(), constraint=df.Mandate(0, 0.9), folder="plain", **brief)
assert solution.gap_bp < 5 and df.load("plain").value == solution.value

prices = pd.read_csv(EXAMPLE, index_col=0, parse_dates=True)
prices.to_excel("prices.xlsx")
Path("prices.csv").write_text(prices.to_csv(date_format="%d %b %Y"))
for source in (prices.to_period("W"), "prices.xlsx", "prices.csv"):
    assert df.fit_prices(source).names == list(prices)
assert 0 < df.Spending(age=60, life_table=pd.Series([0.04, 0.06, 0.1], ["60-64", "65-69", "70-74"])).deaths[62] < 0.01

test = df.backtest(df.fit_predictive(), df.Crra(4), refit_years=30, window_years=20.3, folder="back", **brief)
assert test.performance["strategies"]["equal"]["growth"] > 0 and Path("back/report.html").exists()

sys.argv[1:] = ["-m", "horizon=0.2,0.3", "iterations=3", "certificate.paths=512", "report=false"]
main()
"""


def lowest_versions():
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    return dict(re.match(r"([\w-]+)>=([\d.]+)", need).groups() for need in needs)


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info >= (3, 13), reason="The oldest NumPy and pandas have no wheels for it")
def test_a_solve_a_fit_and_a_back_test_run_on_the_lowest_versions(tmp_path):
    lowest, target = lowest_versions(), tmp_path / "lowest"
    pins = [f"{name}=={version}" for name, version in lowest.items()]
    # torch is too large to install again, so the pinned one must be the lowest. Lightning would bring it along.
    assert Version(metadata.version("torch")).release[:2] == Version(lowest["torch"]).release[:2]
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--target", target]
    subprocess.run([*install, *(pin for pin in pins if not pin.startswith(("torch", "lightning")))], check=True)
    subprocess.run([*install, "--no-deps", f"lightning=={lowest['lightning']}"], check=True)
    environment = {**os.environ, "PYTHONPATH": str(target)}
    done = subprocess.run(
        [sys.executable, "-c", USE, *pins], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
