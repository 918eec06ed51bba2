import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dualfolio as df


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
