"""The maximum principle on dates: spending, the trade and the dual all follow from a model of marginal value."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dualfolio.dated.features.costs import proximal
from dualfolio.dated.features.costs.markup import NextMarkup, mean_markup
from dualfolio.dated.features.costs.networks import Continuation, CostModel
from dualfolio.dated.features.costs.proximal import Optimum, Quadratic
from dualfolio.dated.law import ShockLaw
from dualfolio.dated.marginal_value import Forecast, Inputs, MarginalValue
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import DatedPolicy, DateState, Orders, RawDual, spendable
from dualfolio.policies.base import StepState
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.settings import Recipe
from dualfolio.support.parts import dot, join

MOST_LOG_MULTIPLIER = 5.0
"""Keeps a wild network's dual finite. The certificate makes any dual admissible."""


class Position(NamedTuple):
    """The decision of a trade under costs."""

    period: Quadratic
    continuation: Continuation
    features: Tensor
    traded: Tensor


class Decision(NamedTuple):
    inputs: Inputs
    forecast: Forecast
    saved: Tensor
    """X − c."""
    rule_aversion: Tensor
    """γ times the share of savings in all wealth."""
    rule_elasticities: Tensor
    """Of Y′ to the two income shocks, and the unit of their corrections: (..., 3)."""
    law: ShockLaw
    optimum: Optimum
    position: Position | None


class Premiums(NamedTuple):
    features: Tensor
    function: NextMarkup
    expected: Tensor
    """E q′ for this position."""
    current: Tensor
    """The q at which the position is optimal, before it is clipped to [−1, 1]."""


def compounded(normal: Tensor) -> Tensor:
    """u = 1 − exp(−n), for the multiplier n that the one-instant problem puts on each stock's log expected return."""
    return -torch.expm1(-normal.clamp(min=-MOST_LOG_MULTIPLIER))


class DatedSmpPolicy(DatedPolicy):
    def __init__(self, problem: DatedProblem, recipe: Recipe) -> None:
        super().__init__()
        self.problem, self.scaler = problem, StateScaler(problem, problem.steps, solves_once=False)
        if problem.has_income and not problem.has_costs:
            # Small savings beside a large future income are invested far more boldly, where other limits bind.
            sample = self.scaler.sample(problem.steps)
            shares = sample.t.new_tensor([0.01, 0.05, 0.2, 0.5, 1.0]).view(-1, 1, 1)
            market = problem.market.coefficients(sample.t[-1:], sample.state[-1:])
            self.scaler.myopic.calibrate(market, shares * problem.utility.risk_aversion(sample.wealth), 1e-7, 60)
        self.value = MarginalValue(problem, recipe, self.scaler)
        self.costs = CostModel(problem, recipe, self.scaler, self.value.size) if problem.has_costs else None
        self.sweeps = proximal.sweeps_for(problem.market.assets, problem.constraint)

    def hedges(self, forecast: Forecast, rule_elasticities: Tensor) -> Tensor:
        """log Y′'s loading on Z, apart from the portfolio's own return."""
        if not self.problem.has_income:
            return forecast.factor_hedge
        elasticities = rule_elasticities[..., :2] + rule_elasticities[..., 2:] * forecast.income_ratio
        return forecast.factor_hedge - elasticities @ self.problem.income_loadings

    def exposure(self, now: DateState, weights: Tensor) -> Tensor:
        """The portfolio's loading on Z: (..., noise)."""
        exposure = now.market.volatility.exposure(weights) * math.sqrt(self.problem.dt)
        return nn.functional.pad(exposure, (0, self.problem.noise - self.problem.market.assets))

    def forward(self, now: DateState, spending: Tensor | None = None) -> Orders:
        """If `spending` is given, the weights are the best for what it leaves."""
        problem, dt, (_, excess, volatility) = self.problem, self.problem.dt, now.market
        inputs, assets = self.value.observe(now), problem.market.assets
        forecast = self.value(inputs)
        if spending is None:
            spending = (
                (dt * forecast.equivalent).minimum(spendable(problem, now)) if problem.spending else 0 * now.wealth
            )
        saved, future, own_aversion = (
            now.wealth - spending,
            inputs.future_income,
            problem.utility.risk_aversion(forecast.equivalent),
        )
        total, elasticities = (saved + future).clamp(min=1e-300), saved
        rule_aversion = own_aversion * (saved / total).clamp(min=0.01)
        if problem.has_income:
            later = (now.date + 1).clamp(max=problem.steps)
            shares = join(future, problem.pay[later] * now.permanent, total) / total
            elasticities = own_aversion * problem.shocked[later] * shares
        aversion, hedge = rule_aversion * forecast.aversion_ratio, self.hedges(forecast, elasticities)
        # Q's wider or narrower spread changes the mean of each lognormal return.
        stocks = forecast.law.stocks_in_basis(volatility, assets)
        excess = (
            excess
            + forecast.law.extra_covariance(stocks, stocks) / 2
            + volatility.times(hedge[..., :assets]) / math.sqrt(dt)
        )
        if self.costs is None:
            instant = StepState(now.t, dt, now.wealth, now.state, now.market._replace(excess=excess))
            unprojected, scale, _ = self.scaler.myopic.best_response(instant, aversion)
            weights, position = problem.constraint.nearest(unprojected, scale), None
            optimum = Optimum(weights, unprojected, scale * dt)
        else:
            period = Quadratic(excess * dt, aversion * dt, torch.zeros_like(problem.cost), volatility)
            features = self.costs.stock_features(now, period)
            continuation = self.costs.continuation(now.t, now.date, inputs.features, features, period.aversion)
            held = now.holdings * now.wealth / saved.maximum(1e-6 * now.wealth)
            optimum = proximal.maximise(
                continuation.added_to(period), problem.constraint, held, problem.cost, self.sweeps
            )
            weights = proximal.keep_untraded(optimum.weights, held, problem.constraint, problem.cost)
            position = Position(period, continuation, features, torch.sign(optimum.weights - held))
        law = forecast.law._replace(mean=hedge - aversion * self.exposure(now, weights))
        # The value is about Y times wealth, and apart from the factors, wealth moves as Y to the power −1/γ.
        tilt = law.mean - (law.mean - forecast.factor_hedge) / own_aversion
        decision = Decision(inputs, forecast, saved, rule_aversion, elasticities, law, optimum, position)
        return Orders(spending, weights, tilt, forecast.log_marginal + total.log(), decision)

    def log_marginal(self, now: DateState, orders: Orders) -> Tensor:
        """log Y: the marginal value of cash, which is that of spending where nothing is saved."""
        if not self.problem.spending:
            return orders.decision.forecast.log_marginal
        return self.problem.log_weights[now.date] + self.problem.utility.log_marginal(orders.spending / self.problem.dt)

    def multiplier(self, optimum: Optimum) -> tuple[Tensor, Tensor, Tensor]:
        """Proj(z), the constraint's multiplier u, and the part −u that all held stocks share, such as the budget's."""
        face = self.problem.constraint.nearest(optimum.unprojected, optimum.projection_scale)
        normal = optimum.projection_scale * (face - optimum.unprojected)
        return face, normal, -dot(face, normal) / face.sum(-1, keepdim=True).clamp(min=1e-9)

    def premiums(self, now: DateState, orders: Orders) -> Premiums:
        problem, decision, weights = self.problem, orders.decision, orders.weights
        assert self.costs is not None
        period, continuation, features, traded = decision.position
        face, normal, binding = self.multiplier(decision.optimum)
        gradient = period.gradient(weights)
        ahead = continuation.gradient(gradient, weights)
        # Where a stock isn't held, the premium and not the ban on shorting takes up what it can.
        gradient = gradient + torch.where(face > 1e-9, normal, -binding)
        features = self.costs.position_features(features, weights, gradient + ahead, ahead, binding)
        function = self.costs.next_premium(now, decision.inputs.features, features, weights)
        deviation, shift = function.moments(decision.law, now.market.volatility, problem.dt)
        expected = mean_markup(function.centre + shift, deviation, function.curve)[0] * (now.date < problem.steps - 1)
        current = torch.where(traded == 0, gradient / self.costs.cost + expected, 1.001 * traded)
        return Premiums(features, function, expected, current)

    def first_dual(self, now: DateState, orders: Orders) -> tuple[Tensor, Tensor]:
        return self.log_marginal(now, orders), self.premiums(now, orders).current if self.costs else 0 * now.holdings

    def dual(self, now: DateState, orders: Orders, log_price: Tensor, premium: Tensor) -> RawDual:
        problem, decision, function = self.problem, orders.decision, None
        optimum, law, forecast = decision.optimum, decision.law, decision.forecast
        aversion = decision.rule_aversion * forecast.aversion_ratio
        if self.costs:
            # An investor who trades freely at the shadow prices would hold a little more or less than the policy does.
            period, continuation, _, _ = decision.position
            _, function, expected, _ = self.premiums(now, orders)
            ahead = continuation.gradient(period.gradient(orders.weights), orders.weights)
            shadow = continuation._replace(view=continuation.view - ahead + problem.cost * (expected - premium))
            free, sweeps = torch.zeros_like(problem.cost), self.sweeps * 2 // 3
            optimum = proximal.maximise(
                shadow.added_to(period), problem.constraint, orders.weights, free, sweeps, optimum
            )
        face, normal, _ = self.multiplier(optimum)
        if self.costs:
            law = law._replace(mean=law.mean + aversion * self.exposure(now, orders.weights - face))
        unprojected = face - compounded(normal) / optimum.projection_scale
        extra = torch.zeros_like(log_price)
        if problem.has_income:  # A larger δ costs little where little is saved, so Y may drop to where it is wanted.
            extra = torch.expm1(
                (
                    log_price
                    - forecast.log_marginal
                    - 2 * decision.rule_aversion * (decision.saved > 1e-9 * now.wealth)
                ).clamp(0, 5)
            )
        most_shift = aversion * problem.dt * now.market.volatility.variances
        return RawDual(unprojected, optimum.projection_scale, extra, law, most_shift, function)
