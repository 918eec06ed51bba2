"""Control variates for continuous trading: sums over steps of terms whose mean is exactly zero."""

import torch
from torch import Tensor

from dualfolio.policies.base import Controls, StepState, admissible_controls
from dualfolio.policies.scaling import StateScaler
from dualfolio.support.parts import dot

MOST_FACTORS = 16
"""With more, their control variates would be too many to fit on a pilot sample."""
LEVELS = 10


def tilted_drift(controls: Controls) -> Tensor:
    """Of log wealth."""
    return controls.wealth_rate + dot(controls.exposure, controls.tilt - controls.exposure / 2)


class ControlVariates:
    """Sums over steps of (a function of the present) × (a shock with zero mean): control variates for the value."""

    def __init__(self, scaler: StateScaler, times: Tensor, dt: float) -> None:
        self.scaler, self.times, self.dt, self.market = scaler, times, dt, scaler.problem.market
        self.memory = (scaler.time_features.memory(times + dt) / scaler.time_features.longest_memory).flatten().tolist()
        factors = self.market.factors if self.market.factors <= MOST_FACTORS else 0
        mixing = self.market.mixing[:factors]
        every_pair = torch.triu_indices(factors, factors, device=mixing.device)
        self.pairs = every_pair if factors <= 6 else every_pair[:, every_pair[0] == every_pair[1]]
        self.covariances = (mixing @ mixing.T)[self.pairs[0], self.pairs[1], None] * dt
        self.sums: dict[str, Tensor] = {}

    def accumulate(self, name: str, functions: Tensor, shocks: Tensor) -> None:
        """Every function times every shock. Paths are on the last axis, where torch is fastest."""
        if name not in self.sums:
            self.sums[name] = shocks.new_zeros(len(functions), *shocks.shape)
        self.sums[name].addcmul_(functions[:, None], shocks)

    def add(self, step: int, wealth: Tensor, state: Tensor, shock: Tensor, controls: Controls) -> None:
        """`shock` is the untilted ΔW."""
        risks = dot(controls.exposure, shock), dot(controls.tilt, shock)
        if self.scaler.uses_wealth:
            self.add_wealth_levels(step, wealth, state, shock, controls)
        size, memory, shocks = self.scaler.size, self.memory[step], [risk[0].T for risk in risks]
        basis = [shock.new_tensor([[1.0], [memory], [memory**2]])]
        if 0 < self.market.factors <= MOST_FACTORS:
            scale = self.market.dynamics(self.times[step : step + 1], state)[1] / self.scaler.state_spread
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

    def drift_gradient(self) -> Tensor:
        """How the factors move the myopic policy's `tilted_drift`, at the start: (factors,)."""
        problem, nudge = self.scaler.problem, 0.1 * self.scaler.state_spread
        states = self.market.initial_state + torch.cat([0 * nudge[None], torch.diag(nudge)])
        start = StepState.of(problem, self.times[:1], self.dt, torch.full_like(self.times[:1], problem.x0), states)
        drifts = tilted_drift(admissible_controls(problem, start, self.scaler.myopic(start))).flatten()
        return (drifts[1:] - drifts[0]) / nudge if len(drifts) > 1 else 0 * nudge

    def add_wealth_levels(self, step: int, wealth: Tensor, state: Tensor, shock: Tensor, controls: Controls) -> None:
        """The surprise in the chance that final wealth passes each of several levels, if today's motion went on.

        Any smooth function of final wealth is nearly a sum of those chances. The forecast of log wealth is normal over
        a step, so each one's mean is exact, and the variates take out noise of every order in the shock.
        """
        problem, dt, drift = self.scaler.problem, self.dt, tilted_drift(controls)
        left, variance, loading = (
            problem.horizon - step * dt,
            dot(controls.exposure, controls.exposure),
            controls.exposure,
        )
        if not step:
            deviation = float(variance.mean() * problem.horizon) ** 0.5 + 1e-3
            offsets = torch.linspace(-3.2, 3.2, LEVELS, dtype=shock.dtype, device=shock.device)[:, None]
            self.levels, self.blur = float(drift.mean()) * problem.horizon + deviation * offsets, 0.35 * deviation**2
            self.gradient = self.drift_gradient() * self.scaler.time_features.longest_memory
        if self.market.factors:
            hedge = self.market.hedge(self.times[step : step + 1], state, self.gradient * self.memory[step])
            loading = loading + hedge
        distance = ((wealth / problem.x0).log() + drift * left)[0].T - self.levels
        after = 2 * (self.blur + variance * (left - dt))[0].T
        expected = distance * (after + 2 * dt * dot(loading, loading)[0].T).rsqrt()
        surprise = torch.erf((distance + dot(loading, shock)[0].T) * after.rsqrt()) - torch.erf(expected)
        powers = shock.new_tensor([[(left / problem.horizon) ** power] for power in range(4)])
        self.accumulate("levels", powers, surprise)
        # Marginal value bends with wealth, which a weight that is held for a step can't follow.
        own = dot(controls.exposure, shock)
        shocks = [own.square() - variance * dt]
        if self.market.factors:
            moved = dot(hedge, shock)
            shocks += [moved, own * moved - dot(controls.exposure, hedge) * dt]
        densities = torch.exp(-expected.square())
        self.accumulate("bends", torch.cat([densities, densities * powers[1]]), torch.cat(shocks, -1)[0].T)

    def totals(self) -> Tensor:
        """(paths, count)."""
        return torch.cat([sums.flatten(0, 1) for sums in self.sums.values()]).T
