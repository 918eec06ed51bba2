"""The familiar rules that suit a problem on dates, so that the report can say what each gives up."""

import torch
from torch import Tensor

from dualfolio.dated.advice.strategies import DatedStrategy, dated_strategy
from dualfolio.dated.features.base import WeightRule
from dualfolio.dated.policy import DatedSmpPolicy
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import Trade
from dualfolio.dated.step import DatedSimulator, first_date, gross_returns, grow
from dualfolio.policies.fixed_weights import FIXED, MYOPIC, best_fixed_weights
from dualfolio.policies.outlook import Outlook
from dualfolio.support.noise import Noise, Stream
from dualfolio.support.parts import as_tensor

PATHS = 1024
"""On which the best fixed weights are found."""


def saver_rules(problem: DatedProblem, typical: Tensor) -> dict[str, WeightRule]:
    """The stocks' part is shared among them as the policy's `typical` weights are."""
    mix = typical / typical.sum() if typical.sum() > 1e-6 else torch.ones_like(typical) / problem.market.assets
    rules: dict[str, WeightRule] = {"60/40": lambda *_: 0.6 * mix}
    if (age := problem.age) is not None:
        rules["(100 − age)% in stocks"] = lambda now, _: (1 - (age + now.t) / 100).clamp(0, 1) * mix
    return {**rules, "No stocks": lambda *_: 0 * mix}


def timing_rules(policy: DatedSmpPolicy, typical: Tensor) -> dict[str, WeightRule]:
    """For a market with factors, where wealth is only ever reinvested."""
    problem, noise = policy.problem, Noise(0, Stream.PILOT)
    simulator, by_date = DatedSimulator(problem, policy, first_date(problem, PATHS)), []
    for _ in range(problem.steps):
        period = simulator.advance(noise.increments(1, PATHS, problem.noise, 1.0))
        by_date.append(torch.broadcast_tensors(*gross_returns(problem, period.now, period.shocks)))
    cash, returns = (torch.cat(column) for column in zip(*by_date, strict=True))

    def final_wealth(weights: Tensor) -> Tensor:
        one = torch.ones_like(weights[..., :1])
        _, growth = grow(Trade(0 * one, weights, one, weights), cash[..., :1], returns)
        return problem.x0 * growth.log().sum(0, keepdim=True).exp()

    fixed = best_fixed_weights(problem, policy.scaler, typical, final_wealth, simulator.log_ratio)
    return {MYOPIC: lambda now, _: policy.myopic_weights(now), FIXED: lambda *_: fixed}


@torch.no_grad()
def dated_rules(policy: DatedSmpPolicy, outlook: Outlook) -> dict[str, DatedStrategy]:
    """All but the last spend as the policy does."""
    problem, typical = policy.problem, as_tensor(outlook.weights.mean(0))[None, None]
    rules = {label: rule for adviser in policy.advisers for label, rule in adviser.familiar_rules().items()}
    if problem.is_for_savers:
        rules |= saver_rules(problem, typical)
    if problem.market.factors and not problem.features:
        rules |= timing_rules(policy, typical)
    strategies = {label: DatedStrategy(policy, rule) for label, rule in rules.items()}
    if problem.has_spending and not problem.has_income:
        strategies["Spending 4% of the first wealth a year"] = dated_strategy(policy, None, 0.04 * problem.x0)
    return strategies
