"""The purchase of annuities, and the network behind it.

With ℓ the share of all wealth that stays liquid, the network models the **gain**  h = log(m/P) = κ log(ℓ/ℓ*),  for an m
that no further purchase caps. The policy buys until ℓ = ℓ*. Where it can't buy, h is an output of its own.
A stored run depends on every number here that scales an input or an output.
"""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from dualfolio.dated.decision import (
    LEAST_RULE_AVERSION,
    NO_SAVINGS,
    DualDraft,
    Forecast,
    Foresight,
    Inputs,
    Means,
    Money,
    Multipliers,
    Plan,
    Purchase,
    Sizes,
    Tuning,
)
from dualfolio.dated.features.annuity.payoff import NAME, RELIEF
from dualfolio.dated.features.annuity.pricing import fairly_priced, probed_payoff, wanted_payoff
from dualfolio.dated.features.base import Adviser
from dualfolio.dated.features.bequest import Bequest
from dualfolio.dated.features.sure_money import GUARDED_SHARE
from dualfolio.dated.sharing import Claims
from dualfolio.dated.state import ByName, DatedPolicy, DateState, DualState, Fork, Orders, Period
from dualfolio.policies.base import StepState
from dualfolio.policies.networks import Network
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.settings import Recipe
from dualfolio.support.matrices import carried_back
from dualfolio.support.noise import Noise
from dualfolio.support.parts import dot, join
from dualfolio.support.rotated_adam import Layer

if TYPE_CHECKING:
    from dualfolio.dated.features.annuity import Annuities
    from dualfolio.dated.problem import DatedProblem

WIDTH = 48
"""Of the hidden layers. A wider network was no better."""
LIQUID_SHARES = np.linspace(0.02, 1, 50)
"""At which the rule finds what the myopic portfolio would pay for more money."""
LEAST_SLOPE, WAITING_YEARS = 0.08, 1.0
"""The rule's κ is that price's slope over a period and so many years more, or at least the first."""
LIQUID_OFFSET, LEAST_RULE_TARGET = 0.03, 0.03
"""The first is added to ℓ and ℓ*, so that the policy can put all of its savings into annuities."""
LEAST_CREDIT = 0.01
"""A year, where the rule weighs the heirs against it."""
TARGET_UNIT, OWN_GAIN_UNIT, LOADING_UNIT = 0.3, 0.2, 0.03
"""They make the network's outputs of order one."""
MOST_LOG_SLOPE, MOST_GAIN = 3.0, 3.0
"""They keep a wild network's m finite. The first is of κ over the rule's."""
SALE_ENDS_NEAR, LARGE_CREDIT = 3, 0.1
"""The years over which the input for the end of sales rises, and the credit a year at which its own levels off."""
RESERVE_MARGIN = 0.05
"""Of what is free above the reserve. A purchase leaves it, or a later date could have nothing above its needs."""
MISS_YEARS = 12
"""A later miss fades over these, for as long as nothing is bought."""
LEAST_MISS_UNIT, MISS_UNIT_SHARE, HUBER_WIDTH = 0.01, 0.4, 4.0
"""A miss in h is measured in the first, plus a share of the gain and the credit. Beyond the last, it is linear."""


class View(NamedTuple):
    """What the network says, and `Purchase.kept`."""

    rows: ByName
    """What it was asked."""
    log_target: Tensor
    """log ℓ*."""
    slope: Tensor
    """κ."""
    own_gain: Tensor
    loadings: Tensor
    """Of the payoff's log on Q's standard normals in its basis: (..., rank)."""

    def gain(self, log_liquid: Tensor) -> Tensor:
        return torch.where(self.rows["can_buy"], self.slope * (log_liquid - self.log_target), self.own_gain)


def log_liquid(plan: Plan) -> Tensor:
    """log ℓ, after the purchase."""
    assert plan.purchase
    return (plan.savings.saved / plan.purchase.kept.rows["all_wealth"] + LIQUID_OFFSET).log()


class AnnuityAdviser(Adviser):
    tuning = Tuning(
        level_error=0.23, aversion_scale=0.2, adds_inputs=True, numbers_per_date=20, needs_q=True, step_multiple=1.6
    )
    input_count = 1

    def __init__(self, problem: "DatedProblem", annuities: "Annuities", foresight: Foresight) -> None:
        super().__init__(problem)
        self.annuities, household = annuities, problem.household
        self.present_values = problem.household.table(
            foresight.present_values(annuities.payments).reshape(household.statuses, household.dates, -1)
        )
        self.next_payment = household.table(household.least_next(annuities.payments))
        self.credits = np.diff(household.by_status(foresight.log_credits), append=0).clip(min=0)
        """The log of an annuity's return over cash, for those who live through the period: (statuses, dates)."""
        self.credit = household.table(self.credits)
        self.aversion = max(problem.utility.at(problem.first_wealth)[2], LEAST_RULE_AVERSION)
        self.set_heirs(next((feature for feature in problem.features if isinstance(feature, Bequest)), None))

    def set_heirs(self, bequest: Bequest | None) -> None:
        """In years of spending: the least to leave them, and where their share of marginal value is the credit."""
        problem, years, self.heirs_cushion = self.problem, np.zeros_like(self.credits), 0.0
        if bequest:
            years = bequest.wanted_years(problem.log_weights.numpy(), self.aversion)
            self.heirs_cushion = bequest.use.years * bequest.use.offset
        credit = -np.expm1(-self.credits.clip(min=LEAST_CREDIT * problem.dt))
        self.least_for_heirs = problem.household.table(GUARDED_SHARE * years)
        self.for_heirs = problem.household.table(years * credit ** (-1 / self.aversion))

    def build_networks(self, recipe: Recipe, scaler: StateScaler, sizes: Sizes, tuning: Tuning) -> None:
        problem, (targets, slopes) = self.problem, self.myopic_rule(scaler)
        self.rule_target, self.rule_slope = (nn.Buffer(problem.household.table(own)) for own in (targets, slopes))
        recipe = dataclasses.replace(recipe, width=recipe.width or WIDTH)
        self.network = Network(sizes.observed + 2, 3 + sizes.directions, recipe, scaler.time_features, problem.steps)

    def myopic_rule(self, scaler: StateScaler) -> tuple[np.ndarray, np.ndarray]:
        """ℓ* and κ for one who buys until the credit is just the δ that the liquid portfolio would pay for money."""
        problem, start = self.problem, self.problem.market.initial_state
        t, aversions = problem.times(1)[:1], start.new_tensor(self.aversion * LIQUID_SHARES).view(1, -1, 1)
        market = problem.market.coefficients(t, start)
        unprojected, scale, _ = scaler.myopic.best_response(
            StepState(t, problem.dt, aversions, start, market), aversions
        )
        weights = problem.constraint.nearest(unprojected, scale)
        exposure = market.volatility.exposure(weights)
        variances = dot(exposure, exposure)
        prices = (dot(weights, market.excess + 0 * weights) - aversions * variances).flatten().numpy()
        prices = np.minimum.accumulate(prices.clip(min=0) - 1e-6 * LIQUID_SHARES)
        targets = np.interp(-self.credits / problem.dt, -prices, LIQUID_SHARES).clip(min=LEAST_RULE_TARGET)
        slopes = targets * np.interp(targets, LIQUID_SHARES, self.aversion * variances.flatten().numpy())
        return targets, (slopes * (problem.dt + WAITING_YEARS)).clip(min=LEAST_SLOPE)

    def money(self, money: Money, now: DateState) -> Money:
        held = now.own[NAME]
        future = money.future + held * self.present_values[now.row[..., 0]]
        return Money(money.cash, future, money.next + held * self.next_payment[now.row])

    def calendar_inputs(self) -> list[np.ndarray]:
        """How near the end of sales is, and the credit."""
        problem = self.problem
        years_of_sale = problem.dt * np.isfinite(self.annuities.offers)[:, ::-1].cumsum(1)[:, ::-1]
        nearness = 2 * np.exp(-years_of_sale / SALE_ENDS_NEAR) - 1
        return [nearness, 2.0 * (years_of_sale > 0) - 1, 1 - 2 * np.exp(-self.credits / (LARGE_CREDIT * problem.dt))]

    def inputs(self, now: DateState, means: Means) -> list[Tensor]:
        return [2 * now.own[NAME] * self.annuities.price[now.row] / means.total - 0.5]

    def view(self, t: Tensor, observed: Tensor, rows: ByName) -> View:
        inputs = join(observed, rows["first_log_liquid"] + 2, rows["rule_log_target"] + 2)
        target, slope, gain, loadings = self.network(t, inputs).tensor_split([1, 2, 3], -1)
        log_target = rows["rule_log_target"] + TARGET_UNIT * target
        slope = rows["rule_slope"] * torch.exp(MOST_LOG_SLOPE * torch.tanh(slope / MOST_LOG_SLOPE))
        return View(rows, log_target, slope, OWN_GAIN_UNIT * gain, LOADING_UNIT * loadings)

    def purchase(self, now: DateState, spending: Tensor, means: Means, inputs: Inputs, forecast: Forecast) -> Purchase:
        problem, row = self.problem, now.row
        saved = (now.wealth - spending).clamp(min=0)
        all_wealth = ((saved - now.reserve).clamp(min=0) + means.future).maximum(NO_SAVINGS * now.wealth)
        rows = {"all_wealth": all_wealth, "first_log_liquid": (saved / all_wealth + LIQUID_OFFSET).log()}
        rows["can_buy"] = self.annuities.offer[row].isfinite() & (saved - now.reserve > NO_SAVINGS * means.total)
        rows |= self.rule_with_heirs(row, forecast.equivalent, all_wealth)
        view = self.view(now.t, inputs.observed, rows)
        liquid = (view.log_target.clamp(max=MOST_GAIN).exp() - LIQUID_OFFSET) * all_wealth
        for_heirs = self.least_for_heirs[row] * forecast.equivalent - self.heirs_cushion
        return Purchase(problem.affordable(now, spending, saved - liquid.maximum(for_heirs), RESERVE_MARGIN), view)

    def rule_with_heirs(self, row: Tensor, spending: Tensor, all_wealth: Tensor) -> ByName:
        """Their share of marginal value is the credit at `for_heirs`, and falls as the power −γ of what they get."""
        wanted, cushion = self.for_heirs[row] * spending / all_wealth, self.heirs_cushion / all_wealth
        target = self.rule_target[row].maximum(wanted - cushion)
        heirs_share = self.credit[row].clamp(max=1) * (wanted / (target + cushion)) ** self.aversion
        slope = self.rule_slope[row] + self.aversion * heirs_share * target / (target + cushion)
        return {"rule_log_target": (target + LIQUID_OFFSET).log(), "rule_slope": slope}

    def gain(self, plan: Plan) -> Tensor:
        assert plan.purchase
        return plan.purchase.kept.gain(log_liquid(plan)).clamp(-MOST_GAIN, MOST_GAIN)

    def wanted_prices(self, prices: DualState, now: DateState, plan: Plan) -> DualState:
        assert plan.purchase
        gain = self.gain(plan) * (plan.purchase.premium <= NO_SAVINGS * now.wealth)
        return prices._replace(own={**prices.own, NAME: self.annuities.price[now.row] * gain.exp()})

    def complete_dual(
        self, draft: DualDraft, policy: DatedPolicy, now: DateState, orders: Orders, prices: DualState
    ) -> DualDraft:
        payoff = probed_payoff(self.problem, self.annuities, policy, now, orders, draft.law)
        return fairly_priced(draft, payoff, prices.own[NAME], now, orders.decision.plan, self.problem.dt)

    def scattered(self, start: DateState, explores: Tensor, noise: Noise) -> DateState:
        """Half of them hold annuities, worth up to twice the first wealth."""
        shares = torch.from_numpy(noise.generator.uniform(-2, 2, explores.shape)).to(start.wealth).clamp(min=0)
        held = explores * shares * start.wealth / self.annuities.price[0].clamp(min=self.problem.dt)
        return start._replace(own={**start.own, NAME: held})

    def trained_layers(self) -> list[Layer]:
        return self.network.trained_layers()

    def training_rows(self, period: Period, multipliers: Multipliers) -> ByName:
        now, plan, law = period.now, period.orders.decision.plan, period.orders.decision.law
        view, gain, normals = plan.purchase.kept, self.gain(plan), law.normals(period.shocks) @ law.basis
        spent = self.problem.spent(now, plan.spending).log_marginal(self.problem.utility, plan.forecast.log_marginal)
        return view.rows | {
            "log_liquid": log_liquid(plan),
            "payoff_normals": normals,
            "payoff_move": dot(view.loadings, normals),
            "predicted_gain": gain + dot(view.loadings, normals),
            "miss_unit": LEAST_MISS_UNIT + MISS_UNIT_SHARE * (gain.abs() + self.credit[now.row]),
            "fair_payoff": self.annuities.price[now.row] * (1 + multipliers.discount),
            "for_reserve": multipliers.cash_price * plan.after.own.get(RELIEF, torch.zeros_like(gain)),
            "only_annuities": plan.saves_no_cash & self.annuities.offer[now.row].isfinite(),
            "spends_all": plan.saves_no_cash & ~view.rows["can_buy"],
            "log_scarcity": (spent - plan.forecast.log_marginal).clamp(0, MOST_GAIN),
        }

    def arrival_rows(self, fork: Fork, claims: Claims) -> ByName:
        payoff, free_share = wanted_payoff(self.annuities, fork, claims)
        cash_return = self.annuities.cash_returns[int(fork.outcomes.date) - 1]
        return {"payoff": payoff / cash_return, "free_share": free_share}

    def targets(self, rows: ByName) -> ByName:
        """For h, and the payoff's move with the shocks. Later misses count for as long as nothing is bought.

        Where no cash is saved, a gain adds to what saving earns. Where nothing is, m is in money that is worth more.
        """
        pays = rows["fair_payoff"] > 0
        gain = ((rows["payoff"] + rows["for_reserve"]) / rows["fair_payoff"].clamp(min=1e-300)).clamp(min=1e-9).log()
        surplus = (gain - rows["payoff_move"]).clamp(min=0) * rows["only_annuities"]
        later_price = (rows["claimed"] - rows["predicted"]).clamp(-1, 1) - rows["log_scarcity"]
        miss = gain + later_price * rows["spends_all"] - rows["predicted_gain"]
        misses = torch.expm1(miss.clamp(-1, 1)) * rows["q_over_sampled"] * pays
        decay = rows["free_share"].roll(1, 0) * np.exp(-self.problem.dt / MISS_YEARS)
        own = {"gain_target": rows["predicted_gain"] + carried_back(misses, decay), "pays": pays}
        return own | {"drift": rows["drift"] - surplus, "predicted": rows["predicted"] - surplus}

    def losses(self, batch: ByName) -> list[Tensor]:
        view = self.view(batch["t"], batch["observed"], batch)
        predicted = view.gain(batch["log_liquid"]) + dot(view.loadings, batch["payoff_normals"])
        misses = (predicted - batch["gain_target"]) / batch["miss_unit"] * batch["pays"]
        return [nn.functional.huber_loss(misses, torch.zeros_like(misses), delta=HUBER_WIDTH)]
