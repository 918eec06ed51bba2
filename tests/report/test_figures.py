"""Every figure in a result, a summary, a report and a sweep's table, against one that is worked out here."""

import html
import re

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import QUICK_WORDS, dated, problem, result_in
from scipy import stats
from synthetic import DATA, fit

import dualfolio as df
from dualfolio.certificate.estimates import TailStatistics
from dualfolio.cli.experiments.comparison import fitted_orders, with_paper
from dualfolio.fitting.record import fit_of
from dualfolio.report import summary
from dualfolio.report.page import backtest_panels
from dualfolio.report.policy_figures import Shown, region_picture

BRIEF = {"iterations": 2, "certificate": {"paths": 512}}
STOCK = df.BlackScholes(0.02, 0.08, 0.04)
PAIR = df.BlackScholes(0.02, [0.08, 0.09], 0.04)
RESULT = {
    "assets": ["A", "B"],
    "weights": [0.25, 0.6],
    "trades": [-150.0, 12345.0],
    "spending": None,
    "unit": "return a year",
    "certainty_equivalent": 1000 * np.exp(0.07),
    "value": -0.5,
    "interval": [-0.5004, -0.4998],
    "value_per_bp": 1e-4,
    "gap_bp": 0.31,
    "estimation_bp": 132.0,
    "first_cost": 24.0,
    "turnover": 0.193,
    "cost_bp": 3.9,
    "reference": -0.5007,
    "audit": {"loss_bp": 12.5, "interval_bp": [11.25, 13.75]},
    "seconds": {"train": 3.2, "evaluate": 4.5},
    "training": {"iterations": 1200, "steps": 8},
    "certificate": {"width_bp": 6.0, "paths": 16384, "steps": [16, 32], "stopped": "width"},
    "notes": [],
    "sensitivities": {"drift": {"A": 24.2, "B": -61.0}, "limits": {"no borrowing": 1.7, "A ≥ 0": 0.001}},
}
"""No two of its figures are alike."""


def test_the_summary_puts_each_figure_in_its_place():
    posed = dated(df.BlackScholes(0.02, [0.07, 0.05], [0.16, 0.01], ["A", "B"]), horizon=2, x0=1000, cost=0.01)
    ends = (50 * np.log(posed.utility.certainty_equivalent(end) / 1000) for end in RESULT["interval"])
    low, high = (rounded(1000 * end) / 1000 for rounded, end in zip((np.floor, np.ceil), ends, strict=True))
    assert [" ".join(line.split()) for line in summary.summary(RESULT, posed).splitlines()] == [
        "Portfolio at time 0",
        "A 25.00% sell 150",
        "B 60.00% buy 12,345",
        "cash 15.00%",
        "Worth a sure 3.500% a year, which is 1,073 at year 2",
        f"Best the best policy there is would be worth a sure {low:.3f}% to {high:.3f}% a year, with 99% confidence",
        "Gap the policy gives up at most 0.31 bp a year in this model",
        "Audit your weights give up 12.50 bp a year (11.25 to 13.75)",
        "Data errors in the fitted model cost about 132 bp a year, which the interval leaves out",
        "Trading today's trades cost 24; later ones turn over 19.3% of wealth a year, and cost 3.9 bp of it",
        "Market cash earns 2.00% a year; A 7.00%, with a volatility of 40.00%; B 5.00%, with a volatility of 10.00%",
        "Drifts a point more is worth -61 bp for B; 24 bp for A",
        "Limits a point looser is worth 1.7 bp for no borrowing",
        "Value -0.5, in expected utility",
        "Interval [-0.5004, -0.4998] holds the optimum with 99% confidence; its width is 6 bp a year",
        "Exact -0.5007, 3 bp a year OUTSIDE the interval",
        "Training 1,200 iterations on 8 steps in 3.2 s",
        "Checking 16,384 fresh paths on 32 steps in 4.5 s, until it was narrow enough",
    ]


def test_an_exact_value_outside_the_interval_is_a_warning():
    assert "lies 3 bp outside the interval" in summary.warnings_of(RESULT)[1]
    assert len(summary.warnings_of({**RESULT, "reference": -0.5})) == 1


def test_a_savers_summary_has_money_and_the_chance_of_ruin():
    posed = dated(STOCK, horizon=2, income=df.Salary())
    assert dict(summary.worth(RESULT, posed))["Worth"] == "as much as a sure 1,073 at year 2"
    spends = {**RESULT, "spending": 41.5}
    lines = dict(summary.worth(spends, posed) + summary.actions(spends, posed))
    assert (lines["Spend"], lines["Worth"]) == ("41.5 a year now", "as much as a sure, steady 1,073 a year for life")
    assert "a chance of 12.3%" in summary.loss_text({"loss_bp": None, "ruin_probability": 0.123}, "bp")


def test_many_assets_are_summed_and_their_market_is_a_range():
    posed = problem(df.BlackScholes(0.01, np.linspace(0.03, 0.09, 15), volatility=np.linspace(0.3, 0.1, 15)))
    result = {"assets": posed.market.names, "weights": np.arange(15) / 200}
    last = {row.name: row.weight for row in summary.holdings(result, posed)[-2:]}
    assert last == pytest.approx({"3 others": 0.015, "cash": 0.475})
    assert summary.market_now(posed).endswith("drifts are 3.00% to 9.00%, with volatilities of 10.00% to 30.00%")


def test_a_results_figures_follow_from_mertons_and_from_each_other():
    """Held to 40% where 50% is best."""
    solution = df.solve(STOCK, df.Crra(3), df.Box(0, 0.4), horizon=5, x0=200)
    sure = 200 * np.exp(5 * (0.02 + 0.4 * 0.06 - 1.5 * 0.16 * 0.04))
    assert (solution.certainty_equivalent, solution.value) == pytest.approx((sure, sure**-2 / -2))
    assert solution.value_per_bp == pytest.approx(((sure * np.exp(5e-8)) ** -2 - sure**-2) / -2 * 1e4, rel=1e-4)
    assert (solution.result["weights"], solution.trades) == (pytest.approx([0.4]), pytest.approx([80]))


@pytest.fixture(scope="module")
def untrained():
    options = {"horizon": 2, "x0": 50, "trading": df.Dated(2, 0.01, 0.9), "spending": df.Spending(0.9)}
    return df.solve(STOCK, df.Crra(3), df.Simplex(), **options, iterations=1, certificate={"paths": 2048})


def test_the_certificates_figures_follow_from_its_bounds(untrained):
    (low, high), details = untrained.interval, untrained.certificate
    lower, upper = untrained.lower["mean"], untrained.upper["mean"]

    def bp(poorer, richer):
        return 1e4 * np.log(richer / poorer) / -2

    assert untrained.value == pytest.approx((lower + upper) / 2, rel=1e-12)
    assert untrained.certainty_equivalent == pytest.approx(
        (-2 * untrained.value / (0.5 * 0.9 ** np.arange(0, 2.1, 0.5)).sum()) ** -0.5
    )
    assert details["width_bp"] == pytest.approx(bp(low, high))
    assert details["duality_gap_bp"] == pytest.approx(bp(lower, upper), rel=0.01)
    assert details["sampling_bp"] == pytest.approx(bp(low, lower) + bp(upper, high), rel=0.01)
    assert details["duality_gap_bp"] < untrained.gap_bp <= bp(lower, high)
    assert lower - low > 2.576 * untrained.lower["stderr"] > 0 < 2.576 * untrained.upper["stderr"] < high - upper
    assert (details["paths"], 1900 < details["effective_paths"] <= 2048) == (2048, True)


def test_the_time_step_error_is_the_rest_of_the_width_where_there_is_no_gap():
    solution = df.solve(
        df.SeasonalVolatility(2, drift=0.15), df.Log(), horizon=0.7, certificate={"paths": 512, "steps": 2}
    )
    details = solution.certificate
    assert details["time_step_bp"] == pytest.approx(details["width_bp"] - details["sampling_bp"], rel=0.01)
    assert details["time_step_bp"] > details["width_bp"] / 2


def test_the_standard_error_is_the_spread_between_seeds():
    posed = {"horizon": 2, "trading": df.Dated(1), "recipe": {"learning_rate": 1e-30}, "iterations": 1}
    runs = [
        df.solve(STOCK, df.Crra(3), df.Simplex(), seed=seed, certificate={"paths": 256}, **posed) for seed in range(12)
    ]
    gaps = [run.upper["mean"] for run in runs]
    assert 0.5 < np.std(gaps) / np.mean([run.upper["stderr"] for run in runs]) < 1.9
    assert runs[0].error_bp == pytest.approx(1e4 * np.log(runs[0].value / runs[0].reference) / -2 / 2, abs=1e-6)


def test_the_tail_figures_are_those_of_a_pareto_law():
    tail, draws = TailStatistics(), torch.from_numpy(stats.pareto(5).rvs(200_000, random_state=0))
    tail.add(draws)
    assert tail.index == pytest.approx(0.2, rel=0.1)
    assert tail.effective_paths == pytest.approx(float(draws.sum() ** 2 / draws.square().sum()))


def test_todays_trade_and_spending_account_for_all_wealth(untrained):
    (trade,), (weight,) = untrained.trades, untrained.result["weights"]
    assert untrained.first_cost == pytest.approx(0.01 * abs(trade))
    assert (45 + trade) / weight + untrained.first_cost + untrained.spending / 2 == pytest.approx(50)


def test_turnover_and_wealth_are_those_of_a_fixed_mix():
    solution = df.solve(STOCK, df.Crra(3), df.Box(0.5, 0.5), horizon=2, trading=df.Dated(4, 1e-4), **BRIEF)
    ratio = np.exp(0.01 + 0.1 * stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000))
    turnover = 4 * np.abs(ratio / (1 + ratio) - 0.5).mean()
    assert (solution.turnover, solution.cost_bp) == pytest.approx((turnover, turnover), rel=0.04)
    final = 2 * (0.05 - 0.005) + 0.1 * 2**0.5 * stats.norm.ppf([0.05, 0.25, 0.5, 0.75, 0.95])
    np.testing.assert_allclose(np.log(solution.outlook.wealth[-1]), final, atol=0.02)


def test_spending_and_pay_are_projected_as_rates_a_year():
    flows = {"income": df.Salary(3, volatility=0), "spending": df.Spending(), "x0": 10}
    solution = df.solve(STOCK, df.Crra(3), df.Box(0.3, 0.3), trading=df.Dated(4), **flows, **BRIEF)
    first = {name: levels[0, 2] for name, levels in solution.outlook.series.items()}
    assert first == pytest.approx(
        {"wealth": 10.75, "stocks": 0.3, "spending": solution.spending, "income": 3}, rel=1e-6
    )


def text_of(folder):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", (folder / "report.html").read_text("utf-8"))).split())


def test_the_report_gives_each_rules_loss_each_limits_share_and_the_gaps_causes(tmp_path):
    """With log utility and no income, fixed weights lose growth, which is spent on every later date."""
    market, spending = df.BlackScholes(0.02, 0.09, 0.04), df.Spending(1, age=70)
    solution = df.solve(
        market, df.Log(), df.Simplex(), horizon=2, trading=df.Dated(1), spending=spending, folder=tmp_path, iterations=8
    )
    ratio = np.exp(0.05 + 0.2 * stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000))

    def loss(first, second):
        return 1e4 * sum(
            share * np.log(ratio / (1 + w * (ratio - 1))).mean() for share, w in ((2 / 3, first), (1 / 3, second))
        )

    expected = {"60/40": loss(0.6, 0.6), "(100 − age)% in stocks": loss(0.3, 0.29), "No stocks": loss(0, 0)}
    text, rules = text_of(tmp_path), {row["rule"]: row for row in solution.rules}
    for label, wanted in expected.items():
        least, most = rules[label]["interval_bp"]
        assert least < wanted < most < least + 5
        assert f"{label} {rules[label]['loss_bp']:.2f} bp of lifetime spending ({least:.2f} to {most:.2f})" in text
    price = solution.sensitivities["limits"]["no borrowing"]
    assert f"no borrowing 100% {price:.2g} bp 1 of 2 limits bind" in text
    assert f"dual's price {solution.gap_parts_bp['marginal_utility']:.2g} bp" in text


def test_a_continuous_rules_loss_is_what_an_audit_finds(tmp_path):
    solution = df.solve(
        df.KimOmberg(), df.Crra(5), horizon=4, folder=tmp_path, iterations=25, certificate={"paths": 2048}
    )
    audit = df.audit(solution, lambda t, wealth, state: state / (5 * 0.18))
    least, most = solution.rules[0]["interval_bp"]
    assert 0.6 * audit.loss_bp < least < audit.loss_bp < most < 1.4 * audit.loss_bp


def test_a_factor_may_have_any_name_in_the_report(tmp_path):
    shocks = [[0.006, 0, -0.003], [0, 0.006, 0], [-0.003, 0, 0.06]]
    market = df.VAR(4, intercept=[0.01, 0.012], covariance=shocks, factor_names=["time"])
    df.solve(market, df.Crra(4), df.Simplex(), trading=df.Dated(4, 0.005), folder=tmp_path, **BRIEF)
    assert text_of(tmp_path).count("No-trade bands against time") == 2


def test_the_no_trade_regions_picture_keeps_no_gradients(monkeypatch):
    solution = df.solve(PAIR, df.Crra(6), df.Simplex(), trading=df.Dated(2, cost=0.01), **BRIEF)
    rule, trades = solution.rule, []
    trade = rule.trade
    monkeypatch.setattr(rule, "trade", lambda *columns: trades.append(trade(*columns)) or trades[-1])
    assert region_picture(rule, {"t": 0.0, "wealth": 1.0}, Shown([0, 1], ["a", "b"], [], "")).startswith(b"\x89PNG")
    assert any(parameter.requires_grad for parameter in rule.parameters())
    assert {each.amounts.requires_grad for each in trades} == {False}


def test_the_no_trade_region_is_left_out_where_the_budget_binds():
    solution = df.solve(PAIR, df.Crra(2), df.Simplex(), trading=df.Dated(2, cost=0.001), **BRIEF)
    assert solution.weights().sum() == pytest.approx(1)
    assert region_picture(solution.rule, {"t": 0.0, "wealth": 1.0}, Shown([0, 1], ["a", "b"], [], "")) is None


def test_the_back_tests_pictures_draw_every_row(monkeypatch):
    monkeypatch.setattr("dualfolio.report.figures.lines_picture", lambda dates, lines, *_: lines["policy"].tolist())
    policy = {"wealth": [2, 3], "row_wealth": [2, 1, 3]}
    found = {
        "dates": ["2020-01", "2020-03"],
        "row_dates": ["2020-01", "2020-02", "2020-03"],
        "strategies": {"policy": policy},
    }
    assert [panel[2] for panel in backtest_panels(found)] == [[2, 1, 3], [0, -0.5, 0]]


def test_a_fits_notes_give_its_drifts_volatilities_and_dates():
    logs = np.log1p(DATA.A)
    notes = " ".join(" ".join(df.fit_prices(DATA[["A"]], returns="simple").notes).split())
    assert f"at 12 periods a year: A {12 * (logs.mean() + logs.var() / 2):.2%} {logs.std() * 12**0.5:.2%}" in notes
    assert "Used 120 dates from 2011-01-31 to 2020-12-31" in notes


def test_a_regressions_notes_are_scipys():
    before, returns = DATA.signal.to_numpy()[:-1], np.log1p(DATA.A).to_numpy()[1:]
    line, own = stats.linregress(before, returns), stats.linregress(before, DATA.signal[1:])
    misses = np.array(
        [
            returns[i] - np.array([np.polyval(np.polyfit(before[:i], returns[:i], 1), before[i]), returns[:i].mean()])
            for i in range(59, 119)
        ]
    )
    outside = 1 - np.divide(*(misses**2).sum(0))
    market = fit(DATA[["A", "signal"]], slope_shrinkage="auto")
    notes, wald = " ".join(" ".join(market.notes).split()), (line.slope / line.stderr) ** 2
    assert (
        f"A {line.slope:.3g} ({line.stderr:.2g}) {line.rvalue**2:.2%} {outside:.2%} persistence {own.slope:.3f}"
        in notes
    )
    assert fit_of(market).regression["p_value"] == pytest.approx(stats.chi2.sf(wald, 1))
    assert f"shrunk by {min(1, 1 / wald):.0%}" in notes
    assert f"The predictors now: signal {DATA.signal.iloc[-1]:.4g}" in notes
    assert f"A {12 * (returns.mean() + market.covariance[0, 0] / 2):.2%}" in notes


def test_a_sweeps_row_is_its_result(command):
    assert command("-m experiment=vasicek method=bsde_primal horizon=0.5", QUICK_WORDS, "hydra.sweep.dir=s")[0] == 0
    row = pd.read_csv("s/table.csv").iloc[0]
    result = result_in(f"s/{row.folder}")
    exact = result["reference"]
    assert row[["value", "exact", "low", "high", "gap_bp", "error_bp", "width_bp"]].tolist() == pytest.approx(
        [
            result["value"],
            exact,
            *result["interval"],
            result["gap_bp"],
            result["error_bp"],
            result["certificate"]["width_bp"],
        ],
        rel=1e-12,
    )
    for column, key in (("error_percent", "value"), ("method_error_percent", "method_value")):
        assert row[column] == pytest.approx(100 * (result[key] - exact) / abs(exact))
    assert (row.seconds, row.train_seconds) == pytest.approx(
        (sum(result["seconds"].values()), result["seconds"]["train"])
    )


def test_the_papers_error_and_the_fitted_orders():
    table = {"printed": ["low", "high"], "rows": [[5, 1.98, 2.06]], "same_problem": True}
    row = with_paper({"exact": 2.0, "value_per_bp": 0.001}, [5], table)
    assert (row["paper_error_bp"], row["paper_error_percent"]) == pytest.approx((20, 1))
    rows = [{"status": "ok", "steps": n, "method_error_percent": 3 / n, "train_seconds": n**2} for n in (2, 4, 8)]
    assert list(fitted_orders(rows, ["steps"], "steps")[0].values())[1:] == [-1, 2]
