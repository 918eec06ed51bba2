"""Typical sizes, from a small simulation, that give the networks inputs and outputs of order one."""

import math

import torch
from torch import Tensor, nn

from dualfolio.policies.base import StepState, admissible_controls
from dualfolio.policies.myopic import Myopic
from dualfolio.problems.control import reversion_speed
from dualfolio.problems.portfolio import Problem
from dualfolio.support.parts import dot, join

SAMPLED_PATHS = 128


def market_speed(problem: Problem) -> float:
    market, start = problem.market, problem.times(1)[:1]
    return reversion_speed(lambda state: market.dynamics(start, state)[0], market.initial_state)


class TimeFeatures(nn.Module):
    """Functions of the time that is left, for a problem whose state forgets its past at `speed` a year."""

    def __init__(self, horizon: float, speed: float) -> None:
        super().__init__()
        self.horizon, self.speed = horizon, max(speed, 0.1 / horizon)

    def memory(self, t: Tensor) -> Tensor:
        """∫ exp(−speed·s) ds over the time left: the years for which the present state matters."""
        return torch.expm1((t - self.horizon) * self.speed) / -self.speed

    @property
    def longest_memory(self) -> float:
        return -math.expm1(-self.speed * self.horizon) / self.speed

    def forward(self, t: Tensor) -> Tensor:
        """Two features in [−1, 1]: (steps, 1, 2)."""
        return torch.cat([t * (2 / self.horizon), self.memory(t) * (2 / self.longest_memory)], -1) - 1


class StateScaler(nn.Module):
    """Typical sizes under the myopic policy. They are part of a stored policy.

    If `solves_once`, a myopic portfolio that depends on time alone is found once for all paths, and so more exactly.
    """

    def __init__(self, problem: Problem, steps: int, solves_once: bool = True) -> None:
        super().__init__()
        self.problem, self.myopic = problem, Myopic(problem)
        self.time_features = TimeFeatures(problem.horizon, market_speed(problem))
        self.uses_wealth = not problem.utility.homothetic
        self.size = problem.market.features(problem.market.initial_state).shape[-1] + self.uses_wealth

        step_state = self.sample(steps)
        risk_aversion = problem.utility.risk_aversion(step_state.wealth)
        tolerance, most = (1e-10, 3000) if problem.is_static and solves_once else (3e-7, 100)
        self.myopic.calibrate(step_state.market, risk_aversion, tolerance, most)
        controls = admissible_controls(problem, step_state, self.myopic(step_state))
        variance = dot(controls.exposure, controls.exposure)
        growth = controls.wealth_rate - risk_aversion * variance / 2

        def spread(values: Tensor) -> Tensor:
            rows = values.flatten(0, 1)
            deviation = (rows - rows.mean(0)).square().mean(0).sqrt()
            return nn.Buffer(deviation + 1e-3 * rows.abs().mean(0) + 1e-6)

        features = problem.market.features(step_state.state)
        self.centre, self.feature_spread = nn.Buffer(features.mean((0, 1))), spread(features)
        self.state_centre, self.state_spread = nn.Buffer(step_state.state.mean((0, 1))), spread(step_state.state)
        self.growth = nn.Buffer(growth.mean())
        self.growth_spread = spread(growth)
        curvature = max(abs(1 - problem.utility.at(problem.first_wealth)[2]), 0.5 * self.uses_wealth)
        # The size of ∂log Y/∂s for each year that the factors are remembered.
        self.sensitivity_unit = nn.Buffer(curvature * self.growth_spread / self.state_spread)
        self.wealth_spread = nn.Buffer((variance.mean() * problem.horizon).sqrt() + self.growth.abs() + 0.1)

    def sample(self, steps: int) -> StepState:
        """A few dates on a few paths of the market, at the initial wealth."""
        problem, (times, states) = self.problem, self.problem.sample_states(steps, SAMPLED_PATHS)
        wealth = torch.full_like(times[:1], problem.first_wealth)
        return StepState.of(problem, times, problem.horizon / steps, wealth, states)

    def forward(self, wealth: Tensor, state: Tensor) -> Tensor:
        """Standardised log wealth, unless the utility is homothetic, and features: (..., size)."""
        features = (self.problem.market.features(state) - self.centre) / self.feature_spread
        if not self.uses_wealth:
            return features
        return join(
            (wealth.clamp(min=1e-300) / self.problem.first_wealth).log().clamp(-50, 50) / self.wealth_spread, features
        )

    def likely_log_y(self) -> Tensor:
        _, marginal, risk_aversion = self.problem.utility.at(self.problem.first_wealth)
        return math.log(marginal) + (1 - risk_aversion) * self.growth * self.problem.horizon

    def shadow_price(self, step_state: StepState, y: Tensor) -> Tensor:
        """Y as a function of wealth: y at the start and U′(X) at the end. For policies that were trained on Y."""
        problem = self.problem
        premium = y / problem.utility.marginal(torch.full_like(y, problem.first_wealth))
        return problem.utility.marginal(step_state.wealth) * premium ** (1 - step_state.t / problem.horizon)


def scaler_of(problem: Problem, policy: nn.Module, steps: int) -> StateScaler:
    """The scaler that a policy already holds, or else a new one."""
    return next((part for part in policy.modules() if isinstance(part, StateScaler)), None) or StateScaler(
        problem, steps
    )
