"""Problems with no answer that can be trusted fail openly."""

import pytest
from helpers import QUICK_WORDS, result_in

import dualfolio as df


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
    assert result_in("run") == {"format": 4, "status": "failed", "reason": errors.removeprefix("Failed: ").strip()}
