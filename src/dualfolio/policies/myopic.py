"""The best portfolio for one instant: max π·(e + σh) − ½R|σᵀπ|² over K, for a risk aversion R and a hedge h.

With h = 0 and the utility's own R this is the myopic portfolio. The optimal policy has the same form, where
R is the value function's risk aversion, and h is the loading on W that the factors give to marginal value.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from dualfolio.markets import Coefficients, Diagonal
from dualfolio.policies.base import DualControl, Policy, RawControls, StepState
from dualfolio.problems.portfolio import Problem
from dualfolio.support.loops import iterate
from dualfolio.support.parts import dot

RELAXATION = 1.8


class Myopic(Policy):
    """Finds the dual control's point z by Douglas–Rachford splitting, which needs only K's projection.

    The number of sweeps is fixed by `calibrate`, so the controls depend on nothing but the step's own state.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.problem = problem
        self.uses_wealth = not problem.utility.homothetic
        self.sweeps, self.ridge = 0, 1.0
        self.inexact = False
        """Whether each sweep only approaches the projection, which is far cheaper for a mandate."""
        self.static_answers: dict[tuple, DualControl] = {}

    def get_extra_state(self) -> dict:
        return {"sweeps": self.sweeps, "ridge": self.ridge, "inexact": self.inexact}

    def set_extra_state(self, state: dict) -> None:
        self.sweeps, self.ridge = int(state["sweeps"]), float(state["ridge"])
        self.inexact = bool(state.get("inexact", False))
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
            else self.sweeps * (0.6 if self.inexact else exact) + problem.constraint.restricts * exact
        )
        return 1 + (problem.market.noise + problem.market.assets * projections / 2) / 12

    def is_direct(self, market: Coefficients) -> bool:
        constraint = self.problem.constraint
        separable = constraint.takes_metric and isinstance(market.volatility, Diagonal)
        return separable or self.problem.market.assets == 1 or not constraint.restricts

    def sweep(self, market: Coefficients, free: Tensor) -> Callable[[Tensor], Tensor]:
        """One improvement of z, given the unconstrained optimum `free`. If `inexact`, K's multipliers follow z."""
        metric, constraint, size = self.metric(market), self.problem.constraint, free.shape[-1]
        project = constraint.projector()

        def move(unprojected: Tensor, weights: Tensor) -> Tensor:
            pulled = free + metric * market.volatility.damp(2 * weights - unprojected - free, metric)
            return unprojected + RELAXATION * (pulled - weights)

        def improve(point: Tensor) -> Tensor:
            if not self.inexact:
                return move(point, project(point))
            weights, multipliers = constraint.approach_projection(point[..., :size], point[..., size:])
            return torch.cat([move(point[..., :size], weights), multipliers], -1)

        return improve

    def first_point(self, market: Coefficients, free: Tensor) -> Tensor:
        point = free + 0 * self.metric(market)
        return nn.functional.pad(point, (0, self.problem.constraint.multiplier_count)) if self.inexact else point

    def best_response(self, step_state: StepState, risk_aversion: Tensor, hedge: Tensor | None = None) -> DualControl:
        """The dual control whose Proj(z) is the best portfolio, for R (..., 1) and h (..., noise)."""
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
            unprojected = iterate(self.sweeps, self.sweep(market, unprojected), self.first_point(market, unprojected))[
                ..., :assets
            ]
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

        def gaps() -> Iterator[float]:
            point, improve = self.first_point(market, free), self.sweep(market, free)
            project, size = self.problem.constraint.projector(), free.shape[-1]
            while True:
                weights = project(point[..., :size])
                normal = self.metric(market) * (weights - point[..., :size])
                miss = volatility.exposure(weights - free) - volatility.solve(normal)
                yield float((risk_aversion * dot(miss, miss)).mean()) / 2
                point = improve(point)

        def best_ridge(most: int) -> float:
            trials = []
            for self.ridge in (0.3, 1.0, 0.1, 0.02):
                for count, gap in enumerate(gaps()):
                    if gap <= tolerance or count >= most:
                        trials.append((max(gap, tolerance), count, self.ridge))
                        most = count
                        break
            gap, self.sweeps, self.ridge = min(trials)
            return gap

        # A portfolio that depends on time alone is found once, so there its sweeps may as well be exact.
        self.inexact = bool(self.problem.constraint.multiplier_count) and most < 1000
        if best_ridge(most) > 30 * tolerance and self.inexact:
            self.inexact = False
            best_ridge(most)
