"""Whatever has labels goes by them, and a stored run is compared by its validated values."""

import numpy as np
import pandas as pd
import pytest
from helpers import dated, problem

import dualfolio as df

NAMES, BRIEF = ["A", "B"], {"iterations": 2, "certificate": {"paths": 512}, "report": False}
COVARIANCE = [[0.04, 0.01], [0.01, 0.09]]
MARKET = df.BlackScholes(0.02, [0.07, 0.06], COVARIANCE, NAMES)
SHOCKS = [[0.004, 0.001, -0.002, 0], [0.001, 0.003, 0, 0.001], [-0.002, 0, 0.06, 0], [0, 0.001, 0, 0.05]]
FACTORS = ["x", "y"]


def backward(values, names=NAMES):
    return pd.Series(values, names)[::-1]


def shuffled(values, rows=NAMES, columns=NAMES):
    """Its rows are reversed and its columns are not, so that no use by position could be right."""
    return pd.DataFrame(values, rows, columns)[::-1]


FORMS = {
    "Series": backward,
    "mapping": lambda values: backward(values).to_dict(),
    "column": lambda values: backward(values).to_frame("limit"),
    "row": lambda values: backward(values).to_frame().T,
    "positions": lambda values: pd.Series(values)[::-1],
}
PER_ASSET = {
    "drift": lambda x: problem(df.BlackScholes(drift=x, names=NAMES)),
    "variances": lambda x: problem(df.BlackScholes(covariance=x, names=NAMES)),
    "volatility": lambda x: problem(df.BlackScholes(volatility=x, correlation=0.3, names=NAMES)),
    "heston": lambda x: problem(df.Heston(2, 0.02, x, x, x, x, x, x, NAMES)),
    "path_dependent": lambda x: problem(df.PathDependent(2, 0.02, x, x, x, names=NAMES)),
    "random_volatility": lambda x: problem(df.RandomVolatility(2, drift=x, names=NAMES)),
    "seasonal_drift": lambda x: problem(df.SeasonalDrift(2, 0.02, x, x, x, names=NAMES)),
    "seasonal_volatility": lambda x: problem(df.SeasonalVolatility(2, 0.02, x, x, names=NAMES)),
    "factors": lambda x: problem(df.Factors(2, 1, excess_return=x, volatility=x, names=NAMES)),
    "var": lambda x: problem(df.VAR(intercept=x, covariance=0.01, names=NAMES)),
    "box": lambda x: problem(MARKET, constraint=df.Box(x, x)),
    "mandate": lambda x: problem(MARKET, constraint=df.Mandate(0, x, net_max=1)),
    "costs": lambda x: dated(MARKET, cost=x, holdings=x),
    "income": lambda x: dated(MARKET, income=df.Salary(correlation=x)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("argument", PER_ASSET)
def test_a_number_for_each_asset_goes_by_its_label(argument, form):
    pose = PER_ASSET[argument]
    assert pose(FORMS[form]([0.1, 0.3])).describe() == pose([0.1, 0.3]).describe() != pose([0.3, 0.1]).describe()


@pytest.mark.parametrize("argument", PER_ASSET)
def test_a_label_that_names_no_asset_is_refused(argument):
    with pytest.raises(df.InputError, match="there is no 'C'"):
        PER_ASSET[argument](pd.Series({"A": 0.1, "C": 0.3}))


def test_an_asset_that_the_labels_leave_out_is_refused_unless_nothing_is_the_plain_meaning():
    for argument in ("drift", "box"):
        with pytest.raises(df.InputError, match=r"no value for 'A'|must be 1 names"):
            PER_ASSET[argument]({"B": 0.3})
    assert PER_ASSET["mandate"]({"B": 0.3}).constraint.box.upper.tolist() == [np.inf, 0.3]
    assert PER_ASSET["costs"]({"B": 0.3}).cost.tolist() == [0, 0.3]


def test_matrices_go_by_the_labels_of_their_rows_and_columns():
    assert df.BlackScholes(0.02, [0.07, 0.06], shuffled(COVARIANCE), NAMES).describe() == MARKET.describe()
    assert df.Correlated(shuffled(COVARIANCE)).matrix.equal(MARKET.volatility.matrix)
    links = shuffled([[1, 1 / 6], [1 / 6, 1]])
    np.testing.assert_allclose(
        df.BlackScholes(names=NAMES, volatility=backward([0.2, 0.3]), correlation=links).describe()["covariance"],
        COVARIANCE,
    )
    loadings = [[0.01, 0.02], [0.03, 0.04]]
    keys = {"names": NAMES, "factor_names": FACTORS}
    by_label = df.Factors(2, 2, loadings=shuffled(loadings, columns=FACTORS), kappa=backward([1, 2], FACTORS), **keys)
    assert by_label.describe() == df.Factors(2, 2, loadings=loadings, kappa=[1, 2], **keys).describe()


def test_a_var_takes_its_names_and_its_order_from_labels():
    slopes, persistence = [[0.001, 0.002], [0.003, 0.004]], [[0.9, 0.1], [0.0, 0.5]]
    plain = df.VAR(12, 0.02, [0.001, 0.002], slopes, [0.1, 0.2], persistence, SHOCKS, [1, 2], NAMES, FACTORS)
    labelled = df.VAR(
        intercept=pd.Series([0.001, 0.002], NAMES),
        slopes=shuffled(slopes, columns=FACTORS),
        factor_intercept=backward([0.1, 0.2], FACTORS),
        persistence=shuffled(persistence, FACTORS, FACTORS),
        covariance=shuffled(SHOCKS, NAMES + FACTORS, NAMES + FACTORS),
        start=pd.Series([1, 2], FACTORS),
    )
    assert labelled.describe() == plain.describe()


def test_labels_name_the_assets_of_a_market_that_has_no_names():
    market = df.BlackScholes(
        0.02, pd.Series({7203: 0.07, 9984: 0.06}), shuffled(COVARIANCE, [7203, 9984], [7203, 9984])
    )
    assert market.describe() == {**MARKET.describe(), "names": ["7203", "9984"]}
    assert df.Heston(2, v0=backward([0.1, 0.2], ["stock 1", "stock 2"])).describe()["v0"] == [0.1, 0.2]


def test_a_profile_goes_by_its_years_or_ages():
    def pay(profile):
        return dated(
            MARKET, horizon=2, income=df.Salary(profile=profile), spending=df.Spending(age=61)
        ).inflows.tolist()

    assert pay(backward([1, 2, 3], [2030, 2031, 2032])) == pay({60: 9, 61: 1, 63: 3, 62: 2}) == [1, 2, 3]
    with pytest.raises(df.InputError, match="none missing"):
        pay({0: 1, 2: 3})


def test_groups_may_be_a_frame():
    groups = [{"name": "first", "assets": ["A"], "max": 0.2}, {"name": "both", "assets": ["B", "A"], "min": 0.5}]
    framed, listed = (problem(MARKET, constraint=df.Mandate(groups=x)) for x in (pd.DataFrame(groups), groups))
    assert framed.describe() == listed.describe()


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, df.solve(**arguments(), folder=folder)


def arguments(**changes):
    return {
        "market": df.VAR(2, 0.02, [0.02, 0.01], 0.005, 0, 0.5, SHOCKS, 0, NAMES, FACTORS),
        "utility": df.Crra(4),
        "constraint": df.Mandate(0, backward([0.7, 0.4]), net_max=1),
        "trading": df.Dated(2, 0.01, backward([0.1, 0.3])),
        "income": df.Salary(0.3, correlation=backward([0.0, 0.6]), retire_age=61, replacement=0.5),
        "spending": df.Spending(age=60),
        "horizon": 1.5,
        **BRIEF,
        **changes,
    }


def test_a_loaded_run_has_the_policy_that_was_solved(stored):
    folder, solution = stored
    np.testing.assert_array_equal(df.load(folder).weights([0, 1], 2.0), solution.weights([0, 1], 2.0))


def test_a_policys_arguments_go_by_their_labels(stored):
    _, solution = stored
    times, states, held = [0.0, 0.5], [[1.0, -1.0], [0.0, 2.0]], [[0.6, 0.0], [0.1, 0.3]]
    plain, rows = solution.weights(times, [1.0, 2.0], states, held), ["first", "second"]
    labelled = solution.weights(
        pd.Series(times, rows),
        backward([1.0, 2.0], rows),
        shuffled(states, rows, FACTORS)[FACTORS[::-1]],
        pd.DataFrame(held, rows, NAMES)[NAMES[::-1]],
    )
    np.testing.assert_array_equal(labelled, plain)
    by_name = solution.weights(times, [1.0, 2.0], {"y": [-1.0, 2.0], "x": [1.0, 0.0]}, held)
    np.testing.assert_array_equal(by_name, plain)
    one = solution.weights(0, 1.0, backward(states[0], FACTORS), {"A": 0.6})
    np.testing.assert_allclose(one, plain[0], atol=1e-6)
    with pytest.raises(df.InputError, match="same labels"):
        solution.weights(pd.Series(times, rows), pd.Series([1.0, 2.0], ["first", "third"]))


def test_an_audited_function_may_answer_with_labels():
    solution = df.solve(MARKET, df.Crra(4), df.Simplex(), trading=df.Dated(2), **BRIEF)
    answers = backward([0.5, 0.1]), pd.DataFrame({"B": [0.1], "A": [0.5]}), {"B": 0.1, "A": 0.5}
    values = {df.audit(solution, lambda t, wealth, state, answer=answer: answer).value for answer in answers}
    assert values == {df.audit(solution, [0.5, 0.1]).value}


@pytest.mark.parametrize(
    "changes",
    [
        {"trading": df.Dated(None, [0.01, 0.01], [0.1, 0.3])},
        {"constraint": df.Mandate([0, 0], [0.7, 0.4 * (1 + 1e-13)], net_max="1/1", groups=[])},
        {"income": df.Salary(0.3, correlation={"B": 0.6}, retire=1, replacement=0.5)},
        {
            "market": df.VAR(
                2, 0.02, [0.02 + 1e-15, 0.01], np.full((2, 2), 0.005), 0, [0.5] * 2, SHOCKS, 0, NAMES, FACTORS
            )
        },
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_the_same_problem_resumes_however_it_is_spelled(stored, changes):
    folder, solution = stored
    assert df.solve(**arguments(**changes), resume=folder).interval == solution.interval


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"trading": df.Dated(2, 0.01, [0.3, 0.1])}, r"trading\.holdings\[0\] was 0\.1 and is now 0\.3"),
        ({"trading": df.Dated(2, {"A": 0.01}, [0.1, 0.3])}, "trading.cost"),
        ({"constraint": df.Mandate(0, [0.4, 0.7], net_max=1)}, "constraint.upper"),
        ({"constraint": df.Mandate(0, [0.7, 0.4], net_max=1, groups=[{"assets": "A", "max": 0.5}])}, "groups"),
        ({"income": df.Salary(0.3, correlation=[0, 0.6], retire_age=60.5, replacement=0.5)}, "income.retire"),
        ({"income": None}, "income was"),
        ({"spending": df.Spending(age=60, life_table={60: 0.1, 61: 0.1})}, "spending.life_table"),
        ({"utility": df.Crra(4.000001)}, "utility.risk_aversion"),
    ],
    ids=range(8),
)
def test_any_other_problem_is_refused_by_its_key(stored, changes, key):
    with pytest.raises(df.InputError, match=key):
        df.solve(**arguments(**changes), resume=stored[0])


def test_an_argument_that_changes_later_changes_no_market():
    drifts = np.array([0.07, 0.06])
    market = df.BlackScholes(0.02, drifts, COVARIANCE, NAMES)
    drifts[:] = 0
    assert market.describe() == MARKET.describe()


class Own(df.BlackScholes):
    def __init__(self, drift):
        super().__init__(0.02, drift, 0.04, NAMES)


def test_a_users_own_part_is_compared_with_its_labels(tmp_path):
    df.solve(Own(pd.Series({"A": 0.03, "B": 0.09})), folder=tmp_path, **BRIEF)
    assert df.load(tmp_path, market=Own(pd.Series({"B": 0.09, "A": 0.03}))).assets == NAMES
    with pytest.raises(df.InputError, match=r"market\.drift\.A"):
        df.load(tmp_path, market=Own(pd.Series({"B": 0.03, "A": 0.09})))


def test_shares_that_rounding_left_over_one_are_scaled_down():
    posed = dated(MARKET, holdings=[0.6667, 0.3334])
    assert (float(posed.holdings.sum()), "rounding" in posed.notes[0]) == (pytest.approx(1, abs=1e-15), True)
    assert "borrowed" in dated(MARKET, holdings=[0.67, 0.34]).notes[0]
