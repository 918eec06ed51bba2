"""What the report says and in which order, schedule.csv, and what a notebook shows."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, result_in
from synthetic import DATA

import dualfolio as df
from dualfolio.report import figures
from dualfolio.report.numbers import outward, short
from dualfolio.support.storage import FORMAT

BRIEF = {"iterations": 2, "certificate": {"paths": 512}}
NAMES = ["</script>", "=age"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("plan")


@pytest.fixture(scope="module")
def plan(folder):
    market, spending = df.BlackScholes(0.01, [0.03, 0.12], 0.04, NAMES), df.Spending(0.4, 70, tax=[[0, 0.2]])
    parts = {"trading": df.Dated(2, 0.01, [0.2, 0.1]), "spending": spending, "flows": [{"amount": 2e4}]}
    return df.solve(market, df.Crra(2), df.Simplex(), horizon=2, x0=2e6, **parts, folder=folder, **BRIEF)


def text_of(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


@pytest.fixture(scope="module")
def text(plan, folder):
    return text_of((folder / "report.html").read_text("utf-8").partition("<script")[0])


def test_the_advice_comes_before_the_warnings_and_those_before_the_reasons(plan, text):
    order = [f"Spend {plan.spending:,.0f} a year", "spending.discount=0.4 takes", "A point more is worth"]
    assert sorted(order, key=text.index) == order
    assert "expected utility" not in text.partition("The certificate")[0]
    assert "Your plan, to age 72" in text


def test_the_amounts_to_hold_are_what_the_trades_leave(plan, text):
    held = np.array([0.2, 0.1]) * 2e6 + plan.trades
    assert f"=age {plan.result['weights'][1]:.2%} {held[1]:,.0f} buy {plan.trades[1]:,.0f}" in text


def test_the_interval_in_sure_spending_holds_the_one_in_utility(plan, text):
    ends = re.search(r"worth a sure ([\d,.]+) to ([\d,.]+) a year", text).groups()
    low, high = (float(end.replace(",", "")) for end in ends)
    least, most = map(plan.problem.certainty_equivalent, plan.interval)
    assert least - 1 < low <= least < most <= high < most + 1


def test_a_slope_is_given_in_money_too(plan, text):
    slope = plan.sensitivities["drift"]["=age"]
    assert f"{slope:.0f} bp {float(f'{1e-4 * slope * plan.certainty_equivalent:.3g}'):,.0f} a year" in text


def test_the_table_of_what_to_expect_has_the_outlooks_percentiles(plan, text):
    low, _, median, _, high = (f"{float(f'{level:.3g}'):,.0f}" for level in plan.outlook.series["spending"][2])
    assert f" 71 {low} {median} {high} " in text


def test_the_schedule_has_each_dates_percentiles_and_mean_weights(plan, folder):
    schedule = pd.read_csv(folder / "schedule.csv")
    assert schedule.age.tolist() == [70, 70.5, 71, 71.5, 72]
    assert set(schedule.format) == {FORMAT}
    assert (schedule.wealth_p50[0], schedule.spending_p5[0]) == pytest.approx((2.01e6, plan.spending))
    np.testing.assert_allclose(schedule.wealth_p95, plan.outlook.wealth[:, -1])
    assert schedule["'=age"][0] == pytest.approx(plan.result["weights"][1])
    assert schedule.spending_p50.isna().tolist() == [False] * 4 + [True]


def test_a_run_on_dates_has_a_schedule_without_a_report(tmp_path):
    market = df.BlackScholes(names=["format"])
    df.solve(market, df.Log(), df.Simplex(), trading=df.Dated(2), folder=tmp_path, report=False, **BRIEF)
    assert list(pd.read_csv(tmp_path / "schedule.csv"))[-2:] == ["weight of format", "format"]


def test_holdings_that_dwarf_what_todays_outflow_leaves_still_get_a_report(tmp_path):
    parts = {"trading": df.Dated(1, 0.01, 0.9), "flows": [{"amount": -0.85, "at": 0}], "horizon": 2}
    df.solve(df.BlackScholes(), df.Crra(3), df.Simplex(), **parts, folder=tmp_path, **BRIEF)
    assert "Held in stock, in percent" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_stored_run_shows_itself_and_gives_its_tables(version):
    stored = df.load(min((ROOT / f"tests/stored/format-{version}").glob("*/result.json")).parent)
    assert stored.sensitivities is None
    assert stored.tables()["assets"].weight.tolist() == stored.result["weights"]
    assert f"{stored.result['weights'][0]:.2%}" in stored._repr_html_()


def test_a_solutions_tables_go_by_the_assets_names(plan, folder):
    tables = df.load(folder).tables()
    assert tables["assets"].weight.to_dict() == dict(zip(NAMES, plan.result["weights"], strict=True))
    assert tables["assets"].drift_bp.to_dict() == plan.sensitivities["drift"]
    assert tables["assets"].drift["=age"] == pytest.approx(0.12)
    assert tables["limits"].looser_bp["no borrowing"] == plan.sensitivities["limits"]["no borrowing"]
    assert tables["schedule"].loc[0, "=age"] == pytest.approx(plan.result["weights"][1])
    assert tables["rules"].loss_bp["No stocks"] == next(r["loss_bp"] for r in plan.rules if r["rule"] == "No stocks")


def test_a_solution_shows_itself_in_a_notebook(plan):
    cell = plan._repr_html_()
    assert "<script" not in cell.replace("</", "<")
    assert f"</script> {plan.result['weights'][0]:.2%}" in text_of(cell)
    assert f"Spend {plan.spending:,.0f}" in text_of(cell)


def test_a_back_test_shows_itself_and_gives_its_tables():
    market = df.fit_prices(DATA[["A", "B"]], returns="simple")
    test = df.backtest(market, df.Crra(3), start="2019-12-31", trading=df.Dated(2), **BRIEF)
    tables, growth = test.tables(), test.performance["strategies"]["policy"]["growth"]
    assert (tables["strategies"].growth["policy"], list(tables["trades"])[-2:]) == (growth, ["A", "B"])
    assert f"policy {growth:.2%}" in text_of(test._repr_html_())


def test_an_audit_on_the_command_line_reaches_the_report(command, tmp_path):
    words = "trading=dated trading.per_year=1 constraint=simplex iterations=1 certificate.paths=256 audit=[0.1]"
    assert command("market=black_scholes", words, "hydra.run.dir=run")[0] == 0
    page = text_of((tmp_path / "run/report.html").read_text("utf-8"))
    assert f"your weights give up {result_in('run')['audit']['loss_bp']:.2f} bp" in page


def test_each_asset_keeps_its_colour_in_every_figure(tmp_path, monkeypatch):
    seen, add_legend = set(), figures.add_legend

    def record(axes, handles=(), labels=()):
        seen.update((label, handle.get_color()) for handle, label in zip(handles, labels, strict=True))
        add_legend(axes, handles, labels)

    monkeypatch.setattr(figures, "add_legend", record)
    market = df.fit_prices(DATA[["B", "A"]], returns="simple")
    df.solve(market, df.NonHara(), df.Box(-50, 50), folder=tmp_path, steps=2, iterations=1, certificate={"paths": 512})
    page = (tmp_path / "report.html").read_text("utf-8")
    swatches = {(name, colour) for colour, name in re.findall(r'background: (#\w+)"></span>(\w+)', page)}
    assert all(title in page for title in ("Weights against wealth", "The data, as read"))
    assert seen - {("myopic", "grey")} == swatches
    assert len(swatches) == len({colour for _, colour in swatches}) == 2


@pytest.mark.parametrize(("amount", "expected"), [(1.2e6, "1.2M"), (-25e4, "-250k"), (0.3, "0.3"), (-0.0, "0")])
def test_an_axis_has_money_in_short(amount, expected):
    assert short(amount) == expected


def test_an_intervals_ends_are_rounded_outward():
    assert outward(49153.9, 49157.1) == ("49,153", "49,158")
    assert outward(-0.12349, -0.12301) == ("-0.1235", "-0.1230")
