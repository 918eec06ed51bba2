"""The trade that a mean–variance investor makes under proportional costs. It has an exact no-trade region.

A stored run's weights depend on every number here.
"""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from dualfolio.constraints import Constraint
from dualfolio.constraints.base import ApproachKind
from dualfolio.dated.decision import Financing, Optimum, Plan
from dualfolio.dated.state import DateState
from dualfolio.markets.volatility import Volatility
from dualfolio.support.loops import Columns, Tensors, iterate
from dualfolio.support.parts import dot

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem


class ForAssets(NamedTuple):
    """A number that grows with the assets."""

    base: float
    for_each: float
    most: float

    def at(self, assets: int) -> float:
        return min(self.base + self.for_each * assets, self.most)


SWEEPS, MANDATE_SWEEPS, FORMAT_3_SWEEPS = ForAssets(8, 1.2, 40), ForAssets(24, 4, 80), ForAssets(12, 2, 40)
"""More come closer to the best trade, and take longer."""
RIDGE, MANDATE_RIDGE, FORMAT_3_RIDGE = ForAssets(0.5, 0.05, 1.5), ForAssets(0.5, 0.15, 2), 0.5
"""In mean variances. A mandate's multipliers take small steps, and keep up only with the larger ridge."""
RELAXATION = 1.7
"""Of each sweep. 1 is plain ADMM, and from 2 it doesn't converge."""
MOST_NEWTON_STEPS = 6
"""For what stays invested. Each changes the side of at least one more trade, and few ever change."""
UNTRADED_ROUNDS = 3
"""Each cuts the error in an untraded stock's weight by a factor of about the cost."""


class Quadratic(NamedTuple):
    """The objective gain·p − ½ aversion |σᵀp|² − ½ Σ diagonalᵢ pᵢ², for one period, less any `financing`."""

    gain: Tensor
    aversion: Tensor
    diagonal: Tensor
    volatility: Volatility
    financing: Financing | None = None

    def gradient(self, weights: Tensor) -> Tensor:
        """Without the financing."""
        risk = self.volatility.times(self.volatility.exposure(weights))
        return self.gain - self.aversion * risk - self.diagonal * weights


def one_period(problem: "DatedProblem", now: DateState, plan: Plan) -> Quadratic:
    financing = problem.leverage.financing if problem.leverage else None
    no_diagonal = torch.zeros_like(problem.cost)
    return Quadratic(
        plan.excess * problem.dt, plan.aversion * problem.dt, no_diagonal, now.market.volatility, financing
    )


def after_costs(budget: Tensor, weights: Tensor, held: Tensor, cost: Tensor) -> Tensor:
    """The A with A + Σ ε|pA − h| = budget. That is convex and piecewise linear, so Newton's method ends exactly."""
    invested = budget
    for _ in range(min(weights.shape[-1] + 1, MOST_NEWTON_STEPS)):
        signed, before = cost * torch.sign(weights * invested - held), invested
        invested = (budget + dot(signed, held)) / (1 + dot(signed, weights))
        if not torch.compiler.is_exporting() and torch.equal(invested, before):
            break
    return invested.clamp(min=0)


def shrink(point: Tensor, held: Tensor, reach: Tensor) -> Tensor:
    """The point of [point − reach, point + reach] that is nearest to `held`."""
    return held.clamp(point - reach, point + reach)


def after_fee(point: Tensor, reach: Tensor) -> Tensor:
    """A short position, moved toward nothing by at most `reach`."""
    return point.relu().minimum(point + reach)


def fee_prices(weights: Tensor, held: Tensor, gradient: Tensor, cost: Tensor, fees: Tensor) -> Tensor:
    """aΔ, for `weights` at which the rest of the objective has this `gradient`. At zero, the cost is used up first."""
    marginal_cost = torch.where(weights == held, gradient.clamp(-cost, cost), cost * torch.sign(weights - held))
    return torch.where(weights == 0, (marginal_cost - gradient).relu().minimum(fees), fees * (weights < 0))


class Sweeps(NamedTuple):
    """How a trade is solved for. A run stores it."""

    number: int
    ridge: float
    approach: ApproachKind

    @classmethod
    def of(cls, assets: int, constraint: Constraint, approach: ApproachKind = "stepwise") -> "Sweeps":
        if constraint.approach("format 3").multiplier_count:
            number, ridge = MANDATE_SWEEPS.at(assets), MANDATE_RIDGE.at(assets)
        elif approach == "format 3":
            number, ridge = FORMAT_3_SWEEPS.at(assets), FORMAT_3_RIDGE
        else:
            number, ridge = SWEEPS.at(assets), RIDGE.at(assets)
        return cls(round(number) if assets > 1 else 0, ridge, approach)


def maximise(
    objective: Quadratic,
    constraint: Constraint,
    held: Tensor,
    cost: Tensor,
    sweeps: Sweeps,
    start: Optimum | None = None,
) -> Optimum:
    """max objective − Σ cost |p − held| over K. Its weights are exactly `held` where there is no trade."""
    if not sweeps.number:
        solver = maximise_one_financed_stock if objective.financing else maximise_one_stock
        return solver(objective, constraint, held, cost)
    return maximise_by_admm(objective, constraint, held, cost, sweeps, start)


def maximise_one_stock(objective: Quadratic, constraint: Constraint, held: Tensor, cost: Tensor) -> Optimum:
    gain = objective.gain
    curvature = objective.aversion * objective.volatility.variances + objective.diagonal
    weights = constraint.project(shrink(gain / curvature, held, cost / curvature))
    # A trade that the constraint forces, or forbids, changes which side of the spread applies.
    within_spread = (gain - curvature * weights).minimum(cost).maximum(-cost)
    marginal_cost = torch.where(weights == held, within_spread, cost * torch.sign(weights - held))
    return Optimum(weights, (gain - marginal_cost) / curvature, curvature)


def maximise_one_financed_stock(objective: Quadratic, constraint: Constraint, held: Tensor, cost: Tensor) -> Optimum:
    """The fees put kinks at weights of 0 and 1. Their prices then join the gain, for the constraint's z."""
    assert objective.financing
    fee, spread = objective.financing
    curvature = objective.aversion * objective.volatility.variances + objective.diagonal

    def best_for(gain: Tensor) -> Tensor:
        free = after_fee(gain / curvature, fee / curvature)
        return free.clamp(max=1).maximum(free - spread / curvature)

    weights = constraint.project(held.clamp(best_for(objective.gain - cost), best_for(objective.gain + cost)))
    gradient = objective.gain - curvature * weights
    prices = Financing(
        fee_prices(weights, held, gradient, cost, fee), fee_prices(1 - weights, 1 - held, -gradient, cost, spread)
    )
    priced = objective._replace(gain=objective.gain + prices.short - prices.borrow)
    return maximise_one_stock(priced, constraint, held, cost)._replace(weights=weights, financing=prices)


class Paying:
    """The copy of p that pays the costs and the diagonal. Its points are (assets, rows)."""

    def __init__(self, objective: Quadratic, held: Tensor, cost: Tensor, scale: Tensor, columns: Columns) -> None:
        self.damping = columns(scale / (scale + objective.diagonal))
        self.reach, self.held = columns(cost / (scale + objective.diagonal)), columns(held)

    def step(self, point: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """The proximal point, and the next price of borrowing, over the scale."""
        return shrink(self.damping * point, self.held, self.reach), shift

    def prices(self, point: Tensor, weights: Tensor, shift: Tensor) -> Financing | None:
        return None


class FinancedPaying(Paying):
    """It also pays the fees. The price of borrowing takes one Newton step in each sweep."""

    def __init__(self, objective: Quadratic, held: Tensor, cost: Tensor, scale: Tensor, columns: Columns) -> None:
        super().__init__(objective, held, cost, scale, columns)
        assert objective.financing
        self.scale, self.restore = columns(scale), columns.restore
        self.fee_reach = columns(objective.financing.short / (scale + objective.diagonal))
        self.most_shift = columns(objective.financing.borrow / scale)

    def proximal(self, point: Tensor) -> Tensor:
        damped = self.damping * point
        least, most = after_fee(damped - self.reach, self.fee_reach), after_fee(damped + self.reach, self.fee_reach)
        return self.held.clamp(least, most)

    def step(self, point: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        weights = self.proximal(point - shift)
        moving = (weights * (weights - self.held)).sign().abs().sum(0, keepdim=True).clamp(min=1)
        shift = shift.addcdiv(weights.sum(0, keepdim=True) - 1, moving).relu().minimum(self.most_shift)
        return self.proximal(point - shift), shift

    def prices(self, point: Tensor, weights: Tensor, shift: Tensor) -> Financing:
        short = fee_prices(weights, self.held, self.damping * (point - shift) - weights, self.reach, self.fee_reach)
        return Financing(self.restore(short * self.scale / self.damping), self.restore(shift * self.scale))


def maximise_by_admm(
    objective: Quadratic, constraint: Constraint, held: Tensor, cost: Tensor, sweeps: Sweeps, start: Optimum | None
) -> Optimum:
    """One copy of p pays the costs and the diagonal, another stays in K, and the risk draws them together.

    Each copy is the proximal point of a `paying` or a `limited` point, and a sweep moves those.
    """
    gain, aversion, diagonal, volatility, financing = objective
    ridge = sweeps.ridge * (volatility.variances + diagonal / aversion).mean(-1, keepdim=True)
    scale = aversion * ridge
    columns, approach = Columns(gain, scale, held), constraint.approach(sweeps.approach)
    near = held.clamp(-1, 1) if start is None else start.weights
    limited = columns(near if start is None else start.unprojected)
    payer = (FinancedPaying if financing else Paying)(objective, held, cost, scale, columns)
    pull, damp = columns(gain / scale), volatility.damping(2 * ridge, columns)

    def sweep(paying: Tensor, limited: Tensor, multipliers: Tensor, shift: Tensor) -> Tensors:
        first, shift = payer.step(paying, shift)
        second, multipliers = approach.step(limited, multipliers)
        joint = damp((first + second).add(pull - paying - limited, alpha=0.5))
        paying, limited = paying.add(joint - first, alpha=RELAXATION), limited.add(joint - second, alpha=RELAXATION)
        return paying, limited, multipliers, shift

    points = columns(near) / payer.damping, limited, approach.first_multipliers(limited), 0 * limited[:1]
    paying, limited, _, shift = iterate(sweeps.number, sweep, points)
    weights, shift = payer.step(paying, shift)
    return Optimum(columns.restore(weights), columns.restore(limited), scale, payer.prices(paying, weights, shift))


def keep_untraded(
    weights: Tensor, held: Tensor, constraint: Constraint, cost: Tensor, keeps_zeros: bool = False
) -> Tensor:
    """Weights in K for which no money moves in any stock whose weight was left at `held`, a share of the budget.

    Costs shrink what is invested, so those stocks' shares of it rise, and the traded ones make room. If it
    `keeps_zeros`, a stock that is sold out stays at nothing too.
    """
    untraded = weights == held
    is_zero = (weights == 0) & keeps_zeros
    stiffness = torch.where(untraded | is_zero, 1 / max(constraint.metric_floor, 1e-9), 1.0).to(held.dtype)
    paid = torch.where(untraded, 0.0, cost)
    for _ in range(UNTRADED_ROUNDS):
        invested = after_costs(torch.ones_like(held[..., :1]), weights, held, paid)
        weights = torch.where(untraded, held / invested.clamp(min=1e-12), weights).masked_fill(is_zero, 0)
        weights = (
            constraint.project_in_metric(weights, stiffness) if constraint.takes_metric else constraint.project(weights)
        )
    return weights
