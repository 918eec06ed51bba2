"""What people type by mistake gets a refusal or a note that names the right key."""

import numpy as np
import pytest
from helpers import assert_refused, result_in

import dualfolio as df

DATED = "market=black_scholes constraint=simplex trading=dated trading.per_year=1 utility=crra horizon=4"
SAVER = f"{DATED} x0=400000 spending=optimal spending.age=60"
PAID = f"{SAVER} income=salary income.level=70000"
BRIEF = "iterations=1 certificate.paths=256 report=false"


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (f"{DATED} income=70000", "income=salary income.level"),
        (f"{DATED} spending=40000", "spending=optimal"),
        (f"{DATED} backtest=true", "backtest=walk_forward"),
        (f"{DATED} income={{level:3}}", "income takes an option"),
        ("utility=3", "utility.risk_aversion"),
        ("market=prices.csv", "market.path"),
        ("trading.cost=0.001", "needs trading=dated"),
        ("utility.risk_aversion=3", "needs utility=crra"),
        (f"{DATED} income.levl=3", "income.level, with income=salary"),
        (f"{DATED} +income.level=3", "income=salary"),
        ("age=60", "spending.age (with spending=optimal)"),
        ("utility.p=3", "utility.risk_aversion=3"),
        ("x0=120,000", "Write a number as 120000"),
        (f"{DATED} market.rate=2", "for 2%, write 0.02"),
        (f"{DATED} market.drift=6", "for 6%, write 0.06"),
        (f"{DATED} market.drift=6%", "Write a fraction"),
        (f"{DATED} market.volatility=16", "for 16%, write 0.16"),
        ("market.v0=20", "for a volatility of 20%, write 0.04"),
        ("market=vasicek market.theta=4", "market.theta has 4"),
        (f"{DATED} market.volatility=0.2 market.covariance=0.04", "not both"),
        (f"{DATED} market.correlation=0.3", "needs market.volatility"),
        (f"{DATED} market.volatility=[0.2,0.3] market.correlation=30", "for 30%, write 0.3"),
        (f"{DATED} trading.holdings=60000", "shares of wealth"),
        (f"{DATED} trading.holdings=60", "not percent or money"),
        (f"{SAVER} spending.discount=3", "write 0.97"),
        (f"{SAVER} spending.sex=female", "spending.life_table"),
        (f"{PAID} income.replacement=40", "for 40%, write 0.4"),
        (f"{PAID} income.retire=2 income.retire_age=62", "not both"),
        (f"{DATED} income=salary income.retire_age=62", "needs spending.age"),
        (f"{PAID} income.retire=2 income.replacement=0.4 income.profile=[1,1,0,0]", "income.profile is 0"),
        ("market=var trading=dated constraint=simplex trading.per_year=1e-7", "whole number of periods"),
        ("market=var market.periods_per_year=1e4 trading=dated trading.per_year=0.01 horizon=100", "100,000"),
        ("market=factors market.assets=800 trading=dated constraint=simplex trading.cost=0.001", "Use fewer assets"),
    ],
)
def test_a_slip_is_refused_with_the_key_that_was_meant(command, tmp_path, words, expected):
    assert_refused(command(words), expected, tmp_path)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (f"{PAID} income.retire=65", "income.retire_age=65"),
        (f"{PAID} income.retire=0", "set income.replacement=1"),
        (f"{PAID} income.retire=2 income.replacement=4", "400% of the pay"),
        (f"{PAID} income.profile=[70000,71000,72000,73000]", "Set income.level=1"),
        (f"{SAVER} income=salary", "share one unit"),
        (f"{SAVER} spending.discount=0.03", "write 0.97"),
        (f"{SAVER} spending.modal_age=45", "likeliest age of death"),
        (f"{SAVER} spending.modal_age=88 spending.dispersion=1 horizon=95", "to the age of 155"),
        (f"{DATED} market.rate=0.5", "for 0.5%, write 0.005"),
        (f"{DATED} constraint=mandate constraint.lower=0 constraint.upper=60 constraint.net_max=1", "write 0.6"),
    ],
)
def test_a_likely_slip_is_solved_with_a_note(command, words, expected):
    status, output, _ = command(words, BRIEF)
    assert (status, expected in output) == (0, True)


def test_an_ordinary_plan_gets_no_note_and_an_age_is_years_from_now(command):
    words = f"{PAID} spending.modal_age=88 income.replacement=0.4 {BRIEF}"
    assert command(words, "income.retire_age=62 hydra.run.dir=by_age")[0] == 0
    assert command(words, "income.retire=2 hydra.run.dir=by_years")[0] == 0
    assert result_in("by_age")["notes"] == []
    assert result_in("by_age")["interval"] == result_in("by_years")["interval"]


def test_volatilities_and_a_correlation_pose_their_covariance(command):
    words = f"{DATED} market.drift=[0.06,0.03] market.volatility=[0.16,0.05] market.correlation=0.25 {BRIEF}"
    assert command(words, "hydra.run.dir=run")[0] == 0
    np.testing.assert_allclose(
        df.load("run").problem.market.describe()["covariance"], [[0.0256, 0.002], [0.002, 0.0025]]
    )
