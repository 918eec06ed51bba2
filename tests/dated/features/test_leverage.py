"""Short and borrowed positions. Exact values come from scripts/exact_long_short.py. All data here is synthetic."""

import html
import importlib
import math

import numpy as np
import pytest
import torch
from helpers import ROOT, assert_certified, assert_refused, certified, dated, result_in, tensor
from options import random_policy
from scipy.stats import norm
from synthetic import BRIEF, DATA

import dualfolio as df
from dualfolio.dated.features.leverage.ruin import OnePeriod
from dualfolio.dated.step import DatedSimulator, first_date, gross_returns
from dualfolio.report.summary import summary
from dualfolio.support.noise import Noise, Stream

COVARIANCE = np.array([[0.04, 0.016, 0.022], [0.016, 0.0256, 0.0176], [0.022, 0.0176, 0.0484]])
FEES = {"short_fee": 0.01, "borrow_spread": 0.02}


@pytest.fixture
def book(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module("exact_long_short").Book


def solve(drift, aversion, constraint, **keys):
    market, trading = df.BlackScholes(0.02, drift, COVARIANCE), df.Dated(12, **FEES)
    return df.solve(market, df.Crra(aversion), constraint, horizon=0.25, trading=trading, **keys)


@pytest.fixture(scope="module")
def geared():
    return solve([0.14, 0.1, 0.0], 2, df.Box(-0.5, 1))


def test_a_book_that_pays_both_fees_has_its_exact_value_and_says_what_each_costs(book, geared):
    exact = book(0.02, np.array([0.14, 0.1, 0.0]), COVARIANCE, 2, 1 / 12, 3, -0.5, 1, **FEES).value(1)
    assert_certified(geared, 0.3, exact)
    weights, text = geared.weights(), summary(geared.result, geared.problem)
    assert (weights[2], weights.sum() > 1.2) == (pytest.approx(-0.5, abs=1e-5), True)
    expected = {"gross_exposure": abs(weights).sum(), "net_exposure": weights.sum(), "shorting_bp": 50}
    expected["borrowing_bp"] = 200 * (weights.sum() - 1)
    assert {key: geared.result[key] for key in expected} == pytest.approx(expected, rel=0.005)
    assert f"gross {abs(weights).sum():.2%} and net {weights.sum():.2%} now" in text
    assert f"later trades 0, shorting 50 and borrowing {geared.borrowing_bp:.0f}" in text
    assert "Real crashes" in text


@pytest.mark.parametrize("constraint", [df.Box(-0.5, 1), df.Mandate(-0.5, 1.5, gross_max=2.5)])
def test_the_policy_rests_exactly_at_no_borrowing_and_at_nothing_in_a_stock(book, constraint):
    solution = solve([0.08, 0.07, 0.06], 2, constraint)
    assert [solution.weights()[2], solution.weights().sum()] == pytest.approx([0, 1], abs=1e-9)
    assert_certified(
        solution, 0.3, book(0.02, np.array([0.08, 0.07, 0.06]), COVARIANCE, 2, 1 / 12, 3, -0.5, 1, **FEES).value(1)
    )


@pytest.mark.slow
@pytest.mark.parametrize(("drift", "holding"), [(0.12, -0.5), (-0.05, 1.4), (0.07, 1)])
def test_one_stock_with_costs_goes_from_short_or_borrowed_holdings_to_its_exact_value(book, drift, holding):
    exact = book(0.02, np.array([drift]), np.array([[0.02]]), 2, 1 / 12, 6, -1, 2, **FEES, cost=0.003, holding=holding)
    trading, market = df.Dated(12, 0.003, holding, **FEES), df.BlackScholes(0.02, drift, 0.02)
    assert_certified(df.solve(market, df.Crra(2), df.Box(-1, 2), horizon=0.5, trading=trading), 2.5, exact.value(1))


@pytest.mark.parametrize("holding", [-0.5, 1.4])
def test_on_the_simplex_the_first_trade_mends_such_holdings_with_a_note(holding):
    solution = df.solve(df.BlackScholes(), df.Crra(3), df.Simplex(), trading=df.Dated(4, 0.01, holding))
    assert_certified(solution, 1)
    assert "the first trade mends that" in solution.notes[0]


def test_an_audit_pays_the_fees_and_refuses_weights_that_could_be_ruined(book, geared):
    weights, plain = (
        np.array([1.2, 0.6, -0.6]),
        book(0.02, np.array([0.14, 0.1, 0.0]), COVARIANCE, 2, 1 / 12, 3, 0, 0, 0, 0),
    )
    growth = 1 + (plain.returns(np.random.default_rng(0).standard_normal((400_000, 3))) - 1) @ weights
    fees = (0.6 * 0.01 + 0.2 * 0.02) / 12
    loss = 12e4 * math.log(np.mean(1 / (growth - fees)) / np.mean(1 / growth))
    free = df.solve(geared.problem.market, df.Crra(2), df.Box(-0.5, 1), horizon=0.25, trading=df.Dated(12))
    with_fees, without = df.audit(geared, weights), df.audit(free, lambda t, wealth, state: weights)
    assert geared.problem.basis_points(with_fees.value, without.value) == pytest.approx(loss, abs=0.5)
    assert not with_fees.within_limits
    for strategy in ([8, 0, 0], lambda t, wealth, state: [0, 0, -8]):
        with pytest.raises(df.InputError, match="chance of ruin"):
            df.audit(geared, strategy)


@torch.no_grad()
def test_shares_cash_and_fees_account_for_all_wealth():
    fees, costs = np.array([0.02, 0.05, 0.1]), np.array([0.002, 0.01, 0.02])
    market, trading = df.BlackScholes(0.02, [0.6, 0.5, -0.5], COVARIANCE), {"short_fee": fees, "borrow_spread": 0.03}
    posed = dated(market, df.Log(), df.Box(-0.5, 1), 0.5, per_year=12, cost=costs, holdings=[-0.4, 0, 1.7], **trading)
    simulator, noise = DatedSimulator(posed, random_policy(posed, 0), first_date(posed, 8)), Noise(0, Stream.DISPLAY)
    stocks, cash = np.tile([-0.4, 0, 1.7], (8, 1)), np.full(8, -0.3)
    for _ in range(posed.steps):
        period = simulator.advance(noise.increments(1, 8, posed.noise, 1.0))
        bought = period.trade.amounts[0].numpy()
        stocks, cash = stocks + bought, cash - bought.sum(1) - abs(bought) @ costs
        assert max(cash.max(), stocks[:, 2].max()) < 0
        cash = (cash + (stocks.clip(max=0) @ fees + 0.03 * cash) / 12) * math.exp(0.02 / 12)
        stocks = stocks * gross_returns(posed, period.now.market, period.shocks)[1][0].numpy()
        np.testing.assert_allclose(simulator.now.wealth[0, :, 0], cash + stocks.sum(1), rtol=1e-12)


@pytest.mark.parametrize(("lower", "upper", "per_year"), [(0, 10, 1), (0, 2, 2), (-1, 1, 2), (-3, 0, 12)])
def test_the_search_finds_the_chance_of_ruin_of_one_stock(lower, upper, per_year):
    posed = dated(df.BlackScholes(0.03, 0.07, 0.04), constraint=df.Box(lower, upper), per_year=per_year)
    period, weight = OnePeriod(posed, tensor([[[0.0]]]), posed.market.initial_state), lower or upper
    exact = norm.cdf(-abs(math.log(1 - 0.99 / weight) - 0.02 / per_year) / (0.2 / per_year**0.5))
    assert period.riskiest(period.starts(), True)[0] == pytest.approx(exact, rel=0.15)


def test_the_search_finds_a_spread_that_no_one_stock_shows():
    market = df.BlackScholes(
        0, 0, volatility=[0.2] * 4, correlation=np.kron(np.eye(2), [[0.1, 0.9], [0.9, 0.1]]) + 0.9 * np.eye(4)
    )
    with pytest.raises(df.InputError, match="gross size of 8 and a net size of 0"):
        df.solve(market, df.Crra(3), df.Mandate(-2, 2, 0, 0), trading=df.Dated(12))


def test_ruin_is_sought_at_extreme_states_too():
    keys = {"constraint": df.Box(0, 2), "trading": df.Dated(12), **BRIEF}
    assert df.solve(df.Heston(v0=0.04, theta=0.04, xi=0.05), **keys).gap_bp < 100
    with pytest.raises(df.InputError, match="chance of ruin"):
        df.solve(df.Heston(v0=0.04, theta=0.04, xi=0.8), **keys)


def test_a_path_that_is_ruined_all_the_same_fails_the_certificate():
    posed = dated(df.BlackScholes(), df.Log(), df.Box(4, 5), 2)
    with pytest.raises(df.RunFailed, match="lost over 99%"):
        certified(posed, random_policy(posed, 0), posed.steps)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("constraint.upper=10 trading.per_year=1", "chance of ruin in one period is about 27%"),
        ("trading.short_fee=-0.01", "trading.short_fee must be at least 0"),
        ("trading.borrow_spread=2", "for 2%, write 0.02"),
        ("trading.holdings=130", "not percent"),
        ("audit=[9] trading.per_year=4", "The strategy holds"),
        ("spending=optimal spending.floor=0.1", "needs cash that is sure"),
        ("spending=optimal spending.bequest_years=2 trading.cost=0.001", "no bound for a bequest"),
        ("trading.cost=0.4", "Closing the largest position"),
    ],
)
def test_bad_input_is_refused_before_training(command, tmp_path, words, message):
    outcome = command("market=black_scholes trading=dated constraint=box constraint.upper=1.5", words)
    assert_refused(outcome, message, tmp_path)


def test_a_fee_that_cant_arise_gets_a_note():
    notes = df.solve(df.BlackScholes(), df.Crra(3), df.Simplex(), trading=df.Dated(2, **FEES), **BRIEF).notes
    assert len([note for note in notes if "never pays" in note]) == 2


@pytest.mark.slow
@pytest.mark.parametrize("cost", [0, 0.002])
def test_the_report_is_written_and_the_exported_policy_is_the_solutions(command, tmp_path, cost):
    market = "market=learning market.drift=[0.2,0.05,-0.1] constraint=box constraint.lower=-0.5 constraint.upper=0.9"
    trading = f"trading=dated trading.cost={cost} trading.short_fee=0.01 trading.borrow_spread=0.01 utility=crra"
    brief = "horizon=0.25 iterations=1 certificate.paths=256 export=true hydra.run.dir=run"
    assert command(market, trading, brief)[0] == 0
    page = html.unescape((tmp_path / "run/report.html").read_text("utf-8"))
    assert all(text in page for text in ("Exposure", "shorting", "Real crashes"))
    assert all(rule["loss_bp"] is not None for rule in result_in("run")["rules"])
    inputs = [[0.0, 0.1], [1.0, 2.0], [[0.2, 0.05, -0.1], [0, 0.2, 0.2]], *[[[0.9, 0.5, -0.2]] * 2] * bool(cost)]
    exported = torch.export.load(tmp_path / "run/policy.pt2").module()(*map(tensor, inputs))
    np.testing.assert_allclose(exported, df.load("run").weights(*inputs), atol=1e-5)


RETURNS = DATA[["A", "B"]] / 2 + [0.02, -0.01]


def walk(returns, **keys):
    market, trading = df.fit_prices(returns, 0.02, returns="simple"), df.Dated(4, **FEES)
    limits = df.Mandate({"A": 0, "B": -0.5}, {"A": 2, "B": 0})
    return df.backtest(market, df.Crra(2), limits, trading=trading, start="2017-12", refit_years=2, **{**BRIEF, **keys})


def test_a_back_test_pays_the_fees_for_the_time_that_passed():
    test = walk(RETURNS)
    trades, found = test.table.query("strategy == 'policy'"), test.performance["strategies"]["policy"]
    quarters, cash = (1 + RETURNS.loc["2018":]).resample("QE").prod().to_numpy(), math.exp(0.02 / 4)
    np.testing.assert_allclose(trades[["A", "B"]], [[2, -0.5]] * 12, atol=1e-9)
    growth = quarters @ [2, -0.5] - cash * (0.5 + (0.5 * 0.01 + 0.5 * 0.02) / 4)
    np.testing.assert_allclose(found["wealth"][1:], growth.cumprod())
    assert [found["shorting_bp"], found["borrowing_bp"], found["ruined"]] == pytest.approx([50, 100, None])


def test_a_back_test_that_is_ruined_between_two_trades_says_so_and_stops_that_strategy(tmp_path):
    crash = RETURNS.copy()
    crash.loc["2019-02-28", "A"], crash.loc["2019-03-31", "A"] = -0.8, 4
    calm = df.fit_prices(RETURNS, 0.02, returns="simple")
    vars(calm)["_fit"] = vars(df.fit_prices(crash, 0.02, returns="simple"))[
        "_fit"
    ]  # The crash would forbid the limits.
    keys = {**BRIEF, "start": "2017-12", "refit_years": 2, "folder": tmp_path, "report": True}
    test = df.backtest(calm, df.Crra(2), df.Mandate({"A": 0, "B": -0.5}, {"A": 2, "B": 0}), trading=df.Dated(4), **keys)
    policy, equal = (test.performance["strategies"][name] for name in ("policy", "equal"))
    assert [policy[key] for key in ("ruined", "sure_return", "drawdown")] == ["2019-02-28", None, 1]
    assert (equal["ruined"], equal["sure_return_error"], equal["wealth"][-1] > 1) == (None, None, True)
    later = test.table.query("strategy == 'policy' and date > '2019-02-28'")
    assert (len(later), later[["wealth", "A", "B"]].to_numpy().any()) == (7, False)
    assert "The strategy policy was ruined on 2019-02-28, and stopped." in (tmp_path / "report.html").read_text("utf-8")

    replayed = df.replay(test.solution, crash.assign(A=crash.A.clip(upper=0.2)), returns="simple").performance
    assert replayed["strategies"]["policy"]["ruined"] == [f"{day:%F}" for day in RETURNS["2018-09":"2019-02"].index]
    assert replayed["strategies"]["policy"]["worst"] == 0
