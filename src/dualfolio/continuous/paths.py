"""One batch of paths of wealth and of the dual process, advanced a step at a time on one grid."""

import torch
from torch import Tensor

from dualfolio.certificate.slopes import SlopeSums
from dualfolio.continuous.variates import ControlVariates
from dualfolio.policies.base import Controls, Policy, StepState, admissible_controls
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.portfolio import Problem
from dualfolio.support.parts import dot


class GridPolicy:
    """A policy on `steps` equal steps. Controls that depend on time alone are computed once for all paths."""

    def __init__(self, problem: Problem, policy: Policy, steps: int) -> None:
        self.problem, self.policy, self.steps, self.dt = problem, policy, steps, problem.horizon / steps
        self.times = problem.times(steps)[:-1]
        self.fixed: Controls | None = None
        if problem.is_static and not policy.uses_wealth:
            state, wealth = (
                problem.market.initial_state.expand(steps, 1, -1),
                self.times.new_full((1, 1, 1), problem.x0),
            )
            step_state = StepState.of(problem, self.times, self.dt, wealth, state)
            controls = admissible_controls(problem, step_state, policy(step_state))
            self.fixed = Controls(*(field.expand(steps, 1, -1) for field in controls))

    def controls(self, step: int, wealth: Tensor, state: Tensor) -> Controls:
        if self.fixed is not None:
            return Controls(*(field[step : step + 1] for field in self.fixed))
        step_state = StepState.of(self.problem, self.times[step : step + 1], self.dt, wealth, state)
        return admissible_controls(self.problem, step_state, self.policy(step_state))


class PathSimulator:
    """log X/x₀, log Y/y, and the log likelihood ratio of the real measure to the tilted one: each (1, paths, 1).

    Paths are drawn under the tilt h = σᵀπ − λ, unless `tilt` is False.
    """

    def __init__(self, grid: GridPolicy, paths: int, scaler: StateScaler | None = None, tilt: bool = True) -> None:
        self.grid, self.tilted, self.step = grid, tilt, 0
        market = grid.problem.market
        self.state = market.initial_state.expand(1, paths if market.factors else 1, -1)
        self.log_growth, self.log_price, self.log_ratio, self.constraint_loss = self.state.new_zeros(4, 1, paths, 1)
        self.variates = ControlVariates(scaler, grid.times, grid.dt) if scaler else None
        self.slopes: SlopeSums | None = None

    @property
    def wealth(self) -> Tensor:
        return self.grid.problem.x0 * self.log_growth.exp()

    @property
    def martingale(self) -> Tensor:
        """The likelihood ratio times XY/(x₀y)."""
        return (self.log_ratio + self.log_growth + self.log_price).exp()

    def advance(self, shock: Tensor) -> Controls:
        """Take one step, given an increment (1, paths, noise) of the Brownian motion that is sampled."""
        grid, dt, wealth = self.grid, self.grid.dt, self.wealth
        controls = grid.controls(self.step, wealth, self.state)
        if controls.slack.any():
            # XY loses exactly this much in expectation over the step: the second term of the gap.
            self.constraint_loss = self.constraint_loss - self.martingale * torch.expm1(-dt * controls.slack)
        if self.slopes:
            self.slopes.add(self.martingale * (grid.problem.x0 * dt), controls.weights, controls.outside)
        tilt = controls.tilt
        increment, tilt_risk = shock.add(tilt, alpha=dt) if self.tilted else shock, dot(tilt, shock)
        self.log_ratio = self.log_ratio - tilt_risk.add(dot(tilt, tilt), alpha=dt / 2 if self.tilted else -dt / 2)
        if self.variates:
            self.variates.add(self.step, wealth, self.state, shock, controls)
        wealth_growth, price_growth = controls.growth(increment, dt)
        self.log_growth, self.log_price = self.log_growth + wealth_growth, self.log_price + price_growth
        self.state = grid.problem.market.step(grid.times[self.step : self.step + 1], dt, self.state, increment)
        self.step += 1
        return controls
