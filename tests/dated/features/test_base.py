"""A feature that is written by the recipe in docs/architecture.md needs no change to the engine."""

import numpy as np
import pytest
from helpers import assert_certified, dated

import dualfolio as df
from dualfolio.dated.features import PARTS
from dualfolio.dated.features.base import Arrival, Feature, FeaturePart
from dualfolio.problems.settings import Settings
from dualfolio.references import exact_dated_value
from dualfolio.runs.posing import pose
from dualfolio.runs.record import OPTIONAL
from dualfolio.runs.runner import run

PLAIN = {"market": df.BlackScholes(), "utility": df.Crra(4), "constraint": df.Simplex(), "horizon": 3, "x0": 1}


class Gift(FeaturePart):
    def __init__(self, amount):
        super().__init__()
        self.amount, self.validated = amount, {"amount": amount}

    def features(self, setting):
        return [GiftOnDates(np.full_like(setting.times, self.amount))]


class GiftOnDates(Feature):
    name = "gift"

    def __init__(self, amounts):
        super().__init__()
        self.amounts = amounts

    def expected_inflows(self):
        return self.amounts

    def arrival(self, now, row, shocks):
        return Arrival(float(self.amounts[1]), {})


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(PARTS, "gift", Gift)
    monkeypatch.setitem(OPTIONAL, "gift", Gift)


def test_a_new_feature_is_certified_with_no_adviser():
    problem = pose(**PLAIN, trading=df.Dated(1), gift=Gift(0.02))
    solution = run(problem, Settings.read({"certificate": {"paths": 2048}}), None, None, False, False)
    as_pay = dated(**PLAIN, income=df.Salary(0.02, volatility=0))
    assert solution.reference is None
    assert_certified(solution, 1, exact_dated_value(as_pay))


def test_a_new_feature_is_refused_in_continuous_time():
    with pytest.raises(df.InputError, match="gift needs trading=dated"):
        pose(**PLAIN, gift=Gift(0.02))
