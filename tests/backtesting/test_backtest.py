"""The walk-forward back-test, with every figure worked out again from shares and cash. All data here is synthetic."""

import csv
import signal

import numpy as np
import pandas as pd
import pytest
from helpers import result_in
from synthetic import BRIEF, DATA, fit, history

import dualfolio as df
from dualfolio.report.summary import summary
from dualfolio.support import storage

AVERSION, RATE, COST, X0 = 4, 0.05, 0.004, 1000.0
RETURNS = DATA[["A", "B"]].copy()
RETURNS.loc["2017-04":"2017-05"] = [[-0.4, -0.3], [0.6, 0.45]]
"""A crash that is over by the next quarter's trade. The test starts in February, so its last period is a month."""


@pytest.fixture(scope="module")
def quarterly(tmp_path_factory):
    market, limits = df.fit_prices(RETURNS, RATE, returns="simple"), df.Box(0.05, 0.35)
    keys = {"x0": X0, "start": "2016-02", "refit_years": 2, "folder": tmp_path_factory.mktemp("run")}
    return df.backtest(market, df.Crra(AVERSION), limits, trading=df.Dated(4, COST, [0.8, 0]), **keys, **BRIEF)


def replay(trades):
    """Wealth in every month, and the cost and the money moved at each trade, from the weights in `trades`."""
    stocks, cash, months, costs, moved = np.array([0.8 * X0, 0]), 0.2 * X0, {}, [], []
    for count, (date, returns) in enumerate(RETURNS.loc["2016-02":].iterrows()):
        if count:
            stocks, cash = stocks * (1 + returns.to_numpy()), cash * np.exp(RATE / 12)
        months[date] = invested = wealth = cash + stocks.sum()
        if f"{date:%Y-%m-%d}" in trades.index:
            weights = trades.loc[f"{date:%Y-%m-%d}", ["A", "B"]].to_numpy(float)
            for _ in range(20):
                invested = wealth - COST * np.abs(weights * invested - stocks).sum()
            costs.append(wealth - invested)
            moved.append(np.abs(weights * invested - stocks).sum())
            stocks, cash = weights * invested, (1 - weights.sum()) * invested
    return pd.Series(months), np.array(costs), np.array(moved)


def trades_of(test, name):
    return test.table[test.table.strategy == name].set_index("date")


def period_returns(test, name):
    """Of 19 quarters and then a month."""
    months = replay(trades_of(test, name))[0].to_numpy()
    marks = np.append(months[::3], months[-1])
    return marks[1:] / marks[:-1]


YEARS = 58 / 12
LENGTHS = np.append(np.full(19, 0.25), 1 / 12)


@pytest.mark.parametrize("name", ["policy", "myopic", "equal", "equal_with_cash"])
def test_each_figure_follows_from_the_trades_and_the_returns(quarterly, name):
    trades, found = trades_of(quarterly, name), quarterly.performance["strategies"][name]
    (months, costs, moved), returns = replay(trades), period_returns(quarterly, name)
    growth = np.log(months.iloc[-1] / X0) / YEARS
    np.testing.assert_allclose(found["row_wealth"], months)
    np.testing.assert_allclose(found["wealth"], [*months[::3], months.iloc[-1]])
    np.testing.assert_allclose(trades[["wealth", "cost"]].T, [months[::3], costs], atol=1e-9)
    assert {key: found[key] for key in found if "wealth" not in key and "error" not in key} == pytest.approx(
        {
            "growth": growth,
            "volatility": np.sqrt(((np.log(returns) - growth * LENGTHS) ** 2).sum() / 19 * 20 / YEARS),
            "drawdown": (1 - months / months.cummax()).max(),
            "turnover": (moved / months[::3]).iloc[1:].sum() / 4.75,
            "cost_bp": 1e4 * (costs / months[::3]).sum() / YEARS,
            "sure_return": np.log(np.mean(returns ** (1 - AVERSION))) / (1 - AVERSION) * 20 / YEARS,
        }
    )


def test_it_sees_a_crash_between_trades_and_runs_to_the_last_row(quarterly):
    equal, dates = quarterly.performance["strategies"]["equal"], quarterly.performance["dates"]
    at_trades = pd.Series(equal["wealth"])
    assert equal["drawdown"] > 0.2 > (1 - at_trades / at_trades.cummax()).max()
    assert (dates[0], *dates[-2:], quarterly.performance["fits"]) == ("2016-02-29", "2020-11-30", "2020-12-31", 3)


def newey_west(series, lags=3):
    distances = np.abs(np.subtract.outer(*[np.arange(len(series))] * 2))
    centred = series - series.mean()
    return np.sqrt(centred @ (1 - distances / (lags + 1)).clip(min=0) @ centred) / len(series)


def test_a_leads_standard_error_is_newey_and_wests(quarterly):
    policy, equal = (period_returns(quarterly, name) for name in ("policy", "equal"))
    found, lead, power = quarterly.performance["strategies"]["equal"], np.log(policy / equal), 1 - AVERSION
    assert found["growth_error"] == pytest.approx(newey_west(lead - lead.sum() * LENGTHS / YEARS) * 20 / YEARS)
    shares = [returns**power / np.mean(returns**power) / power for returns in (policy, equal)]
    assert found["sure_return_error"] == pytest.approx(newey_west(shares[0] - shares[1]) * 20 / YEARS)


def fits_and_growth(last_month, first_month=None):
    """What the best weights in the box earn for sure, and those weights, for the data in these months."""
    logs = np.log1p(RETURNS.loc[first_month:last_month])
    covariance = 12 * logs.cov().to_numpy()
    excess = 12 * logs.mean().to_numpy() + covariance.diagonal() / 2 - RATE
    grid = np.stack(np.meshgrid(*[np.linspace(0.05, 0.35, 301)] * 2), -1).reshape(-1, 2)
    growth = RATE + grid @ excess - AVERSION / 2 * (grid @ covariance * grid).sum(1)
    return growth.max(), grid[growth.argmax()]


def test_the_rivals_are_equal_weights_and_the_myopic_ones_of_each_fit(quarterly):
    assert (trades_of(quarterly, "equal")[["A", "B"]] == 0.35).all(axis=None)
    myopic = trades_of(quarterly, "myopic")[["A", "B"]]
    for date, month in (("2016-02-29", "2016-02"), ("2019-11-30", "2018-02")):
        np.testing.assert_allclose(myopic.loc[date], fits_and_growth(month)[1], atol=0.002)


def test_the_fair_rival_holds_equal_weights_with_the_best_share_of_cash_so_far(quarterly):
    for date, weights in trades_of(quarterly, "equal_with_cash")[["A", "B"]].iterrows():
        excess = (1 + RETURNS.loc[:date].mean(axis=1)) * np.exp(-RATE / 12) - 1
        best = excess.mean() / (AVERSION * excess.var(ddof=0))
        np.testing.assert_allclose(weights, np.clip(best / 2, 0.05, 0.35))


def test_the_promise_is_the_mean_of_each_windows_sure_return():
    market, keys = df.fit_prices(RETURNS, RATE, returns="simple"), {"refit_years": 2, "window_years": 3.3}
    found = df.backtest(
        market, df.Crra(AVERSION), df.Box(0.05, 0.35), x0=X0, start="2016-02", **keys, **BRIEF
    ).performance
    promises = [fits_and_growth(f"{year}-02", f"{year - 4}-12")[0] for year in (2016, 2018, 2020)]
    assert found["promised_return"] == pytest.approx(np.mean(promises), abs=2e-4)
    assert 0 < found["widest_gap_bp"] < 3


def test_the_widest_gap_is_the_worst_fits(monkeypatch):
    gaps = iter([0.2, 0.7, 0.4])
    monkeypatch.setattr("dualfolio.backtesting.walk.estimate_value_and_gap", lambda *_: (-0.3, next(gaps)))
    test = df.backtest(fit(), df.Crra(AVERSION), start="2016-02", refit_years=2, **BRIEF)
    assert test.performance["widest_gap_bp"] == 0.7


def test_cash_earns_the_datas_own_riskless_return():
    bills = pd.Series(np.linspace(0.001, 0.004, 120), DATA.index)
    market = fit(DATA.assign(bills=bills), rate_column="bills")
    test = df.backtest(market, df.Crra(AVERSION), df.Box(0, 0), start="2018-06", trading=df.Dated(4), **BRIEF)
    assert test.performance["strategies"]["policy"]["wealth"][-1] == pytest.approx((1 + bills.loc["2018-07":]).prod())
    assert [test.performance[f"{key}_over_cash"] for key in ("promised", "earned")] == pytest.approx([0, 0], abs=1e-9)
    assert "Over cash, the models promised" in summary(test.solution.result, test.solution.problem)


def test_the_summary_prints_those_figures(quarterly):
    text, found = summary(quarterly.solution.result, quarterly.solution.problem), quarterly.performance
    policy, equal = (found["strategies"][name] for name in ("policy", "equal"))
    powers = (period_returns(quarterly, "policy") * np.exp(-RATE * LENGTHS)) ** (1 - AVERSION)
    error = newey_west(powers / powers.mean() / (1 - AVERSION)) * 20 / YEARS
    miss = found["promised_return"] - policy["sure_return"]
    side = "less" if miss > 0 else "more"
    assert (
        f"Back-test The models promised a sure {found['promised_return']:.2%} a year on average, and the policy earned "
        f"{policy['sure_return']:.2%}. That is {1e4 * abs(miss):.0f} ± {1e4 * error:.0f} bp {side}. "
        "It ran from 2016-02-29 to 2020-12-31, with 3 fits."
    ) == text.partition(" Brackets")[0]
    leads = [
        f"{equal[key]:.2%} ({policy[key] - equal[key]:+.2%} ± {equal[f'{key}_error']:.2%})"
        for key in ("growth", "sure_return")
    ]
    row = f"equal {' '.join(leads)} {equal['drawdown']:.1%} {equal['turnover']:.0%} {equal['cost_bp']:.0f}"
    assert row in " ".join(text.split())


def test_a_sweeps_tables_have_its_figures(command, tmp_path):
    words = "-m market=prices constraint=simplex trading=dated backtest=walk_forward backtest.start=2024 horizon=0.25"
    assert (
        command(words, "trading.cost=0,0.01 iterations=1 certificate.paths=256 report=false hydra.sweep.dir=s")[0] == 0
    )
    found, row = result_in("s/1")["backtest"], pd.read_csv("s/table.csv").iloc[1]
    assert row.promised_return == pytest.approx(found["promised_return"])
    assert row.equal_cost_bp == pytest.approx(found["strategies"]["equal"]["cost_bp"])
    assert f"{found['strategies']['policy']['drawdown']:.8g}" in (tmp_path / "s/table.md").read_text()


def test_assets_names_stay_text_in_its_table(tmp_path):
    names = ["cost", "weight of cost", "B\r=1+1", "=2+2"]
    table = pd.concat([RETURNS, history(120, 1)[["A", "B"]]], axis=1).set_axis(names, axis=1)
    df.backtest(df.fit_prices(table, returns="simple"), df.Crra(4), refit_years=10, folder=tmp_path, **BRIEF)
    with (tmp_path / "backtest.csv").open(newline="") as file:
        header, first, *_ = csv.reader(file)
    assert header[3:] == ["cost", "weight of weight of cost", "weight of cost", "B\r=1+1", "'=2+2"]
    assert len(first) == len(header)


def test_it_resumes_on_data_that_differs_by_rounding_and_on_no_other(tmp_path):
    def run(data, **where):
        return df.backtest(df.fit_prices(data, returns="simple"), df.Crra(4), refit_years=10, **where, **BRIEF)

    table = run(RETURNS, folder=tmp_path).table
    assert run(RETURNS * (1 + 1e-14), resume=tmp_path).table.equals(table)
    with pytest.raises(df.InputError, match=r"panel\.logs"):
        run(RETURNS[::-1].set_axis(RETURNS.index), resume=tmp_path)


def walk(data, **options):
    market = fit(data, slope_shrinkage="auto", drift_shrinkage="auto", shrinkage="auto")
    return df.backtest(market, df.Crra(5), trading=df.Dated(cost=0.002), start="2018-06", **BRIEF, **options)


@pytest.mark.slow
def test_no_later_row_reaches_a_decision_and_a_broken_back_test_resumes(tmp_path, monkeypatch):
    whole, changed = walk(DATA).table, DATA.copy()
    changed.loc["2019-10":] = history(120, 1).loc["2019-10":]
    other, before = walk(changed).table, whole.date < "2019-10"
    assert whole[before].equals(other[before])
    assert not np.allclose(whole[~before].A, other[~before].A)

    equal = whole[whole.strategy == "equal"]
    grown = (equal.wealth - equal.cost)[:-1] * (1 + DATA.loc["2018-07":"2020-11", ["A", "B"]].mean(axis=1)).to_numpy()
    np.testing.assert_allclose(equal.wealth[1:], grown)

    write = storage.write_checkpoint

    def write_and_stop(path, content):
        write(path, content)
        if path.name == storage.BACKTEST_STATE:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(storage, "write_checkpoint", write_and_stop)
        with pytest.raises(KeyboardInterrupt):
            walk(DATA, folder=tmp_path)
    assert walk(DATA, resume=tmp_path).table.equals(whole)
    assert list(pd.read_csv(tmp_path / "backtest.csv")) == ["date", "strategy", "wealth", "cost", "A", "B"]


def test_a_back_test_resumes_from_its_folder_alone(command, tmp_path):
    words = "market=prices constraint=simplex trading=dated backtest=walk_forward backtest.start=2023 horizon=0.25"
    assert command(words, "iterations=1 certificate.paths=256 report=false hydra.run.dir=run")[0] == 0
    table = (tmp_path / "run/backtest.csv").read_text()
    for name in ("backtest.csv", "backtest.pt"):
        (tmp_path / "run" / name).unlink()
    assert "promised" in command("resume=run")[1]
    assert (tmp_path / "run/backtest.csv").read_text() == table
    assert "Back-test: drawdown" in (tmp_path / "run/report.html").read_text("utf-8")
    assert result_in("run")["backtest"]["fits"] == 2


def with_flows(flows, **keys):
    market = df.fit_prices(RETURNS, RATE, returns="simple")
    keys = {**BRIEF, "x0": X0, "start": "2018-12", "horizon": 1, "flows": flows, **keys}
    return df.backtest(market, df.Crra(AVERSION), trading=df.Dated(4), **keys)


def test_flows_move_wealth_on_their_dates_and_dont_count_as_returns():
    test = with_flows([{"amount": 400, "end": 1.5, "growth": 0.1}, {"amount": -900, "at": 1.2}])
    years = np.arange(8) / 4
    flows = 100 * np.exp(0.1 * years) * (years < 1.5) - 900 * (years == 1.25)
    quarters = (1 + RETURNS.loc["2019":]).resample("QE").prod().to_numpy()
    for name, own in test.performance["strategies"].items():
        trades = trades_of(test, name)
        weights = trades[["A", "B"]].to_numpy()
        returns = (weights * quarters).sum(1) + (1 - weights.sum(1)) * np.exp(RATE / 4)
        np.testing.assert_allclose(trades.wealth, np.append(X0, trades.wealth * returns)[:-1] + flows)
        assert (own["growth"], own["ran_out"]) == (pytest.approx(np.log(returns).sum() / 2), None)
        assert trades.wealth.iloc[4] * (1 - weights[4].sum()) >= -flows[5] * np.exp(-RATE / 4) - 1e-9
    assert RATE <= test.performance["promised_return"] < 0.2


def test_a_saver_may_start_from_nothing():
    figures = with_flows([{"amount": 400}], x0=0).performance["strategies"]["policy"]
    assert figures["wealth"][0] == 0 < 500 < figures["wealth"][-1]
    assert np.isfinite([figures["growth"], figures["sure_return"]]).all()


def test_an_outflow_that_cant_be_met_is_reported():
    test = with_flows([{"amount": -5000, "at": 1.5}])
    assert test.performance["unaffordable"] == ["2019-12-31"]
    assert test.performance["strategies"]["policy"]["ran_out"] == "2020-06-30"
    assert not trades_of(test, "policy")[["A", "B"]].iloc[4:].to_numpy().any()
    assert "could not pay the outflow of 2020-06-30" in summary(test.solution.result, test.solution.problem)
