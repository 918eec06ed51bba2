"""Parameters at the ends of their ranges."""

import pytest
from helpers import QUICK, assert_certified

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
def test_an_extreme_problem_is_certified(name):
    market, options = EDGES[name]
    assert_certified(df.solve(market, certificate={"paths": 1024, "effort": 0.1}, **options), width_bp=2)


@pytest.mark.parametrize("method", ["smp", "bsde_primal", "bsde_dual"])
def test_power_utility_has_the_same_weights_at_any_wealth(method):
    options = {"method": method, "steps": 4, "iterations": 30, "certificate": QUICK}
    poor, rich = (df.solve(df.Heston(), df.Crra(10), x0=x0, **options) for x0 in (1e-3, 1e9))
    assert poor.weights() == pytest.approx(rich.weights(), abs=1e-5)
    assert rich.certainty_equivalent / poor.certainty_equivalent == pytest.approx(1e12, rel=1e-6)
