"""Flows, a floor, tax and a bequest, solved and used."""

import importlib
import re

import numpy as np
import pytest
import torch
from helpers import ROOT, assert_certified, certified, result_in
from options import random_policy

import dualfolio as df
from dualfolio.problems.settings import Sampling
from dualfolio.runs.posing import pose

YEARS = np.arange(9.0)
WISHES = {"discount": 0.96, "floor": 20, "tax": [[10, 0.2], [45, 0.4]], "bequest_years": 3, "bequest_threshold": 5}
PLAN = {
    "market": df.BlackScholes(0.02, 0.07, 0.0256),
    "utility": df.Crra(3),
    "constraint": df.Simplex(),
    "horizon": 8,
    "x0": 330,
    "trading": df.Dated(1),
    "spending": df.Spending(age=80, modal_age=88, **WISHES),
    "flows": [{"amount": 18, "start_age": 83}, {"amount": -40, "at": 2, "name": "<b>roof</b>"}],
}


@pytest.fixture(scope="module")
def household():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "scripts")
        plain = importlib.import_module("exact_household").Household
    survival = np.exp(-np.exp(-8 / 9.5) * np.expm1(YEARS / 9.5))
    return plain(0.02, 0.07, 0.16, 3, 1, 18 * (YEARS >= 3) - 40 * (YEARS == 2), survival, **WISHES)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    df.solve(**PLAN, folder=(folder := tmp_path_factory.mktemp("plan")))
    return folder


@pytest.fixture(scope="module")
def plan(folder):
    return df.load(folder)


def test_it_is_certified_where_a_random_policy_only_brackets_the_value(plan, household):
    exact, posed = household.value(330), pose(**PLAN)
    assert_certified(plan, 1, exact)
    bounds = certified(posed, random_policy(posed, 0), posed.steps, sampling=Sampling(paths=2048))
    assert bounds.lower["mean"] < exact < bounds.upper["mean"]
    assert bounds.gap_bp > 10


def test_the_result_is_after_tax_and_has_the_floor_in_it(plan, household):
    assert plan.reserve == pytest.approx(household.reserve(0))
    assert household.after_tax(plan.spending + plan.tax) == pytest.approx(plan.spending)
    assert plan.spend() == pytest.approx(plan.spending)
    discounts = 0.96**YEARS
    living, deaths = discounts * household.survival, -discounts[1:] * np.diff(household.survival)
    weight = living.sum() + 3 * (deaths.sum() + living[-1])
    assert plan.value == pytest.approx(weight * household.utility(plan.certainty_equivalent - 20))
    richer = weight * household.utility(plan.certainty_equivalent * 1.0001 - 20)
    assert plan.value_per_bp == pytest.approx(richer - plan.value, rel=1e-3)


def test_the_policy_and_its_export_keep_the_reserve_at_every_state(plan, household, tmp_path):
    t, surplus = (grid.ravel() for grid in np.meshgrid(YEARS[:-1], np.geomspace(1e-4, 1e5, 30)))
    reserve = np.array([household.reserve(int(year)) for year in t])
    wealth = reserve + household.gross_floor + surplus
    plan.export(tmp_path / "policy.pt2")
    exported = torch.export.load(tmp_path / "policy.pt2").module()
    weights, spending = (x.numpy() for x in exported(*map(torch.tensor, (t, wealth, np.zeros((len(t), 0))))))
    np.testing.assert_allclose(weights, plan.weights(t, wealth), atol=1e-4)
    taken = np.interp(spending, household.after_tax(knots := np.array([0, 10, 45, 1e7])), knots)
    assert (spending > 20).all()
    assert ((wealth - taken) * (1 - weights[:, 0]) >= reserve - 1e-7).all()


@pytest.mark.parametrize(
    ("constraint", "cost"),
    [
        (df.Simplex(), 0),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(df.Simplex(), 0.002), (df.Mandate(0, 0.5, None, 1), 0)]
        ),
    ],
)
def test_correlated_stocks_keep_the_reserve_in_an_export(constraint, cost, household, tmp_path):
    market = df.BlackScholes(0.02, [0.07, 0.05], [[0.03, 0.005], [0.005, 0.02]])
    changed = {"market": market, "constraint": constraint, "trading": df.Dated(1, cost)}
    solution = df.solve(**{**PLAN, **changed}, iterations=1, certificate={"paths": 512})
    solution.export(tmp_path / "policy.pt2")
    t, wealth = [0, 1, 2], np.array([200, 330, 900])
    weights, spending = torch.export.load(tmp_path / "policy.pt2").module()(*solution.rule.columns(t, wealth)[1])
    np.testing.assert_allclose(weights, solution.weights(t, wealth), atol=1e-4)
    assert ((wealth - spending.numpy()) * (1 - weights.sum(1).numpy()) > [household.reserve(k) for k in t]).all()


def test_the_report_shows_the_reserve_the_tax_the_bequest_and_the_rules(folder):
    page = (folder / "report.html").read_text("utf-8")
    assert {"Cash reserve", "Tax", "Bequest"} <= set(re.findall("<h3>(.*)</h3>", page))
    assert "<b>roof" not in page
    losses = {row["rule"]: row["loss_bp"] for row in result_in(folder)["rules"]}
    assert 0 < losses["A target-date glide path"] < losses["No stocks"]
    assert losses["Spending 4% of the first wealth a year"] is None
    assert "Spending wealth over the remaining life expectancy" in losses


def test_a_users_weights_that_break_the_reserve_are_ruinous(plan):
    bold, careful = df.audit(plan, [0.9]), df.audit(plan, [0.0])
    assert (bold.loss_bp, bold.can_run_out, careful.can_run_out) == (np.inf, True, False)


def test_an_audit_finds_the_best_spending_for_given_weights(plan, household):
    in_cash = type(household)(**{**vars(household), "most_stock": 0.0})
    best, borrowed = df.audit(plan, [0.0], "optimal"), df.audit(plan, [0.0])
    assert abs(best.value - in_cash.value(330)) < 0.3 * plan.value_per_bp
    assert borrowed.loss_bp > best.loss_bp + 1


def test_a_life_table_that_ends_early_leaves_the_rest_to_the_heirs(household):
    spending = df.Spending(age=80, life_table={80: 0.2, 81: 0.2, 82: 0.2, 83: 1}, **WISHES)
    solution = df.solve(**{**PLAN, "spending": spending})
    short_lived = type(household)(**{**vars(household), "survival": 0.8**YEARS * (YEARS <= 3)})
    assert_certified(solution, 1, short_lived.value(330))
    assert solution.spend(4, 100) == 0


def test_an_outflow_today_is_paid_by_selling_stocks():
    trading, flows = df.Dated(1, 0.01, holdings=1), [{"amount": -40, "at": 0}]
    solution = df.solve(**{**PLAN, "x0": 100, "horizon": 2, "spending": None, "trading": trading, "flows": flows})
    (weight,), (trade,) = solution.result["weights"], solution.trades
    assert 100 + trade == pytest.approx(weight * (60 + 0.01 * trade))
    assert solution.certificate["width_bp"] < 1


def test_a_fund_with_liabilities_and_a_limit_is_certified(household):
    fund = type(household)(0.02, 0.07, 0.16, 3, 1, -10.0 * (YEARS < 6), most_stock=0.5)
    changed = {"x0": 100, "spending": None, "flows": [{"amount": -10, "end": 6}], "constraint": df.Box(0, 0.5)}
    assert_certified(df.solve(**{**PLAN, **changed}), 0.5, fund.value(100))


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"tax": [[10, 20]]}, "for 20%, write 0.2"),
        ({"tax": [12, 0.2]}, "must be a list of"),
        ({"tax": [[10, 0.4], [20, 0.2]]}, "rates that never fall"),
        ({"tax": [[20, 0.2], [10, 0.4]]}, "must rise"),
        ({"bequest_years": 50_000}, "is not money"),
        ({"bequest_threshold": 5}, "needs spending.bequest_years"),
        ({"floor": -1}, "at least 0"),
    ],
)
def test_bad_wishes_are_refused(keys, expected):
    with pytest.raises(df.InputError, match=expected):
        df.Spending(**keys)


def test_a_flat_rate_and_labelled_brackets_are_read():
    assert df.Spending(tax=0.2).tax == [[0, 0.2]]
    assert df.Spending(tax={10: 0.2, 45: 0.4}).tax == WISHES["tax"]
