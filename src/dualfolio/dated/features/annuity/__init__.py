"""Life annuities. A unit pays Δ on each later date while anyone is alive. It can be bought, and never sold or left.

Step     The premium comes out of what isn't spent. The holding a, which is its pay a year, is its state.
Price    m, at most the price P while it is on sale. With s each outcome's share of the next date's price, the payoff
         Σ s (Δ + m′) has the mean (m (1 + δ) − λβ) R_f under Q, or less. β is what a unit takes off the reserve.
Gap      Y b (P − m) for a purchase b, and T′a times what the payoff falls short by.
Network  One of its own says how much to keep liquid, and what m is: see `adviser`.

`payoff` has the payoff as a function of the shocks, and its split between the outcomes. `pricing` has the policy's
guess at it.
"""

import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from dualfolio.dated.decision import Foresight
from dualfolio.dated.features.annuity.adviser import AnnuityAdviser
from dualfolio.dated.features.annuity.payoff import NAME, RELIEF, Range, split_payoff
from dualfolio.dated.features.base import Adviser, Arrival, Feature, FeaturePart, Setting
from dualfolio.dated.state import AdmissibleDual, ByName, DateState, DualState, Fork, Period, RawDual, Sharing, Trade
from dualfolio.dated.step import LEAST_WEALTH
from dualfolio.errors import InputError
from dualfolio.support.parts import as_tensor
from dualfolio.validation import checks
from dualfolio.validation.slips import Slip

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

LEAST_LOAD, MOST_LOAD = -0.5, 1.0
WIDTH_BP = 3.8
"""The interval's wanted width, for each status. The dual's m rests on a network's guess, which narrows slowly."""
LEAST_PRICE_SHARE = 1e-3
"""Of m, beside P. At nothing, no later date could have any price."""
MOST_RELIEF_SHARE = 0.99
"""Of m, that may be for the reserve which it frees."""
RANDOM_RATE = "An annuity is priced at the rate on cash, and in this market that is random."


class Annuity(FeaturePart):
    """Life annuities, at 1 + `load` times their expected payments. They are on sale before `until_age`, or always."""

    def __init__(self, load: float = 0.1, until_age: float | None = None) -> None:
        super().__init__()
        self.load = checks.number("annuity.load", load)
        if not LEAST_LOAD <= self.load < MOST_LOAD:
            raise InputError(
                f"annuity.load must be from {LEAST_LOAD:g} to under {MOST_LOAD:g}, not {self.load:g}. It is the share "
                "that is added to the fair price: 0.1 for 10%."
            )
        self.until_age = None if until_age is None else checks.number("annuity.until_age", until_age, 0, 200)
        self.validated = {"load": self.load, "until_age": self.until_age}

    def for_setting(self, setting: Setting) -> Self:
        if setting.discount is None:
            raise InputError("annuity=life needs spending=optimal, since an annuity pays for spending while one lives")
        if self.until_age is not None and setting.age is None:
            raise InputError("annuity.until_age needs spending.age")
        annuity = copy.deepcopy(self)
        if not self.is_on_sale(setting)[0]:
            text = (
                f"No annuity is ever on sale: annuity.until_age={self.until_age:g} is an age, and spending.age is "
                f"{setting.age:g}."
            )
            annuity.slips.append(Slip("annuity.until_age", text))
        elif not setting.log_survival.any():
            text = "Someone is alive to the horizon for sure, so an annuity is only a bond that can't be sold."
            annuity.slips.append(Slip("annuity", f"{text} Give spending.modal_age or spending.life_table."))
        return annuity

    def is_on_sale(self, setting: Setting) -> np.ndarray:
        last_time = np.inf if self.until_age is None else self.until_age - (setting.age or 0)
        return setting.times < last_time - 1e-9

    def features(self, setting: Setting) -> list[Feature]:
        return [Annuities(self.load, self.is_on_sale(setting), setting)]


class Annuities(Feature):
    name, arguments, outputs = NAME, ("annuity",), ("annuity_premium",)
    is_for_savers = has_sums_of_money = pays_later = shares_out = True

    def __init__(self, load: float, is_on_sale: np.ndarray, setting: Setting) -> None:
        super().__init__()
        household, self.cash_returns = setting.household, setting.cash_returns(RANDOM_RATE)
        self.wanted_width_bp = WIDTH_BP * household.statuses
        self.log_discounts = np.append(0, -np.log(self.cash_returns).cumsum())
        self.payments = household.by_status(setting.dt * setting.lives)
        expected = household.tail_sums(self.payments, self.log_discounts + setting.log_survival, 1.0) - self.payments
        self.prices = (1 + load) * expected.clip(min=0)
        """P: (statuses, dates). It is 0 where nothing more can be paid."""
        self.offers = np.where(is_on_sale & (self.prices > 0), self.prices, np.inf)
        self.payment, self.price, self.offer = map(household.table, (self.payments, self.prices, self.offers))
        self.ceiling = household.table(np.where(self.prices > 0, self.offers, 0))

    def range_at(self, row: Tensor) -> Range:
        return Range(self.payment[row], LEAST_PRICE_SHARE * self.price[row], self.ceiling[row])

    def first_state(self, wealth: Tensor) -> ByName:
        return {NAME: torch.zeros_like(wealth)}

    def limited_premium(self, now: DateState, saved: Tensor, premium: Tensor, margin: float) -> Tensor:
        return premium * self.offer[now.row].isfinite()

    def after_paying(self, now: DateState, premium: Tensor) -> DateState:
        wealth = (now.wealth - premium).clamp(min=LEAST_WEALTH)
        own = {**now.own, NAME: now.own[NAME] + premium / self.offer[now.row]}
        return now._replace(wealth=wealth, holdings=now.holdings * now.wealth / wealth, own=own)

    def arrival(self, now: DateState, row: Tensor, shocks: Tensor | None) -> Arrival:
        return Arrival(0.0, {NAME: now.own[NAME]}, self.payment[row] * now.own[NAME])

    def admissible_prices(self, prices: DualState) -> DualState:
        _, least, most = self.range_at(self.price.new_zeros(1, dtype=torch.int64))
        return prices._replace(own={**prices.own, NAME: prices.own[NAME].clamp(least, most)})

    def admissible_control(self, period: Period, control: AdmissibleDual, prices: DualState) -> AdmissibleDual:
        """Any smaller λ is admissible too, and the payoff's mean must stay positive."""
        if (relief := period.trade.after.own.get(RELIEF)) is None:
            return control
        most = MOST_RELIEF_SHARE * prices.own[NAME] * (1 + control.discount) / relief
        return control._replace(
            cash_price=torch.where(relief > 0, control.cash_price.minimum(most), control.cash_price)
        )

    def freed_reserve(self, trade: Trade) -> Tensor:
        return trade.after.own.get(RELIEF, 0.0) * trade.after.own[NAME]

    def next_prices(self, period: Period, raw: RawDual, control: AdmissibleDual, prices: DualState) -> ByName:
        """The payoff, which `share_out` turns into each outcome's m′."""
        for_reserve = control.cash_price * period.trade.after.own.get(RELIEF, 0.0)
        mean = (prices.own[NAME] * (1 + control.discount) - for_reserve) * self.cash_returns[int(period.now.date)]
        return {NAME: raw.own[NAME].with_mean(mean).at(control.law.normals(period.shocks))}

    def share_out(self, sharing: Sharing, fork: Fork, prices: DualState) -> Sharing:
        sharing, shortfall = split_payoff(sharing, prices.own[NAME], self.range_at(fork.outcomes.row))
        return sharing._replace(losses={**sharing.losses, NAME: fork.outcomes.own[NAME] * shortfall})

    def gap_terms(self, period: Period, prices: DualState) -> ByName:
        return {NAME: period.trade.premium * (1 - prices.own[NAME] / self.offer[period.now.row])}

    def variate_inputs(self, period: Period, invested_share: Tensor) -> list[Tensor]:
        after, future = period.trade.after, period.orders.hints.future_money
        return [after.own[NAME] * self.price[after.row] / (future + period.trade.invested + 1e-300)]

    def shown(self, now: DateState, trade: Trade) -> ByName:
        return {"annuity_pay": trade.after.own[NAME]}

    def arguments_at(self, now: DateState) -> ByName:
        return {"annuity": now.own[NAME]}

    def read_arguments(self, given: dict[str, Any], row: Tensor) -> ByName:
        held = as_tensor(0.0 if given["annuity"] is None else given["annuity"])
        if not ((held >= 0) & held.isfinite()).all():
            raise InputError("annuity must be the pay a year of the annuities that are held, which is at least 0")
        return {"annuity": held[..., None]}

    def state_for(self, arguments: ByName, row: Tensor) -> ByName:
        return {NAME: arguments["annuity"]}

    def outputs_of(self, trade: Trade) -> ByName:
        return {"annuity_premium": torch.as_tensor(trade.premium)}

    def foresight(self, foresight: Foresight) -> Foresight:
        """Later money is worth what an annuity of it would cost. The credit is that annuity's return over cash."""
        masses = np.exp(foresight.household.log_moves[:, :-1])
        payoffs = (masses * (self.payments + self.prices)[:, 1:].T).sum(-1) / masses.sum(-1).clip(min=1e-300)
        returns = payoffs / (self.cash_returns * self.prices[:, :-1]).clip(min=1e-300)
        credits = np.log(returns.clip(min=1)) * (self.prices[:, :-1] > 0)
        log_credits = np.pad(credits.cumsum(1), ((0, 0), (1, 0)))
        return foresight._replace(log_discounts=self.log_discounts, log_credits=log_credits)

    def adviser(self, problem: "DatedProblem", foresight: Foresight) -> Adviser:
        return AnnuityAdviser(problem, self, foresight)
