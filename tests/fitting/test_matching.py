"""No return is matched with a predictor from after its start, and no riskless rate is read in a doubtful unit.

All data here is synthetic.
"""

import numpy as np
import pandas as pd
import pytest

import dualfolio as df
from dualfolio.fitting.record import fit_of

DAYS = pd.bdate_range("1990-01-01", "2009-12-31", name="date")
DAILY = pd.DataFrame({"A": 100 * np.exp(np.random.default_rng(0).normal(0.0003, 0.01, len(DAYS)).cumsum())}, DAYS)
MONTHLY = DAILY.resample("ME").last()


def momentum(code):
    """About each period's own return, known at its end. It forecasts nothing but a return that overlaps it."""
    returns = np.log(DAILY).resample(code).last().diff().dropna().set_axis(["momentum"], axis=1)
    return returns + np.random.default_rng(1).normal(0, 0.005, returns.shape)


def first_rows(code):
    return DAILY.groupby(DAYS.to_period(code)).head(1)


def as_months(table):
    return table.set_axis(table.index.strftime("%Y%m"))


EARLY = {
    "first days": (first_rows("M"), momentum("ME"), {}),
    "first days, and months": (first_rows("M"), as_months(momentum("ME")), {}),
    "first days, and periods": (first_rows("M"), momentum("ME").to_period("M"), {}),
    "first days, and daily predictors": (first_rows("M"), np.log(DAILY).diff(21).set_axis(["m"], axis=1), {}),
    "the middle of each month": (
        DAILY[DAYS.day <= 15].groupby(DAYS[DAYS.day <= 15].to_period("M")).tail(1),
        momentum("ME"),
        {},
    ),
    "Mondays": (first_rows("W"), momentum("W-FRI"), {}),
    "Fridays, and months": (DAILY.resample("W-FRI").last(), momentum("ME"), {}),
    "a quarter's first month": (as_months(first_rows("Q")), momentum("QE"), {}),
    "returns up to first days": (first_rows("M").pct_change().dropna(), momentum("ME"), {"returns": "simple"}),
}


@pytest.mark.parametrize("kind", EARLY)
def test_prices_from_before_their_predictors_are_refused_until_there_is_a_lag(kind):
    prices, predictors, keys = EARLY[kind]
    with pytest.raises(df.InputError, match=r"market\.predictor_lag=1"):
        df.fit_predictive(prices, predictors_path=predictors, **keys)
    assert abs(df.fit_predictive(prices, predictors_path=predictors, predictor_lag=1, **keys).slopes.item()) < 0.3


IN_TIME = {
    "last trading days": (DAILY.groupby(DAYS.to_period("M")).tail(1), momentum("ME"), {}),
    "months for both": (as_months(MONTHLY), as_months(momentum("ME")), {}),
    "months, and last days": (MONTHLY.to_period("M"), momentum("ME"), {}),
    "first days for both": (MONTHLY.to_period("M").to_timestamp(), momentum("ME").to_period("M").to_timestamp(), {}),
    "first days that stand for months": (
        MONTHLY.to_period("M").to_timestamp(),
        momentum("ME"),
        {"dated_by_period": True},
    ),
    "a holiday": (
        DAILY.rename({pd.Timestamp("1999-05-31"): pd.Timestamp("1999-05-29")}).sort_index(),
        momentum("ME"),
        {},
    ),
}


@pytest.mark.parametrize("kind", IN_TIME)
def test_predictors_that_were_known_in_time_are_used_as_they_are(kind):
    prices, predictors, keys = IN_TIME[kind]
    plain = df.fit_predictive(MONTHLY, predictors_path=momentum("ME"))
    np.testing.assert_allclose(df.fit_predictive(prices, predictors_path=predictors, **keys).slopes, plain.slopes)


def test_one_price_that_comes_early_loses_only_its_own_predictors():
    prices = MONTHLY.rename({pd.Timestamp("1999-06-30"): pd.Timestamp("1999-06-21")})
    market = df.fit_predictive(prices, predictors_path=momentum("ME"))
    assert "Left out the predictors of 1 period(s), the first 1999-06" in " ".join(market.notes)
    assert fit_of(market).rows == len(MONTHLY) - 4


def test_a_predictor_is_not_moved_back_to_agree_with_another():
    signals = momentum("ME")
    later = signals.set_axis(signals.index + pd.Timedelta(days=2)).set_axis(["published"], axis=1) ** 2
    market = df.fit_predictive(MONTHLY, predictors_path=pd.concat([signals, later], axis=1, sort=True))
    assert market.start[1] == pytest.approx(signals.iloc[-2].item() ** 2)


def with_rate(name, values, **keys):
    return df.fit_predictive(MONTHLY, predictors_path=momentum("ME").assign(**{name: values}), rate_column=name, **keys)


@pytest.mark.parametrize(
    ("name", "values", "unit"),
    [
        ("RF", 0.1, "percent"),
        ("bills", 0.012, "yearly_fraction"),
        ("bills", 1.2, "yearly_percent"),
        ("bills", "1.2%", "yearly_percent"),
        ("yield", 0.001, "fraction"),
    ],
)
def test_a_rate_whose_unit_is_in_doubt_is_refused_until_it_is_set(name, values, unit):
    with pytest.raises(df.InputError, match=r"market\.rate_unit"):
        with_rate(name, values)
    market = with_rate(name, values, rate_unit=unit)
    assert market.intercept == pytest.approx(with_rate("bills", 0.001).intercept)
    assert "1.20% a year on average" in " ".join(market.notes)


def test_a_rate_beside_returns_in_percent_is_in_percent_unless_it_is_tiny():
    table = (100 * MONTHLY.pct_change()).join(momentum("ME")).dropna()
    keys = {"returns": "percent", "predictors": ["momentum"], "rate_column": "RF"}
    assert df.fit_predictive(table.assign(RF=0.1), **keys).intercept == pytest.approx(with_rate("RF", "0.1%").intercept)
    with pytest.raises(df.InputError, match="rate_unit"):
        df.fit_predictive(table.assign(RF=0.003), **keys)


def test_a_unit_that_makes_the_rate_absurd_is_refused():
    with pytest.raises(df.InputError, match="1440% a year"):
        with_rate("bills", 1.2, rate_unit="fraction")


def test_the_predictors_sheet_has_a_key_of_its_own(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "predictors.xlsx") as book:
        momentum("YE").to_excel(book, sheet_name="Annual")
        momentum("ME").to_excel(book, sheet_name="Monthly")
    with pytest.raises(df.InputError, match=r"Annual, Monthly.*market\.predictors_sheet"):
        df.fit_predictive(MONTHLY, predictors_path=path)
    assert df.fit_predictive(MONTHLY, predictors_path=path, predictors_sheet="Monthly").periods_per_year == 12
