import pytest
import torch
from helpers import QUICK, assert_certified, assert_learns, binding_market, problem

import dualfolio as df
from dualfolio.methods.brownian import BrownianData
from dualfolio.methods.schedule import TrainingSchedule
from dualfolio.problems.settings import Settings
from dualfolio.references import exact_value

COLD = {"recipe": {"myopic_start": False}, "iterations": 250}


@pytest.mark.parametrize(
    ("market", "utility", "constraint", "options"),
    [
        (df.Heston(), df.Power(0.5), None, {"width_bp": 0.4}),
        (df.Heston(2, risk_premium=[3, 1], kappa=2, xi=0.3, v0=0.05), df.Crra(4), df.Box(0, 0.7), {}),
        (df.Vasicek(), df.Crra(5), df.Box(0, 0.36), {"horizon": 5}),
        (df.KimOmberg(), df.Crra(5), None, {"horizon": 4}),
        # In the rest the myopic start is the answer, or nearly.
        (
            df.SeasonalDrift(5, level=0.05, amplitude=0.2),
            df.Crra(2),
            df.LongOnly(),
            {**COLD, "width_bp": 3, "horizon": 0.5},
        ),
        pytest.param(
            df.SeasonalVolatility(5), df.Log(), df.Ball(0.3), {**COLD, "horizon": 0.5}, marks=pytest.mark.slow
        ),
        (df.RandomVolatility(drift=0.12), df.Crra(2), df.Ball(0.1), COLD),
        pytest.param(
            binding_market(), df.NonHara(), df.LongOnly(), {**COLD, "width_bp": 3, "steps": 8}, marks=pytest.mark.slow
        ),
    ],
)
def test_learns_the_exact_value(market, utility, constraint, options):
    assert_learns(market, utility, constraint, **{"width_bp": 1, **options})


def test_the_myopic_start_is_certified_where_it_is_the_answer():
    solution = df.solve(df.SeasonalDrift(5, level=0.05, amplitude=0.2), constraint=df.LongOnly(), iterations=1)
    assert_certified(solution, width_bp=0.2)


def test_the_hedge_moves_the_weight_off_the_myopic_one():
    weight = df.solve(df.Heston(), certificate=QUICK).weights()[0]
    assert weight == pytest.approx(0.9623, abs=0.005)


@pytest.mark.parametrize("market", [binding_market(), df.Heston()])
@pytest.mark.slow
def test_learns_from_a_cold_start(market):
    settings = {"recipe": {"myopic_start": False}, "steps": 8, "certificate": {"paths": 2048}}
    untrained = df.solve(market, constraint=df.LongOnly(), iterations=1, **settings)
    assert untrained.gap_bp > 100
    assert_certified(df.solve(market, constraint=df.LongOnly(), iterations=300, **settings), width_bp=3)


@pytest.mark.slow
def test_under_a_binding_constraint_only_the_published_loss_leaves_the_upper_bound_loose():
    constrained = problem(binding_market(), constraint=df.LongOnly())
    exact, free = exact_value(constrained), exact_value(problem(binding_market()))
    assert constrained.basis_points(exact, free) > 200

    def excess_bp(recipe):
        solution = df.solve(binding_market(), constraint=df.LongOnly(), recipe=recipe, steps=4, iterations=300)
        return constrained.basis_points(exact, solution.upper["mean"])

    assert abs(excess_bp({"myopic_start": False})) < 1
    assert excess_bp("paper") > 150


def test_the_paper_recipe_learns():
    solution = df.solve(df.Heston(), horizon=0.5, recipe="paper", steps=5, iterations=400, certificate={"paths": 4096})
    assert solution.method_value == pytest.approx(solution.reference, rel=3e-3)
    assert solution.u_low < solution.u_high
    assert_certified(solution, width_bp=40)


def test_batches_follow_from_the_seed_alone():
    def data(seed, start=0):
        return BrownianData(Settings.read({"seed": seed}), TrainingSchedule(8, 5), 2.0, 3, start)

    batches = list(data(0).train_dataloader())
    assert [batch.shape for batch in batches] == [(8, 256, 3)] * 5
    assert torch.equal(next(data(0, start=3).train_dataloader()), batches[3])
    for other in (batches[1], data(1).batch(0), data(0).batch(0, rank=1)):
        assert not torch.equal(other, batches[0])
    assert float(torch.stack(batches).var()) == pytest.approx(0.25, rel=0.05)
