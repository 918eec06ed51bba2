"""The familiar rules that suit a problem, so that the report can say what each gives up."""

from typing import Any

import torch
from torch import Tensor

from dualfolio.dated.advice.strategies import DatedRule, Rule, cost_rules, dated_strategy, myopic_weights, saver_rules
from dualfolio.dated.policy import DatedSmpPolicy
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import Trade
from dualfolio.dated.step import DatedSimulator, first_date, gross_returns, grow
from dualfolio.policies.fixed_weights import FIXED, MYOPIC, best_fixed_weights
from dualfolio.policies.outlook import Outlook
from dualfolio.support.noise import Noise, Stream
from dualfolio.support.parts import as_tensor


@torch.no_grad()
def dated_rules(problem: DatedProblem, policy: DatedSmpPolicy, outlook: Outlook) -> dict[str, Any]:
    typical = as_tensor(outlook.weights.mean(0))[None, None]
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
