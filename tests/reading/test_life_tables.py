"""Life tables in the layouts that offices publish. Every table here is synthetic, from Gompertz's law."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import dated

import dualfolio as df

AGES = np.arange(111)


def cohort(modal_age):
    """The usual columns for ages 0 to 110."""
    force = 0.0004 + np.exp((AGES - modal_age) / 10) * np.expm1(0.1)
    deaths = np.append(-np.expm1(-force[:-1]), 1)
    alive = 1e5 * np.append(1, np.cumprod(1 - deaths)[:-1])
    lived = alive * (1 - deaths / 2)
    ahead = lived[::-1].cumsum()[::-1]
    columns = {"mx": force, "qx": deaths, "px": 1 - deaths, "lx": alive, "dx": alive * deaths}
    return pd.DataFrame({**columns, "Lx": lived, "Tx": ahead, "ex": ahead / alive}, pd.Index(AGES, name="age"))


MEN, WOMEN, OTHERS = cohort(83), cohort(88), cohort(78)
USUAL = ["qx", "lx", "dx", "Lx", "Tx", "ex"]


def one(heading, values, ages=AGES, age_heading="age", **how):
    return pd.DataFrame({age_heading: ages, heading: np.asarray(values)}).to_csv(index=False, **how)


def body(table, **how):
    return table.to_csv(header=False, **how)


def long(parts, names):
    return pd.concat(parts, names=names).reset_index()


def grouped(table, labels):
    """Ages 0, 1 to 4, 5 to 9 and so on, to 100 and over."""
    firsts = [0, 1, *range(5, 101, 5)]
    alive = table.lx[firsts].to_numpy()
    chances = np.append(1 - alive[1:] / alive[:-1], 1)
    rates = np.append(-np.log1p(-chances[:-1]) / np.diff(firsts), 0.6)
    ages = [labels(first, after) for first, after in zip(firsts, [*firsts[1:], None], strict=True)]
    return pd.DataFrame({"nMx": rates, "nqx": chances, "lx": alive}, pd.Index(ages, name="Age group"))


def ranges(first, after):
    return "<1 year" if not first else f"{first}+ years" if after is None else f"{first}-{after - 1} years"


def rounded(table):
    return table.assign(**{key: table[key].map("{:,.0f}".format) for key in ("lx", "dx", "Lx", "Tx") if key in table})


BY_SEX = {"Males": MEN[USUAL], "Females": WOMEN[USUAL]}
BY_YEAR = {2019: OTHERS[USUAL], 2020: WOMEN[USUAL], 2021: MEN[USUAL]}
ELEMENTS = {"Death probability between age x and x+1 (qx)": "qx", "Life expectancy (in years) at age x (ex)": "ex"}
ELEMENTS |= {"Margin of error of the death probability (m.e.(qx))": "mx", "Number of survivors at age x (lx)": "lx"}
SENTENCES = (
    "Age (years),Probability of dying between ages x and x + 1,Number surviving to age x,"
    "Number dying between ages x and x + 1,Person-years lived between ages x and x + 1,"
    "Total number of person-years lived above age x,Expectation of life at age x\n"
)
SPANS = [*(f"{age}–{age + 1}" for age in AGES[:-1]), "110 and over"]

ONE_TABLE = {
    "every column": WOMEN.to_csv(),
    "no heading": body(WOMEN.qx),
    "exponents": WOMEN.qx.reset_index().astype(float).to_csv(index=False, float_format="%.9e"),
    "oldest first": WOMEN[::-1].to_csv(),
    "numbered rows": WOMEN[40:].reset_index().to_csv(),
    "ages last": WOMEN.reset_index()[["qx", "age"]].to_csv(index=False),
    "survivors": one("lx", WOMEN.lx),
    "survivors of one": one("survival", WOMEN.lx / 1e5),
    "survivors in percent": one("surviving (%)", WOMEN.lx / 1e3),
    "survivors with no name": one("value", WOMEN.lx),
    "survivors from 50": one("Number of lives", WOMEN.lx[50:], AGES[50:]),
    "survivors with commas": rounded(WOMEN[["lx"]]).to_csv(),
    "survivors with points": rounded(WOMEN[["lx"]]).to_csv(sep=";").replace(",", "."),
    "deaths": one("dx", WOMEN.dx),
    "deaths by name": one("Deaths", WOMEN.dx),
    "one year's survival": one("px", WOMEN.px),
    "survival since birth": one("Probability of surviving", WOMEN.lx / 1e5),
    "central rates": one("mx", WOMEN.mx),
    "percent": one("qx (%)", 100 * WOMEN.qx),
    "percent signs": one("qx", WOMEN.qx.map("{:.5%}".format)),
    "per thousand": one("Deaths per 1,000", 1000 * WOMEN.qx),
    "per mille": one("q(x) ‰", 1000 * WOMEN.qx),
    "unit in the title": "Mortality per thousand\n" + one("qx", 1000 * WOMEN.qx),
    "French": one("Quotient de mortalité pour 100 000", 1e5 * WOMEN.qx, AGES, "Âge", sep=";", decimal=","),
    "Italian": one("Probabilità di morte (per mille)", 1000 * WOMEN.qx, AGES, "Età", sep=";", decimal=","),
    "German": "Alter;Sterbewahrscheinlichkeit;Überlebenswahrscheinlichkeit;Überlebende;Gestorbene\n"
    + body(WOMEN[["qx", "px", "lx", "dx"]].set_axis([f"{age} Jahre" for age in AGES]), sep=";", decimal=","),
    "sentences and symbols": f"Table 3. Life table for females: 2021\n{SENTENCES},{','.join(USUAL)}\n"
    + body(rounded(WOMEN[USUAL]).set_axis(SPANS))
    + "SOURCE: synthetic.\n",
    "spaces": "Nowhere, Life tables (period 1x1), Females\n\n"
    + long({2020: WOMEN.drop(columns="px").rename({110: "110+"})}, ["Year"]).to_string(index=False),
    "pages": WOMEN[:50].to_csv() + "Page 2\n" + WOMEN[50:].to_csv(),
    "a column of notes": WOMEN[["qx"]].assign(flag=["p", "", "e"] * 37).to_csv(),
    "commutation functions": WOMEN[["qx", "Tx", "Lx"]].set_axis(["q(x)", "N(x)", "D(x)"], axis=1).to_csv(),
}

SEVERAL = {
    "two columns": (pd.DataFrame({"Men": MEN.qx, "Women": WOMEN.qx}).to_csv(), {"sex": "female"}, "male, female"),
    "by their heading": (pd.DataFrame({"M": MEN.lx, "F": WOMEN.lx}).to_csv(), {"column": "F"}, "spending.column"),
    "x and y": (pd.DataFrame({"qx": MEN.qx, "qy": WOMEN.qx}).to_csv(), {"sex": "F"}, "qx, qy"),
    "suffixes": (pd.DataFrame({"qx_m": MEN.qx, "qx_f": WOMEN.qx}).to_csv(), {"sex": "women"}, "spending.sex"),
    "other measures": (pd.DataFrame({"qx male": MEN.qx, "lx female": WOMEN.lx}).to_csv(), {"sex": "female"}, "sex"),
    "merged headings": (
        "Period life table\nExact age,Male,,,Female,,\n"
        + ",Death probability,Number of lives,Life expectancy" * 2
        + "\n"
        + body(pd.concat([table[["qx", "lx", "ex"]] for table in (MEN, WOMEN)], axis=1)),
        {"sex": "female"},
        "male, female",
    ),
    "centred headings": (
        ",,Male,,,Female,\nage,qx,lx,ex,qx,lx,ex\n"
        + body(pd.concat([t[["qx", "lx", "ex"]] for t in (MEN, WOMEN)], axis=1)),
        {"sex": "female"},
        r"2 life tables.*\(male, female\)",
    ),
    "sexes under measures": (
        ",qx,,lx,\nage,Men,Women,Men,Women\n" + body(pd.concat([MEN.qx, WOMEN.qx, MEN.lx, WOMEN.lx], axis=1)),
        {"sex": "female"},
        r"2 life tables.*\(male, female\)",
    ),
    "one below another, from other ages": (
        f"Men\n{MEN[60:].to_csv()}Women\n{WOMEN.to_csv()}",
        {"sex": "female"},
        "sex",
    ),
    "side by side": (
        "Males,,,,,,,,Females\n"
        + pd.concat([MEN[USUAL].reset_index().assign(**{"": ""}), WOMEN[USUAL].reset_index()], axis=1).to_csv(
            index=False
        ),
        {"sex": "female"},
        "male, female",
    ),
    "one below another": (
        "".join(f"{sex}\n{table.to_csv()}\n" for sex, table in BY_SEX.items()),
        {"sex": "female"},
        "sex",
    ),
    "under one header": (
        "age,qx\n" + "".join(f"{sex}\n{body(table.qx)}" for sex, table in BY_SEX.items()),
        {"sex": "female"},
        "sex",
    ),
    "titles": (f"Smokers\n{MEN.to_csv()}Others\n{WOMEN.to_csv()}", {"column": "Others"}, "Smokers, Others"),
    "long by sex": (long(BY_SEX, ["Sex"]).sort_values("age").to_csv(index=False), {"sex": "female"}, "sex"),
    "coded sexes": (long({1: MEN, 2: WOMEN}, ["Sex"]).to_csv(index=False), {"sex": 2}, r"sex \(1, 2\)"),
    "long by year": (long(BY_YEAR, ["Year"]).to_csv(index=False), {"year": 2020}, "2019, 2020, 2021"),
    "merged years": (
        long(BY_YEAR, ["Year"])
        .astype({"Year": str})
        .pipe(lambda x: x.assign(Year=x.Year.mask(x.age > 0)))
        .to_csv(index=False),
        {"year": 2020},
        "spending.year",
    ),
    "years with a point": (long(BY_YEAR, ["Year"]).astype(float).to_csv(index=False), {"year": 2020}, "2019, 2020"),
    "periods": (
        long({"2015-2019": MEN, "2020-2024": WOMEN}, ["Year"]).to_csv(index=False),
        {"year": 2022},
        "2020-2024",
    ),
    "a column a year": (pd.DataFrame({y: t.qx for y, t in BY_YEAR.items()}).to_csv(), {"year": "2020"}, "year"),
    "a row a year": (
        "Death probabilities\n" + pd.DataFrame({y: t.qx for y, t in BY_YEAR.items()}).T.to_csv(index_label="Year"),
        {"year": 2020},
        "year",
    ),
    "one value a row": (
        long(
            {
                (2020, place, sex, element): table[key].rename("VALUE").rename("{} years".format)
                for place, sex, table in [
                    ("North", "Males", MEN),
                    ("North", "Females", WOMEN),
                    ("South", "Females", OTHERS),
                ]
                for element, key in ELEMENTS.items()
            },
            ["REF_DATE", "GEO", "Sex", "Element"],
        ).to_csv(index=False),
        {"sex": "female", "column": "North"},
        "North.*South",
    ),
    "codes": (
        long(
            {
                (code, sex): table[key]
                .rename("OBS_VALUE")
                .set_axis(pd.Index(["Y_LT1", *(f"Y{age}" for age in AGES[1:])], name="age"))
                for sex, table in [("M", MEN), ("F", WOMEN), ("T", OTHERS)]
                for code, key in [("PROBDEATH", "qx"), ("PROBSURV", "px"), ("LIFEXP", "ex"), ("DEATHRATE", "mx")]
            },
            ["indic_de", "sex"],
        ).to_csv(index=False),
        {"sex": "female"},
        "male, female, both",
    ),
}

GROUPS = {
    "chances": grouped(WOMEN, ranges)[["nqx"]].to_csv(),
    "survivors": grouped(WOMEN, ranges)[["lx"]].to_csv(),
    "rates": grouped(WOMEN, ranges)[["nMx"]].to_csv(),
    "yearly rates per thousand": (1000 * grouped(WOMEN, ranges).nMx).rename("Death rate per 1,000").to_csv(),
    "first ages": grouped(WOMEN, lambda first, _: first)[["nqx"]].to_csv(),
    "both ends": grouped(WOMEN, lambda first, after: f"{first}-{after}" if after else "100+").nqx.rename("qx").to_csv(),
    "ranges that became dates": grouped(WOMEN, ranges).rename({"<1 year": "Jan", "5-9 years": "9-May"}).to_csv(),
    "every column": grouped(WOMEN, lambda first, _: first).rename(columns={"nqx": "qx"}).to_csv(),
}


@pytest.fixture
def read(tmp_path):
    def spending(text, encoding="utf-8", **keys):
        (tmp_path / "life.csv").write_text(text, encoding)
        return df.Spending(age=65, life_table=tmp_path / "life.csv", **keys)

    return spending


def assert_reads(spending, table=WOMEN, tolerance=0.003):
    assert [spending.deaths[age] for age in range(55, 96)] == pytest.approx(table.qx[55:96].tolist(), rel=tolerance)


@pytest.mark.parametrize("layout", ONE_TABLE)
def test_one_table_is_read_in_any_layout(read, layout):
    assert_reads(read(ONE_TABLE[layout]))


@pytest.mark.parametrize("layout", SEVERAL)
def test_several_tables_are_listed_with_the_key_that_chooses_one(read, layout):
    text, keys, listing = SEVERAL[layout]
    with pytest.raises(df.InputError, match=listing) as refusal:
        read(text)
    assert all(f"spending.{key}" in str(refusal.value) for key in keys)
    assert_reads(read(text, **keys))


@pytest.mark.parametrize("layout", GROUPS)
def test_groups_of_ages_keep_their_survival_and_are_spread_smoothly(read, layout):
    spending = read(GROUPS[layout])
    assert_reads(spending, tolerance=0.05)
    assert np.exp(spending.log_survival(np.array([0, 20.0]))[1]) == pytest.approx(WOMEN.lx[85] / WOMEN.lx[65])


def test_sheets_are_chosen_by_title_sex_or_year(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "life.xlsx") as book:
        pd.DataFrame({"Contents": ["Read me"]}).to_excel(book, sheet_name="About")
        for title, table in {"Men 2020": MEN, "Women 2020": WOMEN, "Women 2021": OTHERS}.items():
            table.to_excel(book, sheet_name=title, startrow=2, startcol=1)
    with pytest.raises(df.InputError, match=r"spending\.sheet \(Men 2020, Women 2020, Women 2021\)"):
        df.Spending(age=65, life_table=path)
    assert_reads(df.Spending(age=65, life_table=path, sheet="Women 2020"))
    assert_reads(df.Spending(age=65, life_table=path, sex="female", year=2020))
    with pytest.raises(df.InputError, match=r"spending\.sheet has no option"):
        df.Spending(age=65, life_table=path, sheet="Children")


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        (WOMEN, {}),
        (WOMEN.qx.sample(frac=1, random_state=0), {}),
        (WOMEN.qx.rename(None).rename_axis(None), {}),
        (WOMEN.reset_index(), {}),
        (pd.concat(BY_SEX, axis=1), {"sex": "female"}),
        (pd.concat(BY_YEAR, names=["year"]), {"year": 2020}),
    ],
    ids=range(6),
)
def test_a_frame_or_a_series_goes_by_its_ages(table, keys):
    assert_reads(df.Spending(age=65, life_table=table, **keys))


def test_the_note_says_what_was_read_and_the_life_expectancy(read):
    text, keys, _ = SEVERAL["merged headings"]
    (note,) = read(text, **keys).notes
    assert "'Death probability', sex female, as the chance of dying, for ages 0 to 110" in note
    assert f"Life expectancy at 65 is {WOMEN.ex[65]:.1f} years" in note
    (short,) = read(WOMEN[:80].to_csv()).notes
    lived, left = WOMEN.Lx[65:80].sum() / WOMEN.lx[65], WOMEN.lx[80] / WOMEN.lx[65]
    assert f"is over {lived:.1f} years: {left:.0%} outlive the table, at 80" in short


@pytest.mark.parametrize(
    ("text", "measure"),
    [
        (one("qx", 1000 * WOMEN.qx), "per_thousand"),
        (one("qx", 100 * WOMEN.qx[30:61], AGES[30:61]), "percent"),
        (one("value", 1e5 * WOMEN.qx), "per_100000"),
        (one("survival", WOMEN.px), "survival_probability"),
        (one("survival", WOMEN.lx[50:] / 1e5, AGES[50:]), "survivors"),
        (one("deaths", 0.37 * WOMEN.dx), "deaths"),
        (grouped(WOMEN, lambda first, _: first).nqx.rename("qx").to_csv(), "group_probability"),
    ],
    ids=lambda value: value[:20],
)
def test_a_measure_that_is_in_doubt_is_refused_until_it_is_named(read, text, measure):
    with pytest.raises(df.InputError, match=r"spending\.measure"):
        read(text)
    assert read(text, measure=measure).deaths[57] == pytest.approx(WOMEN.qx[57], rel=0.03)


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        ("age,men,women\n60,0.1,0.2\n61,0.2,0.3\n", {}, "spending.column"),
        ("age,q\n60,0.1\n61,1.2\n62,0.1\n", {}, "line 3.*not a probability"),
        ("age,q\n60,0.01\n61,O.02\n62,0.03\n", {}, "line 3.*not a probability"),
        ("age,lx\n60,1000\n61,990\n62,995\n63,970\n", {}, "line 4.*survivors"),
        (WOMEN.to_csv() + body(MEN), {}, "line 113.*age 0 comes twice"),
        (one("dx", WOMEN.dx[:80], AGES[:80]), {}, "until no one is left"),
        (one("ex", WOMEN.ex), {}, "spending.measure"),
        (one("Males", MEN.qx), {"sex": "female"}, "no table for spending.sex=female. It has male"),
        (WOMEN.to_csv(), {"year": 2020}, "doesn't say"),
        (WOMEN.to_csv(), {"column": "qy"}, "It has mx, qx"),
        ("name,height\nx,1.7\ny,1.8\n", {}, "no column of ages"),
    ],
    ids=range(11),
)
def test_a_faulty_table_names_the_cause(read, text, keys, expected):
    with pytest.raises(df.InputError, match=expected):
        read(text, **keys)


@pytest.mark.parametrize(
    ("text", "missing"),
    [
        (WOMEN.drop(70).qx.to_csv(), 70),
        (WOMEN.drop(70).lx.to_csv(), 69),
        (grouped(WOMEN, ranges).drop("70-74 years").nqx.to_csv(), 70),
        (WOMEN.qx[:85].to_csv() + "85+,1\n", 85),
        (WOMEN.lx[:85].to_csv() + f"85 and over,{WOMEN.lx[85]}\n", 85),
    ],
    ids=["a hole", "a hole among survivors", "a hole among groups", "an open group", "an open group of survivors"],
)
def test_an_age_that_the_table_leaves_open_is_never_made_up(read, text, missing):
    with pytest.raises(df.InputError, match=f"too short: it has no age {missing}"):
        dated(df.BlackScholes(), horizon=30, spending=read(text))


def test_within_a_year_the_force_of_mortality_is_constant(read):
    alive = np.exp(read(WOMEN.to_csv(), "utf-16").log_survival(np.array([0, 0.5, 2])))
    assert alive == pytest.approx([1, WOMEN.px[65] ** 0.5, WOMEN.px[65] * WOMEN.px[66]])


def test_a_table_is_stored_as_it_was_read(read):
    spending = read(SEVERAL["long by year"][0], year=2020)
    stored = {key: value for key, value in spending.describe().items() if key != "kind"}
    assert df.Spending(**stored).deaths == spending.deaths
    assert not re.search(r"life\.csv", str(stored))
