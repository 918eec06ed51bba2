"""Annuities and a partner, solved and used."""

import importlib
import json
import signal

import numpy as np
import pytest
import torch
from helpers import ROOT, assert_certified, certified, dated, result_in
from options import random_policy

import dualfolio as df
from dualfolio.problems.settings import Sampling
from dualfolio.report.summary import summary
from dualfolio.runs.posing import pose
from dualfolio.support import storage

YEARS = np.arange(9.0)
SPENDING = df.Spending(0.96, 82, 88, bequest_years=1)
ALONE = {
    "market": df.BlackScholes(0.02, 0.07, 0.0256),
    "utility": df.Crra(3),
    "constraint": df.Simplex(),
    "horizon": 8,
    "x0": 300,
    "trading": df.Dated(1),
    "spending": SPENDING,
    "flows": [{"amount": 10}],
}
PLAN = {**ALONE, "partner": df.Partner(90, 88, survivor_needs=0.6), "annuity": df.Annuity(0.02)}


def survival(age):
    return np.exp(-np.exp((age - 88) / 9.5) * np.expm1(YEARS / 9.5))


@pytest.fixture(scope="module")
def lives():
    """The exact solver of a plan."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "scripts")
        script = importlib.import_module("exact_lives")

    def of(pension=10, wishes=None, **keys):
        wishes = {"bequest_years": 1} if wishes is None else wishes
        return script.Lives(
            script.Household(0.02, 0.07, 0.16, 3, 1, pension + 0 * YEARS, survival(82), 0.96, **wishes), **keys
        )

    return of


@pytest.fixture(scope="module")
def exact(lives):
    return lives(partner=survival(90), needs=0.6, load=0.02, sale_dates=8).value(300)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    df.solve(**PLAN, folder=(folder := tmp_path_factory.mktemp("plan")))
    return folder


@pytest.fixture(scope="module")
def plan(folder):
    return df.load(folder)


def test_a_couple_with_annuities_is_certified_where_a_random_policy_only_brackets_the_value(plan, exact):
    assert_certified(plan, 5, exact)
    posed = pose(**PLAN)
    bounds = certified(posed, random_policy(posed, 0), posed.steps, sampling=Sampling(paths=2048))
    assert bounds.lower["mean"] < exact < bounds.upper["mean"]
    assert bounds.gap_bp > 50


@pytest.mark.slow
def test_a_couple_whose_pension_falls_is_certified_with_a_floor_and_tax(lives):
    wishes = {"floor": 20, "tax": [[10, 0.2], [45, 0.4]]}
    changes = {"spending": df.Spending(0.96, 82, 88, **wishes), "flows": [{"amount": 22, "survivor": 0.5}]}
    solution = df.solve(**PLAN | changes | {"annuity": None})
    couple = lives(22, wishes, partner=survival(90), needs=0.6, flows_alone=11 + 0 * YEARS)
    assert_certified(solution, 2, couple.value(300))
    assert solution.reserve == pytest.approx(couple.reserve(0, 0))
    assert solution.annuity_premium is None


def test_a_partner_who_dies_at_once_with_needs_of_1_gives_the_single_persons_value(lives):
    single, widowed = df.solve(**ALONE), df.solve(**ALONE, partner=df.Partner(70, life_table={70: 1}, survivor_needs=1))
    assert_certified(widowed, 1.5, lives().value(300))
    assert max(single.interval[0], widowed.interval[0]) < min(single.interval[1], widowed.interval[1])
    assert widowed.certainty_equivalent == pytest.approx(single.certainty_equivalent, rel=1e-4)
    assert widowed.spend(3, 200, alive="self") == pytest.approx(single.spend(3, 200), rel=0.01)


def test_a_floor_that_only_annuities_can_afford_is_one_that_they_buy(lives):
    """Buying more than the floor at once leaves the problem of someone poorer, who has a pension and no floor."""
    free = lives(3, {}, load=0.02, sale_dates=8)
    cost, changes = 1 + free.price(0, 1), {"spending": df.Spending(0.96, 82, 88, floor=40), "flows": None}
    with pytest.raises(df.InputError, match="can't be afforded"):
        df.solve(**ALONE | changes)
    solution = df.solve(**ALONE | changes, annuity=df.Annuity(0.02))
    assert_certified(solution, 5, free.value(300 - 43 * cost))
    assert solution.annuity_pay > 43
    assert df.audit(solution, annuity="never").loss_bp == np.inf


@pytest.mark.parametrize("discount", [0.9, 1.4])
def test_each_status_has_its_chance_even_where_almost_no_one_is_left(discount):
    spending, partner = df.Spending(discount, 100, 80), df.Partner(95, 80)
    posed = dated(df.BlackScholes(), df.Log(), horizon=40, spending=spending, partner=partner)
    first, second = (np.exp(person.log_survival(posed.dates_in_years)) for person in (spending, partner))
    chances = posed.household.chances * np.exp(posed.log_survival)
    np.testing.assert_allclose(chances, [first * second, first * (1 - second), (1 - first) * second], atol=1e-15)


def test_the_result_says_what_to_buy_and_weighs_a_survivor_by_needs(plan, lives):
    couple = lives(partner=survival(90), needs=0.6, load=0.02)
    assert plan.annuity_premium == pytest.approx(plan.annuity_pay * couple.price(0, 0))
    assert plan.annuitise() == pytest.approx(plan.annuity_premium)
    assert f"buy {plan.annuity_pay:.4g} a year for life now, for {plan.annuity_premium:.4g}" in summary(
        plan.result, plan.problem
    )
    both, anyone = survival(82) * survival(90), 1 - (1 - survival(82)) * (1 - survival(90))
    discounts = 0.96**YEARS
    weight = discounts @ (both + 0.6 * (anyone - both)) - discounts[1:] @ np.diff(anyone) + discounts[-1] * anyone[-1]
    assert plan.value == pytest.approx(weight * plan.certainty_equivalent**-2 / -2)


def test_the_policy_answers_for_who_is_alive_and_what_is_held(plan):
    both, first, second = plan.spend(2, 150, annuity=15, alive=["both", "self", "partner"])
    assert first < second != both  # The partner is older, and so spends faster.
    assert plan.spend(2, 150, annuity=15, alive=2) == second
    assert plan.annuitise(2, 150, annuity=0) > plan.annuitise(2, 150, annuity=60) == 0
    assert plan.annuitise(8, 150) == 0


@pytest.mark.parametrize("arguments", [{"alive": "wife"}, {"alive": True}, {"alive": 0.5}, {"annuity": -1}])
def test_other_arguments_are_refused(plan, arguments):
    with pytest.raises(df.InputError, match=f"{next(iter(arguments))} must be"):
        plan.weights(**arguments)


def test_the_export_takes_both_and_returns_the_premium(plan, tmp_path):
    plan.export(tmp_path / "policy.pt2")
    about = {"dualfolio.json": ""}
    exported = torch.export.load(tmp_path / "policy.pt2", extra_files=about).module()
    assert json.loads(about["dualfolio.json"])["inputs"] == ["t", "wealth", "state", "annuity", "alive"]
    grids = np.meshgrid(YEARS, [40.0, 400], [0.0, 30], [0.0, 1, 2])
    t, wealth, held, alive = (grid.ravel() for grid in grids)
    found = exported(*map(torch.tensor, (t, wealth, np.zeros((len(t), 0)), held, alive)))
    for column, rule in zip(found, (plan.weights, plan.spend, plan.annuitise), strict=True):
        np.testing.assert_allclose(column, rule(t, wealth, annuity=held, alive=alive), rtol=1e-4, atol=1e-3)


@pytest.mark.slow
def test_never_buying_gives_up_what_the_exact_values_say(plan, lives, exact):
    loss = plan.problem.basis_points(lives(partner=survival(90), needs=0.6).value(300), exact)
    least, most = df.audit(plan, annuity="never").interval_bp
    assert 20 < least < loss < most < least + 10


def test_an_audit_of_the_policys_own_rules_gives_up_nothing(plan):
    def own(rule):
        return lambda t, wealth, state, annuity, alive: rule(t, wealth, annuity=annuity, alive=alive)

    least, most = df.audit(plan, own(plan.weights), own(plan.spend)).interval_bp
    assert least < 0 < most < 10
    assert df.audit(plan, [0.0], "optimal").loss_bp > 50


def test_a_strategy_gets_no_arguments_that_its_problem_lacks():
    solution, seen = df.solve(**ALONE, iterations=1, certificate={"paths": 512}), set()
    df.audit(solution, lambda t, wealth, state, **others: seen.update(others) or 0.5 + 0 * wealth)
    assert seen == {"holdings", "income"}


def test_an_interrupted_plan_resumes_from_its_folder_and_takes_an_audit(tmp_path, monkeypatch, command):
    options, write = {"iterations": 3, "certificate": {"paths": 512}, "report": False}, storage.write_checkpoint
    whole = df.solve(**PLAN, **options)
    with monkeypatch.context() as patch:
        patch.setattr(storage, "write_checkpoint", lambda *given: (write(*given), signal.raise_signal(signal.SIGINT)))
        with pytest.raises(KeyboardInterrupt):
            df.solve(**PLAN, folder=tmp_path / "run", **options)
    status, output, _ = command(f"resume={tmp_path / 'run'}", "report=false", "audit_annuity=never")
    result = result_in(tmp_path / "run")
    assert (status, result["interval"]) == (0, whole.interval)
    assert f"never buys any gives up {result['without_annuities']['loss_bp']:.2f} bp" in output
    assert f"falls to {0.6 * result['certainty_equivalent']:.4g} for one who is left alone" in output


def test_the_report_shows_the_annuities_and_each_survivor(plan, folder):
    page = (folder / "report.html").read_text()
    for title in ("Annuities&#39; pay", "Your spending, if you are left alone", "Your partner&#39;s spending"):
        assert title in page
    assert plan.outlook.series["annuity_pay"][0] == pytest.approx(plan.annuity_pay)
    assert all(row["loss_bp"] != 0 for row in result_in(folder)["rules"])
    series = plan.outlook.series
    assert np.isnan(series["spending, self"][0]).all()
    assert (series["spending, self"][1:, 2] < series["spending, both"][1:, 2]).all()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"annuity": df.Annuity(), "spending": None}, "annuity=life needs spending=optimal"),
        ({"partner": df.Partner(60, 88), "spending": None}, "partner=life needs spending=optimal"),
        ({"annuity": df.Annuity(), "market": df.Vasicek()}, "Choose a market with a sure rate"),
        ({"annuity": df.Annuity(until_age=80), "spending": df.Spending()}, "until_age needs spending.age"),
        ({"partner": df.Partner(60, life_table={60: 0.1})}, "partner.life_table is too short"),
        ({"partner": 64}, "partner must be a dualfolio.Partner"),
    ],
)
def test_what_cant_be_posed_is_refused(options, expected):
    with pytest.raises(df.InputError, match=expected):
        dated(**{"market": df.BlackScholes(), "horizon": 3, "spending": SPENDING, **options})


def test_bad_keys_are_refused_by_their_own_names(tmp_path):
    (tmp_path / "table.csv").write_text("age,male qx,female qx\n60,0.01,0.005\n61,0.011,0.006\n62,0.012,0.007\n")
    with pytest.raises(df.InputError, match=r"partner\.life_table.*partner\.sex"):
        df.Partner(60, life_table=tmp_path / "table.csv")
    assert df.Partner(60, life_table=tmp_path / "table.csv", sex="female").deaths[61] == 0.006
    with pytest.raises(df.InputError, match=r"0\.1 for 10%"):
        df.Annuity(10)
    with pytest.raises(df.InputError, match=r"partner\.survivor_needs"):
        df.Partner(survivor_needs=70)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"annuity": df.Annuity(until_age=10)}, "No annuity is ever on sale"),
        ({"annuity": df.Annuity(), "spending": df.Spending()}, "only a bond"),
        ({"partner": df.Partner(60)}, "The partner never dies"),
        ({"partner": df.Partner(60, 88)}, "The partner is alive at the horizon"),
        ({"income": df.Salary(survivor=0.5)}, "income.survivor changes nothing"),
    ],
)
def test_what_was_probably_not_meant_gets_a_note(options, expected):
    assert expected in " ".join(
        dated(**{"market": df.BlackScholes(), "horizon": 3, "spending": SPENDING, **options}).notes
    )
