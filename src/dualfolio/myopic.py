"""The best portfolio for one instant: max π·(e + σh) − ½R|σᵀπ|² over K, for a risk aversion R and a hedge h.

With h = 0 and the utility's own R this is the myopic portfolio. The optimal policy has the same form, where
R is the value function's risk aversion, and h is the loading on W that the factors give to marginal value.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from dualfolio.loops import iterate
from dualfolio.markets import Coefficients, Diagonal
from dualfolio.parts import dot
from dualfolio.policy import Decision, Dual, Moment, Policy
from dualfolio.problem import Problem

RELAXATION = 1.8


class Myopic(Policy):
    """Finds the dual's anchor z by Douglas–Rachford splitting, which needs only K's projection.

    The number of sweeps is fixed by `calibrate`, so a decision depends on nothing but its own moment.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.problem = problem
        self.uses_wealth = not problem.utility.homothetic
        self.sweeps, self.ridge = 0, 1.0
        self.static_answers: dict[tuple, Dual] = {}

    def get_extra_state(self) -> dict:
        return {"sweeps": self.sweeps, "ridge": self.ridge}

    def set_extra_state(self, state: dict) -> None:
        self.sweeps, self.ridge = int(state["sweeps"]), float(state["ridge"])
        self.static_answers.clear()

    def metric(self, market: Coefficients) -> Tensor:
        """c / R: each stock's variance if that makes one projection exact, else a multiple of their mean."""
        variances = market.volatility.variances
        if self.is_direct(market) and isinstance(market.volatility, Diagonal):
            floor = self.problem.constraint.metric_floor
            return variances + floor * variances.mean(-1, keepdim=True) if floor else variances
        return self.ridge * variances.mean(-1, keepdim=True)

    def stiffness(self, moment: Moment) -> Tensor:
        """c, for the utility's own risk aversion."""
        return self.problem.utility.risk_aversion(moment.wealth) * self.metric(moment.market)

    @property
    def cost(self) -> float:
        """The time of a decision on one path, where a market of one or two assets takes 1."""
        problem = self.problem
        projections = 0 if problem.is_static else (self.sweeps + problem.constraint.restricts) * problem.constraint.cost
        return 1 + (problem.market.noise + problem.market.assets * projections / 2) / 12

    def is_direct(self, market: Coefficients) -> bool:
        constraint = self.problem.constraint
        separable = constraint.takes_metric and isinstance(market.volatility, Diagonal)
        return separable or self.problem.market.assets == 1 or not constraint.restricts

    def sweep(self, market: Coefficients, free: Tensor) -> Callable[[Tensor], Tensor]:
        """One improvement of z, given the unconstrained optimum `free`."""
        metric, project = self.metric(market), self.problem.constraint.projector()

        def improve(anchor: Tensor) -> Tensor:
            weights = project(anchor)
            pulled = free + metric * market.volatility.damp(2 * weights - anchor - free, metric)
            return anchor + RELAXATION * (pulled - weights)

        return improve

    def respond(self, moment: Moment, risk_aversion: Tensor, hedge: Tensor | None = None) -> Dual:
        """The dual control whose Proj(z) is the best portfolio, for R (..., 1) and h (..., noise)."""
        market, assets = moment.market, self.problem.market.assets
        price = market.volatility.solve(market.excess)
        if hedge is None:
            untraded = moment.t.new_zeros(1, 1, self.problem.market.noise - assets)
        else:
            price, untraded = price + hedge[..., :assets], -hedge[..., assets:]
        anchor = market.volatility.replicate(price) / risk_aversion
        if self.problem.constraint.metric_floor and isinstance(market.volatility, Diagonal):
            anchor = anchor * market.volatility.variances / self.metric(market)
        if anchor.ndim < 3:
            anchor = anchor.view(1, 1, -1)
        if self.sweeps:
            anchor = iterate(self.sweeps, self.sweep(market, anchor), anchor + 0 * self.metric(market))
        return Dual(anchor, risk_aversion * self.metric(market), untraded)

    def dual(self, moment: Moment) -> Dual:
        """The myopic dual control. Where it depends on time alone, each grid is solved once."""
        risk_aversion = self.problem.utility.risk_aversion(moment.wealth)
        if not (self.problem.is_static and self.sweeps) or torch.compiler.is_exporting():
            return self.respond(moment, risk_aversion)
        key = (moment.t.device, *moment.t.flatten().tolist())
        if key not in self.static_answers:
            if len(self.static_answers) > 256:
                self.static_answers.clear()
            self.static_answers[key] = self.respond(moment, risk_aversion)
        return self.static_answers[key]

    def forward(self, moment: Moment) -> Decision:
        return Decision(None, self.dual(moment))

    def calibrate(self, market: Coefficients, risk_aversion: Tensor, tolerance: float, most: int) -> None:
        """Choose the ridge that needs the fewest sweeps to bring the sample's duality gap, a year, to `tolerance`."""
        if self.is_direct(market):
            return
        volatility = market.volatility
        free = volatility.replicate(volatility.solve(market.excess)) / risk_aversion

        def gaps() -> Iterator[float]:
            anchor, improve, project = free, self.sweep(market, free), self.problem.constraint.projector()
            while True:
                weights = project(anchor)
                normal = self.metric(market) * (weights - anchor)
                miss = volatility.exposure(weights - free) - volatility.solve(normal)
                yield float((risk_aversion * dot(miss, miss)).mean()) / 2
                anchor = improve(anchor)

        trials = []
        for self.ridge in (0.3, 1.0, 0.1, 0.02):
            for count, gap in enumerate(gaps()):
                if gap <= tolerance or count >= most:
                    trials.append((max(gap, tolerance), count, self.ridge))
                    most = count
                    break
        _, self.sweeps, self.ridge = min(trials)
