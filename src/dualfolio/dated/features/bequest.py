"""A bequest W, which is worth  years · U(threshold + W / years).

Step     Those who die within a period leave what they saved, at mid prices. The last date's wealth is shared out.
Price    The price that reaches a date is shared between the living and the heirs, in `DualPath`.
Gap      The usual mismatch, for the heirs too.
Network  It sees the heirs' share in the marginal value of saving.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from dualfolio.dated.decision import (
    LEAST_RULE_AVERSION,
    NO_SAVINGS,
    Forecast,
    Foresight,
    Means,
    Savings,
    SimpleRule,
    Tuning,
)
from dualfolio.dated.features.base import Adviser, Feature, Setting
from dualfolio.dated.features.sure_money import GUARDED_SHARE
from dualfolio.dated.payouts import Payout, Use
from dualfolio.dated.state import ByName, DateState, Trade
from dualfolio.utilities import Utility

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

LEAST_AVERSION_SHARE = 0.1
"""Of the rule's own. Heirs with a high threshold hardly mind risk, and the one-period problem needs some aversion."""


class Bequest(Feature):
    name = "bequest"

    def __init__(self, use: Use, discount: float, setting: Setting) -> None:
        super().__init__()
        household, dies_later = setting.household, np.append(setting.lives[1:], False)
        self.use, self.ends_in_death = use, not setting.lives[-1]
        self.has_sums_of_money = bool(use.offset)
        self.log_deaths = setting.log_weights + setting.dt * math.log(discount) + household.log_dying
        """The weight of what is left if no one lives to the next date: (statuses, dates)."""
        self.log_deaths[:, -1] = -np.inf
        exits = np.where(dies_later, self.log_deaths, -np.inf)  # Otherwise that is the last date's own weight.
        self.log_exits = household.table(exits)
        self.is_possible = np.isfinite(exits)
        chance = float((household.chances * np.exp(exits)).sum())
        self.added_weight = use.years * (chance + math.exp(setting.log_weights[-1]))

    def wanted_years(self, log_weights: np.ndarray, aversion: float) -> np.ndarray:
        """Of today's spending. Someone who saved for the heirs alone would leave that, less the threshold's part."""
        return self.use.years * np.exp((self.log_deaths - log_weights) / aversion)

    def exits(self, now: DateState, grown: Tensor) -> list[Payout]:
        """A bequest that has no weight is not left at nothing, whose utility may be infinite."""
        date, log_weight = int(now.date), self.log_exits[now.row]
        if not self.is_possible[:, date].any():
            return []
        left = grown if self.is_possible[:, date].all() else torch.where(log_weight.isinf(), now.wealth, grown)
        return [Payout(self.use, log_weight, left.clamp(min=0))]

    def last_payouts(self, payouts: list[Payout], utility: Utility) -> list[Payout]:
        (whole,) = payouts
        if self.ends_in_death:
            return [whole._replace(use=self.use)]
        spent = whole.use.money_beside(utility, self.use, whole.money)
        return [whole._replace(money=spent), whole._replace(use=self.use, money=whole.money - spent)]

    def shown(self, now: DateState, trade: Trade) -> ByName:
        return {"bequest": torch.as_tensor(now.grown)}

    def adviser(self, problem: "DatedProblem", foresight: Foresight) -> Adviser:
        return BequestAdviser(problem, self, foresight.growth)


class BequestAdviser(Adviser):
    tuning = Tuning(level_error=0.23, spread_scale=1.5, aversion_scale=0.2, adds_inputs=True, sees_scale=True)
    input_count = 1

    def __init__(self, problem: "DatedProblem", bequest: Bequest, growth: float) -> None:
        super().__init__(problem)
        self.use, log_weights = bequest.use, problem.log_weights.numpy()
        aversion = max(problem.utility.at(problem.first_wealth)[2], LEAST_RULE_AVERSION)
        self.log_deaths = problem.household.table(bequest.log_deaths)
        wanted_years = bequest.wanted_years(log_weights, aversion)
        self.wanted_years = problem.household.table(wanted_years)
        with_heirs, without = (self.years_of_plan(aversion, growth, wanted_years, heirs) for heirs in (1, 0))
        self.added_share = problem.household.table((with_heirs / without - 1).clip(min=0))
        """What the bequest adds to the cost of a simple plan, where it has no threshold."""

    def years_of_plan(self, aversion: float, growth: float, wanted_years: np.ndarray, heirs: int) -> np.ndarray:
        """Of each date's spending, that the rest of a simple plan costs if all wealth can be left."""
        problem, household = self.problem, self.problem.household
        years = problem.setting.lives * problem.dt * household.sizes
        years[:, -1] += heirs * self.use.years * problem.setting.lives[-1]
        log_years, log_wanted = np.log(years + 1e-300), np.log(heirs * wanted_years + 1e-300)
        log_falls = np.diff(problem.log_weights.numpy())
        for date in reversed(range(problem.steps)):
            living = np.logaddexp.reduce(household.log_moves[:, date] + aversion * log_years[:, date + 1], -1)
            later = np.logaddexp(living + log_falls[date], aversion * log_wanted[:, date])
            log_later = (later + (1 - aversion) * growth * problem.dt) / aversion
            log_years[:, date] = np.logaddexp(log_years[:, date], log_later)
        return np.exp(log_years)

    def simple_rule(self, rule: SimpleRule, annuity: Tensor) -> SimpleRule:
        """One who is sure to die keeps something for the heirs."""
        return rule._replace(kept=torch.where(rule.kept > NO_SAVINGS, rule.kept, 1 - 1 / (1 + self.added_share)))

    def rule_at(self, rule: Tensor, now: DateState, means: Means) -> Tensor:
        """Only what would be spent above the threshold is shared with the heirs."""
        added = self.added_share[now.row]
        return rule.minimum((rule + added * self.use.offset) / (1 + added))

    def inputs(self, now: DateState, means: Means) -> list[Tensor]:
        """What the heirs want, beside what they would get if today's cash were shared between them and spending."""
        rule = self.rule_at(means.total / means.years, now, means)
        wanted = self.wanted_years[now.row] * rule
        held = means.cash + now.reserve + self.use.years * self.use.offset
        return [4 * wanted / (wanted + held) - 1]

    def spending(self, spending: Tensor, now: DateState, means: Means, forecast: Forecast) -> Tensor:
        """Never so much that the heirs get nothing where they have no threshold."""
        problem, need = self.problem, self.problem.needs[now.row]
        room = (problem.spendable(now) - need).clamp(min=0) + self.use.years * self.use.offset
        return spending.minimum(need + room / (1 + GUARDED_SHARE * self.wanted_years[now.row] / problem.dt))

    def savings(self, savings: Savings, now: DateState, forecast: Forecast) -> Savings:
        """The heirs have no future money. Their risk aversion counts by their share in marginal value."""
        use, saved = self.use, savings.saved.clamp(min=1e-300)
        for_heirs = self.log_deaths[now.row] + use.log_marginal(self.problem.utility, saved)
        share = torch.exp(for_heirs.nan_to_num(-math.inf) - forecast.log_marginal).clamp(max=1)
        of_heirs = savings.utility_aversion * saved / (saved + use.years * use.offset)
        of_heirs = of_heirs.maximum(LEAST_AVERSION_SHARE * savings.rule_aversion)
        return savings._replace(rule_aversion=savings.rule_aversion.lerp(of_heirs, share))
