"""The script that measures coverage has a problem and an exact value for every market."""

import importlib

import numpy as np
import pytest
from helpers import ROOT, dated
from options import GROUPS

import dualfolio as df
from dualfolio.dated.step import first_date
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


def test_its_household_is_the_saver_of_the_references_where_it_has_only_a_pension(script):
    spending, years = df.Spending(0.95, 70, 88), np.arange(7.0)
    posed = dated(df.BlackScholes(0.02, 0.06, 0.04), horizon=6, x0=3, income=df.Salary(volatility=0), spending=spending)
    plain = script.Household(0.02, 0.06, 0.2, 4, 1, 1 + 0 * years, np.exp(spending.log_survival(years)), 0.95)
    assert plain.value(3) == pytest.approx(exact_dated_value(posed), rel=1e-6)


def test_its_long_short_book_is_the_references_where_there_are_no_fees(script):
    posed = dated(df.BlackScholes(0.02, 0.11, 0.02), df.Crra(3), df.Box(-0.5, 2), 0.5, 1, 12, cost=0.004, holdings=-0.2)
    plain = script.Book(
        0.02, np.array([0.11]), np.array([[0.02]]), 3, 1 / 12, 6, -0.5, 2, 0, 0, cost=0.004, holding=-0.2
    )
    assert plain.value(1) == pytest.approx(exact_dated_value(posed), rel=1e-7)


def test_each_household_is_posed_with_the_flows_and_the_reserve_of_its_exact_value(script):
    for index in range(20):
        plain, keys = script.household_problem(index)
        posed = pose(**{key: keys[key] for key in keys.keys() - {"iterations", "certificate", "tolerance_bp"}})
        np.testing.assert_allclose(posed.inflows[: plain.last_date + 1], plain.flows[: plain.last_date + 1])
        assert float(first_date(posed, 1).reserve) == pytest.approx(plain.reserve(0))
