"""What costs change in the policy: the trade, the dual control, the training of their networks, and the rivals."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from dualfolio.dated.decision import Choice, DualDraft, Multipliers, Plan, Savings, Sizes, Tuning
from dualfolio.dated.features.base import Adviser, WeightRule
from dualfolio.dated.features.costs import proximal
from dualfolio.dated.features.costs.markup import MarkupUnderQ, NextMarkup, markup_of
from dualfolio.dated.features.costs.networks import STOCK_INPUTS, Continuation, CostNetworks
from dualfolio.dated.features.costs.proximal import Quadratic, Sweeps
from dualfolio.dated.law import ShockLaw
from dualfolio.dated.state import ByName, DateState, DualState, Orders, Period
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.settings import Recipe
from dualfolio.support.matrices import carried_back
from dualfolio.support.rotated_adam import Layer

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

NAME = "costs"
NUMBERS_FOR_AN_ASSET = 24
SWEEP_WORK, NETWORK_WORK = 4, 62
"""For each asset, in projections onto the simplex: of one sweep, in the trade and the dual, and of the rest."""
LEAST_SAVINGS = 1e-6
"""Of wealth. Holdings are measured against savings, which may be nothing."""
JUST_OUTSIDE = 1.001
"""The markup of a stock that is traded, so that a test for |q| < 1 leaves it out."""
MISS_DECAY = 2
"""A later miss fades by exp(−this) while a position is held. Slower decay has less bias and more noise."""
LEAK = 0.2
"""Beyond ±1 the markup is flat. This much slope keeps the gradient alive where the index is on the wrong side."""
INSIDE_WEIGHT, EDGE_WEIGHT = 0.02, 2
"""Of the region's misses. It decides the trade only at its edges."""
BAND_WEIGHT, MOST_WEIGHT, UNHELD_WEIGHT = 3, 40, 0.2
"""Of the response's misses, for each band's width that the next trade crosses, and for a stock that is left out.
A wrong markup adds to the gap in proportion to the trade."""
FEWEST_ROWS = 1 / 8
"""Of a minibatch. Each row trains every stock, so with more stocks fewer rows are used."""


class Position(NamedTuple):
    """`Choice.kept`."""

    one_period: Quadratic
    continuation: Continuation
    stock_inputs: Tensor
    sides: Tensor
    """1 for a stock that is bought, −1 for one that is sold, and else 0."""


class Markups(NamedTuple):
    position_inputs: Tensor
    function: NextMarkup
    under_q: MarkupUnderQ
    expected: Tensor
    """E q′ for this position."""
    today: Tensor
    """The q at which the position is optimal, before it is clipped to [−1, 1]."""


def held_shares(now: DateState, savings: Savings) -> Tensor:
    """The holdings, as shares of what is saved."""
    return now.holdings * now.wealth / savings.saved.maximum(LEAST_SAVINGS * now.wealth)


class CostAdviser(Adviser):
    def __init__(
        self, problem: "DatedProblem", under_q: Callable[[NextMarkup, ShockLaw, DateState], MarkupUnderQ]
    ) -> None:
        super().__init__(problem)
        self.under_q = under_q
        assets = problem.market.assets
        self.sweeps = Sweeps.of(assets, problem.constraint)
        self.sweep_work = SWEEP_WORK * self.sweeps.number + NETWORK_WORK * problem.constraint.cost**0.5
        self.tuning = Tuning(
            least_curvature=0.5,
            numbers_per_date=NUMBERS_FOR_AN_ASSET * assets,
            solves_trade=True,
        )

    def get_extra_state(self) -> dict:
        return self.sweeps._asdict()

    def set_extra_state(self, state: dict) -> None:
        """Up to format 3, the sweeps followed from the problem."""
        problem = self.problem
        self.sweeps = Sweeps(**state) if state else Sweeps.of(problem.market.assets, problem.constraint, "format 3")

    def build_networks(self, recipe: Recipe, scaler: StateScaler, sizes: Sizes, tuning: Tuning) -> None:
        is_wide = bool(self.problem.market.factors) or tuning.adds_inputs
        self.networks = CostNetworks(self.problem, recipe, scaler, sizes.observed, is_wide)

    def trades_again(self, date: Tensor) -> Tensor:
        return date < self.problem.steps - 1

    def choose_weights(self, now: DateState, plan: Plan) -> Choice:
        """Maximise the period's objective, plus the worth of the position on later dates, less today's costs."""
        problem, one_period = self.problem, proximal.one_period(self.problem, now, plan)
        stock_inputs = self.networks.stock_inputs(now, one_period)
        continuation = self.networks.continuation(
            now.t, now.date, plan.inputs.observed, stock_inputs, one_period.aversion
        )
        held = held_shares(now, plan.savings)
        optimum = proximal.maximise(continuation.added_to(one_period), plan.limits, held, problem.cost, self.sweeps)
        weights = proximal.keep_untraded(
            optimum.weights, held, problem.constraint, problem.cost, bool(problem.leverage)
        )
        if optimum.financing:  # The objective counted the fees of later periods too.
            optimum = optimum._replace(financing=optimum.financing.times(1 / (1 + continuation.periods)))
        sides = torch.sign(optimum.weights - held)
        return Choice(weights, optimum, Position(one_period, continuation, stock_inputs, sides))

    def period_gradient(self, orders: Orders) -> Tensor:
        """With the fees. A stock that isn't held takes half of its fee, so that its markup doesn't jump about."""
        _, optimum, position = orders.decision.choice
        gradient = position.one_period.gradient(orders.weights)
        if not optimum.financing:
            return gradient
        return (
            gradient + position.one_period.financing.short * (1 - optimum.weights.sign()) / 2 - optimum.financing.borrow
        )

    def markups(self, now: DateState, orders: Orders, multipliers: Multipliers) -> Markups:
        """For a stock that isn't traded,  εq = one period's gradient + the constraint's multiplier + ε E q′."""
        decision, weights, networks = orders.decision, orders.weights, self.networks
        position: Position = decision.choice.kept
        gradient = self.period_gradient(orders)
        ahead = position.continuation.gradient(gradient, weights)
        shared_price = multipliers.shared
        # Where a stock isn't held, the markup and not the ban on shorting takes up what it can.
        gradient = gradient + torch.where(multipliers.face.abs() > 1e-9, multipliers.normal, -shared_price)
        inputs = networks.position_inputs(now, position.stock_inputs, weights, gradient + ahead, ahead, shared_price)
        function = networks.next_markup(now, decision.plan.inputs.observed, inputs, weights)
        under_q = self.under_q(function, decision.law, now)
        expected = under_q.mean(under_q.centre)[0] * self.trades_again(now.date)
        today = torch.where(position.sides == 0, gradient / networks.cost + expected, JUST_OUTSIDE * position.sides)
        return Markups(inputs, function, under_q, expected, today)

    def first_prices(self, now: DateState, orders: Orders) -> ByName:
        return {NAME: self.markups(now, orders, orders.decision.multipliers()).today}

    def amend_dual(self, draft: DualDraft, now: DateState, orders: Orders, prices: DualState) -> DualDraft:
        """Take Q and the multipliers of an investor who trades freely at the marked-up prices.

        That investor holds a little more or less than the policy does, since today's q is what the last date made it.
        """
        problem, decision, weights = self.problem, orders.decision, orders.weights
        one_period, continuation, _, _ = decision.choice.kept
        markups = self.markups(now, orders, draft.multipliers)
        ahead = continuation.gradient(one_period.gradient(weights), weights)
        view = continuation.view - ahead + problem.cost * (markups.expected - prices.own[NAME])
        objective = continuation._replace(view=view).added_to(one_period)._replace(financing=one_period.financing)
        free, limits = torch.zeros_like(problem.cost), decision.plan.limits
        optimum = proximal.maximise(objective, limits, weights, free, self.sweeps, decision.choice.optimum)
        multipliers = optimum.multipliers(limits)
        mean = draft.law.mean + decision.plan.aversion * problem.exposure(now, weights - multipliers.face)
        own = {**draft.own, NAME: markups.function}
        return draft._replace(multipliers=multipliers, law=draft.law._replace(mean=mean), own=own)

    def trained_layers(self) -> list[Layer]:
        networks = self.networks
        return [Layer([networks.embedding]), *networks.region.trained_layers(), *networks.response.trained_layers()]

    def training_rows(self, period: Period, multipliers: Multipliers) -> ByName:
        now, orders = period.now, period.orders
        position: Position = orders.decision.choice.kept
        markups = self.markups(now, orders, multipliers)
        function, noise = markups.under_q, period.shocks - orders.decision.law.mean
        surprise, ring_level = function.surprise(period.shocks)
        return {
            "weights": orders.weights,
            "period_aversion": position.one_period.aversion,
            "period_gradient": self.period_gradient(orders),
            "on_edge": (position.sides != 0) & (orders.weights.abs() > 1e-6),
            "position_inputs": markups.position_inputs.float(),
            "standardised": self.networks.standardised(now, orders.weights, noise),
            "markup": markups.today,
            "expected_markup": markups.expected,
            "predicted_markup": markup_of(function.centre + surprise, function.curve),
            "ring_level": ring_level,
            "importance": self.importance(now, orders),
        }

    def importance(self, now: DateState, orders: Orders) -> Tensor:
        """How much today's markup matters to the gap."""
        one_period, continuation, _, sides = orders.decision.choice.kept
        curvature = one_period.aversion * now.market.volatility.variances * (1 + continuation.periods)
        bands = (orders.weights - held_shares(now, orders.decision.plan.savings)).abs() * curvature / self.networks.cost
        is_left_out = (sides == 0) & (orders.weights.abs() < 1e-6)
        return torch.where(is_left_out, UNHELD_WEIGHT, (1 + BAND_WEIGHT * bands).clamp(max=MOST_WEIGHT))

    def targets(self, rows: ByName) -> ByName:
        """The next date's markup, corrected by the later dates' misses for as long as the stock isn't traded."""
        markup = rows["markup"]
        trades_again = self.trades_again(rows["date"]).double()
        next_markup = torch.cat([markup[1:].clamp(-1, 1), torch.zeros_like(markup[:1])])
        decay = (markup.abs() < 1) * torch.exp(-MISS_DECAY / (1 + self.networks.periods[0]))
        misses = carried_back((next_markup - rows["predicted_markup"]) * trades_again, decay)
        return {
            "trades_again": trades_again,
            "importance": rows["importance"].roll(-1, 0),
            "markup_target": rows["predicted_markup"] + misses,
            "expected_target": rows["expected_markup"] + misses,
        }

    def losses(self, batch: ByName) -> list[Tensor]:
        size, cost = len(batch["t"]), self.networks.cost
        count = max(size // self.problem.market.assets, int(size * FEWEST_ROWS))
        rows = {name: value[:count] for name, value in batch.items()}
        losses = self.response_losses(rows) + self.region_losses(rows)
        return [(losses * rows["trades_again"] * (cost / cost.max())).mean()]

    def response_losses(self, rows: ByName) -> Tensor:
        centre, curve, slopes, bend = self.networks.index(
            rows["t"], rows["observed"], rows["position_inputs"], rows["weights"]
        )
        index = centre + (slopes * rows["standardised"]).sum(-1) + bend * rows["ring_level"]
        leak = LEAK * (index - index.clamp(-1, 1))
        return (markup_of(index, curve) + (leak - leak.detach()) - rows["markup_target"]).square() * rows["importance"]

    def region_losses(self, rows: ByName) -> Tensor:
        networks, stock_inputs = self.networks, rows["position_inputs"][..., :STOCK_INPUTS]
        continuation = networks.continuation(
            rows["t"], rows["date"], rows["observed"], stock_inputs, rows["period_aversion"]
        )
        misses = (
            continuation.gradient(rows["period_gradient"], rows["weights"]) / networks.cost - rows["expected_target"]
        )
        losses = torch.nn.functional.huber_loss(misses, torch.zeros_like(misses), reduction="none")
        return losses * (INSIDE_WEIGHT + EDGE_WEIGHT * rows["on_edge"])

    def familiar_rules(self) -> dict[str, WeightRule]:
        """A short or borrowed position that is left alone would leave its limits, and could be ruined."""
        seldom = {
            "Going to it once a year": self.rebalancing_every(max(1, round(1 / self.problem.dt))),
            "Buying it, and holding": self.rebalancing_every(self.problem.steps),
        }
        return {
            "Going to the cost-free target on every date": self.cost_free_target,
            **({} if self.problem.leverage else seldom),
            "A one-period optimiser that knows the costs": self.one_period_optimum,
        }

    def cost_free_target(self, now: DateState, plan: Plan) -> Tensor:
        constraint, free = plan.limits, torch.zeros_like(self.problem.cost)
        optimum = proximal.maximise(
            proximal.one_period(self.problem, now, plan), constraint, now.holdings, free, self.sweeps
        )
        return constraint.project(optimum.weights)

    def rebalancing_every(self, dates: int) -> WeightRule:
        def weights(now: DateState, plan: Plan) -> Tensor:
            if int(now.date) % dates == 0:
                return self.cost_free_target(now, plan)
            held = now.holdings * now.wealth / plan.savings.saved.clamp(min=1e-300)
            # New money waits in cash, and spending is drawn from cash first.
            return held / held.sum(-1, keepdim=True).clamp(min=1)

        return weights

    def one_period_optimum(self, now: DateState, plan: Plan) -> Tensor:
        constraint, cost, held = self.problem.constraint, self.problem.cost, held_shares(now, plan.savings)
        optimum = proximal.maximise(proximal.one_period(self.problem, now, plan), plan.limits, held, cost, self.sweeps)
        return proximal.keep_untraded(optimum.weights, held, constraint, cost)
