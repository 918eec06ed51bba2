"""The maximum principle on dates: spending, the trade and the dual all follow from a model of marginal value."""

import torch
from torch import Tensor

from dualfolio.dated.decision import (
    LEAST_SAVINGS_SHARE,
    Choice,
    Decision,
    DualDraft,
    Forecast,
    Inputs,
    Means,
    Optimum,
    Plan,
    Purchase,
    Savings,
    Sizes,
    Tuning,
)
from dualfolio.dated.law import ShockLaw, stocks_in
from dualfolio.dated.marginal_value import LEAST_FREE_SHARE, MarginalValue, foresight_of
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import ByName, DatedPolicy, DateState, DualState, Orders, RawDual, SamplingHints, Stakes
from dualfolio.policies.base import StepState
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.settings import Recipe
from dualfolio.support.parts import dot

SAVINGS_SHARES = (LEAST_SAVINGS_SHARE, 0.05, 0.2, 0.5, 1.0)
BOLD_TOLERANCE, MOST_BOLD_SWEEPS = 1e-7, 60
"""The myopic solver's gap a year at those shares, and the most that it may spend on closing it."""
PROJECTIONS_BESIDE_SWEEPS = 2
MOST_CURVATURE = 1.5
"""Of the trace of what narrows Q. Under 2, its factor keeps a positive diagonal."""


class DatedSmpPolicy(DatedPolicy):
    def __init__(self, problem: DatedProblem, recipe: Recipe) -> None:
        super().__init__()
        self.problem = problem
        self.scaler = StateScaler(problem, problem.steps, solves_once=False)
        foresight = foresight_of(problem, float(self.scaler.growth))
        self.advisers = [feature.adviser(problem, foresight) for feature in problem.features]
        self.tuning = Tuning.of_all(adviser.tuning for adviser in self.advisers)
        if self.tuning.invests_boldly and not self.tuning.solves_trade:
            self.calibrate_for_small_savings()
        self.value = MarginalValue(problem, recipe, self.scaler, self.advisers, self.tuning, foresight)
        for feature, adviser in zip(problem.features, self.advisers, strict=True):
            adviser.build_networks(recipe, self.scaler, Sizes(self.value.size, self.value.basis.shape[1]), self.tuning)
            self.add_module(feature.name, adviser)

    def calibrate_for_small_savings(self) -> None:
        """Beside much future money they are invested far more boldly, where other limits bind."""
        sample = self.scaler.sample(self.problem.steps)
        shares = sample.t.new_tensor(SAVINGS_SHARES).view(-1, 1, 1)
        market = self.problem.market.coefficients(sample.t[-1:], sample.state[-1:])
        aversions = shares * self.problem.utility.risk_aversion(sample.wealth)
        myopic = self.scaler.myopic
        myopic.calibrate(market, aversions, BOLD_TOLERANCE, MOST_BOLD_SWEEPS)
        myopic.sweeps = 0 if myopic.is_direct(market) else max(myopic.sweeps, self.tuning.fewest_sweeps)

    @property
    def sweep_work(self) -> float:
        if self.tuning.solves_trade:
            return max(adviser.sweep_work for adviser in self.advisers)
        return (self.scaler.myopic.sweeps + PROJECTIONS_BESIDE_SWEEPS) * self.problem.constraint.cost

    def forward(self, now: DateState, spending: Tensor | None = None, premium: Tensor | None = None) -> Orders:
        """If `spending` or a `premium` is given, the rest is the best for what that leaves."""
        plan = self.plan(now, spending, premium)
        choice = self.choose_weights(now, plan)
        return self.orders(now, plan, choice.weights, choice)

    def orders(self, now: DateState, plan: Plan, weights: Tensor, choice: Choice | None = None) -> Orders:
        hints, premium = self.hints(now, plan, weights), plan.purchase.premium if plan.purchase else None
        return Orders(plan.spending, weights, hints, Decision(plan, hints.law, choice), premium)

    def plan(self, now: DateState, spending: Tensor | None = None, premium: Tensor | None = None) -> Plan:
        means = self.value.means(now)
        inputs = self.value.observe(now, means)
        forecast = self.value(inputs)
        if spending is None:
            spending = torch.zeros_like(now.wealth)
            for adviser in self.advisers:
                spending = adviser.spending(spending, now, means, forecast)
        purchase = self.purchase(now, spending, means, inputs, forecast)
        if purchase and premium is not None:
            purchase = Purchase(self.problem.affordable(now._replace(reserve=0.0), spending, premium), purchase.kept)
        after = self.problem.after_paying(now, purchase.premium) if purchase else now
        left = self.value.means(after) if purchase else means
        savings = self.savings(after, spending, left, forecast)
        aversion = savings.rule_aversion * forecast.aversion_ratio
        rules = {
            key: rule for adviser in self.advisers for key, rule in adviser.hedge_rules(now, left, savings).items()
        }
        hedged = forecast.law._replace(mean=self.hedge(forecast, rules))
        excess = hedged.excess_drifts(now.market, self.problem.market.assets, self.problem.dt)
        limits = self.problem.limits(after, savings.saved)
        decided = spending, purchase, after, left.future, savings
        return Plan(means, inputs, forecast, *decided, rules, aversion, hedged, excess, limits)

    def purchase(
        self, now: DateState, spending: Tensor, means: Means, inputs: Inputs, forecast: Forecast
    ) -> Purchase | None:
        for adviser in self.advisers:
            if purchase := adviser.purchase(now, spending, means, inputs, forecast):
                return purchase
        return None

    def hints(self, now: DateState, plan: Plan, weights: Tensor) -> SamplingHints:
        # log Y′ loads on Z through the hedge, and through the portfolio's own return. That loading is Q's mean.
        law = plan.hedged._replace(mean=plan.hedged.mean - plan.aversion * self.problem.exposure(now, weights))
        # The value is about Y times wealth, and apart from the factors, wealth moves as Y to the power −1/γ.
        tilt = law.mean - (law.mean - plan.forecast.factor_hedge) / plan.savings.utility_aversion
        log_scale = plan.forecast.log_marginal + plan.savings.total.log()
        return SamplingHints(tilt, log_scale, plan.future_money, law)

    def stakes(self, now: DateState) -> Stakes:
        means = self.value.means(now)
        forecast = self.value(self.value.observe(now, means))
        level = forecast.equivalent * self.value.annuity[0] / self.problem.typical_wealth
        return Stakes(forecast.log_marginal + means.total.log(), means.cash / means.total, level.log())

    def savings(self, now: DateState, spending: Tensor, means: Means, forecast: Forecast) -> Savings:
        saved = (now.wealth - spending).clamp(min=0)
        free = (saved - now.reserve).clamp(min=0)
        total = (free + means.future).clamp(min=1e-300).maximum(LEAST_FREE_SHARE * saved)
        aversion = self.problem.utility.risk_aversion(forecast.equivalent)
        share = (saved / total).clamp(min=LEAST_SAVINGS_SHARE)
        savings = Savings(saved, free, total, aversion, aversion * share)
        for adviser in self.advisers:
            savings = adviser.savings(savings, now, forecast)
        return savings

    def hedge(self, forecast: Forecast, hedge_rules: ByName) -> Tensor:
        """log Y′'s loading on Z, apart from the portfolio's own return: (..., noise)."""
        hedge = forecast.factor_hedge
        for adviser in self.advisers:
            hedge = adviser.hedge(hedge, forecast, hedge_rules)
        return hedge

    def choose_weights(self, now: DateState, plan: Plan) -> Choice:
        """Maximise  p·excess − ½ aversion |σᵀp|²  within the limits, unless an adviser has a problem of its own."""
        for adviser in self.advisers:
            if choice := adviser.choose_weights(now, plan):
                return choice
        instant = StepState(now.t, self.problem.dt, now.wealth, now.state, now.market._replace(excess=plan.excess))
        unprojected, scale, _ = self.scaler.myopic.best_response(instant, plan.aversion, limits=plan.limits)
        weights = plan.limits.nearest(unprojected, scale)
        return Choice(weights, Optimum(weights, unprojected, scale * self.problem.dt))

    def myopic_weights(self, now: DateState) -> Tensor:
        """The best weights for the next instant, with no hedge and no features."""
        instant = StepState(now.t, self.problem.dt, now.wealth, now.state, now.market)
        unprojected, scale, _ = self.scaler.myopic.best_response(
            instant, self.problem.utility.risk_aversion(now.wealth)
        )
        return self.problem.constraint.nearest(unprojected, scale)

    def wanted_prices(self, now: DateState, orders: Orders | None = None) -> DualState:
        plan = orders.decision.plan if orders else self.plan(now)
        prices = DualState(plan.forecast.log_marginal, {})
        for adviser in self.advisers:
            prices = adviser.wanted_prices(prices, now, plan)
        return prices

    def first_dual(self, now: DateState, orders: Orders) -> DualState:
        own = {key: price for adviser in self.advisers for key, price in adviser.first_prices(now, orders).items()}
        wanted = self.wanted_prices(now, orders)
        return wanted._replace(own=wanted.own | own)

    def with_curvature(self, law: ShockLaw, now: DateState, orders: Orders) -> ShockLaw:
        """Q, narrowed by what the log of a portfolio's return owes to the spread of its stocks' returns.

        To second order, log Y′ has the term −½ aΔ (Σ pᵢ (σᵢ·w)² − s (Σ pᵢσᵢ·w)²), where s is the share of savings
        in all wealth. The network learns that within its basis. This adds the rest.
        """
        problem, decision = self.problem, orders.decision
        if not self.value.adds_curvature:
            return law
        others = self.value.other_directions()
        weights = orders.weights.clamp(problem.extent.lowest, problem.extent.highest)
        stocks = stocks_in(torch.cat([others, law.basis], 1), now.market.volatility, problem.market.assets)
        share = decision.plan.savings.rule_aversion / decision.plan.savings.utility_aversion
        size = decision.plan.aversion * problem.dt
        size = size / (1 + size * dot(weights.abs(), now.market.volatility.variances) / MOST_CURVATURE)
        own = stocks[..., : others.shape[1]]
        from_portfolio = own - share[..., None] * (weights[..., None, :] @ own)
        return law.with_curvature(others, stocks.mT @ ((size * weights)[..., None] * from_portfolio))

    def dual(self, now: DateState, orders: Orders, prices: DualState) -> RawDual:
        """The Q and the multipliers at which the orders are best, as the advisers amend them."""
        decision = orders.decision
        draft = DualDraft(decision.multipliers(), decision.law, torch.zeros_like(prices.log_price), {})
        for adviser in self.advisers:
            draft = adviser.amend_dual(draft, now, orders, prices)
        for adviser in self.advisers:
            draft = adviser.complete_dual(draft, self, now, orders, prices)
        multipliers = draft.multipliers
        return RawDual(
            unprojected=multipliers.face - (multipliers.compounded + multipliers.cash_price) / multipliers.scale,
            projection_scale=multipliers.scale,
            cash_price=multipliers.cash_price,
            extra_discount=draft.extra_discount,
            law=self.with_curvature(draft.law, now, orders),
            # What a change of a whole unit in a stock's weight would do to its expected return under Q.
            most_shift=decision.plan.aversion * self.problem.dt * now.market.volatility.variances,
            own=draft.own,
        )
