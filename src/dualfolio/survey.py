"""A first look at a problem, from a small simulation, that gives the networks inputs and outputs of order one."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from dualfolio.myopic import Myopic
from dualfolio.noise import Noise, Stream
from dualfolio.parts import dot, join
from dualfolio.policy import Moment, settle
from dualfolio.problem import Problem


def reversion_speed(drift: Callable[[Tensor], Tensor], state: Tensor) -> float:
    """How fast, a year, the drift answers a change in any one component of `state` (1, 1, size)."""
    if not state.shape[-1]:
        return 0.0
    nudge = 1e-4 * (1 + state.abs())
    change = drift(state + nudge * torch.eye(state.shape[-1], device=state.device)) - drift(state)
    return float((change.expand(1, state.shape[-1], -1) / nudge)[0].diagonal().abs().max())


def market_speed(problem: Problem) -> float:
    market, start = problem.market, problem.times(1)[:1]
    return reversion_speed(lambda state: market.dynamics(start, state)[0], market.initial_state)


class Clock(nn.Module):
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


class Survey(nn.Module):
    """Typical sizes under the myopic policy. They are part of a stored policy."""

    def __init__(self, problem: Problem, steps: int) -> None:
        super().__init__()
        self.problem, self.myopic = problem, Myopic(problem)
        self.clock = Clock(problem.horizon, market_speed(problem))
        self.uses_wealth = not problem.utility.homothetic
        self.size = problem.market.factors + self.uses_wealth

        moment = self.sample(steps)
        risk_aversion = problem.utility.risk_aversion(moment.wealth)
        tolerance, most = (1e-10, 3000) if problem.is_static else (3e-7, 100)
        self.myopic.calibrate(moment.market, risk_aversion, tolerance, most)
        controls = settle(problem, moment, self.myopic(moment))
        variance = dot(controls.exposure, controls.exposure)
        growth = controls.wealth_rate - risk_aversion * variance / 2

        def spread(values: Tensor) -> Tensor:
            rows = values.flatten(0, 1)
            deviation = (rows - rows.mean(0)).square().mean(0).sqrt()
            return nn.Buffer(deviation + 1e-3 * rows.abs().mean(0) + 1e-6)

        features = problem.market.features(moment.state)
        self.centre, self.feature_spread = nn.Buffer(features.mean((0, 1))), spread(features)
        self.state_centre, self.state_spread = nn.Buffer(moment.state.mean((0, 1))), spread(moment.state)
        self.growth = nn.Buffer(growth.mean())
        self.growth_spread = spread(growth)
        curvature = max(abs(1 - problem.utility.at(problem.x0)[2]), 0.5 * self.uses_wealth)
        # The size of ∂log Y/∂s for each year that the factors are remembered.
        self.sensitivity_unit = nn.Buffer(curvature * self.growth_spread / self.state_spread)
        self.wealth_spread = nn.Buffer((variance.mean() * problem.horizon).sqrt() + self.growth.abs() + 0.1)

    def sample(self, steps: int) -> Moment:
        """Up to 16 dates on a few paths of the market, at the initial wealth."""
        problem, market = self.problem, self.problem.market
        paths, dt, times = 128 if market.factors else 1, problem.horizon / steps, problem.times(steps)
        noise, every = Noise(0, Stream.SURVEY), math.ceil(steps / 16)
        state, kept = market.initial_state.expand(1, paths, -1), []
        for step in range(steps):
            if step % every == 0:
                kept.append(state)
            state = market.step(times[step : step + 1], dt, state, noise.increments(1, paths, market.noise, dt))
        return Moment.of(problem, times[:-1:every], dt, torch.full_like(times[:1], problem.x0), torch.cat(kept))

    def forward(self, wealth: Tensor, state: Tensor) -> Tensor:
        """Standardised log wealth, unless the utility is homothetic, and features: (..., size)."""
        features = (self.problem.market.features(state) - self.centre) / self.feature_spread
        if not self.uses_wealth:
            return features
        return join((wealth.clamp(min=1e-300) / self.problem.x0).log().clamp(-50, 50) / self.wealth_spread, features)

    def likely_log_y(self) -> Tensor:
        _, marginal, risk_aversion = self.problem.utility.at(self.problem.x0)
        return math.log(marginal) + (1 - risk_aversion) * self.growth * self.problem.horizon

    def shadow_price(self, moment: Moment, y: Tensor) -> Tensor:
        """Y as a function of wealth: y at the start and U′(X) at the end. For policies that were trained on Y."""
        problem = self.problem
        premium = y / problem.utility.marginal(torch.full_like(y, problem.x0))
        return problem.utility.marginal(moment.wealth) * premium ** (1 - moment.t / problem.horizon)


def survey_of(problem: Problem, policy: nn.Module, steps: int) -> Survey:
    """The survey that a policy already holds, or else a new one."""
    return next((part for part in policy.modules() if isinstance(part, Survey)), None) or Survey(problem, steps)
