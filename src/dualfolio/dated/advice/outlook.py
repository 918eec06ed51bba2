"""What a policy on dates does on a sample of paths under the real measure."""

import math
from collections import defaultdict
from dataclasses import dataclass

import torch
from torch import Tensor

from dualfolio.dated.household import ALIVE
from dualfolio.dated.problem import DatedProblem
from dualfolio.dated.state import ByName, DatedPolicy, Period
from dualfolio.dated.step import DatedSimulator, first_date
from dualfolio.policies.outlook import PATHS, WEIGHT_PATHS, Outlook, quantiles
from dualfolio.support.noise import Noise, Stream

FEWEST_PATHS = 8
"""In a status, for its quantiles to be shown."""
SHUFFLE = 633
"""A stride that visits all PATHS, and spreads the first few over them."""


@dataclass
class DatedOutlook(Outlook):
    figures: dict[str, float]
    """The result's fields on turnover, exposure and costs."""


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


def as_likely(weights: Tensor) -> Tensor:
    """As many paths as there are `weights`, each about as often as its weight says, in no order."""
    sums, count = weights.flatten().cumsum(0), weights.numel()
    spread = (torch.arange(count) * SHUFFLE % count + 0.5) / count
    return torch.searchsorted(sums, spread * sums[-1]).clamp(max=count - 1)


def resampled(values: Tensor, weights: Tensor | None) -> Tensor:
    """One date's `values`. They are NaN if too few paths have any weight."""
    if weights is None:
        return values
    values = values.expand(1, PATHS, -1)
    return values[:, as_likely(weights)] if weights.count_nonzero() >= FEWEST_PATHS else values * math.nan


@torch.inference_mode()
def dated_outlook(problem: DatedProblem, policy: DatedPolicy, seed: int) -> DatedOutlook:
    """For a couple, it is of the paths on which anyone is alive. Spending has a series for each status too."""
    simulator, noise = DatedSimulator(problem, policy, first_date(problem, PATHS), 0.0), Noise(seed, Stream.DISPLAY)
    wealth, state = [simulator.now.wealth], [simulator.now.state]
    weights, traded, series, chances = [], [], defaultdict(list), None
    log_ratio, means = simulator.log_life_ratio, defaultdict[str, float](float)
    for _ in range(problem.steps):
        period = simulator.advance(noise.increments(1, PATHS, problem.draws, 1.0))
        weights.append(resampled(period.trade.weights, chances)[:, :WEIGHT_PATHS].clone())
        traded.append(resampled(period.trade.amounts.abs() / period.now.wealth, chances).mean((0, 1)))
        for feature in problem.features:
            for name, values in feature.averaged(period.trade).items():
                means[name] += float(resampled(values, chances).mean()) / problem.steps
        found = series_of(problem, period)
        for name, values in found.items():
            series[name].append(resampled(values, chances))
        if (status := period.now.status) is not None:
            for code, name in enumerate(ALIVE):
                series[f"spending, {name}"].append(resampled(found["spending"], (status == code) * log_ratio.exp()))
            log_ratio = simulator.log_life_ratio
            chances = log_ratio.exp() + 1e-300
        wealth.append(resampled(simulator.now.wealth, chances))
        state.append(simulator.now.state)
    outlook = Outlook.of(problem, wealth, state, weights)
    outlook.series |= {name: quantiles(rows)[..., 0] for name, rows in series.items() if name != "alive"}
    return DatedOutlook(**vars(outlook), figures=trading_figures(problem, torch.stack(traded)) | means)
