import numpy as np
import pytest
from helpers import QUICK, assert_certified, assert_learns, binding_market, problem

import dualfolio as df
from dualfolio.problems.settings import Settings
from dualfolio.references import cash_value, exact_value
from dualfolio.runs.engines import build_method
from dualfolio.runs.training import TrainingMonitor, train
from dualfolio.support.environment import solver_environment

SIDES = ["bsde_primal", "bsde_dual"]


@pytest.mark.parametrize("method", SIDES)
@pytest.mark.parametrize(
    ("market", "utility", "constraint", "horizon", "width_bp"),
    [
        (df.Heston(v0=0.04, risk_premium=3, xi=0.3, rho=-0.8), df.Crra(4), df.Box(0, 0.8), 1, 3),
        (df.KimOmberg(), df.Crra(5), None, 3, 3),
        pytest.param(df.KimOmberg(xi=0.3, sharpe0=0.15, theta=0.15), df.Crra(2), None, 2, 3, marks=pytest.mark.slow),
    ],
)
def test_learns_both_bounds_from_either_side(method, market, utility, constraint, horizon, width_bp):
    assert_learns(
        market, utility, constraint, width_bp=width_bp, horizon=horizon, method=method, steps=8, iterations=80
    )


@pytest.mark.parametrize("method", SIDES)
def test_learns_a_binding_constraint_from_a_cold_start(method):
    recipe = {"myopic_start": False, "control_learning_rate": 0.02}
    solution = df.solve(
        binding_market(), constraint=df.LongOnly(), method=method, recipe=recipe, steps=4, iterations=300
    )
    assert_certified(solution, width_bp=2)


@pytest.mark.slow
def test_the_three_duality_relations_hold_along_paths():
    market, utility = df.RandomVolatility(sharpe_squared=0.02), df.NonHara()
    primal, dual = (
        df.solve(market, utility, horizon=0.5, method=side, steps=12, iterations=80, certificate=QUICK).processes(
            paths=200
        )
        for side in SIDES
    )
    wealth, y, z2 = primal["state"][..., 0], dual["state"][..., 0], dual["Z"][..., 0]
    assert wealth[-1].std() > 0.2
    np.testing.assert_allclose(wealth, -z2, rtol=0.01)
    np.testing.assert_allclose(primal["Z"][..., 0], y, rtol=0.005)
    np.testing.assert_allclose(primal["V"], dual["V"] - z2 * y, rtol=0.005)
    np.testing.assert_allclose(primal["Gamma"] * dual["Gamma"], -1, rtol=0.05)
    # The closed form, with the sign and the exponent 4θᵀW that the paper misprints.
    left = (0.5 - dual["t"])[:, None]
    np.testing.assert_allclose(z2, -(y**-4 * np.exp(0.27 * left) + y**-2 * np.exp(0.07 * left)), rtol=3e-4)


@pytest.mark.parametrize("method", SIDES)
@pytest.mark.slow
def test_training_keeps_a_start_that_is_nearly_optimal_for_a_wealth_dependent_utility(method):
    options = {"horizon": 0.5, "method": method, "steps": 8, "iterations": 80, "certificate": {"paths": 2048}}
    assert_certified(df.solve(binding_market(), df.NonHara(), df.LongOnly(), **options), width_bp=3)


def trained(posed, **settings):
    method = build_method(posed, Settings.read(settings))
    with solver_environment(1):
        train(TrainingMonitor(method, None))
    return method


@pytest.mark.slow
def test_the_error_of_v0_falls_as_one_over_the_steps():
    steps = [3, 6, 12]
    methods = [trained(problem(df.Heston()), method="bsde_primal", steps=n, iterations=100) for n in steps]
    errors = [abs(method.own_figures()["method_value"] - 2.134073964) for method in methods]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(-1, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("method", SIDES)
def test_the_paper_recipe_beats_cash(method):
    posed = problem(df.Heston(), horizon=0.5)
    value = trained(posed, method=method, recipe="paper", steps=3, iterations=1600).own_figures()["method_value"]
    assert abs(value - exact_value(posed)) < (exact_value(posed) - cash_value(posed)) / 2


@pytest.mark.parametrize(
    "change",
    [
        *({"activation": name} for name in ("softplus", "tanh", "sigmoid")),
        *({"optimiser": name} for name in ("sgd", "momentum", "adagrad")),
        *({"schedule": "constant"}, {"per_step": False}, {"one_loss": True}, {"penalty": 1000}, {"z_weight": 2}),
        *({"log_steps": True}, {"second_order": True}, {"scaled": True}, {"shooting": False}, {"myopic_start": True}),
    ],
    ids=str,
)
def test_each_choice_of_the_paper_is_a_setting_that_matters(change):
    def figures(recipe):
        posed = problem(df.Heston(), constraint=df.Box(0.5, 2))
        return trained(posed, method="bsde_primal", recipe=recipe, steps=3, iterations=6).metrics["loss/bsde"]

    changed = figures({"name": "paper", **change})
    assert changed.isfinite()
    assert changed != figures("paper")


def test_the_dashboard_gets_the_losses_and_both_initial_values():
    metrics = trained(problem(df.Heston()), method="bsde_dual", iterations=2).metrics
    assert set(metrics) == {"loss/bsde", "loss/y", "control/gradient_norm", "V0", "y"}
    assert float(metrics["y"] + metrics["V0"]) == pytest.approx(2.134, abs=0.03)


@pytest.mark.parametrize("method", ["pvo", "hybrid", "pde"])
def test_baselines_learn_from_a_cold_start_and_claim_no_upper_bound(method):
    solution = df.solve(binding_market(), df.Crra(2), method=method, recipe={"myopic_start": False}, iterations=300)
    loss_bp = solution.problem.basis_points(solution.lower["mean"], solution.reference)
    assert -1 < loss_bp < 5  # Cash gives up 235.
    assert (solution.interval[1], solution.upper, solution.gap_bp) == (None, None, None)
    assert solution.method_value == pytest.approx(solution.reference, rel=2e-3)


@pytest.mark.parametrize(
    ("market", "constraint", "method"),
    [
        *((df.PathDependent(), None, method) for method in (*SIDES, "pvo", "hybrid")),
        (df.Heston(), None, "pde"),
        (df.BlackScholes(), df.LongOnly(), "pde"),
    ],
)
def test_a_method_that_does_not_apply_points_to_the_smp(market, constraint, method):
    with pytest.raises(df.InputError, match=f"method={method} needs .* method=smp"):
        df.solve(market, constraint=constraint, method=method)


@pytest.mark.slow
def test_a_cold_primal_learns_constant_weights_in_an_ill_conditioned_market():
    market, options = df.RandomVolatility(assets=20, sharpe_squared=0.14), {"steps": 10, "iterations": 600}
    solution = df.solve(market, horizon=0.5, method="bsde_primal", recipe={"myopic_start": False}, **options)
    assert solution.gap_bp < 4  # Cash gives up 1,400.
