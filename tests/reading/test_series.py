"""Synthetic files of each kind that investors have."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date
from helpers import ROOT

import dualfolio as df
from dualfolio.fitting.record import fit_of
from dualfolio.reading.months import LANGUAGES
from dualfolio.reading.series.columns import read_columns


def walk(frequency="B", start="2019-01-01", rows=60, names=("AAA", "BBB", "CCC"), seed=0):
    step = {"B": 0.01, "h": 0.002, "W-FRI": 0.02}.get(frequency, 0.04)
    logs = np.random.default_rng(seed).normal(0, step, (rows, len(names))).cumsum(0)
    dates = pd.date_range(start, periods=rows, freq=frequency, name="Date")
    return pd.DataFrame((np.exp(logs) * 50 * np.arange(1, len(names) + 1)).round(4), dates, names)


def bars(close, headings=("Open", "High", "Low", "Close", "Volume"), seed=1):
    random = np.random.default_rng(seed)
    first = close.shift().bfill() * np.exp(random.normal(0, 0.002, len(close)))
    high = np.maximum(first, close) * (1 + random.exponential(0.004, len(close)))
    low = np.minimum(first, close) * (1 - random.exponential(0.004, len(close)))
    volume = pd.Series(random.lognormal(13, 0.3, len(close)).round(), close.index)
    return pd.concat([first, high, low, close, volume], axis=1, keys=headings).round(4)


def moments(market):
    return np.append(market.excess, market.volatility.matrix @ market.volatility.matrix.T)


@pytest.fixture
def fit(tmp_path):
    def read(content, **options):
        (tmp_path / "AAA.csv").write_text(content if isinstance(content, str) else content.to_csv(), "utf-8")
        return df.fit_prices(tmp_path / "AAA.csv", **options)

    return read


def assert_same(market, prices):
    assert market.names == list(prices.columns)
    np.testing.assert_allclose(moments(market), moments(df.fit_prices(prices)), rtol=1e-5, atol=1e-9)


def said(market):
    return " ".join(market.notes)


DAILY, MONTHLY, YEARLY = walk(), walk("MS", "1962-01-01", 120), walk("YS", "1950")
ONE = DAILY[["AAA"]]
FOREIGN = ("Avaus", "Ylin", "Alin", "Päätös", "Vaihto")
RETURNS = MONTHLY.pct_change().dropna()
SHARES = 1e6 + 1e4 * (np.arange(60) // 25)


def dated(table, labels, heading="Date"):
    return table.set_axis(pd.Index(labels, name=heading))


def long(table, heading="PRC"):
    return table.stack().rename_axis(["date", "TICKER"]).rename(heading).reset_index().sort_values(["TICKER", "date"])


KINDS = {
    "bars in an unknown language": (bars(ONE.AAA, FOREIGN), ONE),
    "the close first": (bars(ONE.AAA, FOREIGN).iloc[:, [3, 4, 2, 1, 0]], ONE),
    "two rows in an unknown language": (pd.concat({n: bars(DAILY[n], FOREIGN) for n in DAILY}, axis=1), DAILY),
    "tickers below unknown fields": (
        pd.concat({n: bars(DAILY[n], FOREIGN) for n in DAILY}, axis=1).swaplevel(axis=1),
        DAILY,
    ),
    "long bars in an unknown language": (
        pd.concat({n: bars(DAILY[n], FOREIGN) for n in DAILY}, names=["Osake"]),
        DAILY,
    ),
    "market value and volume": (ONE.assign(Arvo=ONE.AAA * SHARES, Määrä=bars(ONE.AAA).Volume), ONE),
    "a price and its change": (ONE.assign(Muutos=ONE.AAA.pct_change()), ONE),
    "numbered headings": (bars(ONE.AAA, ("1. open", "2. high", "3. low", "4. close", "5. volume")), ONE),
    "an open and a close": (bars(ONE.AAA, FOREIGN).iloc[:, [0, 3]], ONE.set_axis([FOREIGN[3]], axis=1)),
    "shares and their value": (ONE.assign(Osakkeet=SHARES, Arvo=ONE.AAA * SHARES), ONE),
    "a fund named Dividend": (DAILY.set_axis(["Value", "Growth", "Dividend"], axis=1),) * 2,
    "month/year": (MONTHLY.to_csv(date_format="%m/%y"), MONTHLY),
    "row numbers": (DAILY.assign(No=np.arange(60) + 7), DAILY),
    "styles": (DAILY.set_axis(["Low", "Value", "High"], axis=1),) * 2,
    "styles in two words": (DAILY.set_axis(["Low Volume", "Size High", "Size Low"], axis=1),) * 2,
    "yyyymm": (dated(MONTHLY, MONTHLY.index.strftime("%Y%m"), None), MONTHLY),
    "1871.1": (dated(MONTHLY, MONTHLY.index.strftime("%Y.%m").astype(float)), MONTHLY),
    "1871.10": (dated(MONTHLY, [f"{d.year}.{d.month}" for d in MONTHLY.index], "t"), MONTHLY),
    "year and month": (
        MONTHLY.set_index([MONTHLY.index.year, MONTHLY.index.month]).rename_axis(["Jahr", "Monat"]),
        MONTHLY,
    ),
    "day, month and year": (
        DAILY.set_index([DAILY.index.day, DAILY.index.month, DAILY.index.year]).rename_axis(list("dmy")),
        DAILY,
    ),
    "quarters": (walk("QS").to_period("Q"), walk("QS")),
    "years": (dated(YEARLY, YEARLY.index.year, "Vuosi"), YEARLY),
    "Unix times": (dated(DAILY, DAILY.index.as_unit("ms").astype("int64"), "t"), DAILY),
    "spreadsheet days": (dated(DAILY, (DAILY.index - pd.Timestamp("1899-12-30")).days, None), DAILY),
    "two-digit years": (MONTHLY.to_csv(date_format="%b-%y"), MONTHLY),
    "two-digit years over a century": (walk("YS", "1901", 120).to_csv(date_format="%d %b %y"), walk("YS", "1901", 120)),
    "day or month first": (MONTHLY.to_csv(date_format="%m/%d/%y"), MONTHLY),
    "dates along a row": (DAILY.T, DAILY),
    "columns set apart by spaces": (DAILY.to_csv(sep=" "), DAILY),
    "a second table": (f"First\n{DAILY.to_csv()}\nSecond\n{YEARLY.to_csv()}", DAILY),
    "a repeated header": (DAILY[:30].to_csv() + DAILY[30:].to_csv(), DAILY),
    "dates for each asset": (
        pd.concat([DAILY.AAA[5:].reset_index(), DAILY.BBB.reset_index()], axis=1).to_csv(index=False),
        DAILY.iloc[5:, :2],
    ),
    "CRSP's signs": (long(DAILY).assign(PRC=lambda t: t.PRC.where(t.index % 9 > 0, -t.PRC)).to_csv(index=False), DAILY),
    "a repeated last row": (pd.concat([DAILY, DAILY[-1:]]), DAILY),
    "a failed ticker": (pd.concat({"Close": DAILY.assign(GONE=np.nan), "Open": DAILY}, axis=1), DAILY),
    "an adjusted close for one": (
        pd.concat({"Adj Close": DAILY[["BBB"]], "Close": DAILY.assign(BBB=DAILY.AAA)}, axis=1),
        DAILY,
    ),
    "a back-filled listing": (DAILY.assign(CCC=DAILY.CCC[20:]).bfill(), DAILY[20:]),
    "zeros before a listing": (DAILY.assign(CCC=DAILY.CCC[20:]).fillna(0), DAILY[20:]),
    "cash": (DAILY.assign(CASH=(100 * 1.0002 ** np.arange(60)).round(2)), DAILY),
    "midnight in another zone": (
        long(DAILY, "Close")
        .assign(date=lambda t: t.date - pd.to_timedelta(2 * (t.TICKER == "AAA"), "h"))
        .to_csv(index=False),
        DAILY,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_gives_the_clean_fit(fit, kind):
    assert_same(fit(KINDS[kind][0]), KINDS[kind][1])


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("bars in an unknown language", "Used the column 'Päätös'.*Left out.*Ylin"),
        ("two-digit years", "from 1962-01-01 to 1971-12-01"),
        ("a second table", "table 1 of 2.*'First'"),
        ("a failed ticker", "no prices: GONE"),
        ("a back-filled listing", "CCC doesn't move from 2019-01-01 to 2019-01-29"),
        ("cash", "CASH.*market.rate"),
        ("midnight in another zone", "AAA has Sundays"),
    ],
)
def test_each_choice_is_reported(fit, kind, words):
    assert re.search(words, said(fit(KINDS[kind][0])))


def test_files_of_returns(fit):
    coded = (
        long(MONTHLY.pct_change(), "RET").astype({"RET": object}).fillna("C").assign(PERMNO=lambda t: t.TICKER.map(len))
    )
    assert_same(fit(coded.to_csv(index=False), returns="simple"), MONTHLY)
    percent = (100 * MONTHLY.pct_change()).fillna(-99.99).assign(RF=0.3 + 0.01 * (np.arange(120) % 7))
    assert_same(fit(f"Other\n{YEARLY.to_csv()}Wanted\n{percent.to_csv()}", returns="percent", table=2), MONTHLY)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        *((table, {}) for table in (RETURNS, 100 * RETURNS, 1 + RETURNS)),
        *((table, {"returns": "simple"}) for table in (100 * RETURNS, 1 + RETURNS, MONTHLY)),
        (MONTHLY, {"returns": "percent"}),
        (MONTHLY, {"rate": 2}),
        (MONTHLY.to_csv(date_format="%m/%d/%Y"), {"day_first": True}),
    ],
    ids=range(9),
)
def test_following_the_advice_works(fit, content, options):
    with pytest.raises(df.InputError) as refusal:
        fit(content, **options)
    key, value = re.findall(r"[Ss]et market\.(\w+)=([\w.]*\w)", str(refusal.value))[0]
    assert_same(fit(content, **{key: {"null": None, "false": False}.get(value, value)}), MONTHLY)


def test_missing_dates_count_for_the_time_that_passed(fit):
    whole = walk(rows=3000)
    for thinned in (
        whole.sample(frac=0.7, random_state=0),
        whole.mask(np.random.default_rng(1).random(whole.shape) < 0.1),
        whole.drop(whole.index[500:900]),
    ):
        np.testing.assert_allclose(moments(fit(thinned))[3::4], 252e-4, rtol=0.1)
    holidays = whole.set_axis(pd.bdate_range("2001", periods=3200).delete(slice(0, 3200, 29))[:3000])
    assert_same(fit(holidays), whole)


def test_hourly_rows_are_kept_or_closed_each_day(fit):
    hourly = walk("h", rows=24 * 40)
    np.testing.assert_allclose(moments(fit(hourly, periods_per_year=8760))[3::4], 8760 * 0.002**2, rtol=0.15)
    assert_same(fit(hourly), hourly.resample("D").last())


def test_assets_that_share_one_column_are_refused(fit):
    mixed = pd.concat([DAILY.AAA, DAILY.BBB.shift(freq="5h")]).sort_index().rename("Close")
    with pytest.raises(df.InputError, match="several assets"):
        fit(mixed)


def test_every_suspect_asset_is_named_with_its_dates(fit):
    faulty = walk(rows=200, names=("AAA", "BBB", "CCC", "DDD"))
    faulty.iloc[50:, 0] /= 2
    faulty.iloc[90:, 1] /= 1.5
    faulty.iloc[101:110, 2] = faulty.iloc[100, 2]
    notes, dates = said(fit(faulty)), faulty.index.strftime("%Y-%m-%d")
    assert re.search(f"AAA by .* {dates[50]}; BBB by .* {dates[90]}\\.", notes)
    assert re.search(f"CCC has .*stale.* {dates[101]} to {dates[109]}", notes)


def test_any_numbers_can_be_read_by_date():
    levels = MONTHLY - 100
    columns = read_columns(dated(levels, levels.index.strftime("%Y%m")), [])
    np.testing.assert_allclose(pd.concat([column.series for column in columns], axis=1), levels)


@pytest.mark.parametrize("seed", range(100))
def test_one_table_in_any_layout_language_and_spelling_reads_back(fit, seed):
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    prices = walk(
        pick("B", "W-FRI", "ME", "MS"), f"{random.integers(1950, 2015)}-03-01", random.integers(40, 90), seed=seed
    )
    language = pick(*LANGUAGES.split())
    form = pick(
        "d MMM y", "d. MMMM y", "MMM d, y", "dd-MMM-yy", "y-MM-dd", "dd.MM.y", "M/d/y", "d/M/yy", "yMMdd", "long"
    )
    table = dated(prices, [format_date(date, form, language) for date in prices.index], pick("Date", "Päivä", None))
    headings = pick(FOREIGN, ("Open", "High", "Low", "Close", "Volume"))
    fields = {name: bars(table[name], headings) for name in table}
    table = pick(table, table[::-1], pd.concat(fields, axis=1), pd.concat(fields, names=["Symbol"]))
    mark = pick(".", ",")
    text = table.to_csv(sep=pick(";", "\t") if mark == "," else pick(",", ";", "|"), decimal=mark)
    assert_same(fit(pick("", "Made-up prices\n\n") + text + pick("", "\nSource: none\n")), prices)


def test_check_prints_the_fit_and_stops_without_lightning(tmp_path):
    words = [sys.executable, "-X", "importtime", ROOT / "train.py", "market=prices", "market.check=true"]
    done = subprocess.run(words, capture_output=True, text=True, check=True, cwd=tmp_path)
    assert "Fitted annual drift" in done.stdout
    assert "lightning" not in done.stderr
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_the_report_shows_the_data_as_read(tmp_path):
    df.solve(df.fit_prices(DAILY), df.Crra(5), df.Simplex(), folder=tmp_path, iterations=1)
    assert "The data, as read" in (tmp_path / "report.html").read_text("utf-8")
    assert np.exp(fit_of(df.load(tmp_path).problem.market).growth["logs"][-1]) == pytest.approx(
        DAILY.iloc[-1] / DAILY.iloc[0], 1e-3
    )
