"""A problem on dates: its calendar, its objective's weights, and the features that it has."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dualfolio.constraints import Constraint
from dualfolio.constraints.budget import budgeted
from dualfolio.constraints.extent import extent_of
from dualfolio.dated.decision import KINKED_WIDTH_BP
from dualfolio.dated.features import PARTS
from dualfolio.dated.features.base import Feature, FeaturePart, Setting
from dualfolio.dated.features.borrowing import BorrowingBan
from dualfolio.dated.features.costs import Costs
from dualfolio.dated.features.leverage import RUIN_NOTE, Leverage
from dualfolio.dated.features.partner import Partner
from dualfolio.dated.features.reserve import Reserve, Shortfalls, refuse_unaffordable
from dualfolio.dated.features.spending import Spending
from dualfolio.dated.household import Household, log_anyone_alive
from dualfolio.dated.payouts import Payout, Use
from dualfolio.dated.state import ByName, DateState, Period, Trade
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
    """Maximise the sum, over all payouts, of each one's weight times the expected worth of its money in its `Use`.

    What is left on the last date is always paid out, and a feature may pay out on earlier ones. The dates are
    t_k = k·dt for k = 0 … steps. A period's shocks Z are the market's, and then any that a feature has of its own.
    """

    least_x0 = 0.0
    wanted_width_bp = RETURN_WIDTH_BP
    has_spending = False
    drops_survivors = False
    """Whether the plan ends because too few are left to matter."""
    use = Use()
    """Of spending, or else of final wealth, which counts as it is."""
    discount: float | None = None

    def __init__(
        self,
        market: Market,
        utility: Utility,
        constraint: Constraint,
        horizon: float,
        x0: float,
        trading: Dated,
        as_in_format_2: bool = False,
        **parts: Any,
    ) -> None:
        """`parts` has the keys of PARTS."""
        super().__init__(market, utility, constraint, horizon, x0)
        given = {key: part for key, kind in PARTS.items() if (part := kind.of(parts.get(key))) is not None}
        refuse_other_kinds(trading, given)
        self.given_market = self.market
        self.trading = trading.for_market(market, self.horizon)
        self.set_dates(self.trading.per_year or 1)
        self.set_objective(given.get("spending"), given.get("partner"), as_in_format_2)
        self.extent = extent_of(self.constraint, market.names)
        self.trading.settle_within(self.extent)
        self.set_features(given)
        self.cost = constant(self.trading.cost)
        """ε: (assets,)."""
        self.holdings = constant(self.trading.holdings[None, None] * self.x0 / self.first_wealth)
        """Shares of X₀: (1, 1, assets)."""
        # For reports, references and refusals. The engine itself only goes through `features`.
        self.has_costs, self.is_long_short = bool(self.cost.any()), self.extent.is_long_short
        self.is_for_savers = any(feature.is_for_savers for feature in self.features)
        self.has_sums_of_money = any(feature.has_sums_of_money for feature in self.features)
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

    def set_objective(self, spending: FeaturePart | None, partner: FeaturePart | None, as_in_format_2: bool) -> None:
        """Without `spending`, only final wealth counts. With it, the plan ends on the last date that matters."""
        times, least = self.dates_in_years, self.least_log_weight()
        log_survivals, logs, last, needs = np.zeros((1, len(times))), np.zeros_like(times), self.steps, 1.0
        if isinstance(spending, Spending):
            log_survivals = spending.log_survival(times)[None]
            if isinstance(partner, Partner):
                log_survivals, needs = np.vstack([log_survivals, partner.log_survival(times)]), partner.survivor_needs
            logs = times * math.log(spending.discount) + log_anyone_alive(log_survivals)
            logs = logs.clip(min=FORMAT_2_LOG_WEIGHT) if as_in_format_2 else logs
            last = int(np.flatnonzero(logs >= least)[-1])
            if last < self.steps and spending.bequest_years:  # Those who were alive then leave it on the next date.
                logs[last + 1] = logs[last] + self.dt * math.log(spending.discount)
            self.drops_survivors = bool(np.isfinite(log_survivals[:, last + 1 :]).any())
            self.set_spending(spending)
            self.end_on(last and last + bool(spending.bequest_years))
        self.last_living_date, dates = last, self.steps + 1
        self.lives = lives = np.arange(dates) <= last
        self.household = Household(log_survivals[:, :dates], lives, self.dt, needs, least)
        self.log_weights = constant(logs[:dates])
        """log(βᵗ S(t)), for each date."""
        self.log_survival = log_anyone_alive(log_survivals)[np.arange(dates).clip(max=last)].clip(min=LEAST_LOG_WEIGHT)
        """log S(t), for the chance that anyone is alive. A date that only heirs reach has that of the one before."""
        if self.discount:
            sizes = (self.household.chances * self.household.sizes).sum(0)
            self.total_weight = self.dt * float(np.exp(logs[:dates]) @ (sizes * lives))

    def set_spending(self, spending: Spending) -> None:
        self.unit, self.bp_years, self.wanted_width_bp = "lifetime spending", 1.0, SPENDING_WIDTH_BP
        self.age, self.discount = spending.age, spending.discount
        self.use, self.floor, self.has_spending = spending.use(self.dt), spending.floor, True

    def least_log_weight(self) -> float:
        """Of a date that matters."""
        wealths = as_tensor([1e-4, 1.0]) * (self.x0 or 1.0)  # Late spending is a small share of today's wealth.
        aversion = float(self.utility.risk_aversion(wealths).nan_to_num().max())
        return float(np.clip(-NEGLIGIBLE * aversion, LEAST_LOG_WEIGHT, FORMAT_2_LOG_WEIGHT))

    def end_on(self, date: int) -> None:
        if not date:
            raise InputError(
                f"No one of spending.age={self.age:g} lives to the second date, so there is nothing to plan"
            )
        if date < self.steps:
            self.steps, self.horizon = date, date * self.dt

    def set_features(self, given: dict[str, FeaturePart]) -> None:
        household = self.household
        self.setting = setting = Setting(
            market=self.market,
            x0=self.x0,
            age=self.age,
            posed_horizon=self.posed_horizon,
            times=self.dates_in_years,
            dt=self.dt,
            use=self.use,
            log_weights=self.log_weights.numpy(),
            lives=self.lives,
            log_survival=self.log_survival,
            household=household,
            discount=self.discount,
        )
        self.parts = {key: part.for_setting(setting) for key, part in given.items()}
        """As validated for this problem, by their keys."""
        self.features: list[Feature] = [Costs(self.trading.cost, setting)] if self.trading.cost.any() else []
        self.leverage = Leverage(self.trading, self.extent, self.dt) if self.extent.is_long_short else None
        self.features += [self.leverage] if self.leverage else []
        self.features += [feature for part in self.parts.values() for feature in part.features(setting)]
        nothing = np.zeros((household.statuses, household.dates))
        inflows = [feature.expected_inflows() + nothing for feature in self.features]
        self.inflows = constant(sum(inflows, nothing)[0])
        """The money that is expected to come in on each date, while all are alive."""
        needs = as_tensor(self.use.of_size(as_tensor(household.sizes)).base).numpy() * setting.lives
        self.needs = household.table(needs)
        """What the floor takes in each row, before tax."""
        self.first_inflow = float(self.inflows[0])
        self.has_income = any(own[:, 1:].any() for own in inflows) or any(own.pays_later for own in self.features)
        shortfalls = Shortfalls.of(needs, self.features)
        if self.leverage:
            self.leverage.refuse_beside(self.features, shortfalls.can_arise)
        self.reserve = self.needed_reserve(shortfalls)
        self.features += [self.reserve] if self.reserve else []
        self.features += [BorrowingBan()] if self.has_income or self.floor else []
        self.feature_modules = nn.ModuleList(self.features)  # So that their tables follow the problem to a device.
        self.lean_dates = {date for feature in self.features if self.has_spending for date in feature.lean_dates()}
        widths = [KINKED_WIDTH_BP * bool(self.lean_dates), *(feature.wanted_width_bp for feature in self.features)]
        self.wanted_width_bp = max(self.wanted_width_bp, *widths)
        self.total_weight += sum(feature.added_weight for feature in self.features)

    def needed_reserve(self, shortfalls: Shortfalls) -> Reserve | None:
        """Refuses a plan that can't keep it."""
        reserve = Reserve(shortfalls, self.constraint, self.setting) if shortfalls.can_arise else None
        if reserve and self.drops_survivors:
            raise InputError(
                f"A floor or an outflow needs cash for every date that anyone might live to, and almost no one lives "
                f"beyond {self.last_living_date * self.dt:g} years. Set horizon to at most that."
            )
        if not (self.x0 or self.first_inflow):
            raise InputError(
                "There is no wealth and no income: x0 must be positive, unless the first date pays an income"
            )
        sold = self.x0 * (1 - float(abs(self.trading.holdings) @ self.trading.cost))
        refuse_unaffordable(sold + self.first_inflow - float(self.needs[0]), reserve, self.setting)
        return reserve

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
    def draws(self) -> int:
        """The standard normals that a period takes: its shocks, and one for who is alive after it."""
        return self.noise + self.household.is_couple

    @property
    def typical_wealth(self) -> float:
        """With all that is expected to come in."""
        return self.first_wealth + float(self.inflows[1:].clamp(min=0).sum())

    @property
    def posed_market(self) -> Market:
        return self.given_market

    @property
    def posed_parts(self) -> dict[str, Part]:
        return {**super().posed_parts, "trading": self.trading, **self.parts}

    @property
    def notes(self) -> list[str]:
        notes = [*super().notes, *(note for part in self.parts.values() for note in part.notes)]
        notes += [RUIN_NOTE] if self.leverage else []
        if self.horizon < self.posed_horizon:
            notes.append(
                f"The plan ends after {self.horizon:g} years, since no one is left, or too few to matter, after that."
            )
        return notes

    def date_of(self, t: Tensor) -> Tensor:
        """The index of the last date up to `t`."""
        return (t / self.dt + 1e-6).long().clamp(0, self.steps)

    def state_at(
        self,
        date: Tensor,
        wealth: Tensor,
        state: Tensor,
        holdings: Tensor,
        own: ByName | None = None,
        status: Tensor | None = None,
    ) -> DateState:
        """Without `own` or a `status`, they are as on the first date."""
        if status is None and self.household.is_couple:
            status = torch.zeros_like(wealth, dtype=date.dtype)
        if own is None:
            own = {key: value for feature in self.features for key, value in feature.first_state(wealth).items()}
        t, row = date.to(wealth.dtype) * self.dt, self.household.row(date, status)
        reserve = sum(feature.least_cash(row, own) for feature in self.features)
        return DateState(
            t, date, wealth, state, holdings, own, self.market.coefficients(t, state), status, row, reserve
        )

    def spendable(self, now: DateState) -> Tensor:
        """What selling everything would leave on this date."""
        money = now.wealth
        for feature in self.features:
            money = feature.spendable(now, money)
        return money

    def affordable(self, now: DateState, spending: Tensor, premium: Tensor, margin: float = 0.0) -> Tensor:
        """The nearest `premium` that may be paid after `spending`. A policy keeps a `margin` above the reserve."""
        saved = (self.spendable(now) - spending).clamp(min=0)
        for feature in self.features:
            premium = feature.limited_premium(now, saved, premium, margin)
        return premium.minimum(saved).clamp(min=0)

    def after_paying(self, now: DateState, premium: Tensor) -> DateState:
        for feature in self.features:
            now = feature.after_paying(now, premium)
        return now

    def invested(self, now: DateState, weights: Tensor, saved: Tensor) -> Tensor:
        """A: what is left of the money `saved` once it is at the `weights`."""
        for feature in self.features:
            saved = feature.invested(now, weights, saved)
        return saved

    def carrying_cost(self, weights: Tensor) -> Tensor | float:
        """Δ g(p): the share of what is invested that holding the `weights` for a period costs."""
        return sum(feature.carrying_cost(weights) for feature in self.features)

    def is_ruined(self, trade: Trade, later: DateState) -> Tensor:
        """Whether the period from a `trade` to the `later` date is one that the model leaves out."""
        return self.leverage.is_ruined(trade, later) if self.leverage else torch.tensor(False)

    def least_wealth(self, now: DateState) -> Tensor:
        """What today's floor and the reserve take."""
        return self.needs[now.row] + now.reserve

    def limits(self, now: DateState, saved: Tensor) -> Constraint:
        """The weights of K that leave the reserve in cash."""
        if not now.has_reserve:
            return self.constraint
        return budgeted(self.constraint)(self.constraint, 1 - now.reserve / saved.clamp(min=1e-300))

    def use_at(self, now: DateState) -> Use:
        return self.use if now.status is None else self.use.of_size(self.household.size_table[now.row])

    def spent(self, now: DateState, money: Tensor) -> Payout:
        return Payout(self.use_at(now), self.log_weights[now.date], money)

    def payouts(self, period: Period) -> list[Payout]:
        return [self.spent(period.now, money) for feature in self.features for money in feature.payouts(period)]

    def exits(self, now: DateState, grown: Tensor) -> list[Payout]:
        return [payout for feature in self.features for payout in feature.exits(now, grown)]

    def last_payouts(self, now: DateState) -> list[Payout]:
        payouts = [Payout(self.use_at(now), self.log_weights[-1].view(1, 1, 1), now.wealth)]
        for feature in self.features:
            payouts = feature.last_payouts(payouts, self.utility)
        return payouts

    def last_log_marginal(self, now: DateState) -> Tensor:
        """log Y on the last date. The first payout's decides, since any other may get nothing."""
        payouts = self.last_payouts(now)
        return payouts[0].log_marginal(self.utility, payouts[-1].log_marginal(self.utility))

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
