"""The caller's modes, devices and random numbers change no result."""

import pytest
import torch
from helpers import QUICK

import dualfolio as df

BRIEF = {"iterations": 12, "steps": 4, "certificate": QUICK}


class Kept(df.Market):
    """Keeps tensors as plain attributes."""

    def __init__(self):
        super().__init__(["stock"])
        self.sigma = df.Diagonal(torch.tensor([0.2], dtype=torch.float64))
        self.table = {"all": [df.Coefficients(0.02, torch.tensor([0.05], dtype=torch.float64), self.sigma)]}

    def coefficients(self, t, state):
        return self.table["all"][0]


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad, lambda: torch.autocast("cpu")])
@pytest.mark.parametrize("market", [df.Heston, Kept])
def test_torchs_modes_change_nothing(mode, market):
    options = {"constraint": df.Box(0, 2), "recipe": {"myopic_start": False}, **BRIEF}
    with mode():
        inside = df.solve(market(), **options)
    assert inside.interval == df.solve(market(), **options).interval


def test_a_users_own_tensors_follow_the_market_to_a_device():
    market = Kept().to("meta")
    assert market.sigma.scale.is_meta
    assert market.table["all"][0].excess.is_meta


def test_solving_reseeds_no_generator(monkeypatch):
    reseeded, before = [], torch.get_rng_state()
    monkeypatch.setattr(torch.cuda, "manual_seed_all", reseeded.append)
    df.solve(df.Heston(), **BRIEF)
    assert not reseeded
    assert torch.equal(torch.get_rng_state(), before)
