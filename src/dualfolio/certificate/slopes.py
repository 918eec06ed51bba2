"""The value's slopes, which the envelope theorem reads off the dual's paths. They are estimates, and bound nothing.

A drift is worth the money in its stock, at the dual's price of money. A limit is worth all that is invested, at that
price, times the limit's Lagrange multiplier.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dualfolio.problems.portfolio import Problem

MOST_ROWS, MOST_NUMBERS = 4096, 2**17
"""Of the states in which the limits are priced, and of those times the assets. More would lower the noise."""
GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
"""Its multiples spread evenly, so that each step prices other paths."""
POINT, LEAST_BP = 0.01, 1e-4
"""The change that a slope is reported for, and the slope under which a limit counts as free."""


class Slopes(NamedTuple):
    """In expected utility for each unit, by the asset's name and by the limit's label."""

    drift: dict[str, float]
    limits: dict[str, float]

    def in_bp(self, value_per_bp: float) -> dict[str, Any]:
        """The result's `sensitivities`. The dearest limit comes first."""
        drift, limits = ({name: POINT * slope / value_per_bp for name, slope in named.items()} for named in self)
        dearest = sorted(limits, key=limits.__getitem__, reverse=True)
        return {"drift": drift, "limits": {label: limits[label] for label in dearest if limits[label] > LEAST_BP}}


class SlopeSums:
    """Along the first so many `paths` of a batch, on a grid of so many `steps`."""

    def __init__(self, problem: Problem, steps: int, paths: int) -> None:
        self.problem, self.paths = problem, paths
        self.rows_per_step = 2 * math.ceil(min(MOST_ROWS, MOST_NUMBERS / problem.market.assets) / (2 * steps))
        self.drift: Tensor = problem.market.mixing.new_zeros(problem.market.assets)
        self.points: list[Tensor] = []
        self.stakes: list[Tensor] = []

    def add(self, stake: Tensor, exposure: Tensor, outside: Tensor) -> None:
        """One step. `stake` is all that is invested, at the dual's price and times the likelihood ratio: (1, paths, 1).

        `exposure`, (1, paths or 1, assets), is the share of that which a unit of each drift adds. `outside`, of the
        same shape, is the point whose projection onto K has the dual's multipliers.
        """
        stakes = stake[0, : self.paths, 0] / self.paths
        exposure, outside, total = exposure[0, : self.paths], outside[0, : self.paths], stakes.sum(0, keepdim=True)
        self.drift = self.drift + (total if len(exposure) == 1 else stakes) @ exposure
        if len(outside) > 1:
            outside = outside[self.drawn_in_proportion(stakes)]
        self.points.append(outside)
        self.stakes.append(total.expand(len(outside)) / len(outside))

    def drawn_in_proportion(self, stakes: Tensor) -> Tensor:
        """A few paths, at equal distances along the sum of their `stakes`."""
        sums, offset = stakes.cumsum(0), (len(self.points) + 1) * GOLDEN_RATIO % 1
        marks = (torch.arange(self.rows_per_step).to(sums) + offset) / self.rows_per_step
        return torch.searchsorted(sums, marks * sums[-1]).clamp(max=len(sums) - 1)

    def slopes(self, log_multiple: float) -> Slopes:
        """For that multiple of the dual's prices."""
        multiple, stakes = math.exp(log_multiple), torch.cat(self.stakes)
        prices = self.problem.constraint.limit_prices(torch.cat(self.points))
        return Slopes(
            drift=dict(zip(self.problem.market.names, (multiple * self.drift).tolist(), strict=True)),
            limits={label: multiple * float(stakes @ price) for label, price in prices.items()},
        )
