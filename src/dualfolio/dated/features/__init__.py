"""What a problem on dates may have. `base` declares what a feature can say, and each other module is one feature."""

from dualfolio.dated.features.annuity import Annuity
from dualfolio.dated.features.base import FeaturePart
from dualfolio.dated.features.flows import Flows
from dualfolio.dated.features.income import Salary
from dualfolio.dated.features.partner import Partner
from dualfolio.dated.features.spending import Spending

PARTS: dict[str, type[FeaturePart]] = {
    "income": Salary,
    "spending": Spending,
    "flows": Flows,
    "annuity": Annuity,
    "partner": Partner,
}
"""What a user poses each with, by its config key and its argument of `solve`. Costs and fees come with `Dated`.

Features act in this order, and an exported policy takes their arguments in it, so a new one goes last.
"""
