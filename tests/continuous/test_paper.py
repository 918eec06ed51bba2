"""Points on which docs/differences.md departs from the paper, and which no other test confirms."""

import math

import numpy as np
import pytest
from helpers import QUICK, assert_certified, certified, problem, tensor

import dualfolio as df
from dualfolio.continuous.strategies import ContinuousStrategy
from dualfolio.problems.settings import Sampling, Settings
from dualfolio.references import exact_value
from dualfolio.runs.engines import build_method
from dualfolio.runs.training import TrainingMonitor, train
from dualfolio.support.environment import solver_environment
from dualfolio.support.noise import Noise, Stream
from dualfolio.utilities import where_positive


def test_hestons_variance_reaches_zero():
    market, noise = df.Heston(), Noise(0, Stream.DISPLAY)
    state, touched = market.initial_state.expand(1, 2000, 1), False
    for _ in range(1000):
        state = market.step(tensor(0.0), 1e-3, state, noise.increments(1, 2000, 2, 1e-3))
        touched = touched | (state <= 0)
    assert touched.double().mean() > 0.01


def test_a_constant_weight_beats_the_printed_values_for_ten_heston_stocks():
    posed = problem(df.Heston(10), df.NonHara(), horizon=0.2)
    low, _ = certified(posed, ContinuousStrategy(posed, 1.4), 8, sampling=Sampling(paths=2048, steps=8)).interval
    assert low > 2.69  # Printed: 2.61 to 2.64.


def test_the_stated_random_volatility_rarely_gives_the_printed_value():
    sigmas = np.random.default_rng(0).uniform(0, 0.2, (4000, 5, 5)) + 0.2 * np.eye(5)
    values = 2 * np.exp(0.25 * (0.05 + (np.linalg.solve(sigmas, np.full(5, 0.01)) ** 2).sum(-1).clip(max=9)))
    assert np.median(values) == pytest.approx(2.026, abs=5e-4)
    assert (values > 2.04864).mean() < 0.01
    for assets, sharpe_squared, printed in ((5, 0.046, 2.04864), (20, 0.14, 2.09756)):
        market = df.RandomVolatility(assets, sharpe_squared=sharpe_squared)
        assert exact_value(problem(market, horizon=0.5)) == pytest.approx(printed, abs=3e-4)


def test_the_path_dependent_value_depends_on_the_reset_dates():
    few, many = (df.solve(df.PathDependent(dates=dates), constraint=df.LongOnly()) for dates in (5, 20))
    for solution in (few, many):
        assert_certified(solution, width_bp=0.5)
    assert few.interval[0] > many.interval[1]


def test_minimising_the_hamiltonian_as_the_printed_single_loss_does_leads_away():
    def weight(sign):
        recipe = {"myopic_start": False}
        method = build_method(
            problem(df.Heston()),
            Settings.read({"method": "bsde_primal", "recipe": recipe, "steps": 2, "iterations": 15}),
        )
        method.control.sign = sign
        with solver_environment(1):
            train(TrainingMonitor(method, None))
        return method.controller(tensor([[[0.0]]]), method.control.origin())[2].item()

    assert weight(-1) < 0 < weight(1)


def test_zero_utility_below_zero_wealth_rewards_ruin():
    ruined, halved = where_positive(df.Log().value, tensor([-1.0, 0.5]))
    assert ruined > halved == math.log(0.5)


@pytest.mark.slow
def test_without_gamma_the_upper_bound_stays_loose_under_heston():
    def gap_bp(**changes):
        recipe = {"smp_inputs": "state", "myopic_start": True, **changes}
        return df.solve(df.Heston(), recipe=recipe, iterations=40, certificate=QUICK).certificate["duality_gap_bp"]

    assert gap_bp() < 0.1 < 0.5 < gap_bp(smp_loss="published")


def test_networks_that_see_only_y_cannot_follow_a_random_volatility():
    def gap_bp(inputs):
        market, recipe = df.PathDependent(1, 0.02, 0.08, 0.15, 0.4, dates=4), {"myopic_start": False, **inputs}
        return df.solve(market, df.Log(), recipe=recipe, steps=4, iterations=100, certificate=QUICK).gap_bp

    assert 5 * gap_bp({"smp_inputs": "state"}) < gap_bp({"smp_inputs": "dual"})
