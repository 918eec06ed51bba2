"""A portfolio problem: maximise E U(X_T) over weights in K."""

import math

import torch
from torch import Tensor, nn

from dualfolio.constraints import Constraint
from dualfolio.errors import InputError
from dualfolio.markets import Market
from dualfolio.support.noise import Noise, Stream
from dualfolio.support.parts import FLOAT, Part
from dualfolio.utilities import Utility
from dualfolio.validation import checks
from dualfolio.validation.slips import Slip

SAMPLED_DATES = 16
LEAST_SHARE = 0.01
"""A policy that leaves almost nothing above the floor must not seem close to the best for that."""


def time_grid(horizon: float, steps: int, like: Tensor) -> Tensor:
    """t₀ … t_N, with shape (steps + 1, 1, 1)."""
    return torch.linspace(0, horizon, steps + 1, dtype=FLOAT, device=like.device).view(-1, 1, 1)


class Problem(nn.Module):
    """With continuous trading, no costs and no flows."""

    unit = "return a year"
    """What a basis point is a share of."""
    wanted_width_bp = 0.16
    """Of the interval, if no tolerance is named."""
    least_x0 = 1e-30
    total_weight = 1.0
    """The sum of the objective's weights on utility."""
    floor = 0.0
    """Utility is that of the amount above this. A certainty equivalent has it added back."""
    has_costs = has_income = has_sums_of_money = shows_trades = is_long_short = False
    age: float | None = None
    """The investor's at time 0, if it is known."""

    def __init__(self, market: Market, utility: Utility, constraint: Constraint, horizon: float, x0: float) -> None:
        super().__init__()
        for key, part, kind in (
            ("market", market, Market),
            ("utility", utility, Utility),
            ("constraint", constraint, Constraint),
        ):
            if not isinstance(part, kind):
                raise InputError(f"{key} must be a dualfolio.{kind.__name__}, not {part!r:.60}")
        self.horizon = checks.number("horizon", horizon, 1e-6, 200)
        self.x0 = checks.number("x0", x0, self.least_x0, 1e30)
        self.posed_horizon = self.horizon
        """As it was asked for. `horizon` is shorter where the plan ends because no one is left."""
        self.bp_years = self.horizon
        """A basis point changes the log of the certainty equivalent by 10⁻⁴ times this."""
        self.market = market.for_horizon(self.horizon)
        self.utility = utility
        self.constraint = constraint.for_assets(market.names)
        self.utility.check_concave(self.x0 or 1.0)
        self.constraint.check_projection(market.assets)

    @property
    def is_static(self) -> bool:
        """Whether the best weights depend on time alone."""
        return self.utility.homothetic and not self.market.factors

    @property
    def first_wealth(self) -> float:
        """X₀."""
        return self.x0

    @property
    def noise(self) -> int:
        """The number of independent shocks."""
        return self.market.noise

    @property
    def posed_market(self) -> Market:
        """As it was asked for. On dates, `market` may be its law over several periods."""
        return self.market

    @property
    def slips(self) -> list[Slip]:
        """What was probably not meant."""
        return [slip for part in self.posed_parts.values() for slip in part.slips]

    @property
    def notes(self) -> list[str]:
        return [*(slip.text for slip in self.slips), *self.market.notes]

    def certainty_equivalent(self, value: float) -> float:
        return self.floor + self.utility.certainty_equivalent(value / self.total_weight)

    def share_above_floor(self, value: float) -> float:
        """Of the certainty equivalent of an expected utility."""
        return max(1 - self.floor / self.certainty_equivalent(value), LEAST_SHARE) if self.floor else 1.0

    def value_per_bp(self, value: float) -> float:
        sure = self.certainty_equivalent(value)
        return 1e-4 * self.bp_years * self.total_weight * sure * self.utility.at(sure - self.floor)[1]

    def times(self, steps: int) -> Tensor:
        return time_grid(self.horizon, steps, self.market.initial_state)

    def sample_states(self, steps: int, paths: int) -> tuple[Tensor, Tensor]:
        """Up to SAMPLED_DATES of a grid's times, and the market's factors then: (dates, paths or 1, factors)."""
        market, dt, times = self.market, self.horizon / steps, self.times(steps)[:-1]
        noise, every = Noise(0, Stream.SCALING), math.ceil(steps / SAMPLED_DATES)
        state, kept = market.initial_state.expand(1, paths if market.factors else 1, -1), []
        for step, t in enumerate(times.split(1)):
            if step % every == 0:
                kept.append(state)
            state = market.step(t, dt, state, noise.increments(1, state.shape[1], market.noise, dt))
        return times[::every], torch.cat(kept)

    def basis_points(self, low: float, high: float) -> float:
        """high − low, two expected utilities, in basis points of the certainty equivalent's `unit`."""
        poorer, richer = map(self.certainty_equivalent, (low, high))
        if not (self.floor < poorer < math.inf and self.floor < richer < math.inf):
            return math.copysign(math.inf, high - low)
        return 1e4 * math.log(richer / poorer) / self.bp_years

    @property
    def posed_parts(self) -> dict[str, Part]:
        """By their config groups."""
        return {"market": self.posed_market, "utility": self.utility, "constraint": self.constraint}

    def describe(self) -> dict:
        parts = {key: part.describe() for key, part in self.posed_parts.items()}
        return {**parts, "horizon": self.posed_horizon, "x0": self.x0}
