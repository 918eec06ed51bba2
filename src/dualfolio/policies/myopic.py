"""The best portfolio for one instant: max π·(e + σh) − ½R|σᵀπ|² over K, for a risk aversion R and a hedge h.

With h = 0 and the utility's own R this is the myopic portfolio. The optimal policy has the same form, where
R is the value function's risk aversion, and h is the loading on W that the factors give to marginal value.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from dualfolio.constraints.base import Approach, ApproachKind, Constraint
from dualfolio.markets import Coefficients, Diagonal
from dualfolio.policies.base import DualControl, Policy, RawControls, StepState
from dualfolio.problems.portfolio import Problem
from dualfolio.support.loops import Columns, Tensors, iterate
from dualfolio.support.parts import dot

RELAXATION = 1.8
RIDGES = (1.0, 0.3, 0.1, 0.02)
"""In mean variances. The likeliest comes first, since it cuts the other trials short."""
STEPWISE_COST = 0.6
"""Of a sweep that only approaches the projection, as `Constraint.cost` counts."""
MOST_STEPWISE_SWEEPS, STEPWISE_SLACK = 1000, 30
"""Exact sweeps serve where so many can be afforded, or where the others miss the tolerance by this factor."""
TRIAL_GROWTH = 1.1
"""From one count of sweeps that `calibrate` tries to the next. Each trial needs an exact projection."""


class Splitting:
    """The sweeps toward z, given the unconstrained optimum `free`. Each moves z and K's multipliers."""

    def __init__(self, market: Coefficients, free: Tensor, metric: Tensor, approach: Approach) -> None:
        self.columns, self.project = Columns(free, metric), approach.step
        self.free, self.damp = self.columns(free), market.volatility.damping(metric, self.columns)
        self.start = self.free, approach.first_multipliers(self.free)

    def sweep(self, unprojected: Tensor, multipliers: Tensor) -> Tensors:
        weights, multipliers = self.project(unprojected, multipliers)
        from_free = weights - self.free
        pull = self.damp(from_free + weights - unprojected) - from_free
        return unprojected.add(pull, alpha=RELAXATION), multipliers

    def after(self, sweeps: int) -> Tensor:
        return self.columns.restore(iterate(sweeps, self.sweep, self.start)[0])


class Myopic(Policy):
    """Finds the dual control's point z by Douglas–Rachford splitting, which needs only K's projection.

    The number of sweeps is fixed by `calibrate`, so the controls depend on nothing but the step's own state.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.problem = problem
        self.uses_wealth = not problem.utility.homothetic
        self.sweeps, self.ridge = 0, 1.0
        self.approach: ApproachKind = "exact"
        self.static_answers: dict[tuple, DualControl] = {}

    def get_extra_state(self) -> dict:
        return {"sweeps": self.sweeps, "ridge": self.ridge, "approach": self.approach}

    def set_extra_state(self, state: dict) -> None:
        self.sweeps, self.ridge = int(state["sweeps"]), float(state["ridge"])
        self.approach = state["approach"]
        self.static_answers.clear()

    def metric(self, market: Coefficients) -> Tensor:
        """c / R: each stock's variance if that makes one projection exact, else a multiple of their mean."""
        variances = market.volatility.variances
        if self.is_direct(market) and isinstance(market.volatility, Diagonal):
            floor = self.problem.constraint.metric_floor
            return variances + floor * variances.mean(-1, keepdim=True) if floor else variances
        return self.ridge * variances.mean(-1, keepdim=True)

    def projection_scale(self, step_state: StepState) -> Tensor:
        """c, for the utility's own risk aversion."""
        return self.problem.utility.risk_aversion(step_state.wealth) * self.metric(step_state.market)

    @property
    def cost(self) -> float:
        """The time of a decision on one path, where a market of one or two assets takes 1."""
        problem = self.problem
        exact = problem.constraint.cost
        projections = (
            0
            if problem.is_static
            else self.sweeps * (exact if self.approach == "exact" else STEPWISE_COST)
            + problem.constraint.restricts * exact
        )
        return 1 + (problem.market.noise + problem.market.assets * projections / 2) / 12

    def is_direct(self, market: Coefficients) -> bool:
        constraint = self.problem.constraint
        separable = constraint.takes_metric and isinstance(market.volatility, Diagonal)
        return separable or self.problem.market.assets == 1 or not constraint.restricts

    def splitting(self, market: Coefficients, free: Tensor, limits: Constraint | None = None) -> Splitting:
        return Splitting(market, free, self.metric(market), (limits or self.problem.constraint).approach(self.approach))

    def best_response(
        self,
        step_state: StepState,
        risk_aversion: Tensor,
        hedge: Tensor | None = None,
        limits: Constraint | None = None,
    ) -> DualControl:
        """The dual control whose Proj(z) is the best portfolio, for R (..., 1) and h (..., noise).

        `limits` are a part of K to keep to.
        """
        market, assets = step_state.market, self.problem.market.assets
        price = market.volatility.solve(market.excess)
        if hedge is None:
            untraded = step_state.t.new_zeros(1, 1, self.problem.market.noise - assets)
        else:
            price, untraded = price + hedge[..., :assets], -hedge[..., assets:]
        unprojected = market.volatility.replicate(price) / risk_aversion
        if self.problem.constraint.metric_floor and isinstance(market.volatility, Diagonal):
            unprojected = unprojected * market.volatility.variances / self.metric(market)
        if unprojected.ndim < 3:
            unprojected = unprojected.view(1, 1, -1)
        if self.sweeps:
            unprojected = self.splitting(market, unprojected, limits).after(self.sweeps)
        return DualControl(unprojected, risk_aversion * self.metric(market), untraded)

    def dual(self, step_state: StepState) -> DualControl:
        """The myopic dual control. Where it depends on time alone, each grid is solved once."""
        risk_aversion = self.problem.utility.risk_aversion(step_state.wealth)
        if not (self.problem.is_static and self.sweeps) or torch.compiler.is_exporting():
            return self.best_response(step_state, risk_aversion)
        key = (step_state.t.device, *step_state.t.flatten().tolist())
        if key not in self.static_answers:
            if len(self.static_answers) > 256:
                self.static_answers.clear()
            self.static_answers[key] = self.best_response(step_state, risk_aversion)
        return self.static_answers[key]

    def forward(self, step_state: StepState) -> RawControls:
        return RawControls(None, self.dual(step_state))

    def calibrate(self, market: Coefficients, risk_aversion: Tensor, tolerance: float, most: int) -> None:
        """Choose the ridge that needs the fewest sweeps to bring the sample's duality gap, a year, to `tolerance`."""
        if self.is_direct(market):
            return
        volatility = market.volatility
        free = volatility.replicate(volatility.solve(market.excess)) / risk_aversion

        def gaps(most: int) -> Iterator[tuple[float, int]]:
            """After each of some counts of sweeps, up to `most`."""
            splitting, project, done = self.splitting(market, free), self.problem.constraint.projector(), 0
            values: Tensors = splitting.start
            while True:
                unprojected = splitting.columns.restore(values[0])
                weights = project(unprojected)
                miss = volatility.exposure(weights - free) - volatility.solve(
                    self.metric(market) * (weights - unprojected)
                )
                yield float((risk_aversion * dot(miss, miss)).mean()) / 2, done
                more = min(max(int(done * TRIAL_GROWTH), done + 1), most) - done
                values, done = iterate(more, splitting.sweep, values), done + more

        def best_ridge(most: int) -> float:
            trials = []
            for self.ridge in RIDGES:
                gap, most = next((gap, count) for gap, count in gaps(most) if gap <= tolerance or count == most)
                trials.append((max(gap, tolerance), most, self.ridge))
            gap, self.sweeps, self.ridge = min(trials)
            return gap

        has_steps = self.problem.constraint.approach("stepwise").multiplier_count
        self.approach = "stepwise" if has_steps and most < MOST_STEPWISE_SWEEPS else "exact"
        if best_ridge(most) > STEPWISE_SLACK * tolerance and self.approach == "stepwise":
            self.approach = "exact"
            best_ridge(most)
