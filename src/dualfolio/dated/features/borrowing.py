"""The ban on borrowing against later money. A problem has this wherever later dates bring money or need it.

Step     Nothing: what is spent and invested never exceeds wealth.
Price    δ, which may be as large as is wanted where nothing is saved above the reserve.
Gap      No term of its own. It is part of the constraint's.
Network  It sees how short cash is beside all wealth, and the next date's money.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from dualfolio.dated.decision import LEAST_SAVINGS_SHARE, NO_SAVINGS, DualDraft, Foresight, Means, Tuning
from dualfolio.dated.features.base import Adviser, Feature
from dualfolio.dated.state import DateState, DualState, Orders, Period

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

FEWEST_YEARS, MOST_NEXT_OVER_SPENDING = 0.02, 4
"""They keep two inputs bounded: the log of the years of cash in hand, and the next date's money."""
TOLERATED_AVERSIONS, MOST_LOG_DROP = 2, 5
"""Where something is saved, log Y may be this many risk aversions too high before δ brings it down, and by so much."""


class BorrowingBan(Feature):
    name, has_sums_of_money = "borrowing", True

    def variate_inputs(self, period: Period, invested_share: Tensor) -> list[Tensor]:
        return [invested_share, invested_share.square(), invested_share.sqrt()]

    def adviser(self, problem: "DatedProblem", foresight: Foresight) -> Adviser:
        return BanAdviser(problem)


class BanAdviser(Adviser):
    """A stored run depends on every number that scales an input."""

    tuning = Tuning(
        level_error=0.23,
        least_curvature=0.5,
        spread_scale=1.5,
        aversion_scale=0.2,
        adds_inputs=True,
        invests_boldly=True,
    )
    input_count = 5

    def inputs(self, now: DateState, means: Means) -> list[Tensor]:
        """Four views of cash, since the ban bends marginal value where that is short. Then the next date's money."""
        dt, total = self.problem.dt, means.total
        rule_spending = self.problem.use_at(now).scaled(total / means.years)
        years_of_cash = means.cash / rule_spending
        share_in_hand = means.cash / total
        log_years = (years_of_cash + FEWEST_YEARS).log()
        first_years = 6 * years_of_cash / (years_of_cash + 1)
        first_period = torch.exp(years_of_cash * (-1 / dt))
        next_over_spending = (means.next / (rule_spending * dt)).clamp(max=MOST_NEXT_OVER_SPENDING)
        # Each is shifted and scaled to be of order one.
        return [2 * share_in_hand - 1, log_years - 0.5, first_years - 3, 4 * first_period - 1, next_over_spending - 1]

    def amend_dual(self, draft: DualDraft, now: DateState, orders: Orders, prices: DualState) -> DualDraft:
        """A larger δ costs little where little is saved, so there Y may drop to the marginal value of saving."""
        savings = orders.decision.plan.savings
        too_high = prices.log_price - orders.decision.plan.forecast.log_marginal
        aversion = savings.utility_aversion * (savings.free / savings.total).clamp(min=LEAST_SAVINGS_SHARE)
        tolerated = TOLERATED_AVERSIONS * aversion * (savings.free > NO_SAVINGS * now.wealth)
        return draft._replace(extra_discount=torch.expm1((too_high - tolerated).clamp(0, MOST_LOG_DROP)))
