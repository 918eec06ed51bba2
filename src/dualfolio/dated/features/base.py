"""What a feature can say. Every method here does nothing, and a feature overrides those that concern it.

A feature has up to three classes:

    FeaturePart   what the user asks for, validated
    Feature       its mathematics: the step, its price in the dual, and its term of the gap. Both bounds rest on these.
    Adviser       its part of the policy. Whatever this says, the bounds hold. It only decides how close they are.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from dualfolio.dated.decision import (
    Choice,
    DualDraft,
    Forecast,
    Foresight,
    Inputs,
    Means,
    Money,
    Multipliers,
    Plan,
    Purchase,
    Savings,
    SimpleRule,
    Sizes,
    Tuning,
)
from dualfolio.dated.household import Household
from dualfolio.dated.payouts import Payout, Use
from dualfolio.dated.sharing import Claims
from dualfolio.dated.state import (
    AdmissibleDual,
    ByName,
    DatedPolicy,
    DateState,
    DualState,
    Fork,
    Orders,
    Period,
    RawDual,
    Sharing,
    Trade,
)
from dualfolio.errors import InputError
from dualfolio.markets import Market
from dualfolio.policies.scaling import StateScaler
from dualfolio.problems.settings import Recipe
from dualfolio.support.noise import Noise
from dualfolio.support.parts import Part, as_tensor
from dualfolio.support.rotated_adam import Layer
from dualfolio.utilities import Utility

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

WeightRule = Callable[[DateState, Plan], Tensor]
"""Weights, given the date and what the solution has decided before its own."""


class Setting(NamedTuple):
    """The problem that a part is posed in."""

    market: Market
    x0: float
    age: float | None
    posed_horizon: float
    times: np.ndarray
    """The dates in years, up to the plan's end."""
    dt: float
    use: Use
    """Of spending, or else of final wealth."""
    log_weights: np.ndarray
    lives: np.ndarray
    """Whether anyone is alive on each date. Only a plan that ends in a bequest has a date on which no one is."""
    log_survival: np.ndarray
    """log S, as in `DatedProblem`."""
    household: Household
    discount: float | None
    """β a year, if there is spending."""

    def cash_returns(self, if_random: str) -> np.ndarray:
        """R_f in each period. `if_random` says why that must be sure."""
        market, times = self.market, as_tensor(self.times[:-1]).view(-1, 1, 1)
        rate = as_tensor(market.coefficients(times, market.initial_state.expand(len(times), 2, -1)).rate)
        if market.factors and rate.ndim > 1 and rate.shape[-2] > 1:
            raise InputError(f"{if_random} Choose a market with a sure rate.")
        return np.exp((rate + 0 * times)[:, 0, 0].numpy() * self.dt)

    def when(self, date: int) -> str:
        years = self.times[date]
        return f"in year {years:.4g}" + ("" if self.age is None else f", at the age of {self.age + years:.4g}")


class Arrival(NamedTuple):
    money: Tensor | float
    """What comes in on the next date. The dual counts it at Y."""
    own: ByName
    """The feature's state on that date."""
    earned: Tensor | None = None
    """What comes in from a holding that the policy has bought. The feature's own price accounts for that."""


class FeaturePart(Part):
    notes: Sequence[str] = ()
    """What a user should know about how it was read."""

    @classmethod
    def of(cls, given: Any) -> Any:
        """What a user has `given` under its key, as a part if plain data can stand for one."""
        return given

    def for_setting(self, setting: Setting) -> Self:
        """This part, checked and shaped for a problem, with its `validated` arguments and its `slips`."""
        return self

    def features(self, setting: Setting) -> list["Feature"]:
        raise NotImplementedError


class Feature(nn.Module):
    name: str
    """Its key in every `own`, and in a checkpoint."""

    # The period's step.

    own_shocks = 0
    """That follow the market's in Z. Only one feature of a problem can have any."""

    def first_state(self, wealth: Tensor) -> ByName:
        """Its own state on the first date, with the shape of `wealth` before the last axis."""
        return {}

    def expected_inflows(self) -> np.ndarray | float:
        """The mean of the money that it brings on each date, or in each status and date.

        The first date's is sure, and is part of X₀. The reserve counts on all of it, unless it is pay.
        """
        return 0.0

    pays_later = False
    """Whether it may bring money on later dates, beyond its expected inflows."""

    def least_cash(self, row: Tensor, own: ByName) -> Tensor | float:
        """Its part of the reserve ρ. Every plan with a finite value must hold that, since the bound takes it to."""
        return 0.0

    def spendable(self, now: DateState, money: Tensor) -> Tensor:
        """What it leaves of the `money` that could be spent today."""
        return money

    def limited_premium(self, now: DateState, saved: Tensor, premium: Tensor, margin: float) -> Tensor:
        """The nearest that it allows, out of what is `saved`. It keeps the share `margin` of any room in hand."""
        return premium

    def after_paying(self, now: DateState, premium: Tensor) -> DateState:
        return now

    def invested(self, now: DateState, weights: Tensor, money: Tensor) -> Tensor:
        """What it leaves of the `money` that is to be invested at `weights`. The dual must account for the rest."""
        return money

    def carrying_cost(self, weights: Tensor) -> Tensor | float:
        """The share of what is invested that holding `weights` for a period costs. It joins the constraint's term."""
        return 0.0

    def after_returns(self, trade: Trade, cash_return: Tensor, stocks: Tensor, grown: Tensor) -> tuple[Tensor, Tensor]:
        """What it leaves of the money in the `stocks`, and of all that has `grown`."""
        return stocks, grown

    def payouts(self, period: Period) -> list[Tensor]:
        """Money that gives utility on the period's first date. Each adds Ũ(Y) + cY − U(c) to the gap."""
        return []

    def exits(self, now: DateState, grown: Tensor) -> list[Payout]:
        """The ways in which the plan may end in the period from `now`, each with all of the `grown` savings."""
        return []

    def last_payouts(self, payouts: list[Payout], utility: Utility) -> list[Payout]:
        """How the last date's wealth is used. It starts as one payout."""
        return payouts

    added_weight = 0.0
    """Of its `exits` and `last_payouts`, to the sum of the objective's weights."""

    def arrival(self, now: DateState, row: Tensor, shocks: Tensor | None) -> Arrival:
        """On the next date, which has a `row` for each status: (statuses, 1, 1). A replay has no `shocks`."""
        return Arrival(0.0, {})

    def in_crash(self, now: DateState, left: Tensor) -> tuple[bool, ByName]:
        """Whether today's money from it is at risk, and its state if shocks had `left` only that share of what is."""
        return False, {}

    # The dual.

    most_markup = 0.0
    """The largest size of its `markup`."""

    def admissible_prices(self, prices: DualState) -> DualState:
        """The first date's prices, with its own put into their range."""
        return prices

    def carrying_prices(self, raw: RawDual) -> tuple[Tensor | float, Tensor | float]:
        """Its parts of u and δ. For any weights p,  δ + p·u + its `carrying_cost`  must be at least 0."""
        return 0.0, 0.0

    def markup(self, prices: DualState) -> Tensor | float:
        """Its part of m, by which the dual values each stock at 1 + m times its mid price."""
        return 0.0

    def next_markup(self, now: DateState, wanted: Tensor) -> Tensor:
        """As much of the `wanted` mean of m′ as it can give."""
        return torch.zeros_like(wanted)

    def admissible_control(self, period: Period, control: AdmissibleDual, prices: DualState) -> AdmissibleDual:
        """With a lower price of the reserve, if its own inequality needs that."""
        return control

    def freed_reserve(self, trade: Trade) -> Tensor | float:
        """What the policy's own holding has taken off the reserve. The bound is for any holding."""
        return 0.0

    def next_prices(self, period: Period, raw: RawDual, control: AdmissibleDual, prices: DualState) -> ByName:
        """Its own price on the next date. Under the `control`'s law, that must have the mean that was promised."""
        return {}

    shares_out = False
    """Whether its price must pass through `share_out` on every date."""

    def share_out(self, sharing: Sharing, fork: Fork, prices: DualState) -> Sharing:
        """Within what its own `prices` allow."""
        return sharing

    def gap_terms(self, period: Period, prices: DualState) -> ByName:
        """By cause, the money that the policy loses at the dual's prices. None may be negative on any path."""
        return {}

    def variate_inputs(self, period: Period, invested_share: Tensor) -> list[Tensor]:
        """Functions of the present, of order one, on which the value's response to a shock depends."""
        return []

    # What users see.

    arguments: tuple[str, ...] = ()
    """That it adds to `solution.weights`, and to an exported policy."""
    outputs: tuple[str, ...] = ()
    """That an exported policy returns after the weights."""
    is_for_savers = False
    """Whether the report should compare the policy with savers' rules, such as 60/40."""
    has_sums_of_money = False
    """That don't grow with wealth, so that the report should show the policy against savings."""
    years_of_work = 0.0
    """Until what it brings in is a pension."""

    def steady_income(self, now: DateState) -> Tensor | float:
        """Its part of the date's inflow that a rule of thumb would spend."""
        return 0.0

    def shown(self, now: DateState, trade: Trade) -> ByName:
        """Further series for the report."""
        return {}

    def averaged(self, trade: Trade) -> ByName:
        """Fields of the result, which has their means over dates and paths."""
        return {}

    def arguments_at(self, now: DateState) -> ByName:
        """The `arguments` that describe this state."""
        return {}

    def read_arguments(self, given: dict[str, Any], row: Tensor) -> ByName:
        """Its `arguments` from those that a user has `given`, validated. Each has a last axis of its own."""
        return {}

    def state_for(self, arguments: ByName, row: Tensor) -> ByName:
        """Its own state, for `arguments` of shape (rows, 1, 1)."""
        return {}

    def outputs_of(self, trade: Trade) -> ByName:
        return {}

    # The policy.

    wanted_width_bp = 0.0
    """Of the interval, if it makes a problem so much harder that the usual width would take long."""

    def lean_dates(self) -> list[int]:
        """Those after which it brings in markedly more, so that cash may have to last until them."""
        return []

    def foresight(self, foresight: Foresight) -> Foresight:
        """With its own view of later money."""
        return foresight

    def adviser(self, problem: "DatedProblem", foresight: Foresight) -> "Adviser":
        return Adviser(problem)


class Adviser(nn.Module):
    """Its buffers and networks are stored with a run, under its feature's name."""

    tuning = Tuning()
    problem: "DatedProblem"

    def __init__(self, problem: "DatedProblem") -> None:
        super().__init__()
        vars(self)["problem"] = problem  # Not as a submodule, so that a checkpoint doesn't hold it once more.

    # What the network sees, and the rule that it corrects.

    input_count = 0

    def simple_rule(self, rule: SimpleRule, annuity: Tensor) -> SimpleRule:
        """`annuity` has, for each row, the years of that date's spending that the rest of a simple plan costs."""
        return rule

    def money(self, money: Money, now: DateState) -> Money:
        """With what it brings or needs."""
        return money

    def rule_at(self, rule: Tensor, now: DateState, means: Means) -> Tensor:
        """The `rule`'s spending a year, with any change that isn't in proportion to wealth."""
        return rule

    def calendar_inputs(self) -> list[np.ndarray]:
        """Inputs in [−1, 1], each with a number for every date, or for every status and date."""
        return []

    def inputs(self, now: DateState, means: Means) -> list[Tensor]:
        """`input_count` more of order one."""
        return []

    def build_networks(self, recipe: Recipe, scaler: StateScaler, sizes: Sizes, tuning: Tuning) -> None:
        """Any of its own. They may see the inputs of the main one. `tuning` is that of all features."""

    # The orders.

    sweep_work = 0.0
    """Of `choose_weights`, as in `DatedPolicy`."""

    def spending(self, spending: Tensor, now: DateState, means: Means, forecast: Forecast) -> Tensor:
        """c, which starts as nothing."""
        return spending

    def purchase(
        self, now: DateState, spending: Tensor, means: Means, inputs: Inputs, forecast: Forecast
    ) -> Purchase | None:
        """Out of what `spending` leaves. Only one feature of a problem can have one."""
        return None

    def savings(self, savings: Savings, now: DateState, forecast: Forecast) -> Savings:
        """With its own effect on the rule's risk aversion."""
        return savings

    def hedge_rules(self, now: DateState, means: Means, savings: Savings) -> ByName:
        """What `hedge` needs of the state. Training keeps it, and calls `hedge` again with a new forecast."""
        return {}

    def hedge(self, hedge: Tensor, forecast: Forecast, rules: ByName) -> Tensor:
        """log Y′'s loading on Z, with its own risks added: (..., noise)."""
        return hedge

    def choose_weights(self, now: DateState, plan: Plan) -> Choice | None:
        """The weights, if it changes the one-period problem. Only one feature of a problem can."""
        return None

    def wanted_prices(self, prices: DualState, now: DateState, plan: Plan) -> DualState:
        """They start as the forecast's log Y."""
        return prices

    # The dual control.

    def first_prices(self, now: DateState, orders: Orders) -> ByName:
        return {}

    def amend_dual(self, draft: DualDraft, now: DateState, orders: Orders, prices: DualState) -> DualDraft:
        return draft

    def complete_dual(
        self, draft: DualDraft, policy: DatedPolicy, now: DateState, orders: Orders, prices: DualState
    ) -> DualDraft:
        """After all have amended it."""
        return draft

    # Training its own networks, by the optimiser named "control".

    def scattered(self, start: DateState, explores: Tensor, noise: Noise) -> DateState:
        """The first date, with other values of its own state on the paths that explore."""
        return start

    def trained_layers(self) -> list[Layer]:
        return []

    def training_rows(self, period: Period, multipliers: Multipliers) -> ByName:
        """What its loss needs of one period."""
        return {}

    def arrival_rows(self, fork: Fork, claims: Claims) -> ByName:
        """What its targets need of the period's end."""
        return {}

    def targets(self, rows: ByName) -> ByName:
        """More rows, from those of all dates: (dates, paths, ...). It may amend those that the value's target needs."""
        return {}

    def losses(self, batch: ByName) -> list[Tensor]:
        return []

    def familiar_rules(self) -> dict[str, WeightRule]:
        """By label, the rules that the report should compare with the optimum."""
        return {}
