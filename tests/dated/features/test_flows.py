import math
import re

import pandas as pd
import pytest
from helpers import assert_refused, dated

import dualfolio as df

LISTED = [
    {"amount": 1200.5, "start_age": 62, "growth": 0.02, "name": "pension"},
    {"amount": -400, "at": 1.2, "name": "roof"},
    {"amount": -50, "start": 1, "end": 3},
]
EXPECTED = [0, -50, 1200.5 * math.exp(0.04) - 450, 1200.5 * math.exp(0.06)]


def posed(flows, per_year=1, age=60):
    return dated(df.BlackScholes(), horizon=3, x0=1000, per_year=per_year, spending=df.Spending(age=age), flows=flows)


def test_flows_fall_on_their_dates():
    assert posed(LISTED).inflows.tolist() == pytest.approx(EXPECTED)
    assert posed(LISTED[1:], 2).inflows.tolist() == pytest.approx([0, 0, -25, -425, -25, -25, 0])
    assert posed({"amount": 5, "start_age": 50, "end_age": 62}).inflows.tolist() == [5, 5, 0, 0]


@pytest.mark.parametrize(
    "text",
    [
        "name,amount,growth,start_age,at,start,end\npension,1200.5,0.02,62,,,\nroof,-400,,,1.2,,\n,-50,,,,1,3\n",
        "Our plan\n\nName;Amount;Growth;Start age;At;Start;End\npension;1.200,50 €;2%;62;;;\n"
        "roof;(400);;;1,2;;\n;−50;;;;1;3",
        'at,start,end,amount,start_age,growth,\n,,,"$1,200.50",62,2%,\n1.2,,,-$400,,,\nn/a,1,3,-50,,,\n',
    ],
)
def test_a_file_says_the_same_as_a_list(text, tmp_path):
    (tmp_path / "flows.csv").write_text(text, "utf-8")
    assert posed(tmp_path / "flows.csv").inflows.tolist() == pytest.approx(EXPECTED)


def test_a_frame_and_a_workbook_say_the_same_as_a_list(tmp_path):
    frame = pd.DataFrame(LISTED)
    frame.to_excel(tmp_path / "flows.xlsx", index=False)
    for flows in (
        frame,
        frame.to_dict("records"),
        frame.iloc[::-1],
        frame.fillna({"name": "fees"}).set_index("name"),
        tmp_path / "flows.xlsx",
    ):
        assert posed(flows).inflows.tolist() == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    ("flows", "expected"),
    [
        ([{"amout": 1}], "Did you mean amount"),
        ([{"at": 1}], "needs an amount"),
        ([5], "must be a mapping"),
        (5, "must be a list"),
        ([{"amount": 1, "at": 1, "end": 2}], "has at and end"),
        ([{"amount": 1, "start": 1, "start_age": 61}], "has start and start_age"),
        ([{"amount": 1, "start": 2, "end_age": 61}], "must end after it starts"),
        ([{"amount": 1, "at_age": 59}], "is past"),
        ([{"amount": 1, "at": 2035}], "not a year of the calendar"),
        ([{"amount": 1, "growth": 2}], "for 2%, write 0.02"),
        ("amount,when\n1,2\n", "no column 'when'"),
        ("amount,at\n1,200,2\n", "line 2 has '2' under no heading"),
        ('amount,at\n"1,200",2\n', "could be 1.2 or 1200"),
        ("amount,at\n4%,2\n", "line 2: amount must be a plain number"),
        ("amount,at\n1,2\n,3\n", "flows[line 3] needs an amount"),
        ("amount,at\n", "no rows"),
        ("value,at\n1,2\n", "column called amount"),
    ],
)
def test_what_could_be_misread_is_refused(flows, expected, tmp_path):
    if isinstance(flows, str):
        (tmp_path / "flows.csv").write_text(flows)
        flows = tmp_path / "flows.csv"
    with pytest.raises(df.InputError, match=re.escape(expected)):
        posed(flows)


def test_an_age_needs_the_investors_own_and_one_given_as_years_gets_a_note():
    with pytest.raises(df.InputError, match=r"start_age needs spending\.age"):
        posed(LISTED, age=None)
    assert (
        "has flows[0] (pension). at, start and end count years"
        in posed([{"amount": 1, "start": 62, "name": "pension"}]).notes[0]
    )


def test_the_command_line_refuses_flows_in_continuous_time(command, tmp_path):
    assert_refused(command("flows=[{amount:1}]"), "flows needs trading=dated", tmp_path)
