"""Solving on dates: plain rebalancing, costs, and savers."""

import json
import signal

import numpy as np
import pytest
import torch
from helpers import assert_certified, dated, result_in, tensor

import dualfolio as df
from dualfolio.references import exact_dated_value
from dualfolio.support import storage

YIELD = df.VAR(
    4, 0.058, 0.227, 0.06, -0.155, 0.958, [[0.006, -0.0051], [-0.0051, 0.0049]], -3.6905, factor_names=["yield"]
)
STOCK, BRIEF = df.BlackScholes(0.02, 0.06, 0.0256), {"iterations": 2, "certificate": {"paths": 512}}
PAY = {"growth": 0.02, "transitory": 0.15, "correlation": 0.2, "retire": 4, "replacement": 0.5}
PROBLEMS = {
    "hedging": {"market": YIELD, "horizon": 4, "trading": df.Dated(2)},
    "costs": {"market": df.VAR(4, 0.02, 0.008, 0.01, 0, 0.6), "horizon": 2, "trading": df.Dated(4, 0.005, 0.9)},
    "saver": {
        "market": STOCK,
        "horizon": 8,
        "x0": 0,
        "trading": df.Dated(1),
        "income": df.Salary(**PAY),
        "spending": df.Spending(0.96, 60, 88),
    },
}


def solve(name, **changes):
    return df.solve(**{"utility": df.Crra(5), "constraint": df.Simplex(), **PROBLEMS[name], **changes})


@pytest.mark.parametrize(("name", "width_bp"), [("hedging", 0.4), ("costs", 0.7), ("saver", 1)])
def test_learns_the_exact_value_and_reports_it(tmp_path, name, width_bp):
    start = solve(name, iterations=1, recipe={"learning_rate": 1e-30}, certificate={"paths": 512})
    assert start.certificate["duality_gap_bp"] > 2 * width_bp
    solution = solve(name, folder=tmp_path)
    assert_certified(solution, width_bp)
    assert sum(solution.gap_parts_bp.values()) == pytest.approx(solution.certificate["duality_gap_bp"])
    assert solution.unit == ("lifetime spending" if name == "saver" else "return a year")
    assert len(solution.rules) == {"hedging": 2, "costs": 4, "saver": 4}[name]
    assert all(rule["interval_bp"][1] > 0 for rule in solution.rules)
    assert max(rule["interval_bp"][0] for rule in solution.rules) > 1
    page = (tmp_path / "report.html").read_text("utf-8")
    title = {
        "hedging": "Weights against yield",
        "costs": "No-trade bands against time",
        "saver": "Spending against savings",
    }
    assert title[name] in page
    assert page.index("What to do now") < page.index("expected utility")

    rows = {
        "t": [0.0, 1.0, 1.5],
        "wealth": [0.8, 1.0, 3.0],
        "state": [solution.problem.market.initial_state[0, 0].tolist()] * 3,
    }
    rows |= {"costs": {"holdings": [[0.0], [0.5], [1.0]]}, "saver": {"income": [1.0, 0.7, 1.4]}}.get(name, {})
    df.load(tmp_path).export(tmp_path / "policy.pt2")
    about = {"dualfolio.json": ""}
    exported = torch.export.load(tmp_path / "policy.pt2", extra_files=about).module()(*map(tensor, rows.values()))
    assert json.loads(about["dualfolio.json"])["inputs"] == list(rows)
    np.testing.assert_allclose(exported[0] if name == "saver" else exported, solution.weights(**rows), atol=1e-5)
    if name == "saver":
        np.testing.assert_allclose(exported[1], solution.spend(**rows), rtol=1e-5)


def test_exact_values_agree_with_closed_forms():
    cash = dated(STOCK, df.Log(), df.Box(0, 0), 3, spending=df.Spending(0.9))
    weights = 0.9 ** np.arange(4)
    spending = weights * np.exp(0.02 * np.arange(4)) / weights.sum()
    assert exact_dated_value(cash) == pytest.approx(weights @ np.log(spending), rel=1e-7)
    held = dated(STOCK, df.Crra(3), df.Box(1, 1), 2, cost=0.01)
    assert held.certainty_equivalent(exact_dated_value(held)) == pytest.approx(np.exp(2 * (0.06 - 1.5 * 0.0256)) / 1.01)


@pytest.mark.parametrize("constraint", [df.Simplex(), df.Mandate(0, 0.6, net_max=1)])
def test_inside_the_no_trade_region_a_trade_is_exactly_zero(constraint):
    market = df.BlackScholes(0.02, [0.06, 0.07], [[0.04, 0.01], [0.01, 0.05]], ["A", "B"])

    def trades(holdings):
        return df.solve(
            market, df.Crra(3), constraint, horizon=1, x0=1e3, trading=df.Dated(4, 0.01, holdings), **BRIEF
        ).trades

    assert trades({"A": 0.26, "B": 0.28}) == [0, 0]
    sold, kept = trades([0.72, 0.2])
    assert (sold < -100, kept) == (True, 0)


def test_scaling_all_money_scales_spending_and_changes_no_weight():
    steady = {"recipe": {"optimiser": "adagrad"}, **BRIEF}  # Adam's eigenvectors amplify rounding.
    small, large = (solve("saver", x0=1.7 * k, income=df.Salary(k, **PAY), **steady) for k in (1, 1e4))
    assert large.spending == pytest.approx(1e4 * small.spending, rel=1e-5)
    assert large.certainty_equivalent == pytest.approx(1e4 * small.certainty_equivalent, rel=1e-5)
    wealth = np.array([0.5, 5, 50])
    np.testing.assert_allclose(
        large.weights(2, 1e4 * wealth, income=9e3), small.weights(2, wealth, income=0.9), atol=1e-5
    )


def test_audits_of_weights_and_of_spending():
    solution = solve("saver", x0=10, income=None, iterations=8, certificate={"paths": 1024})
    own = df.audit(
        solution,
        lambda t, wealth, state: solution.weights(t, wealth),
        lambda t, wealth, state: solution.spend(t, wealth),
    )
    assert own.interval_bp[0] < 0 < own.interval_bp[1] < 3
    assert df.audit(solution, [0.0]).interval_bp[0] > 100
    assert df.audit(solution, spending=lambda t, wealth, state: wealth / 12).interval_bp[0] > 100
    ruined = df.audit(solution, spending=1.25)
    assert (ruined.loss_bp, 0.05 < ruined.ruin_probability < 0.95) == (np.inf, True)
    with pytest.raises(df.InputError, match="exceed wealth"):
        df.audit(solution, [1.5])


def test_a_strategy_that_takes_holdings_gets_them():
    solution = solve("costs", market=STOCK, **BRIEF)
    hold, rebalance = df.audit(solution, lambda t, wealth, state, holdings: holdings), df.audit(solution, [0.9])
    held = np.exp(2 * (0.06 - 0.0128) + 0.16 * 2**0.5 * np.polynomial.hermite_e.hermegauss(30)[0]) * 0.9 + 0.1 * np.exp(
        0.04
    )
    assert hold.value == pytest.approx(
        np.average(held**-4 / -4, weights=np.polynomial.hermite_e.hermegauss(30)[1]), rel=1e-3
    )
    assert hold.value != rebalance.value


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_numbers(tmp_path, monkeypatch):
    options, write = {"iterations": 4, "certificate": {"paths": 512}, "report": False}, storage.write_checkpoint
    whole = solve("costs", **options)
    with monkeypatch.context() as patch:
        patch.setattr(storage, "write_checkpoint", lambda *given: (write(*given), signal.raise_signal(signal.SIGINT)))
        with pytest.raises(KeyboardInterrupt):
            solve("costs", folder=tmp_path, **options)
    assert solve("costs", resume=tmp_path, **options).interval == whole.interval
    with pytest.raises(df.InputError, match=r"trading\.cost was"):
        solve("costs", resume=tmp_path, folder=tmp_path / "other", trading=df.Dated(4, 0.01, 0.9), **options)


class Own(df.Utility):
    def value(self, wealth):
        return wealth.log() - 1 / wealth


@pytest.mark.parametrize("market", [df.Heston(), df.Vasicek(), df.PathDependent(dates=4), df.SeasonalVolatility(2)])
def test_any_market_and_a_users_utility_solve_with_everything(market):
    flows = {"income": df.Salary(0.2), "spending": df.Spending(), "x0": 3}
    assert df.solve(market, Own(), df.Simplex(), trading=df.Dated(4, 0.002), **flows, **BRIEF).gap_bp < 100


def test_trading_on_every_third_period_uses_the_exact_law():
    random, market = np.random.default_rng(0), df.VAR(12, slopes=0.02, persistence=0.8, factor_intercept=0.1, start=1.0)
    total, level = 0, 1.0
    for shocks in random.multivariate_normal([0, 0], market.covariance, (3, 400_000)):
        total, level = total + 0.003 + 0.02 * level + shocks[:, 0], 0.1 + 0.8 * level + shocks[:, 1]
    quarterly = market.for_dates(4)
    means = quarterly.intercept + quarterly.slopes[0], quarterly.factor_intercept + quarterly.persistence[0]
    np.testing.assert_allclose(np.ravel(means), [total.mean(), level.mean()], rtol=0.01)
    np.testing.assert_allclose(quarterly.covariance, np.cov(total, level), rtol=0.02)


DATED = "market=black_scholes constraint=simplex trading=dated"


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("trading=dated", "short positions without limit"),
        ("trading=dated constraint=long_only", "borrowing"),
        (f"{DATED} horizon=1.3", "whole number of periods"),
        (f"{DATED} market=kim_omberg market.kappa=3 trading.per_year=1", "explode"),
        (f"{DATED} market=var trading.per_year=5", "doesn't divide"),
        (f"{DATED} method=bsde_dual", "no form for trading=dated"),
        (f"{DATED} recipe=paper", "recipe=tuned"),
        (f"{DATED} trading.cost=-0.01", "trading.cost"),
        (f"{DATED} trading.cost=1", "trading.cost"),
        (f"{DATED} trading.holdings=[60]", "not percent"),
        (f"{DATED} trading.holdings={{stok:0.1}}", "Did you mean stock"),
        ("income=salary", "needs trading=dated"),
        ("spending=optimal", "needs trading=dated"),
        ("market=prices backtest=walk_forward", "needs trading=dated"),
        (f"{DATED} backtest=walk_forward", "fitted to data"),
        (f"{DATED} market=heston market.assets=3 income=salary income.correlation=0.7", "No covariance matrix"),
        (f"{DATED} x0=0", "no wealth and no income"),
        (f"{DATED} spending=optimal spending.modal_age=88", "spending.age"),
        (f"{DATED} income=salary income.profile=[1] horizon=3", "income.profile has 1"),
    ],
)
def test_bad_input_is_refused_before_training(command, tmp_path, words, expected):
    status, output, errors = command(words)
    assert (status, output, expected in errors) == (2, "", True), errors
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_the_summary_says_what_to_trade_and_spend(command):
    words = (
        "trading.per_year=1 trading.cost=0.06 trading.holdings=[1] x0=120000 horizon=3 spending=optimal utility=crra"
    )
    status, output, _ = command(DATED, words, "iterations=2 certificate.paths=512 hydra.run.dir=run")
    assert status == 0
    assert all(
        word in output for word in ("sell ", "Spend", "steady", "bp of lifetime spending", "turn over", "not percent")
    )
    assert "Spending 4%" in result_in("run")["rules"][-2]["rule"]
    assert command("resume=run")[1] == output


@pytest.mark.slow
def test_two_ranks_train_on_dates(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    assert_certified(solve("costs", iterations=16, trainer={"devices": 2}), width_bp=1)


def test_a_saver_with_several_stocks_finds_the_limit_that_only_small_savings_reach():
    market = df.BlackScholes(0.02, 0.06, 0.0256 * (0.6 + 0.4 * np.eye(3)))
    assert solve("saver", market=market, iterations=8, certificate={"paths": 512}).certificate["duality_gap_bp"] < 2
