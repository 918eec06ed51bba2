"""A problem on dates: its calendar, its objective's weights, and the features that it has."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from dualfolio.constraints import Constraint
from dualfolio.dated.features import PARTS
from dualfolio.dated.features.base import Feature, FeaturePart, Setting
from dualfolio.dated.features.costs import Costs
from dualfolio.dated.features.spending import Spending
from dualfolio.dated.state import ByName, DateState
from dualfolio.errors import InputError
from dualfolio.markets import Market
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.trading import Dated
from dualfolio.support.parts import Part, as_tensor, constant
from dualfolio.utilities import Utility
from dualfolio.validation import checks

NEGLIGIBLE = 20.0
"""A date is worth about its weight to the power 1/γ. The plan ends where that falls under exp(−this)."""
LEAST_LOG_WEIGHT = -600.0
"""It ends here at the latest, or marginal utility would overflow."""
FORMAT_2_LOG_WEIGHT = -40.0
"""Runs of format 2 went on to the horizon, with at least this weight on each date."""
RETURN_WIDTH_BP, SPENDING_WIDTH_BP = 0.28, 0.46
"""The interval's wanted width: in return a year, and in lifetime spending."""
MOST_LOG_GROWTH = 5.0
"""Of a deviation in the factors, over the horizon. Beyond this they are said to explode."""


def refuse_other_kinds(trading: Dated, parts: dict[str, FeaturePart]) -> None:
    for key, part in {"trading": trading, **parts}.items():
        kind = PARTS.get(key, Dated)
        if not isinstance(part, kind):
            raise InputError(f"{key} must be a dualfolio.{kind.__name__}, not {part!r:.60}")


class DatedProblem(Problem):
    """Maximise the sum, over all that is paid out, of  payout_period · exp(log_weights) · E U(amount / payout_period).

    What is left on the last date is always paid out, and a feature may pay out on earlier ones. The dates are
    t_k = k·dt for k = 0 … steps. A period's shocks Z are the market's, and then any that a feature has of its own.
    """

    least_x0 = 0.0
    wanted_width_bp = RETURN_WIDTH_BP
    has_spending = False
    payout_period = 1.0
    """The years that a payout lasts for. Final wealth counts as it is."""

    def __init__(
        self,
        market: Market,
        utility: Utility,
        constraint: Constraint,
        horizon: float,
        x0: float,
        trading: Dated,
        as_in_format_2: bool = False,
        **parts: FeaturePart | None,
    ) -> None:
        """`parts` has the keys of PARTS."""
        super().__init__(market, utility, constraint, horizon, x0)
        given = {key: part for key in PARTS if (part := parts.get(key)) is not None}
        refuse_other_kinds(trading, given)
        self.given_market = self.market
        self.trading = trading.for_market(market, self.horizon)
        self.set_dates(self.trading.per_year or 1)
        self.set_objective(given.get("spending"), as_in_format_2)
        self.refuse_ruinous_weights()
        self.set_features(given)
        if not self.first_wealth:
            raise InputError(
                "There is no wealth and no income: x0 must be positive, unless the first date pays an income"
            )
        self.cost = constant(self.trading.cost)
        """ε: (assets,)."""
        self.holdings = constant(self.trading.holdings[None, None] * self.x0 / self.first_wealth)
        """Shares of X₀: (1, 1, assets)."""
        # For reports, references and refusals. The engine itself only goes through `features`.
        self.has_costs = bool(self.cost.any())
        self.has_income = bool(self.inflows[1:].any())
        self.is_for_savers = any(feature.is_for_savers for feature in self.features)
        self.shows_trades = bool(self.holdings.any()) or self.has_costs or self.x0 != 1
        """Whether today's trades say more than the weights do."""

    def set_dates(self, per_year: float) -> None:
        self.steps = round(self.horizon * per_year)
        if not self.steps or abs(self.horizon * per_year - self.steps) > 1e-4:
            raise InputError(
                f"horizon={self.horizon:g} is not a whole number of periods at trading.per_year={per_year:g}"
            )
        if self.steps > checks.MAX_STEPS:
            raise InputError(
                f"horizon × trading.per_year is {self.steps:,} dates, and the limit is {checks.MAX_STEPS:,}"
            )
        self.market = self.market.for_dates(per_year)
        if self.steps % self.market.step_multiple:
            raise InputError(f"trading.per_year must give a multiple of the market's {self.market.step_multiple} dates")
        self.dt = self.horizon / self.steps
        if self.market.factors and self.market.markov:
            self.refuse_exploding_factors(per_year)

    def refuse_exploding_factors(self, per_year: float) -> None:
        roots = np.linalg.eigvals(np.eye(self.market.factors) + self.dt * self.factor_feedback().numpy())
        largest, overshoots = np.abs(roots).max(), (roots.real <= -1 + 1e-9).any()
        if overshoots or largest > math.exp(MOST_LOG_GROWTH / self.steps):
            raise InputError(
                f"The factors explode at trading.per_year={per_year:g}: each period multiplies a deviation by "
                f"{largest:.3g}. Trade more often, or give the factors a speed that suits the period."
            )

    def refuse_ruinous_weights(self) -> None:
        """A lognormal return can ruin any short or borrowed position within a period."""
        size = self.market.assets
        directions = torch.cat([-torch.eye(size), torch.ones(1, size)]).double()
        furthest = torch.cat([self.constraint.project(scale * directions[None])[0] for scale in (1, 1e3)])
        shorts, borrows = furthest.min() < -1e-7, furthest.sum(-1).max() > 1 + 1e-7
        if shorts or borrows:
            raise InputError(
                f"The constraint allows {'short positions' if shorts else 'borrowing'}, which can ruin an investor "
                "between two dates. trading=dated needs constraint=simplex, or a set inside it, such as a mandate with "
                "lower=0 and net_max=1."
            )

    def set_objective(self, spending: FeaturePart | None, as_in_format_2: bool) -> None:
        """Without `spending`, only final wealth counts. With it, the plan ends on the last date that matters."""
        logs = log_survival = np.zeros(self.steps + 1)
        if isinstance(spending, Spending):
            log_survival = spending.log_survival(self.dates_in_years)
            logs = spending.log_weights(self.dates_in_years)
            logs = logs.clip(min=FORMAT_2_LOG_WEIGHT) if as_in_format_2 else logs
            self.unit, self.bp_years, self.age = "lifetime spending", 1.0, spending.age
            self.wanted_width_bp = SPENDING_WIDTH_BP
            self.end_on(self.last_date_that_matters(logs))
            self.payout_period, self.has_spending = self.dt, True
            self.total_weight = self.dt * float(as_tensor(logs[: self.steps + 1]).exp().sum())
        self.log_weights = constant(logs[: self.steps + 1])
        """log(βᵗ S(t)), for each date."""
        self.survival = constant(np.exp(log_survival[: self.steps + 1]))
        """S(t), the chance of being alive."""

    def last_date_that_matters(self, log_weights: np.ndarray) -> int:
        wealths = as_tensor([1e-4, 1.0]) * (self.x0 or 1.0)  # Late spending is a small share of today's wealth.
        aversion = float(self.utility.risk_aversion(wealths).nan_to_num().max())
        least = np.clip(-NEGLIGIBLE * aversion, LEAST_LOG_WEIGHT, FORMAT_2_LOG_WEIGHT)
        return int(np.flatnonzero(log_weights >= least)[-1])

    def end_on(self, date: int) -> None:
        if not date:
            raise InputError(
                f"No one of spending.age={self.age:g} lives to the second date, so there is nothing to plan"
            )
        if date < self.steps:
            self.steps, self.horizon = date, date * self.dt

    def set_features(self, given: dict[str, FeaturePart]) -> None:
        setting = Setting(self.market, self.x0, self.age, self.posed_horizon, self.dates_in_years, self.dt)
        self.parts = {key: part.for_setting(setting) for key, part in given.items()}
        """As validated for this problem, by their keys."""
        costs = [Costs(self.trading.cost, setting)] if self.trading.cost.any() else []
        self.features: list[Feature] = [*costs, *(part.feature(setting) for part in self.parts.values())]
        self.feature_modules = nn.ModuleList(self.features)  # So that their tables follow the problem to a device.
        nothing = np.zeros_like(setting.times)
        self.inflows = constant(sum((feature.expected_inflows() for feature in self.features), nothing))
        """The money that is expected to come in on each date."""
        self.first_inflow = float(self.inflows[0])

    @property
    def dates_in_years(self) -> np.ndarray:
        return self.times(self.steps).flatten().numpy()

    @property
    def first_wealth(self) -> float:
        return self.x0 + self.first_inflow

    @property
    def noise(self) -> int:
        return self.market.noise + sum(feature.own_shocks for feature in self.features)

    @property
    def posed_market(self) -> Market:
        return self.given_market

    @property
    def posed_parts(self) -> dict[str, Part]:
        return {**super().posed_parts, "trading": self.trading, **self.parts}

    @property
    def notes(self) -> list[str]:
        notes = [*super().notes, *(note for part in self.parts.values() for note in part.notes)]
        if self.horizon < self.posed_horizon:
            notes.append(
                f"The plan ends after {self.horizon:g} years, since no one is left, or too few to matter, after that."
            )
        return notes

    def date_of(self, t: Tensor) -> Tensor:
        """The index of the last date up to `t`."""
        return (t / self.dt + 1e-6).long().clamp(0, self.steps)

    def state_at(
        self, date: Tensor, wealth: Tensor, state: Tensor, holdings: Tensor, own: ByName | None = None
    ) -> DateState:
        """Without `own`, each feature's state is as on the first date."""
        if own is None:
            own = {key: value for feature in self.features for key, value in feature.first_state(wealth).items()}
        t = date.to(wealth.dtype) * self.dt
        return DateState(t, date, wealth, state, holdings, own, self.market.coefficients(t, state))

    def spendable(self, now: DateState) -> Tensor:
        """The most that can be spent on this date."""
        money = now.wealth
        for feature in self.features:
            money = feature.spendable(now, money)
        return money

    def exposure(self, now: DateState, weights: Tensor) -> Tensor:
        """√Δ σᵀp, the loading of a portfolio's return on Z: (..., noise)."""
        exposure = now.market.volatility.exposure(weights) * math.sqrt(self.dt)
        return nn.functional.pad(exposure, (0, self.noise - self.market.assets))

    def factor_feedback(self) -> Tensor:
        """∂drift/∂s at the start: (factors, factors)."""
        market, t = self.market, self.times(1)[:1]
        start = market.initial_state
        nudge = 1e-4 * (1 + start.abs())
        nudged = start + nudge * torch.eye(market.factors, device=start.device)
        change = market.dynamics(t, nudged)[0] - market.dynamics(t, start)[0]
        return change.expand(1, market.factors, -1)[0].T / nudge[0]
