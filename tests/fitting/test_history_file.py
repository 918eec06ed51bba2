"""A riskless column beside prices or returns, in the same file or another. All data here is synthetic."""

import numpy as np
import pandas as pd
import pytest
from synthetic import DATA

import dualfolio as df
from dualfolio.fitting.record import fit_of

RETURNS = DATA[["A", "B"]]
BILLS = pd.Series(0.003 + 0.002 * np.sin(np.arange(120) / 9), DATA.index, name="RF")
PRICES = 100 * (1 + RETURNS).cumprod()


def assert_over_bills(market, rows=slice(None), bills=BILLS):
    excess = np.log1p(RETURNS).sub(np.log1p(bills), axis=0)[rows]
    drift = 12 * (excess.mean() + excess.var() / 2)
    assert market.names == ["A", "B"]
    np.testing.assert_allclose(market.excess, drift)
    np.testing.assert_allclose(market.volatility.variances, 12 * excess.var())


def test_returns_are_fitted_over_a_column_of_their_own_file():
    market = df.fit_prices(100 * RETURNS.join(BILLS), 0.01, returns="percent", rate_column="RF")
    assert_over_bills(market)
    assert market.rate == 0.01


def test_prices_are_fitted_over_a_yearly_yield():
    market = df.fit_prices(PRICES.join(1200 * BILLS), rate_column="RF", rate_unit="yearly_percent")
    assert_over_bills(market, slice(1, None))


@pytest.mark.parametrize("spelling", ["%Y%m", "%Y-%m-01", "%Y-%m-%d"])
def test_another_file_is_matched_by_month_however_it_is_dated(tmp_path, spelling):
    (100 * BILLS).to_csv(tmp_path / "bills.csv", date_format=spelling)
    keys = {"rate_column": "RF", "rate_path": tmp_path / "bills.csv"}
    assert_over_bills(df.fit_prices(RETURNS, returns="simple", rate_unit="percent", **keys))


def test_a_shorter_column_cuts_the_prices_with_a_note():
    market = df.fit_prices(PRICES, rate_column="RF", rate_path=BILLS[12:-6], rate_unit="fraction")
    assert_over_bills(market, slice(12, -6))
    assert "market.rate_column cut the returns short, to 2012-01-31 to 2020-06-30." in market.notes


@pytest.mark.parametrize("frequency", ["B", "W-FRI", "QE", "YE"])
def test_a_monthly_rate_accrues_over_rows_of_any_length(frequency):
    dates = pd.date_range("2011-12-30", "2019-12-31", freq=frequency)
    prices = pd.DataFrame({"A": np.exp(np.random.default_rng(0).normal(0, 0.05, len(dates)).cumsum())}, dates)
    market = df.fit_prices(prices, rate_column="RF", rate_path=BILLS, rate_unit="fraction")
    accrued = fit_of(market).source.panel.riskless[1:].sum()
    assert accrued == pytest.approx(np.log1p(BILLS["2012":"2019"]).sum(), rel=2e-3)


def test_a_daily_yield_with_holidays_accrues_over_months():
    days = pd.bdate_range("2010-12-01", "2021-01-15").delete(slice(None, None, 29))
    market = df.fit_prices(
        PRICES, rate_column="y", rate_path=pd.Series(4.0, days, name="y"), rate_unit="yearly_percent"
    )
    assert 12 * fit_of(market).source.panel.riskless[1:].mean() == pytest.approx(0.04, rel=0.005)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rate_path": BILLS.drop(BILLS.index[50]), "rate_unit": "fraction"}, "no number for 2015-03-31"),
        ({"rate_path": BILLS.shift(200, freq="ME"), "rate_unit": "fraction"}, "doesn't overlap"),
        ({"rate_path": 12 * BILLS}, "Set market.rate_unit"),
        ({"rate_path": BILLS.rename("bills")}, "there is no column 'RF'"),
        ({"rate_path": BILLS, "rate_column": None}, "rate_path needs market.rate_column"),
    ],
)
def test_a_rate_that_cant_be_matched_is_refused(keys, message):
    with pytest.raises(df.InputError, match=message):
        df.fit_prices(100 * RETURNS, returns="percent", **{"rate_column": "RF", **keys})
