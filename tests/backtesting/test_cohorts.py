"""The replay of a plan, with its money worked out again from the history. All data here is synthetic."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import assert_refused, result_in
from synthetic import BRIEF, DATA, fit

import dualfolio as df
from dualfolio.report.summary import summary

RANDOM, YEARS, X0 = np.random.default_rng(3), 4, 100.0
HISTORY = pd.DataFrame(
    {
        "bonds": RANDOM.normal(4, 6, 12),
        "stocks": RANDOM.normal(9, 18, 12),
        "bills": RANDOM.uniform(2, 5, 12),
        "prices": RANDOM.uniform(0, 6, 12),
    },
    pd.date_range("2000-12-31", periods=12, freq="YE", name="date"),
)
REAL = (1 + HISTORY / 100).div(1 + HISTORY.prices / 100, axis=0)
KEYS = {"rate_column": "bills", "inflation_column": "prices", "returns": "percent"}
MARKET = {"rate": 0.01, "drift": {"stocks": 0.06, "bonds": 0.02}, "volatility": [0.18, 0.06]}
PLAN = {**BRIEF, "horizon": YEARS, "x0": X0, "trading": df.Dated(1)}


@pytest.fixture(scope="module")
def plan():
    income, spending = df.Salary(10, 0.05, volatility=0.2, transitory=0.2), df.Spending(0.95, 80, 85)
    market = df.Learning(**MARKET, drift_error=[0.05, 0.01])
    return df.solve(market, df.Crra(3), df.Simplex(), income=income, spending=spending, **PLAN)


@pytest.fixture(scope="module")
def replayed(plan):
    return df.replay(plan, HISTORY, **KEYS)


def test_every_row_with_a_whole_horizon_starts_a_cohort(replayed):
    table = replayed.table
    assert list(table) == ["cohort", "date", "strategy", "wealth", "spending", "stocks", "bonds"]
    assert replayed.performance["cohorts"] == [f"{year}-12-31" for year in range(2000, 2009)]
    assert {"policy", "60/40", "Equal weights"} <= set(table.strategy)
    assert (table.groupby(["cohort", "strategy"]).size() == YEARS).all()


def test_wealth_follows_the_real_returns_and_a_pay_with_no_shocks(replayed):
    for (cohort, strategy), rows in replayed.table.groupby(["cohort", "strategy"]):
        real, weights = REAL.loc[rows.date], rows[["stocks", "bonds"]].to_numpy()
        growth = (weights * real[["stocks", "bonds"]].to_numpy()).sum(1) + (1 - weights.sum(1)) * real.bills.to_numpy()
        later = (rows.wealth - rows.spending) * growth + 10 * np.exp(0.05 * np.arange(1, YEARS + 1))
        found = replayed.performance["strategies"][strategy]
        index = replayed.performance["cohorts"].index(cohort)
        np.testing.assert_allclose([*rows.wealth, found["final_wealth"][index]], [X0 + 10, *later])
        assert found["mean_spending"][index] == pytest.approx(rows.spending.mean())


def test_the_policy_is_the_solutions_own_at_the_drifts_that_the_cohort_has_learned(plan, replayed):
    market, rows = plan.problem.market, replayed.table.query("cohort == '2003-12-31' and strategy == 'policy'")
    excess = np.log(REAL[["stocks", "bonds"]].div(REAL.bills, axis=0)).loc["2003":"2004"].sum().to_numpy()
    gain = market.drift_covariance @ np.linalg.inv(market.covariance + 2 * market.drift_covariance)
    drift = market.drift + gain @ (excess - 2 * (market.drift - 0.01 - market.covariance.diagonal() / 2))
    third = rows.iloc[2]
    np.testing.assert_allclose(plan.weights(2, third.wealth, drift), [third.stocks, third.bonds], atol=1e-6)
    assert plan.spend(2, third.wealth, drift) == pytest.approx(third.spending)


def test_the_summary_names_the_worst_cohort_and_says_that_cohorts_overlap(plan, replayed):
    spending = replayed.table.query("strategy == 'policy'").groupby("cohort").spending
    text = " ".join(summary(replayed.solution.result, plan.problem).split())
    left = np.median(replayed.performance["strategies"]["policy"]["final_wealth"])
    means = spending.mean()
    assert f"The worst began on {means.idxmin()}, and its mean spending a year was {means.min():.4g}." in text
    assert (
        f"policy {means.median():.4g} {means.min():.4g} {means.idxmin()} {spending.min().min():.4g} {left:.4g} 0 of 9"
        in text
    )
    assert "room for only 3 that share no returns. The plan's market was not fitted to this data." in text
    assert "cohorts" not in plan.result


def test_a_rule_that_runs_out_is_named_and_a_couple_stays_alive():
    crash = HISTORY.assign(stocks=-60 + HISTORY.stocks / 9, bonds=-60 + HISTORY.bonds)
    parts = {"spending": df.Spending(0.97, 80, 85, floor=3), "partner": df.Partner(80, 85), "annuity": df.Annuity(0.3)}
    solution = df.solve(df.BlackScholes(**MARKET), df.Crra(3), df.Simplex(), **parts, **{**PLAN, "horizon": 8})
    found = df.replay(solution, crash, returns="percent")
    strategies, rows = found.performance["strategies"], found.table.query("strategy == 'policy'")
    assert (strategies["policy"]["ran_out"], rows.spending.min() >= 3) == ([], True)
    assert strategies["Spending wealth over the remaining life expectancy"]["ran_out"] == found.performance["cohorts"]
    assert rows.spending.iloc[0] == pytest.approx(solution.spending)


def test_a_fitted_market_is_replayed_on_its_own_prices_with_costs():
    prices = 100 * (1 + DATA[["A", "B"]]).cumprod()
    market = df.fit_prices(prices, 0.03, end="2015")
    solution = df.solve(market, df.Crra(3), df.Simplex(), **{**BRIEF, "trading": df.Dated(4, 0.01), "horizon": 1})
    found = df.replay(solution).performance
    held = found["strategies"]["Buying it, and holding"]
    weights = df.replay(solution).table.query("strategy == 'Buying it, and holding'").iloc[0][["A", "B"]].astype(float)
    grown = (prices.shift(-12) / prices).dropna() @ weights + (1 - weights.sum()) * np.exp(0.03)
    np.testing.assert_allclose(held["final_wealth"], grown / (1 + 0.01 * weights.sum()), rtol=1e-6)
    assert (found["cohorts"][0], found["in_sample"], held["worst_cohort"]) == (
        "2011-01-31",
        True,
        f"{grown.idxmin():%F}",
    )
    assert not df.replay(solution, start=2016).performance["in_sample"]


def test_a_predictive_policy_sees_the_predictors_of_its_date():
    solution = df.solve(fit(), df.Crra(5), df.Simplex(), trading=df.Dated(), **BRIEF)
    row = df.replay(solution).table.query("strategy == 'policy' and cohort == '2014-03-31'").iloc[2]
    assert row.date == "2014-05-31"
    np.testing.assert_allclose(
        solution.weights(2 / 12, row.wealth, DATA.signal["2014-05-31"]), [row.A, row.B], atol=1e-6
    )


def test_an_index_of_prices_deflates_as_its_rates_do(plan, replayed):
    levels = pd.concat(
        [pd.DataFrame(1.0, [pd.Timestamp("1999-12-31")], HISTORY.columns), (1 + HISTORY / 100).cumprod()]
    )
    levels = levels.assign(bills=HISTORY.bills).rename(columns={"stocks": "S&P"}).fillna(3)
    found = df.replay(plan, levels, "bills", "prices", rate_unit="percent", columns={"stocks": "S&P"})
    np.testing.assert_allclose(found.table.wealth, replayed.table.wealth)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"path": None}, "needs backtest.path"),
        ({"path": HISTORY[:3]}, "No cohort has a whole horizon of 4 years"),
        ({"path": HISTORY.drop(columns="bonds")}, "backtest.columns: there is no asset 'bonds'"),
        ({"returns": None, "rate_column": None}, "backtest.returns"),
        ({"path": HISTORY.assign(prices=100 + HISTORY.prices.cumsum())}, "Set backtest.inflation_unit"),
        ({"inflation": "prices"}, "Did you mean inflation_"),
    ],
)
def test_a_history_that_cant_be_replayed_is_refused(plan, keys, message):
    with pytest.raises(df.InputError, match=message):
        df.replay(plan, **{"path": HISTORY, **KEYS, **keys})


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("market=prices", "needs trading=dated"),
        ("market=heston trading=dated backtest.path=a.csv", "can't tell what 'variance of stock' was"),
        ("market=prices trading=dated horizon=30", "No cohort"),
        ("market=prices trading=dated trading.per_year=100", "more than the data's 52 rows"),
        ("market=predictive trading=dated backtest.start=2000", "leave out backtest.start"),
    ],
)
def test_the_command_refuses_before_it_trains(command, tmp_path, words, message):
    assert_refused(command(words, "constraint=simplex backtest=cohorts"), message, tmp_path)


def test_the_command_writes_the_table_and_draws_every_cohort(command, tmp_path):
    words = "market=bayesian constraint=simplex trading=dated trading.per_year=1 horizon=2 spending=optimal"
    status, output, _ = command(words, "backtest=cohorts iterations=1 certificate.paths=256 hydra.run.dir=run")
    found, table = result_in("run")["cohorts"], pd.read_csv("run/cohorts.csv")
    assert (status, output.startswith("Cohorts"), "so it has seen the same history" in output) == (0, True, True)
    assert len(table) == 2 * len(found["cohorts"]) * len(found["strategies"])
    assert json.loads((tmp_path / "run/cohorts.json").read_text()) == {"format": result_in("run")["format"], **found}
    assert "Cohorts: spending" in (tmp_path / "run/report.html").read_text("utf-8")
