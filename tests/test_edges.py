import json

import pytest
from helpers import QUICK, QUICK_WORDS, assert_certified, result_in
from hypothesis import given, settings
from hypothesis import strategies as st

import dualfolio as df

EDGES = {
    "rho 1": (df.Heston(rho=1), {}),
    "rho -1": (df.KimOmberg(rho=-1), {"utility": df.Crra(5)}),
    "xi 0": (df.Heston(xi=0, v0=0.05), {}),
    "v0 0": (df.Heston(v0=0), {}),
    "no excess return": (df.Heston(risk_premium=0), {}),
    "nothing to gain": (df.BlackScholes(0, 0), {"utility": df.Log()}),
    "negative rates": (df.Vasicek(r0=-0.01, theta=-0.005), {}),
    "p near 0": (df.Heston(), {"utility": df.Power(1e-6)}),
    "a day": (df.Heston(), {"horizon": 1 / 252}),
    "40 years": (df.Vasicek(kappa=0.1), {"horizon": 40, "utility": df.Crra(10), "steps": 40}),
    "one point": (df.Heston(), {"constraint": df.Box(0.7, 0.7)}),
    "no cash": (df.Heston(), {"constraint": df.Box(1.5, 2)}),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "40 years")) for name in EDGES]
)
def test_edges(name):
    market, options = EDGES[name]
    assert_certified(df.solve(market, certificate={"paths": 1024, "effort": 0.1}, **options), width_bp=2)


@pytest.mark.parametrize("method", ["smp", "bsde_primal", "bsde_dual"])
def test_power_utility_has_the_same_weights_at_any_wealth(method):
    options = {"method": method, "steps": 4, "iterations": 30, "certificate": QUICK}
    poor, rich = (df.solve(df.Heston(), df.Crra(10), x0=x0, **options) for x0 in (1e-3, 1e9))
    assert poor.weights() == pytest.approx(rich.weights(), abs=1e-5)
    assert rich.certainty_equivalent / poor.certainty_equivalent == pytest.approx(1e12, rel=1e-6)


class OwnHeston(df.Heston):
    """No reference knows a subclass, so only the simulation can tell that its value is infinite."""


class OwnKimOmberg(df.KimOmberg):
    pass


@pytest.mark.parametrize("iterations", [5, 60])
@pytest.mark.parametrize(
    ("own", "keys", "horizon"),
    [
        (OwnHeston, {"risk_premium": 2, "rho": 0.5, "xi": 0.6, "kappa": 0.5, "v0": 0.04}, 2.5),
        (OwnKimOmberg, {"rho": 0.5, "xi": 0.3, "kappa": 0.1}, 5),
    ],
)
def test_an_infinite_value_is_refused_beforehand_or_detected(own, keys, horizon, iterations):
    with pytest.raises(df.InputError, match="infinite"):
        df.solve(own.__base__(**keys), horizon=horizon)
    with pytest.raises(df.RunFailed, match=r"infinite.*shorter horizon"):
        df.solve(own(**keys), horizon=horizon, iterations=iterations, certificate={"effort": 0.05})


def test_divergence_ends_with_status_3_and_no_interval(command):
    words = "method=bsde_primal recipe=paper recipe.optimiser=sgd recipe.learning_rate=1000000"
    status, _, errors = command(words, QUICK_WORDS, "hydra.run.dir=run")
    assert (status, "diverged" in errors, "try" in errors) == (3, True, True)
    assert result_in("run") == {"format": 3, "status": "failed", "reason": errors.removeprefix("Failed: ").strip()}


@pytest.mark.slow
def test_tolerance_trains_and_samples_until_it_is_met():
    options = {"horizon": 0.5, "constraint": df.Box(0, 0.985)}
    loose, tight = (df.solve(df.Heston(), tolerance_bp=bp, **options) for bp in (5, 0.05))
    assert_certified(tight, width_bp=0.05)
    assert loose.certificate["width_bp"] > 0.05
    assert not tight.notes


@pytest.mark.slow
def test_tolerance_adds_rounds_of_training_or_says_why_not(monkeypatch):
    monkeypatch.setattr("dualfolio.methods.schedule.MAX_ROUNDS", 2)
    solution = df.solve(
        df.Heston(),
        tolerance_bp=0.01,
        recipe={"learning_rate": 1e-9, "smp_updates": 1, "batch": 2},
        certificate={"steps": 32},
    )
    assert solution.training == {"iterations": 3 * 56, "steps": 32}
    assert "not reached: the duality gap stayed open" in solution.notes[0]


def between(low, high):
    return st.one_of(st.sampled_from([low, high]), st.floats(low, high))


markets = st.one_of(
    st.builds(
        df.Heston, st.integers(1, 2), xi=between(0, 1), rho=between(-1, 1), v0=between(0, 1), kappa=between(0, 5)
    ),
    st.builds(df.KimOmberg, sharpe0=between(-1, 1), xi=between(0, 0.5), rho=between(-1, 1), kappa=between(0, 3)),
    st.builds(df.Vasicek, r0=between(-0.05, 0.2), xi=between(0, 0.05), rho=between(-1, 1)),
    st.builds(df.RandomVolatility, st.integers(1, 4), drift=between(-0.2, 0.3)),
    st.builds(df.SeasonalVolatility, st.integers(1, 3)),
    st.builds(df.PathDependent, st.integers(1, 2), dates=st.integers(1, 5)),
    st.builds(df.Factors, st.integers(1, 3), st.integers(1, 2), rho=between(-1, 1), drift_spread=between(0, 0.05)),
)
constraints = st.one_of(
    st.sampled_from([None, df.LongOnly(), df.Simplex(), df.Mandate(-1, 1, 0.5, 0.9)]),
    st.builds(df.Ball, between(0, 2)),
    st.builds(df.Box, between(-1, 0.5), between(0.5, 2)),
)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    market=markets,
    utility=st.one_of(st.just(df.NonHara()), st.builds(df.Crra, between(0.1, 10))),
    constraint=constraints,
    horizon=between(0.004, 40),
    x0=between(1e-3, 1e9),
    method=st.sampled_from(["smp", "bsde_primal", "bsde_dual", "pvo", "hybrid", "pde"]),
    recipe=st.sampled_from(["tuned", "paper"]),
)
def test_a_valid_configuration_gives_a_clean_result_or_an_open_failure(**arguments):
    try:
        solution = df.solve(**arguments, steps=3, iterations=3, certificate={"paths": 256, "steps": 2})
    except (df.InputError, df.RunFailed) as refusal:
        assert any(advice in str(refusal) for advice in ("method=smp", "shorter horizon"))
    else:
        low, high = json.loads(json.dumps(solution.result, allow_nan=False))["interval"]
        assert low <= solution.value <= (solution.value if high is None else high)
