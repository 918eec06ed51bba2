"""DataFrames, workbooks and archives, and files that are too large. All data here is synthetic."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dualfolio as df
from dualfolio.reading.cells import Row, refuse_wide_rows
from dualfolio.reading.rows import dated_rows
from dualfolio.reading.series import columns, history

DATES = pd.date_range("2000-01-31", periods=120, freq="ME", name="date")
RETURNS = pd.DataFrame(np.random.default_rng(0).normal(0.007, 0.04, (120, 2)), DATES, ["A", "B"])
PRICES = 100 * (1 + RETURNS).cumprod()


def assert_fits(market, logs, periods=12):
    covariance = periods * np.cov(logs.T)
    np.testing.assert_allclose(market.describe()["covariance"], covariance, rtol=1e-12)
    np.testing.assert_allclose(
        market.describe()["drift"], periods * logs.mean() + covariance.diagonal() / 2, rtol=1e-12
    )


FRAMES = {
    "months": PRICES.to_period("M"),
    "a zone": PRICES.tz_localize("Asia/Tokyo"),
    "a column of dates": PRICES.reset_index(),
    "a column of periods": PRICES.to_period("M").reset_index(),
    "dates as objects": PRICES.set_axis(DATES.date),
    "dates as text": PRICES.set_axis(DATES.strftime("%d %b %Y")),
    "dates as numbers": PRICES.set_axis(DATES.year * 100 + DATES.month),
    "nullable numbers": PRICES.astype("Float64"),
    "long": PRICES.stack().rename_axis(["date", "ticker"]).rename("close"),
    "tickers first": PRICES.unstack().rename_axis(["ticker", "date"]).rename("close"),
    "two levels of labels": pd.concat({"Close": PRICES, "Volume": 0 * PRICES + 1e6}, axis=1),
    "dates along a row": PRICES.T,
}


@pytest.mark.parametrize("kind", FRAMES)
def test_a_frame_is_read_without_becoming_text(kind, monkeypatch):
    monkeypatch.delattr(pd.core.generic.NDFrame, "to_csv")
    market = df.fit_prices(FRAMES[kind])
    assert market.names == ["A", "B"]
    assert_fits(market, np.log1p(RETURNS[1:]))


def test_weeks_and_quarters_as_periods_have_their_own_frequencies():
    for code, periods in (("W", 52), ("Q", 4)):
        assert_fits(
            df.fit_prices(PRICES.set_axis(pd.period_range("1990", periods=120, freq=code))),
            np.log1p(RETURNS[1:]),
            periods,
        )


def test_the_hour_that_comes_twice_in_autumn_is_kept():
    hours = pd.date_range("2023-11-02", periods=120, freq="h", tz="America/New_York")
    assert_fits(df.fit_prices(PRICES.set_axis(hours), periods_per_year=400), np.log1p(RETURNS[1:]), 400)


def test_a_frames_labels_stay_as_they_are():
    for labels in ([7203, 9984], ["a,b", 'c"\nd'], [0, 1], ["2020", "NA"]):
        assert df.fit_prices(PRICES.set_axis(labels, axis=1)).names == list(map(str, labels))


@pytest.mark.parametrize(
    ("frame", "expected"),
    [
        (PRICES.set_axis(DATES.where(DATES[4] != DATES)), "line 5 has no date"),
        (PRICES[:0], "at least 3 dates"),
        (PRICES[[]], "column of numbers"),
        (PRICES.reset_index(drop=True), "no column of dates"),
        (PRICES.set_axis(["A", "A"], axis=1), "two columns are named"),
    ],
    ids=range(5),
)
def test_a_faulty_frame_names_the_cause(frame, expected):
    with pytest.raises(df.InputError, match=expected):
        df.fit_prices(frame)


def test_a_return_that_persists_is_still_an_asset_but_inflation_is_not():
    slow = RETURNS.A.ewm(alpha=0.3).mean() * 3 + 0.02
    table = 100 * RETURNS.assign(**{"real estate": slow, "Inflation": slow[::-1].to_numpy(), "index": PRICES.A / 100})
    assert df.fit_prices(table, returns="percent").names == ["A", "B", "real estate"]


def workbook(path, table, number_format="General", stray=None):
    book = openpyxl.Workbook()
    book.active.append(["date", *table])
    for date, row in table.iterrows():
        book.active.append([date.to_pydatetime(), *row])
        for cell in book.active[book.active.max_row][1:]:
            cell.number_format = number_format
    if stray:
        book.active[stray] = "x"
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("scale", "number_format", "returns"),
    [(1, "0.00%", "percent"), (1, "0.00%", "simple"), (100, '0.00"%"', "percent"), (100, r"0.0\%", "percent")],
)
def test_a_cell_that_is_shown_in_percent_is_scaled_once(tmp_path, scale, number_format, returns):
    path = workbook(tmp_path / "returns.xlsx", scale * RETURNS, number_format)
    assert_fits(df.fit_prices(path, returns=returns), np.log1p(RETURNS))


@pytest.mark.parametrize("stray", ["XFD20000", "ZZ20000"])
def test_a_stray_cell_does_not_widen_the_table(tmp_path, stray):
    path = workbook(tmp_path / "prices.xlsx", PRICES, stray=stray)
    assert sum(len(row.cells) for row in dated_rows(path, None, "market.sheet", [])) < 1200
    assert_fits(df.fit_prices(path), np.log1p(RETURNS[1:]))


def test_one_file_in_an_archive_is_read_and_several_are_listed(tmp_path):
    (tmp_path / "prices.gz").write_bytes(gzip.compress(PRICES.to_csv().encode()))
    with zipfile.ZipFile(tmp_path / "text.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/prices.csv", PRICES.to_csv())
        archive.writestr("__MACOSX/._prices.csv", "")
    with zipfile.ZipFile(tmp_path / "book.zip", "w") as archive:
        archive.write(workbook(tmp_path / "prices.xlsx", PRICES), "prices.xlsx")
    for name in ("prices.gz", "text.zip", "book.zip"):
        assert_fits(df.fit_prices(tmp_path / name), np.log1p(RETURNS[1:]))
    with zipfile.ZipFile(tmp_path / "text.zip", "a") as archive:
        archive.writestr("other.csv", "")
    with pytest.raises(df.InputError, match=r"folder/prices\.csv, other\.csv"):
        df.fit_prices(tmp_path / "text.zip")


def test_an_archive_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("dualfolio.validation.checks.MAX_FILE_BYTES", 10_000)
    (tmp_path / "large.gz").write_bytes(gzip.compress(b"0" * 10_001))
    with zipfile.ZipFile(tmp_path / "large.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("prices.csv", "0" * 10_001)
    for name in ("large.gz", "large.zip"):
        with pytest.raises(df.InputError, match="unpacks to more"):
            df.fit_prices(tmp_path / name)


def wide(count):
    return pd.DataFrame(np.full((5, count), 101.2345), DATES[:5], [f"T{i}" for i in range(count)])


@pytest.mark.parametrize("form", ["csv", "xlsx", "frame"])
def test_too_many_columns_are_refused_before_any_is_looked_at(tmp_path, monkeypatch, form):
    monkeypatch.setattr(columns, "find_table", None)
    monkeypatch.setattr(columns, "read_headings", None)
    source = table = wide(12_000 if form == "xlsx" else 20_000)
    if form == "csv":
        table.to_csv(source := tmp_path / "wide.csv")
    if form == "xlsx":
        source = workbook(tmp_path / "wide.xlsx", table[:1])
    with pytest.raises(df.InputError, match="the limit is 10,000"):
        df.fit_prices(source)


def test_a_row_of_dates_may_be_longer_than_that():
    days = pd.date_range("1980", periods=10_050).strftime("%Y-%m-%d").tolist()
    refuse_wide_rows([Row(1, ["ticker", *days]), Row(2, ["A", *["1.5"] * len(days)])])
    with pytest.raises(df.InputError, match="line 1 has 10,051 columns"):
        refuse_wide_rows([Row(1, ["ticker", *days[:5000], *["A"] * 5050])])


def test_too_many_assets_are_refused_before_their_roles_are_sought(monkeypatch):
    monkeypatch.setattr(history, "find_assets", None)
    with pytest.raises(df.InputError, match="6,000 assets"):
        df.fit_prices(wide(6000))
