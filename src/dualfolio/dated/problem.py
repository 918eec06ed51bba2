"""Trading on dates, with costs, income and spending. Each of those is zero unless it is given."""

import math

import numpy as np
import torch
from torch import Tensor

from dualfolio.constraints import Constraint
from dualfolio.dated.features.income import Salary
from dualfolio.dated.features.spending import Spending
from dualfolio.errors import InputError
from dualfolio.markets import Market
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.trading import Dated
from dualfolio.support.parts import as_tensor, constant
from dualfolio.utilities import Utility
from dualfolio.validation import checks
from dualfolio.validation.slips import Slip

NEGLIGIBLE = 20.0
"""A date is worth about its weight to the power 1/γ. The plan ends where that falls under exp(−this)."""
LEAST_LOG_WEIGHT = -600.0
"""It ends here at the latest, or marginal utility would overflow."""
FORMAT_2_LOG_WEIGHT = -40.0
"""Runs of format 2 went on to the horizon, with at least this weight on each date."""
ODD_LAST_AGE = 130
ODD_MONEY_RATIO = 1000
"""Between x0 and a year's pay, where one of them is still at its default of 1."""


class DatedProblem(Problem):
    """The dates are t_k = k·dt for k = 0 … steps. Tables by date have steps + 1 rows.

    The shocks Z of a period are the market's, and then income's own: the lasting one, and the transitory one.
    """

    least_x0 = 0.0

    def __init__(
        self,
        market: Market,
        utility: Utility,
        constraint: Constraint,
        horizon: float,
        x0: float,
        trading: Dated,
        income: Salary | None = None,
        spending: Spending | None = None,
        as_in_format_2: bool = False,
    ) -> None:
        super().__init__(market, utility, constraint, horizon, x0)
        for key, part, kind in (
            ("trading", trading, Dated),
            ("income", income, Salary),
            ("spending", spending, Spending),
        ):
            if not (part is None or isinstance(part, kind)):
                raise InputError(f"{key} must be a dualfolio.{kind.__name__}, not {part!r:.60}")
        self.given_market, self.spending = self.market, spending
        if spending:
            self.unit, self.age = "lifetime spending", spending.age
        self.trading = trading.for_market(market, self.horizon)
        self.income = income and income.for_investor(market.names, self.age, self.horizon)
        self.set_dates(self.trading.per_year or 1)
        self.set_weights(as_in_format_2)
        self.check_constraint()
        self.set_flows()
        self.cost, self.has_costs = constant(self.trading.cost), bool(self.trading.cost.any())
        self.holdings = constant(self.trading.holdings[None, None] * self.x0 / self.first_wealth)
        """Shares of X₀: (1, 1, assets)."""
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
            roots = np.linalg.eigvals(np.eye(self.market.factors) + self.dt * self.factor_feedback().numpy())
            if (roots.real <= -1 + 1e-9).any() or self.steps * math.log(np.abs(roots).max() + 1e-300) > 5:
                raise InputError(
                    f"The factors explode at trading.per_year={per_year:g}: each period multiplies a deviation by "
                    f"{np.abs(roots).max():.3g}. Trade more often, or give the factors a speed that suits the period."
                )

    def set_weights(self, as_in_format_2: bool) -> None:
        """The objective's weights. The plan ends on the last date that has any to speak of."""
        times = self.times(self.steps).flatten().numpy()
        logs = np.zeros_like(times)
        if self.spending:
            logs = times * math.log(self.spending.discount) + self.spending.log_survival(times)
        if as_in_format_2:
            logs = logs.clip(min=FORMAT_2_LOG_WEIGHT)
        lean_years = as_tensor([1e-4, 1.0]) * (self.x0 or 1.0)
        aversion = float(self.utility.risk_aversion(lean_years).nan_to_num().max())
        least = max(min(-NEGLIGIBLE * aversion, FORMAT_2_LOG_WEIGHT), LEAST_LOG_WEIGHT)
        last = int(np.flatnonzero(logs >= least)[-1])
        if not last:
            raise InputError(f"No one of spending.age={self.age} lives to the second date, so there is nothing to plan")
        if last < self.steps:
            self.steps, self.horizon = last, last * self.dt
        self.log_weights = constant(logs[: last + 1])
        """log(βᵗ S(t))."""

    def factor_feedback(self) -> Tensor:
        """∂drift/∂s at the start: (factors, factors)."""
        start, t = self.market.initial_state, self.times(1)[:1]
        nudge = 1e-4 * (1 + start.abs())
        moved = self.market.dynamics(t, start + nudge * torch.eye(self.market.factors, device=start.device))[0]
        return (moved - self.market.dynamics(t, start)[0]).expand(1, self.market.factors, -1)[0].T / nudge[0]

    def check_constraint(self) -> None:
        """A lognormal return can ruin any short or borrowed position within a period."""
        size = self.market.assets
        directions = torch.cat([-torch.eye(size), torch.ones(1, size)]).double()
        furthest = torch.cat([self.constraint.project(scale * directions[None])[0] for scale in (1, 1e3)])
        if furthest.min() < -1e-7 or furthest.sum(-1).max() > 1 + 1e-7:
            raise InputError(
                f"The constraint allows {'short positions' if furthest.min() < -1e-7 else 'borrowing'}, which can ruin "
                "an investor between two dates. trading=dated needs constraint=simplex, or a set inside it, such as a "
                "mandate with lower=0 and net_max=1."
            )

    def set_flows(self) -> None:
        market, income, times = (
            self.market,
            self.income or Salary(0, volatility=0),
            self.times(self.steps).flatten().numpy(),
        )
        self.pay = constant(self.dt * income.expected_pay(times))
        """I_k where P = T = 1."""
        self.has_income, self.first_pay = bool(self.pay[1:].any()), float(self.pay[0])
        if not self.first_wealth:
            raise InputError(
                "There is no wealth and no income: x0 must be positive, unless the first date pays an income"
            )
        self.shocked = constant(income.works(times) * 1.0)
        """1 on the dates whose pay has shocks."""
        deviations = market.coefficients(self.times(1)[:1], market.initial_state).volatility
        wanted = as_tensor(income.correlation).expand(market.assets)
        traded = deviations.solve(wanted * deviations.variances.sqrt()).flatten()
        if (explained := float(traded.square().sum())) > 1 + 1e-9:
            raise InputError(
                "No covariance matrix has these values of income.correlation: given the stocks' own correlations, "
                f"they would explain {explained:.0%} of income's variance"
            )
        sizes = [income.volatility * math.sqrt(self.dt), income.transitory]
        loadings = torch.zeros(2, market.noise + 2, dtype=traded.dtype)
        loadings[0, : market.assets], loadings[0, -2], loadings[1, -1] = traded, math.sqrt(max(1 - explained, 0)), 1
        risky = [size > 0 and self.has_income and bool(self.shocked[1]) for size in sizes]
        self.income_loadings = constant((as_tensor(sizes)[:, None] * loadings)[:, [True] * market.noise + risky])
        """Of log P′/P and of log T′ on Z: (2, noise)."""

    @property
    def first_wealth(self) -> float:
        return self.x0 + self.first_pay

    @property
    def noise(self) -> int:
        return self.income_loadings.shape[1]

    @property
    def bp_years(self) -> float:
        return 1.0 if self.spending else self.horizon

    @property
    def total_weight(self) -> float:
        return self.dt * float(self.log_weights.exp().sum()) if self.spending else 1.0

    @property
    def posed_market(self) -> Market:
        return self.given_market

    @property
    def slips(self) -> list[Slip]:
        found = [slip for part in (self.trading, self.income, self.spending) if part for slip in part.slips]
        if self.age is not None and (last_age := self.age + self.posed_horizon) > ODD_LAST_AGE:
            text = f"horizon={self.posed_horizon:g} counts years from now, and so runs to the age of {last_age:g}."
            found.append(Slip("horizon", text))
        amounts = sorted([self.x0, self.income.level]) if self.income else []
        if amounts and amounts[0] == 1 and amounts[1] >= ODD_MONEY_RATIO:
            text = f"One of x0 and income.level is {amounts[1]:g}, and the other is 1. They share one unit of money."
            found.append(Slip("x0", text))
        return [*super().slips, *found]

    @property
    def notes(self) -> list[str]:
        ending = f"The plan ends after {self.horizon:g} years, since no one is left, or too few to matter, after that."
        return [
            *super().notes,
            *(self.spending.notes if self.spending else ()),
            *([ending] if self.horizon < self.posed_horizon else ()),
        ]

    def date_of(self, t: Tensor) -> Tensor:
        """The index of the last date up to `t`."""
        return (t / self.dt + 1e-6).long().clamp(0, self.steps)

    def describe(self) -> dict:
        parts = {key: part.describe() for key in ("trading", "income", "spending") if (part := getattr(self, key))}
        return {**super().describe(), **parts}
