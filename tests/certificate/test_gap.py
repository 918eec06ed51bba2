"""The gap on dates, which has paths of its own."""

import numpy as np
import pytest
from helpers import certified, dated
from options import random_policy

import dualfolio as df
from dualfolio.dated.law import ShockLaw
from dualfolio.dated.sampling.sampler import DatedSampler
from dualfolio.problems.settings import Sampling

POSED = dated(df.VAR(4), horizon=1, per_year=4, cost=0.01)


def test_it_agrees_with_the_gap_on_the_values_own_paths(monkeypatch):
    policy, sampling = random_policy(POSED, 0), Sampling(paths=16_384)
    apart = certified(POSED, policy, 4, sampling=sampling)
    monkeypatch.setattr(DatedSampler, "separates_gap", False)
    together = certified(POSED, policy, 4, sampling=sampling)
    assert apart.details["gap_paths"] <= together.details["gap_paths"] / 4
    assert abs(apart.upper["mean"] - together.upper["mean"]) < 4 * apart.upper["stderr"]


def test_the_upper_bounds_standard_error_is_its_spread_over_seeds():
    policy = random_policy(POSED, 0)
    uppers = [certified(POSED, policy, 4, seed=seed, sampling=Sampling(paths=4096)).upper for seed in range(30)]
    stated = np.mean([upper["stderr"] for upper in uppers])
    assert np.std([upper["mean"] for upper in uppers]) == pytest.approx(stated, rel=0.35)


def test_a_dual_whose_law_is_no_probability_fails_openly(monkeypatch):
    log_density = ShockLaw.log_density_ratio
    monkeypatch.setattr(ShockLaw, "log_density_ratio", lambda law, shocks: log_density(law, shocks) - 0.02)
    with pytest.raises(df.RunFailed, match="martingale part of XY"):
        certified(POSED, random_policy(POSED, 0), 4, sampling=Sampling(paths=16_384))
