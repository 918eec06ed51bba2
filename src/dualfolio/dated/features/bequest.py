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

from dualfolio.dated.decision import LEAST_RULE_AVERSION, Forecast, Foresight, Means, Savings, Tuning
from dualfolio.dated.features.base import Adviser, Feature, Setting
from dualfolio.dated.features.sure_money import GUARDED_SHARE
from dualfolio.dated.payouts import Payout, Use
from dualfolio.dated.state import ByName, DateState, Trade
from dualfolio.support.parts import constant
from dualfolio.utilities import Utility

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

LEAST_AVERSION_SHARE = 0.1
"""Of the rule's own. Heirs with a high threshold hardly mind risk, and the one-period problem needs some aversion."""


class Bequest(Feature):
    name = "bequest"

    def __init__(self, use: Use, log_deaths: np.ndarray, setting: Setting) -> None:
        """`log_deaths` has, for each date, log βᵗ and the log of the chance of dying in the period before it."""
        super().__init__()
        self.use, self.ends_in_death = use, not setting.lives[-1]
        self.has_sums_of_money = bool(use.offset)
        self.log_deaths = constant(np.where(setting.lives, log_deaths, -np.inf))
        """On a last date that no one lives to, the date's own weight is that of those deaths."""
        self.has_deaths = self.log_deaths.isfinite().tolist()
        self.added_weight = use.years * (float(self.log_deaths.exp().sum()) + math.exp(setting.log_weights[-1]))

    def left(self, now: DateState) -> Tensor:
        return (now.wealth - now.inflow).clamp(min=0)

    def exits(self, now: DateState) -> list[Payout]:
        return [Payout(self.use, self.log_deaths[now.date], self.left(now))] if self.has_deaths[int(now.date)] else []

    def last_payouts(self, payouts: list[Payout], utility: Utility) -> list[Payout]:
        (whole,) = payouts
        if self.ends_in_death:
            return [whole._replace(use=self.use)]
        spent = whole.use.money_beside(utility, self.use, whole.money)
        return [whole._replace(money=spent), whole._replace(use=self.use, money=whole.money - spent)]

    def shown(self, now: DateState, trade: Trade) -> ByName:
        return {"bequest": self.left(now)}

    def adviser(self, problem: "DatedProblem", foresight: Foresight) -> Adviser:
        return BequestAdviser(problem, self, foresight.growth)


class BequestAdviser(Adviser):
    tuning = Tuning(level_error=0.23, spread_scale=1.5, aversion_scale=0.2, adds_inputs=True, sees_scale=True)
    input_count = 1

    def __init__(self, problem: "DatedProblem", bequest: Bequest, growth: float) -> None:
        super().__init__(problem)
        self.use, log_weights = bequest.use, problem.log_weights.numpy()
        aversion = max(problem.utility.at(problem.first_wealth)[2], LEAST_RULE_AVERSION)
        log_deaths = np.where(problem.setting.lives, bequest.log_deaths.numpy(), log_weights)
        self.next_log_deaths = constant(np.append(log_deaths[1:], -np.inf))
        self.wanted_years = constant(self.use.years * np.exp((self.next_log_deaths.numpy() - log_weights) / aversion))
        """Of today's spending. Someone who saved for the heirs alone would leave that, less the threshold's part."""
        with_heirs, without = (self.years_of_plan(aversion, growth, heirs) for heirs in (True, False))
        self.added_share = constant((with_heirs / without - 1).clip(min=0))
        """What the bequest adds to the cost of a simple plan, where it has no threshold."""

    def years_of_plan(self, aversion: float, growth: float, with_heirs: bool) -> np.ndarray:
        """Of each date's spending, that the rest of a simple plan costs if all wealth can be left."""
        problem, log_years = self.problem, np.log(self.problem.setting.lives * self.problem.dt + 1e-300)
        log_falls = np.diff(problem.log_weights.numpy()) / aversion
        log_wanted = np.log(self.wanted_years.numpy() * with_heirs + 1e-300)
        if with_heirs and problem.setting.lives[-1]:
            log_years[-1] = math.log(problem.dt + self.use.years)
        for date in reversed(range(problem.steps)):
            later = np.logaddexp(aversion * (log_years[date + 1] + log_falls[date]), aversion * log_wanted[date])
            log_years[date] = np.logaddexp(log_years[date], (later + (1 - aversion) * growth * problem.dt) / aversion)
        return np.exp(log_years)

    def rule_at(self, rule: Tensor, now: DateState, means: Means) -> Tensor:
        """Only what would be spent above the threshold is shared with the heirs."""
        added = self.added_share[now.date]
        return rule.minimum((rule + added * self.use.offset) / (1 + added))

    def inputs(self, now: DateState, means: Means) -> list[Tensor]:
        """What the heirs want, beside what they would get if today's cash were shared between them and spending."""
        rule = self.rule_at(means.total / means.years, now, means)
        wanted = self.wanted_years[now.date] * rule
        held = means.cash + now.reserve + self.use.years * self.use.offset
        return [4 * wanted / (wanted + held) - 1]

    def spending(self, spending: Tensor, now: DateState, means: Means, forecast: Forecast) -> Tensor:
        """Never so much that the heirs get nothing where they have no threshold."""
        problem, need = self.problem, self.problem.needs[now.date]
        room = (problem.spendable(now) - need).clamp(min=0) + self.use.years * self.use.offset
        return spending.minimum(need + room / (1 + GUARDED_SHARE * self.wanted_years[now.date] / problem.dt))

    def savings(self, savings: Savings, now: DateState, forecast: Forecast) -> Savings:
        """The heirs have no future money. Their risk aversion counts by their share in marginal value."""
        use, saved = self.use, savings.saved.clamp(min=1e-300)
        for_heirs = self.next_log_deaths[now.date] + use.log_marginal(self.problem.utility, saved)
        share = torch.exp(for_heirs.nan_to_num(-math.inf) - forecast.log_marginal).clamp(max=1)
        of_heirs = savings.utility_aversion * saved / (saved + use.years * use.offset)
        of_heirs = of_heirs.maximum(LEAST_AVERSION_SHARE * savings.rule_aversion)
        return savings._replace(rule_aversion=savings.rule_aversion.lerp(of_heirs, share))
