"""The familiar rules that suit a problem, so that the report can say what each gives up."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dualfolio.constraints import Unconstrained
from dualfolio.policies.base import Policy, RawControls, StepState, admissible_controls, portfolio
from dualfolio.policies.dated import Trade
from dualfolio.policies.dated_smp import DatedSmpPolicy
from dualfolio.policies.rules import DatedRule, Rule, cost_rules, dated_strategy, myopic_weights, saver_rules
from dualfolio.policies.scaling import StateScaler, scaler_of
from dualfolio.problems.dated import DatedProblem
from dualfolio.problems.portfolio import Problem
from dualfolio.simulation.continuous import GridPolicy, PathSimulator
from dualfolio.simulation.dated import DatedSimulator, first_date, gross_returns, grow
from dualfolio.simulation.projection import WealthProjection
from dualfolio.support.noise import Noise, Stream
from dualfolio.support.parts import as_tensor

MYOPIC, FIXED = (
    "The myopic policy, which times the market but doesn't hedge",
    "The best fixed weights, which do neither",
)


def best_fixed_weights(
    problem: Problem, scaler: StateScaler, start: Tensor, final_wealth: Callable[[Tensor], Tensor], log_ratio: Tensor
) -> Tensor:
    """Maximise the sample's mean utility by Newton-like steps, each of which solves the one-instant problem over K."""
    weights, now = start, problem.times(1)[:1]
    market = problem.market.coefficients(now, scaler.state_centre[None, None])
    aversion = 1.5 * problem.utility.risk_aversion(torch.full_like(now, problem.x0))
    for _ in range(12):
        with torch.enable_grad():
            wealth = final_wealth(point := weights.detach().requires_grad_())
            shares = torch.softmax((log_ratio + problem.utility.log_marginal(wealth) + wealth.log()).detach(), 1)
            slope = torch.autograd.grad((shares * wealth.log()).sum() / problem.horizon, point)[0]
        excess = slope + aversion * market.volatility.times(market.volatility.exposure(weights))
        instant = StepState(now, 0.0, now, now, market._replace(excess=excess))
        weights = portfolio(problem, RawControls(None, scaler.myopic.best_response(instant, aversion)))
    return weights


class WithOtherWeights(Policy):
    """The solution's dual, beside other weights. Their gap is then what they give up, with little sampling error."""

    def __init__(self, problem: Problem, guide: Policy, weights: Callable[[StepState], Tensor]) -> None:
        super().__init__()
        self.problem, self.guide, self.weights, self.uses_wealth = problem, guide, weights, guide.uses_wealth

    def forward(self, step_state: StepState) -> RawControls:
        return RawControls(self.weights(step_state), self.guide(step_state).dual)


@torch.no_grad()
def continuous_rules(problem: Problem, policy: Policy, projection: WealthProjection) -> dict[str, Any]:
    """None where the coefficients depend on time alone, as there is then nothing to hedge."""
    if not (problem.market.factors and policy.has_dual):
        return {}
    steps, noise, rows = len(projection.weights), Noise(0, Stream.PILOT), []
    simulator, scaler = PathSimulator(GridPolicy(problem, policy, steps), 512), scaler_of(problem, policy, steps)
    dt = simulator.grid.dt
    for _ in range(steps):
        state, shock = simulator.state, noise.increments(1, 512, problem.noise, dt)
        rows.append((state, shock + simulator.advance(shock).tilt * dt))
    states, increments = (torch.cat(column) for column in zip(*rows, strict=True))
    path = StepState.of(problem, simulator.grid.times, dt, states.new_full((1, 1, 1), problem.x0), states)
    free = Problem(problem.market, problem.utility, Unconstrained(), problem.horizon, problem.x0)

    def final_wealth(weights: Tensor) -> Tensor:
        growth = admissible_controls(free, path, RawControls(weights, None)).growth(increments, dt)[0]
        return problem.x0 * growth.sum(0, keepdim=True).exp()

    fixed = best_fixed_weights(
        problem, scaler, as_tensor(projection.weights.mean(0))[None, None], final_wealth, simulator.log_ratio
    )
    return {
        MYOPIC: WithOtherWeights(problem, policy, lambda step_state: portfolio(problem, scaler.myopic(step_state))),
        FIXED: WithOtherWeights(problem, policy, lambda _: fixed),
    }


@torch.no_grad()
def dated_rules(problem: DatedProblem, policy: DatedSmpPolicy, projection: WealthProjection) -> dict[str, Any]:
    typical = as_tensor(projection.weights.mean(0))[None, None]
    rules: dict[str, Rule] = {}
    if problem.has_costs:
        rules |= cost_rules(policy)
    if problem.income or problem.spending:
        mix = typical / typical.sum() if typical.sum() > 1e-6 else torch.ones_like(typical) / problem.market.assets
        rules |= saver_rules(policy, mix)
    elif problem.market.factors and not problem.has_costs:
        simulator, noise, rows = DatedSimulator(problem, policy, first_date(problem, 1024)), Noise(0, Stream.PILOT), []
        for _ in range(problem.steps):
            period = simulator.advance(noise.increments(1, 1024, problem.noise, 1.0))
            rows.append(torch.broadcast_tensors(*gross_returns(problem, period.now, period.shocks)))
        cash, returns = (torch.cat(column) for column in zip(*rows, strict=True))

        def final_wealth(weights: Tensor) -> Tensor:
            one = torch.ones_like(weights[..., :1])
            return (
                problem.x0
                * grow(Trade(0 * one, weights, one, weights), cash[..., :1], returns)[1]
                .log()
                .sum(0, keepdim=True)
                .exp()
            )

        fixed = best_fixed_weights(problem, policy.scaler, typical, final_wealth, simulator.log_ratio)
        rules |= {MYOPIC: lambda now, _: myopic_weights(policy, now), FIXED: lambda *_: fixed}
    policies = {label: DatedRule(policy, rule) for label, rule in rules.items()}
    if problem.spending and not problem.has_income:
        policies["Spending 4% of the first wealth a year"] = dated_strategy(problem, policy, None, 0.04 * problem.x0)
    return policies
