"""The script that measures coverage has a problem and an exact value for every market."""

import importlib

import numpy as np
import pytest
from helpers import ROOT, dated
from options import GROUPS

import dualfolio as df
from dualfolio.references import exact_dated_value
from dualfolio.runs.engines import engine_of
from dualfolio.runs.posing import pose


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module("measure_coverage")


@pytest.mark.parametrize("market", GROUPS["market"])
def test_each_market_has_an_exact_value_in_both_engines(script, market):
    for draw in (script.continuous_problem, script.dated_problem):
        keys = {"x0": 1, **draw(0, market)[1]}
        keys["constraint"] = keys["constraint"] or df.Unconstrained()
        posed = pose(
            **{
                key: keys[key]
                for key in keys.keys() - {"method", "recipe", "iterations", "steps", "certificate", "tolerance_bp"}
            }
        )
        own = "trading" in keys and market in script.exact_on_dates.GROWTH
        assert np.isfinite(script.exact_on_dates.exact_value(market, posed) if own else engine_of(posed).exact_value())


@pytest.mark.parametrize(
    ("name", "market"),
    [
        ("heston", df.Heston(1, 0.02, 1.25, 1, 0.04, 0, 0, 0.04)),
        ("path_dependent", df.PathDependent(1, 0.02, 0.07, 0.2, 0.2, 4)),
    ],
)
def test_its_own_exact_values_are_black_scholess_where_volatility_stands_still(script, name, market):
    exact = exact_dated_value(dated(df.BlackScholes(0.02, 0.07, 0.04), per_year=4))
    assert script.exact_on_dates.exact_value(name, dated(market, per_year=4)) == pytest.approx(exact, rel=1e-7)
