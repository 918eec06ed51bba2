"""What a policy on dates does on a sample of paths under the real measure."""

from collections import defaultdict
from dataclasses import dataclass

import torch
from torch import Tensor

from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import ByName, DatedPolicy, Period
from dualfolio.dated.step import DatedSimulator, first_date
from dualfolio.policies.outlook import PATHS, WEIGHT_PATHS, Outlook, quantiles
from dualfolio.support.noise import Noise, Stream


@dataclass
class DatedOutlook(Outlook):
    figures: dict[str, float]
    """The result's fields on turnover and costs."""


def series_of(problem: DatedProblem, period: Period) -> ByName:
    """What the features show of one date, and for a saver the share in stocks."""
    now, trade = period.now, period.trade
    series: ByName = {}
    for feature in problem.features:
        series |= feature.arguments_at(now) | feature.outputs_of(trade) | feature.shown(now, trade)
    return series | ({"stocks": trade.weights.sum(-1, keepdim=True)} if problem.is_for_savers else {})


def trading_figures(problem: DatedProblem, traded: Tensor) -> dict[str, float]:
    """`traded` has the mean share of wealth that moves in each stock on each date: (steps, assets)."""
    later_in_a_year = traded[1:].sum(0) / (max(problem.steps - 1, 1) * problem.dt)
    return {
        "turnover": float(later_in_a_year.sum()),
        "cost_bp": 1e4 * float(later_in_a_year @ problem.cost),
        "first_cost": float(traded[0] @ problem.cost) * problem.first_wealth,
    }


@torch.inference_mode()
def dated_outlook(problem: DatedProblem, policy: DatedPolicy, seed: int) -> DatedOutlook:
    simulator, noise = DatedSimulator(problem, policy, first_date(problem, PATHS), 0.0), Noise(seed, Stream.DISPLAY)
    wealth, state = [simulator.now.wealth], [simulator.now.state]
    weights, traded, series = [], [], defaultdict(list)
    for _ in range(problem.steps):
        period = simulator.advance(noise.increments(1, PATHS, problem.noise, 1.0))
        wealth.append(simulator.now.wealth)
        state.append(simulator.now.state)
        weights.append(period.trade.weights[:, :WEIGHT_PATHS].clone())
        traded.append((period.trade.amounts.abs() / period.now.wealth).mean((0, 1)))
        for name, values in series_of(problem, period).items():
            series[name].append(values)
    outlook = Outlook.of(problem, wealth, state, weights)
    outlook.series |= {name: quantiles(rows)[..., 0] for name, rows in series.items()}
    return DatedOutlook(**vars(outlook), figures=trading_figures(problem, torch.stack(traded)))
