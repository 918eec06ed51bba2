import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dualfolio as df
from dualfolio.fitting.prices import EXAMPLE

CLEAN = pd.read_csv(EXAMPLE, index_col=0, parse_dates=True).iloc[:80, :3].set_axis(["ON", "NA", "0700"], axis=1)
TEXT = CLEAN.to_csv(lineterminator="\n")


def fitted(market):
    covariance = market.volatility.matrix @ market.volatility.matrix.T
    return market.names, np.append(market.excess + market.rate, covariance)


def assert_fits(market, prices=CLEAN, periods=52):
    returns = np.diff(np.log(prices.to_numpy()), axis=0)
    covariance = periods * np.atleast_2d(np.cov(returns.T))
    assert fitted(market)[0] == list(prices.columns)
    np.testing.assert_allclose(
        fitted(market)[1], np.append(periods * returns.mean(0) + covariance.diagonal() / 2, covariance)
    )


@pytest.fixture
def fit(tmp_path):
    def read(content, name="prices.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return df.fit_prices(tmp_path / name, **options)

    return read


def ohlcv(prices):
    """Only the adjusted close has the right returns."""
    noise = np.linspace(1, 2, len(prices))[:, None] ** 2
    fields = {"Open": prices * noise, "Close": prices * noise, "Adj Close": prices, "Volume": prices * 0 + 1e6 * noise}
    return pd.concat(fields, axis=1, names=["Price", "Ticker"]).rename_axis("Date")


def spelled(form):
    return CLEAN.to_csv(date_format=form)


SAME = {
    **{encoding: TEXT.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be")},
    "cp1252 with euros": CLEAN.map("{:,.2f} €".format).to_csv(sep="\t").encode("cp1252"),
    "dollars": CLEAN.map("${:,.2f}".format).to_csv(),
    "decimal commas": CLEAN.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
    "thousands points": CLEAN.map(lambda x: f"{x:,.2f}".translate(str.maketrans(",.", ".,"))).to_csv(sep=";"),
    "title and empty rows": "Prices, weekly\nAs of,2016-07-08\n\n"
    + TEXT.replace("\n", "\n,,,\n\n", 3)
    + "Source: us\n",
    "old Mac lines": TEXT.replace("\n", "\r"),
    "newest first": CLEAN[::-1].to_csv(),
    "numbered rows": CLEAN.reset_index().to_csv(),
    "long": CLEAN.stack().rename_axis(["date", "ticker"]).rename("close").to_csv(),
    "long OHLCV": ohlcv(CLEAN).stack("Ticker").to_csv(),
    "yfinance": ohlcv(CLEAN).to_csv(),
    "yfinance by ticker": ohlcv(CLEAN).swaplevel(axis=1).to_csv(),
    "flat OHLCV": ohlcv(CLEAN).set_axis([f"{t}.{f}" for f, t in ohlcv(CLEAN).columns], axis=1).to_csv(),
    **{form: spelled(form) for form in ("%d/%m/%Y", "%m/%d/%y", "%Y%m%d", "%d-%b-%y", "%a, %B %d, %Y")},
    **{form: spelled(form) for form in ("%Y-%m-%dT00:00:00Z", "%Y-%m-%d 23:30:00-05:00", "%m/%d/%Y 4:00 PM")},
}


@pytest.mark.parametrize("variant", SAME)
def test_a_file_as_people_save_it_gives_the_clean_result(fit, variant):
    assert_fits(fit(SAME[variant]))


def test_workbooks_and_data_frames(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"read me": ["first"]}).to_excel(book, sheet_name="About")
        CLEAN.to_excel(book, sheet_name="Prices", startrow=2, startcol=1)
    assert_fits(df.fit_prices(tmp_path / "book.xlsx"))
    assert_fits(df.fit_prices(CLEAN))


def test_one_tickers_ohlcv_is_named_after_its_file(fit):
    assert_fits(fit(ohlcv(CLEAN).xs("ON", axis=1, level=1).to_csv(), "ON.csv"), CLEAN[["ON"]])


def test_tickers_that_look_like_fields_stay_tickers(fit):
    prices = CLEAN.set_axis(["LOW", "OPEN", "HD"], axis=1)
    assert_fits(fit(prices.to_csv()), prices)


@pytest.mark.parametrize(("frequency", "periods"), [("B", 252), ("D", 365), ("ME", 12)])
def test_periods_are_read_from_the_dates(fit, frequency, periods):
    assert_fits(fit(CLEAN.set_index(pd.date_range("2001-01-01", periods=80, freq=frequency)).to_csv()), periods=periods)


def test_columns_and_dates_are_chosen_inclusively(fit):
    market = fit(TEXT, columns=["0700", "ON"], start="2015-02-06", end=2015, periods_per_year=50)
    assert_fits(market, CLEAN.loc["2015-02-06":"2015-12-31", ["0700", "ON"]], 50)


def test_gaps_and_late_listings_are_reported(fit):
    holed = CLEAN.copy()
    holed.iloc[:5, 1] = holed.iloc[20, 2] = np.nan
    market = fit(holed.to_csv())
    years = (holed.index[-1] - holed.index[5]).days / 7 / 52
    growth = fitted(market)[1][:3] - fitted(market)[1][3::4] / 2
    np.testing.assert_allclose(growth, np.log(holed.iloc[-1] / holed.iloc[5]) / years)
    said = " ".join(market.notes)
    for words in ("74 dates from 2015-02-06", "NA cut the start", "dropped 1 date", "in 0700", "not for the future"):
        assert words in said


def test_a_file_of_returns_is_recognised_and_can_be_used(fit):
    returns = CLEAN.pct_change().dropna()
    for table in (returns, 1 + returns):
        with pytest.raises(df.InputError, match="looks like returns"):
            fit(table.to_csv())
    assert_fits(fit(returns.to_csv(), returns="simple"))


def test_a_singular_covariance_is_refused_unless_it_is_shrunk(fit):
    for prices, cause in ((CLEAN.assign(TWIN=2 * CLEAN["ON"]), "'ON' and 'TWIN'"), (CLEAN[:4], "too few rows")):
        with pytest.raises(df.InputError, match=f"{cause}.*market.shrinkage"):
            fit(prices.to_csv())
        assert "shrunk" in " ".join(fit(prices.to_csv(), shrinkage="auto").notes)
    plain, halved = (fitted(fit(TEXT, shrinkage=share))[1][3:].reshape(3, 3) for share in (None, 0.5))
    np.testing.assert_allclose(halved, (plain + np.diag(plain.diagonal())) / 2)


AMBIGUOUS = CLEAN[:12].set_index(pd.date_range("2001-01-01", periods=12, freq="MS")).to_csv(date_format="%d/%m/%Y")


def with_line_6(line):
    return "\n".join([*TEXT.split("\n")[:5], line, *TEXT.split("\n")[6:]])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (with_line_6("2015-01-30,1,0,1"), "line 6, column 'NA': '0' is not a positive price"),
        (with_line_6("2015-01-30,1,1,#DIV/0!"), "line 6, column '0700'.* not a number"),
        (with_line_6("2015-01-23,1,1,1"), "line 6, column 'ON': the date 2015-01-23 repeats line 5"),
        (with_line_6("2015-02-30,1,1,1"), "line 6: '2015-02-30' is not a date"),
        (with_line_6("2015-01-30,1,1,1,200.5"), "line 6 has 5 cells"),
        (AMBIGUOUS, "market.day_first"),
        ("date;A\n2020-01-01;999\n2020-01-02;1,001\n2020-01-03;998\n", "market.decimal"),
        (TEXT.replace("NA", "ON"), "two columns are named 'ON'"),
        (TEXT.partition("\n")[2], "header"),
        ("", "no column of dates"),
        (b"PK\x03\x04 not a workbook", "xlsx"),
    ],
    ids=lambda value: "" if len(value) > 70 else None,
)
def test_a_faulty_or_ambiguous_file_names_the_cause(fit, content, expected):
    with pytest.raises(df.InputError, match=expected):
        fit(content)


def test_an_option_settles_what_is_ambiguous(fit):
    assert_fits(fit(AMBIGUOUS, day_first=True), CLEAN[:12], periods=12)


PIECES = [b",", b";", b"\n", b'"', b"-", b"0", b"\0", b"\xff", b"e999", b"nan", b"%", b"close", b"2015-01-02", b"date"]
edits = st.tuples(
    st.one_of(st.integers(0, 90), st.integers(0, 3000)), st.integers(0, 30), st.sampled_from([b"", *PIECES])
)


@settings(max_examples=250)
@given(variant=st.sampled_from(sorted(SAME)), edits=st.lists(edits, min_size=1, max_size=4))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path_factory, variant, edits):
    content = bytearray(SAME[variant] if isinstance(SAME[variant], bytes) else SAME[variant].encode())
    for start, length, piece in edits:
        content[start : start + length] = piece
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(content)
    try:
        assert np.isfinite(fitted(df.fit_prices(path))[1]).all()
    except df.InputError as refusal:
        assert "damaged.csv" in str(refusal)
