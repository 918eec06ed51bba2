"""One batch of paths of wealth and of the dual process, advanced a step at a time on one grid."""

import torch
from torch import Tensor

from dualfolio.policies.base import Controls, Policy, StepState, admissible_controls
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.portfolio import Problem
from dualfolio.support.parts import dot

MOST_FACTORS = 16
"""With more, their control variates would be too many to fit on a pilot sample."""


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


class ControlVariates:
    """Sums over steps of (a function of the present) × (a shock with zero mean): control variates for the value."""

    def __init__(self, scaler: StateScaler, grid: GridPolicy) -> None:
        self.scaler, self.grid, self.market = scaler, grid, grid.problem.market
        self.memory = (
            (scaler.time_features.memory(grid.times + grid.dt) / scaler.time_features.longest_memory).flatten().tolist()
        )
        factors = self.market.factors if self.market.factors <= MOST_FACTORS else 0
        mixing = self.market.mixing[:factors]
        every_pair = torch.triu_indices(factors, factors, device=mixing.device)
        self.pairs = every_pair if factors <= 6 else every_pair[:, every_pair[0] == every_pair[1]]
        self.covariances = (mixing @ mixing.T)[self.pairs[0], self.pairs[1], None] * grid.dt
        self.sums: dict[str, Tensor] = {}

    def accumulate(self, name: str, functions: Tensor, shocks: Tensor) -> None:
        """Every function times every shock. Paths are on the last axis, where torch is fastest."""
        if name not in self.sums:
            self.sums[name] = shocks.new_zeros(len(functions), *shocks.shape)
        self.sums[name].addcmul_(functions[:, None], shocks)

    def add(self, step: int, wealth: Tensor, state: Tensor, shock: Tensor, risks: list[Tensor]) -> None:
        """`shock` is the untilted ΔW, and `risks` its inner products with the portfolio and with the tilt."""
        size, memory, shocks = self.scaler.size, self.memory[step], [risk[0].T for risk in risks]
        basis = [shock.new_tensor([[1.0], [memory], [memory**2]])]
        if 0 < self.market.factors <= MOST_FACTORS:
            scale = self.market.dynamics(self.grid.times[step : step + 1], state)[1] / self.scaler.state_spread
            scale, mixed, (left, right) = (
                scale.reshape(-1, state.shape[-1]).T,
                self.market.mixing @ shock[0].T,
                self.pairs,
            )
            shocks.append(moves := scale * mixed)
            self.accumulate(
                "second", basis[0], moves[left] * moves[right] - scale[left] * scale[right] * self.covariances
            )
        if used := size if size <= 6 else int(self.scaler.uses_wealth):  # Wealth is the first feature.
            features = self.scaler(wealth, state)[0].T[:used].clamp(-8, 8).contiguous()
            basis = [basis[0].expand(-1, shock.shape[1]), features * memory, features * memory**2]
            if used <= 4:
                basis += [features, features.square() * memory, features.square()]
        self.accumulate("first", torch.cat(basis), torch.cat(shocks))

    def totals(self) -> Tensor:
        """(paths, count)."""
        return torch.cat([sums.flatten(0, 1) for sums in self.sums.values()]).T


class PathSimulator:
    """log X/x₀, log Y/y, and the log likelihood ratio of the real measure to the tilted one: each (1, paths, 1).

    Paths are drawn under the tilt h = σᵀπ − λ, unless `tilt` is False.
    """

    def __init__(self, grid: GridPolicy, paths: int, scaler: StateScaler | None = None, tilt: bool = True) -> None:
        self.grid, self.tilted, self.step = grid, tilt, 0
        market = grid.problem.market
        self.state = market.initial_state.expand(1, paths if market.factors else 1, -1)
        self.log_growth, self.log_price, self.log_ratio, self.constraint_loss = self.state.new_zeros(4, 1, paths, 1)
        self.variates = ControlVariates(scaler, grid) if scaler else None

    @property
    def wealth(self) -> Tensor:
        return self.grid.problem.x0 * self.log_growth.exp()

    def advance(self, shock: Tensor) -> Controls:
        """Take one step, given an increment (1, paths, noise) of the Brownian motion that is sampled."""
        grid, dt, wealth = self.grid, self.grid.dt, self.wealth
        controls = grid.controls(self.step, wealth, self.state)
        if controls.slack.any():
            # XY loses exactly this much in expectation over the step: the second term of the gap.
            weight = (self.log_ratio + self.log_growth + self.log_price).exp()
            self.constraint_loss = self.constraint_loss - weight * torch.expm1(-dt * controls.slack)
        tilt = controls.tilt
        increment, tilt_risk = shock.add(tilt, alpha=dt) if self.tilted else shock, dot(tilt, shock)
        self.log_ratio = self.log_ratio - tilt_risk.add(dot(tilt, tilt), alpha=dt / 2 if self.tilted else -dt / 2)
        if self.variates:
            self.variates.add(self.step, wealth, self.state, shock, [dot(controls.exposure, shock), tilt_risk])
        wealth_growth, price_growth = controls.growth(increment, dt)
        self.log_growth, self.log_price = self.log_growth + wealth_growth, self.log_price + price_growth
        self.state = grid.problem.market.step(grid.times[self.step : self.step + 1], dt, self.state, increment)
        self.step += 1
        return controls
