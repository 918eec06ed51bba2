"""A baseline, after Beck, E and Jentzen: the deep 2BSDE method on u_t = ½|θ|² u_x²/u_xx − r x u_x."""

import torch
from torch import Tensor, nn

from dualfolio.errors import InputError
from dualfolio.methods.base import Method, relative, schedule_for
from dualfolio.methods.schedule import cold_iterations
from dualfolio.policies.base import Policy, RawControls, StepState
from dualfolio.policies.networks import Network
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Recipe, Settings
from dualfolio.support.parts import as_tensor, dot, running_sum


class PdePolicy(Policy):
    """V₀ and Z₀ in units of x₀U′(x₀) and U′(x₀), and a network for Γ and for the drift A of Z."""

    has_dual = False

    def __init__(self, problem: Problem, recipe: Recipe, steps: int) -> None:
        super().__init__()
        self.problem, self.scaler = problem, StateScaler(problem, steps)
        self.network = Network(1, 2, recipe, self.scaler.time_features, steps)
        self.start = nn.Parameter(as_tensor([0.0, 0.0]))

    def initial(self) -> tuple[Tensor, Tensor]:
        problem = self.problem
        value, marginal, _ = problem.utility.at(problem.x0)
        return value + problem.x0 * marginal * self.start[0], marginal * self.start[1].exp()

    def unknowns(self, step_state: StepState) -> tuple[Tensor, Tensor]:
        """R = −xΓ/Z and A/Z. R starts from the utility's and stays positive, since the equation divides by Γ."""
        output = self.network(step_state.t, (step_state.wealth / self.problem.x0).log() / self.scaler.wealth_spread)
        ratio = torch.exp(torch.tanh(0.2 * output[..., :1]))
        return self.problem.utility.risk_aversion(step_state.wealth) * ratio, 0.2 * output[..., 1:]

    def forward(self, step_state: StepState) -> RawControls:
        return RawControls(self.scaler.myopic.best_response(step_state, self.unknowns(step_state)[0]).unprojected, None)


class Pde(Method):
    policy: PdePolicy

    def __init__(self, problem: Problem, settings: Settings) -> None:
        if problem.constraint.restricts or problem.market.factors:
            raise InputError(
                "method=pde needs the explicit HJB equation, which takes constraint=none and a market whose "
                "coefficients depend on time alone. Use method=smp."
            )
        schedule = schedule_for(problem, settings, cold_iterations(settings.recipe), 1)
        super().__init__(settings, schedule, problem.horizon, noise=1)
        self.problem, self.policy = problem, PdePolicy(problem, self.recipe, schedule.steps)

    def groups(self) -> dict[str, torch.optim.Optimizer]:
        return {"bsde": self.optimiser(self.policy.parameters(), self.recipe.learning_rate)}

    def learn(self, increments: Tensor) -> dict[str, Tensor]:
        problem, utility, steps = self.problem, self.problem.utility, len(increments)
        dt, t, (_, marginal, risk_aversion) = self.horizon / steps, problem.times(steps)[:-1], utility.at(problem.x0)
        state = problem.market.initial_state.expand(steps, 1, -1)
        rate, excess, volatility = problem.market.coefficients(t, state)
        sharpe_squared = dot(volatility.solve(excess), volatility.solve(excess))
        # Wealth is not controlled here. It explores about as far as the optimal wealth would.
        variance = (sharpe_squared / risk_aversion**2).clamp(0.05**2, 1)
        wealth = problem.x0 * running_sum(variance.sqrt() * increments - variance * dt / 2).exp()
        x, moves = wealth[:-1], wealth.diff(dim=0)
        step_state, (v0, z0) = StepState.of(problem, t, dt, x, state), self.policy.initial()
        aversion, z_rate = self.policy.unknowns(step_state)
        if self.recipe.log_steps:
            z = z0 * running_sum(z_rate * dt - aversion * wealth.log().diff(dim=0)).exp()
            gamma = -aversion * z[:-1] / x
        else:
            unit = self.policy.scaler.shadow_price(step_state, z0.detach())
            gamma = -aversion * unit / x
            z = z0 + running_sum(unit * z_rate * dt + gamma * moves)
        now, squares = z[:-1], moves.square() if self.recipe.second_order else variance * x.square() * dt
        v = v0 + (
            (sharpe_squared * now.square() / (2 * gamma) - rate * x * now) * dt + now * moves + gamma * squares / 2
        ).sum(0)
        v_miss, z_miss = (v - utility.value(wealth[-1])) / problem.x0, z[-1] - utility.marginal(wealth[-1])
        loss = (v_miss.square() + self.recipe.z_weight * z_miss.square()).mean() / marginal**2
        self.descend(relative(loss) if self.recipe.scaled else loss, "bsde")
        return {"loss/bsde": loss, "V0": v0}

    def own_figures(self) -> dict[str, float]:
        return {"method_value": float(self.policy.initial()[0])}
