import pytest
from helpers import assert_certified

import dualfolio as df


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
