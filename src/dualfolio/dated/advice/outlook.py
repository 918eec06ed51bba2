"""What a policy does on a sample of paths under the real measure."""

import numpy as np
import torch

from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import DatedPolicy
from dualfolio.dated.step import DatedSimulator, first_date
from dualfolio.policies.outlook import PATHS, Outlook, outlook_of, quantiles
from dualfolio.support.noise import Noise, Stream


@torch.no_grad()
def dated_outlook(problem: DatedProblem, policy: DatedPolicy, steps: int, seed: int) -> Outlook:
    simulator, noise = DatedSimulator(problem, policy, first_date(problem, PATHS), 0.0), Noise(seed, Stream.DISPLAY)
    wealth, state, weights, flows, traded = [simulator.now.wealth], [simulator.now.state], [], [], []
    for _ in range(steps):
        now, _, trade, *_ = simulator.advance(noise.increments(1, PATHS, problem.noise, 1.0))
        wealth.append(simulator.now.wealth)
        state.append(simulator.now.state)
        weights.append(trade.weights[:, :128].clone())
        stocks = trade.weights.sum(-1, keepdim=True)
        flows.append(
            torch.cat([stocks, trade.spending / problem.dt, problem.pay[now.date] * now.permanent / problem.dt], -1)
        )
        traded.append((trade.amounts.abs() / now.wealth).mean((0, 1)))
    later = torch.stack(traded)[1:].sum(0) / (max(steps - 1, 1) * problem.dt)
    figures = {
        "turnover": float(later.sum()),
        "cost_bp": 1e4 * float(later @ problem.cost),
        "first_cost": float(traded[0] @ problem.cost) * problem.first_wealth,
    }
    named = dict(zip(("stocks", "spending", "income"), np.moveaxis(quantiles(flows), -1, 0), strict=True))
    return outlook_of(problem, wealth, state, weights)._replace(flows=named, figures=figures)
