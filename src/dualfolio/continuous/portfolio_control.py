"""The portfolio problem and its dual as control problems. The state is wealth or Y, then the market's factors."""

import math

import torch
from torch import Tensor, nn

from dualfolio.errors import InputError
from dualfolio.policies.base import MAX_TILT, DualControl, StepState
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.control import ControlProblem, Scales, Stepper
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Settings
from dualfolio.support.parts import as_tensor, dot, join
from dualfolio.utilities import slope, where_positive


class PortfolioControl(ControlProblem):
    """The first coordinate is a positive level with d level / level = rate dt + loading·dW, or else its logarithm.

    In logs, and unless V runs forward from time 0, the problem is distorted: V is a log certainty equivalent.
    The gain is then linear, Z stays of order one, and with a homothetic utility no network needs the level.
    """

    orientation: int
    """1 if the terminal utility rises with the level, and −1 if it falls."""

    def __init__(
        self, problem: Problem, settings: Settings, steps: int, level: float, controls: int, shoots: bool
    ) -> None:
        market, recipe = problem.market, settings.recipe
        if not market.markov:
            raise InputError(f"method={settings.method} needs a Markov market, and this market is not. Use method=smp.")
        start = join(as_tensor([[[math.log(level) if recipe.log_steps else level]]]), market.initial_state)
        super().__init__(start, problem.horizon, controls, market.noise, maximise=self.orientation > 0)
        self.problem, self.recipe, self.scaler = problem, recipe, StateScaler(problem, steps)
        self.in_logs, self.is_distorted = recipe.log_steps, recipe.log_steps and not shoots
        self.first_observed = int(self.is_distorted and problem.utility.homothetic)

    def terminal(self, level: Tensor) -> Tensor:
        """U or Ũ."""
        raise NotImplementedError

    def terminal_slope(self, level: Tensor) -> Tensor:
        raise NotImplementedError

    def wealth_at(self, level: Tensor) -> Tensor:
        """The wealth that would go with this level at the horizon."""
        raise NotImplementedError

    def rate_and_loading(self, t: Tensor, first: Tensor, factors: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def level(self, x: Tensor) -> Tensor:
        return x[..., :1].exp() if self.in_logs else x[..., :1]

    def state_at(self, level: Tensor, factors: Tensor) -> Tensor:
        return join(level.log() if self.in_logs else level, factors)

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        """The first coordinate, and the factors."""
        return x.split_with_sizes([1, self.states - 1], -1)

    def step_state(self, t: Tensor, first: Tensor, factors: Tensor) -> StepState:
        """A homothetic utility needs no wealth."""
        utility, market = self.problem.utility, self.problem.market
        wealth = torch.ones_like(t) if utility.homothetic else self.wealth_at(self.level(first).abs() + 1e-12)
        return StepState.of(self.problem, t, 0.0, wealth, factors if market.factors else factors[:, :1])

    def motion(self, t: Tensor, x: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
        market, (first, factors) = self.problem.market, self.split(x)
        rate, loading = self.rate_and_loading(t, first, factors, a)
        if self.in_logs:
            rate = rate - dot(loading, loading) / 2
        else:
            rate, loading = rate * first, loading * first
        drift = market.dynamics(t, factors)[0]
        rows = loading[..., None, :].expand(*x.shape[:-1], -1, -1), market.diffusion(t, factors)
        diffusion = torch.cat([rows[0], rows[1].expand(*x.shape[:-1], -1, -1)], -2)
        return join(rate, drift).expand(x.shape), diffusion

    def step(self, t: Tensor, dt: float, x: Tensor, a: Tensor, shock: Tensor, tilt: bool) -> tuple[Tensor, Tensor]:
        first, factors = self.split(x)
        rate, loading = self.rate_and_loading(t, first, factors, a)
        if tilt and self.is_distorted:
            drift = self.orientation * self.curvature(self.orientation * first.detach()) * loading.detach()
            shock = shock.add(drift.clamp(-MAX_TILT, MAX_TILT), alpha=dt)
        growth = dot(loading, shock).add(rate, alpha=dt)
        first = (
            first + growth.sub(dot(loading, loading), alpha=dt / 2) if self.in_logs else first.addcmul(first, growth)
        )
        return torch.cat([first, self.problem.market.step(t, dt, factors, shock)], -1), shock

    def gain(self, x: Tensor) -> Tensor:
        return (
            self.orientation * x[..., 0] if self.is_distorted else where_positive(self.terminal, self.level(x))[..., 0]
        )

    def gain_derivatives(self, x: Tensor, second: bool = True) -> tuple[Tensor, Tensor, Tensor]:
        axis = torch.eye(1, self.states, dtype=x.dtype, device=x.device)
        if self.is_distorted:
            return self.orientation * x[..., :1], (self.orientation * axis).expand(x.shape), 0 * axis.T * axis
        level = self.level(x)
        first = where_positive(self.terminal_slope, level)
        bend = where_positive(lambda at: slope(self.terminal_slope, at), level) if second else 0 * first
        if self.in_logs:
            first, bend = level * first, level * (first + level * bend)
        return self.gain(x)[..., None], first * axis, bend[..., None] * axis.T * axis

    def worth(self, value: Tensor) -> Tensor:
        return self.terminal((self.orientation * value).exp()) if self.is_distorted else value

    def curvature(self, value: Tensor) -> Tensor:
        if not self.is_distorted:
            return value.new_zeros(())
        utility = self.problem.utility
        risk_aversion = utility.risk_aversion(
            value if utility.homothetic else self.wealth_at((self.orientation * value).exp())
        )
        return 1 - risk_aversion if self.orientation > 0 else 1 / risk_aversion - 1

    def guess(self, t: Tensor, x: Tensor) -> Tensor:
        if not self.recipe.myopic_start:
            return super().guess(t, x)
        unprojected = self.scaler.myopic.dual(self.step_state(t, *self.split(x.detach()))).unprojected
        return nn.functional.pad(unprojected, (0, self.controls - unprojected.shape[-1]))

    def propose(self, t: Tensor, guess: Tensor, output: Tensor) -> Tensor:
        """At the horizon the myopic portfolio is optimal, so its correction fades."""
        if not self.recipe.myopic_start:
            return output
        time_features = self.scaler.time_features
        return guess.addcmul(time_features.memory(t), output, value=0.3 / time_features.longest_memory)

    def projection_scale(self, t: Tensor, x: Tensor) -> Tensor:
        return self.scaler.myopic.projection_scale(self.step_state(t, *self.split(x)))

    def speed(self) -> float:
        return self.scaler.time_features.speed

    def scales(self, steps: int) -> Scales:
        scaler, origin = self.scaler, self.initial_state[0, 0]
        level, risk_aversion = self.level(origin), self.problem.utility.at(self.problem.x0)[2]
        # log Y spreads R times as far as log X, but the two sides' log certainty equivalents grow at the same rate.
        stretch = 1 if self.orientation > 0 else risk_aversion
        unit = 1 if self.is_distorted else (level * self.terminal_slope(level)).abs()[0]
        spread = stretch * scaler.wealth_spread * (torch.ones_like(level) if self.in_logs else level)
        unsure = scaler.growth_spread + scaler.growth.abs() * (0.02 if self.recipe.myopic_start else 0.5)
        centre = torch.cat([origin[:1], scaler.state_centre])
        return Scales(centre, torch.cat([spread, scaler.state_spread]), unit * scaler.growth, unit * unsure)

    def natural(self, x: Tensor, v: Tensor, z: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        if self.is_distorted:
            sure = (self.orientation * v).exp()
            steepness = (sure * self.terminal_slope(sure)).abs()
            gamma = steepness[..., None] * (gamma + (self.curvature(v) * z)[..., None] * z[..., None, :])
            v, z = self.worth(v), steepness * z
        if self.in_logs:
            axis, level = torch.eye(1, self.states, dtype=x.dtype, device=x.device), self.level(x)
            chain = join(1 / level, torch.ones_like(x[..., 1:]))
            gamma = (gamma - z[..., :1, None] * axis.T * axis) * chain[..., None] * chain[..., None, :]
            x, z = join(level, x[..., 1:]), z * chain
        return x, v, z, gamma


class PrimalProblem(PortfolioControl):
    """Maximise E U(X_T) over the weights π."""

    orientation = 1

    def __init__(self, problem: Problem, settings: Settings, steps: int, shoots: bool = False) -> None:
        super().__init__(problem, settings, steps, problem.x0, problem.market.assets, shoots)
        self.control_set = problem.constraint

    def terminal(self, level: Tensor) -> Tensor:
        return self.problem.utility.value(level)

    def terminal_slope(self, level: Tensor) -> Tensor:
        return self.problem.utility.marginal(level)

    def wealth_at(self, level: Tensor) -> Tensor:
        return level

    def stepper(self, times: Tensor, shocks: Tensor, tilt: bool) -> Stepper:
        """Euler steps are never tilted, so the market runs ahead, and leaves three operations for each step."""
        if self.in_logs:
            return super().stepper(times, shocks, tilt)
        market, dt, rows = self.problem.market, self.horizon / len(shocks), shocks.split(1)
        factors = [market.initial_state.expand(1, shocks.shape[1], -1)]
        for t, shock in zip(times.split(1), rows, strict=False):
            factors.append(market.step(t, dt, factors[-1], shock))
        rate, excess, volatility = market.coefficients(times[:-1], torch.cat(factors[:-1]))
        returns = (excess * dt + volatility.times(shocks[..., : market.assets])).split(1)
        cash = (torch.ones_like(times[:-1]) + rate * dt).split(1)
        return lambda i, x, a: (torch.cat([x[..., :1] * (cash[i] + dot(a, returns[i])), factors[i + 1]], -1), rows[i])

    def admit(self, t: Tensor, x: Tensor, proposal: Tensor) -> Tensor:
        if self.recipe.myopic_start and self.control_set.restricts:
            return self.control_set.nearest(proposal, self.projection_scale(t, x.detach()))
        return self.control_set.project(proposal)

    def rate_and_loading(self, t: Tensor, first: Tensor, factors: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
        market = self.problem.market
        rate, excess, volatility = market.coefficients(t, factors)
        return dot(a, excess) + rate, nn.functional.pad(volatility.exposure(a), (0, market.noise - market.assets))


class DualProblem(PortfolioControl):
    """Minimise E Ũ(Y_T). The control is free: the point z of v = c (Proj(z) − z), and then what gives γ."""

    orientation = -1

    def __init__(self, problem: Problem, settings: Settings, steps: int, shoots: bool = False) -> None:
        market, marginal = problem.market, problem.utility.at(problem.x0)[1]
        untraded = market.factors if settings.recipe.scaled else market.noise - market.assets
        super().__init__(problem, settings, steps, marginal, market.assets + untraded, shoots)
        self.log_y = nn.Parameter(self.scaler.likely_log_y() if self.recipe.scaled else as_tensor(math.log(marginal)))

    def origin(self) -> Tensor:
        return self.state_at(self.log_y.detach().exp().view(1, 1, 1), self.problem.market.initial_state)

    def terminal(self, level: Tensor) -> Tensor:
        return self.problem.utility.conjugate(level)

    def terminal_slope(self, level: Tensor) -> Tensor:
        return -self.problem.utility.demand(level)

    def wealth_at(self, level: Tensor) -> Tensor:
        return self.problem.utility.demand(level)

    def dual(self, step_state: StepState, a: Tensor) -> DualControl:
        market, scaler = self.problem.market, self.scaler
        untraded = a[..., market.assets :]
        if self.recipe.scaled:  # The control is ∂log Y/∂s, which stays smooth where a factor's noise vanishes.
            sensitivity = untraded * (3 * scaler.sensitivity_unit * scaler.time_features.longest_memory)
            untraded = -market.hedge(step_state.t, step_state.state, sensitivity)[..., market.assets :]
        return DualControl(a[..., : market.assets], scaler.myopic.projection_scale(step_state), untraded)

    def rate_and_loading(self, t: Tensor, first: Tensor, factors: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
        step_state = self.step_state(t, first, factors)
        (rate, excess, volatility), (unprojected, projection_scale, untraded) = (
            step_state.market,
            self.dual(step_state, a),
        )
        rate = rate + torch.zeros_like(t)
        if self.problem.constraint.restricts:
            # With Proj(z) held fixed, z's gradient leads to the portfolio that Γ implies, on both sides of K's edge.
            face = self.problem.constraint.nearest(unprojected.detach(), projection_scale.detach())
            normal = projection_scale * (face - unprojected)
            rate, excess = rate - dot(face, normal), excess + normal
        return -rate, -join(volatility.solve(excess), untraded)
