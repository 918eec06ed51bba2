import math

import numpy as np
import pytest
import torch
from helpers import binding_market, tensor

import dualfolio as df
from dualfolio.support.loops import Columns
from dualfolio.support.noise import Noise, Stream

PATHS = 20_000


def simulate(market, steps=200, horizon=1.0):
    """Log returns of the stocks, and the final factors."""
    market, dt, noise = market.for_horizon(horizon), horizon / steps, Noise(1, Stream.DISPLAY)
    state, log_return = market.initial_state.expand(1, PATHS, -1), 0
    for step in range(steps):
        t, increment = tensor([[[step * dt]]]), noise.increments(1, PATHS, market.noise, dt, antithetic=False)
        rate, excess, sigma = market.coefficients(t, state)
        log_return += (rate + excess - sigma.variances / 2) * dt + sigma.times(increment[..., : market.assets])
        state = market.step(t, dt, state, increment)
    return log_return[0].numpy(), state[0].numpy()


def assert_mean(samples, expected):
    assert abs(samples.mean() - expected) < 4 * samples.std() / math.sqrt(len(samples))


def centred(samples):
    return samples - samples.mean(0)


def test_black_scholes():
    returns = simulate(binding_market(), steps=2)[0]
    assert_mean(np.exp(returns[:, 0]), math.exp(0.10))
    assert_mean(centred(returns).prod(1), 0.03)


def test_random_volatility_follows_its_seed_and_the_requested_sharpe_ratio():
    sigma = np.random.default_rng(3).uniform(0, 0.2, (2, 2)) + 0.2 * np.eye(2)
    assert_mean(centred(simulate(df.RandomVolatility(2, seed=3), steps=2)[0]).prod(1), sigma[0] @ sigma[1])
    market = df.RandomVolatility(sharpe_squared=0.046)
    assert float(market.volatility.solve(market.excess).square().sum()) == pytest.approx(0.046)


def test_seasonal_drift():
    returns = simulate(df.SeasonalDrift(2, level=0.05, amplitude=0.2, phases=[0, 1]))[0]
    assert_mean(np.exp(returns[:, 0]), math.exp(0.05 + 0.4 / math.pi))
    assert_mean(centred(returns).prod(1), 0.16)


def test_seasonal_volatility():
    returns = simulate(df.SeasonalVolatility(1, phases=[0]), horizon=0.5)[0]
    assert_mean(centred(returns) ** 2, 0.09 + 0.16 / math.pi)


def test_heston():
    returns, variance = simulate(df.Heston())
    decay = math.exp(-1)
    assert_mean(variance, 0.05 + 0.45 * decay)
    assert_mean(centred(variance) ** 2, 0.125 * (decay - decay**2) + 0.00625 * (1 - decay) ** 2)
    assert_mean(returns, 0.05)
    assert np.corrcoef(returns[:, 0], variance[:, 0])[0, 1] < -0.4


@pytest.mark.parametrize(
    ("market", "start", "kappa", "theta", "xi", "rho"),
    [(df.Vasicek(), 0.02, 0.2, 0.04, 0.015, -0.4), (df.KimOmberg(sharpe0=0.6), 0.6, 0.25, 0.3, 0.15, -0.9)],
)
def test_ornstein_uhlenbeck_factors(market, start, kappa, theta, xi, rho):
    factor = simulate(market)[1]
    assert_mean(factor, theta + (start - theta) * math.exp(-kappa))
    assert_mean(centred(factor) ** 2, xi**2 * (1 - math.exp(-2 * kappa)) / (2 * kappa))
    returns, factor = simulate(market, steps=1)
    assert_mean(centred(returns) * centred(factor), rho * xi * 0.18)


def test_path_dependent_volatility_is_low_only_after_a_new_maximum():
    returns = simulate(df.PathDependent(1, drift=0.06, vol_low=0.2, vol_high=0.4, dates=2), steps=6)[0]
    rises = (1 + math.erf(0.04 * 0.5 / (0.2 * math.sqrt(0.5)) / math.sqrt(2))) / 2
    assert_mean(returns, 0.04 * 0.5 + 0.5 * (0.06 - (rises * 0.04 + (1 - rises) * 0.16) / 2))


def test_volatility_operations_agree():
    for sigma in (binding_market().volatility, df.Diagonal(tensor([0.2, 0.5]))):
        vector = tensor([0.3, -1.0])
        assert torch.allclose(sigma.solve(sigma.times(vector)), vector)
        assert torch.allclose(sigma.replicate(sigma.exposure(vector)), vector)
        for ridge in (tensor([0.1]), tensor([[[0.1], [0.3]]])):
            ridged = sigma.times(sigma.exposure(vector)) + ridge * vector
            columns = Columns(ridged)
            assert torch.allclose(columns.restore(sigma.damping(ridge, columns)(columns(ridged))), ridge * vector)
