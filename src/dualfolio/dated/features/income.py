"""Pay and a pension, on the trading dates.

Step     The pay I = Δ · expected pay · P · T arrives on each date. P, the product of the lasting shocks, is its state.
Price    None of its own. The bound gains E Σ Y I, and Q covers its two shocks as well as the market's.
Gap      No term of its own. `borrowing` prices the ban on borrowing against later pay.
Network  It sees how near retirement is.
"""

import copy
import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from dualfolio.dated.decision import Forecast, Foresight, Means, Money, Savings
from dualfolio.dated.features.base import Adviser, Arrival, Feature, FeaturePart, Setting
from dualfolio.dated.state import ByName, DateState
from dualfolio.errors import InputError
from dualfolio.support.matrices import tail_sums
from dualfolio.support.parts import as_tensor, constant, dot, join
from dualfolio.validation import checks, labels
from dualfolio.validation.slips import Slip

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

OLDEST = 150
YOUNGEST_RETIREE, OLDEST_RETIREE = 35, 75
"""An `income.retire` of the first or more may be an age. It probably is if it means working beyond the second."""
ODD_REPLACEMENT, ODD_MULTIPLIER = 2.0, 100.0
"""From these on, income.replacement may be in percent, and income.profile in money."""
ODD_MONEY_RATIO = 1000
"""Between x0 and a year's pay, where one of them is still at its default of 1."""

RETIREMENT_NEARS = 4
"""The years over which the input for retirement rises."""
ELASTICITY_SCALE = 0.2
"""Of the network's corrections to the elasticities, in units of γ."""


def read_profile(profile: Any) -> tuple[np.ndarray, int]:
    """The multipliers in order, and the label of the first: 0 for a list, or else a year or an age."""
    first = 0
    if labels.has_labels(profile):
        pairs = labels.entries("income.profile", profile)
        by_year = {checks.integer("A label of income.profile", label, 0): value for label, value in pairs}
        first = min(by_year, default=0)
        if sorted(by_year) != list(range(first, first + len(pairs))):
            raise InputError("The labels of income.profile must be years or ages, with none missing or repeated")
        profile = [by_year[year] for year in sorted(by_year)]
    if not isinstance(profile := checks.plain(profile), list) or not profile:
        raise InputError("income.profile must be a list with a multiplier for each year")
    return np.array([checks.number(f"income.profile[{i}]", item, 0, 1e30) for i, item in enumerate(profile)]), first


class Salary(FeaturePart):
    """Date k pays Δ · level · exp(growth t) · P · T, where P holds the lasting shocks and T is that date's own.

    From `retire` years on, or from `retire_age`, there are no more shocks, and the pay is `replacement` times the pay
    at that time. One of a couple who is left alone keeps the share `survivor` of it.
    """

    def __init__(
        self,
        level: float = 1.0,
        growth: float = 0.0,
        profile: Any = None,
        volatility: float = 0.1,
        transitory: float = 0.0,
        correlation: Any = 0.0,
        retire: float | None = None,
        replacement: float = 0.0,
        retire_age: float | None = None,
        survivor: float = 1.0,
    ) -> None:
        super().__init__()
        if retire is not None and retire_age is not None:
            raise InputError("Give income.retire, in years from now, or income.retire_age, not both")
        self.level = checks.number("income.level", level, 0, 1e30)
        self.growth = checks.number("income.growth", growth, -0.5, 0.5)
        self.volatility = checks.number("income.volatility", volatility, 0, 1)
        self.transitory = checks.number("income.transitory", transitory, 0, 2)
        self.retire = math.inf if retire is None else checks.number("income.retire", retire, 0, 1000)
        self.retire_age = None if retire_age is None else checks.number("income.retire_age", retire_age, 0, OLDEST)
        self.replacement = checks.number("income.replacement", replacement, 0, 10)
        self.survivor = checks.number("income.survivor", survivor, 0, 1)
        self.correlation = correlation
        if profile is not None and self.growth:
            raise InputError("Give income.profile or income.growth, not both")
        self.profile: np.ndarray | None
        self.profile, self.profile_start = (None, 0) if profile is None else read_profile(profile)
        self.keep()

    def keep(self) -> None:
        keys = "level", "growth", "profile", "volatility", "transitory", "correlation", "replacement", "retire_age"
        self.validated = {key: getattr(self, key) for key in (*keys, "survivor")}
        self.validated["retire"] = self.retire if self.retire < math.inf else None

    def for_setting(self, setting: Setting) -> Self:
        """With its correlations in the assets' order, and its ages turned into years from now."""
        salary, age, horizon = copy.deepcopy(self), setting.age, setting.posed_horizon
        salary.correlation = checks.vector(
            "income.correlation", self.correlation, setting.market.names, -1, 1, default=0.0
        )
        if self.retire_age is not None:
            if age is None:
                raise InputError(
                    "income.retire_age needs spending.age. Without it, give income.retire in years from now."
                )
            salary.retire, salary.retire_age = max(self.retire_age - age, 0.0), None
        if self.profile is not None and age is not None and 1 < self.profile_start < OLDEST:
            years_past = math.floor(age) - self.profile_start
            if not 0 <= years_past < len(self.profile):
                raise InputError(f"income.profile goes by age, and has none for spending.age={age:g}")
            salary.profile, salary.profile_start = self.profile[years_past:], 0
        salary.slips = [
            *self.retirement_slips(age, horizon),
            *salary.pension_slips(horizon),
            *self.unit_slips(setting.x0),
        ]
        if self.survivor != 1 and not setting.household.is_couple:
            text = "income.survivor changes nothing, since the plan is for one person."
            salary.slips.append(Slip("income.survivor", text))
        salary.keep()
        return salary

    def unit_slips(self, x0: float) -> list[Slip]:
        if self.profile is not None and min(self.profile.max(), self.level) >= ODD_MULTIPLIER:
            text = "income.profile multiplies income.level, and both look like money. Set income.level=1."
            return [Slip("income.profile", text)]
        smaller, larger = sorted([x0, self.level])
        if self.profile is None and smaller == 1 and larger >= ODD_MONEY_RATIO:
            text = f"One of x0 and income.level is {larger:g}, and the other is 1. They share one unit of money."
            return [Slip("x0", text)]
        return []

    def retirement_slips(self, age: float | None, horizon: float) -> list[Slip]:
        too_late = self.retire > horizon or (age is not None and age + self.retire > OLDEST_RETIREE)
        if not (YOUNGEST_RETIREE <= self.retire < OLDEST and too_late):
            return []
        text = (
            f"income.retire={self.retire:g} means {self.retire:g} years from now. For an age, set "
            f"income.retire_age={self.retire:g} and spending.age."
        )
        return [Slip("income.retire", text)]

    def pension_slips(self, horizon: float) -> list[Slip]:
        if self.retire == 0 and not self.replacement and self.level:
            text = "There is no income at all: work has ended, and income.replacement is 0. For a pension of "
            return [Slip("income.replacement", f"{text}income.level, set income.replacement=1.")]
        if self.replacement >= ODD_REPLACEMENT:
            text = f"income.replacement={self.replacement:g} makes the pension {self.replacement:.0%} of the pay."
            return [Slip("income.replacement", f"{text} It is a fraction: 0.4 for 40%.")]
        if self.replacement and self.retire <= horizon and not self.trend(np.array([self.retire]))[0]:
            text = (
                f"There is no pension: it is income.replacement times the pay in year {self.retire:g}, where "
                "income.profile is 0. End the profile with the last year of work."
            )
            return [Slip("income.profile", text, is_sure=True)]
        return []

    def works(self, times: np.ndarray) -> np.ndarray:
        return times < self.retire - 1e-9

    def trend(self, years: np.ndarray) -> np.ndarray:
        """The pay after so many years of work, over `level`. A profile's last year goes on."""
        if self.profile is None:
            return np.exp(self.growth * years)
        return self.profile[np.minimum((years + 1e-9).astype(int), len(self.profile) - 1)]

    def expected_pay(self, times: np.ndarray) -> np.ndarray:
        """A year, at each of the `times`."""
        years = np.minimum(times, self.retire)
        if self.profile is not None and len(self.profile) < (needed := math.ceil(years[-1] - 1e-9)):
            raise InputError(f"income.profile has {len(self.profile)} years, and the working life has {needed}")
        return self.level * self.trend(years) * np.where(self.works(times), 1, self.replacement)

    def features(self, setting: Setting) -> list[Feature]:
        pay = setting.dt * self.expected_pay(setting.times) * setting.lives * setting.household.kept(self.survivor)
        return [Income(self, setting, pay) if pay[:, 1:].any() else Pay(pay, setting)]

    def loadings(self, setting: Setting) -> Tensor:
        """Of log P′/P and of log T′ on Z: (2, noise). A shock that never comes has no column."""
        market = setting.market
        volatility = market.coefficients(as_tensor([[[0.0]]]), market.initial_state).volatility
        traded = volatility.solve(as_tensor(self.correlation) * volatility.variances.sqrt()).flatten()
        explained = float(traded.square().sum())
        if explained > 1 + 1e-9:
            raise InputError(
                "No covariance matrix has these values of income.correlation: given the stocks' own correlations, "
                f"they would explain {explained:.0%} of income's variance"
            )
        directions = traded.new_zeros(2, market.noise + 2)
        directions[0, : market.assets] = traded
        directions[0, -2] = math.sqrt(max(1 - explained, 0))
        directions[1, -1] = 1
        sizes = [self.volatility * math.sqrt(setting.dt), self.transitory]
        comes = [size > 0 and bool(self.works(setting.times)[1]) for size in sizes]
        return (as_tensor(sizes)[:, None] * directions)[:, [True] * market.noise + comes]


class Pay(Feature):
    """What any pay has. On its own, it is pay that ends with the first date."""

    name, arguments, is_for_savers = "income", ("income",), True
    has_sums_of_money = True

    def __init__(self, pay: np.ndarray, setting: Setting) -> None:
        """`pay` is that of each status and date, where P = T = 1."""
        super().__init__()
        self.dt, self.expected, self.pay = setting.dt, pay, setting.household.table(pay)

    def expected_inflows(self) -> np.ndarray:
        return self.expected

    def shock_dates(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether each date has a lasting shock, and whether it has a transitory one."""
        never = np.zeros(self.expected.shape[1], dtype=bool)
        return never, never

    def steady_income(self, now: DateState) -> Tensor:
        return self.pay[now.row] * now.own[self.name]

    def first_state(self, wealth: Tensor) -> ByName:
        """P."""
        return {self.name: torch.ones_like(wealth)}

    def arrival(self, now: DateState, row: Tensor, shocks: Tensor | None) -> Arrival:
        return Arrival(0.0, {self.name: now.own[self.name]})

    def arguments_at(self, now: DateState) -> ByName:
        """The pay a year, apart from T."""
        return {"income": self.pay[now.row] * now.own[self.name] / self.dt}

    def read_arguments(self, given: dict[str, Any], row: Tensor) -> ByName:
        pay = self.pay[row] / self.dt if given["income"] is None else as_tensor(given["income"])
        if not ((pay >= 0) & pay.isfinite()).all():
            raise InputError("income must be the pay a year, which is at least 0")
        return {"income": pay[..., None]}

    def state_for(self, arguments: ByName, row: Tensor) -> ByName:
        expected = self.pay[row] / self.dt
        return {self.name: torch.where(expected > 0, arguments["income"] / expected.clamp(min=1e-300), 1.0)}


class Income(Pay):
    def __init__(self, salary: Salary, setting: Setting, pay: np.ndarray) -> None:
        super().__init__(pay, setting)
        self.shocked = constant(salary.works(setting.times) * 1.0)
        """1 on the dates whose pay has shocks."""
        self.loadings = constant(salary.loadings(setting))
        self.own_shocks = self.loadings.shape[1] - setting.market.noise
        self.years_of_work = min(salary.retire, float(setting.times[-1]))

    def shock_dates(self) -> tuple[np.ndarray, np.ndarray]:
        lasting, transitory = (self.shocked.bool().numpy() & bool(row.any()) for row in self.loadings)
        return lasting, transitory

    def arrival(self, now: DateState, row: Tensor, shocks: Tensor | None) -> Arrival:
        """Both shocks are lognormal with mean 1."""
        if shocks is None:
            return Arrival(self.pay[row] * now.own[self.name], {self.name: now.own[self.name]})
        date = now.date + 1
        logs = shocks @ self.loadings.T - self.loadings.square().sum(1) / 2
        lasting, transitory = (self.shocked[date] * logs).exp().split(1, -1)
        level = now.own[self.name] * lasting
        return Arrival(self.pay[row] * level * transitory, {self.name: level})

    def in_crash(self, now: DateState, left: Tensor) -> tuple[bool, ByName]:
        has_lasting, has_transitory = (dates[int(now.date)] for dates in self.shock_dates())
        level = now.own[self.name]
        return (has_lasting or has_transitory), {self.name: level * left if has_lasting else level}

    def adviser(self, problem: "DatedProblem", foresight: Foresight) -> Adviser:
        return IncomeAdviser(problem, self, foresight)


class IncomeAdviser(Adviser):
    """A stored run depends on every number that scales an input."""

    def __init__(self, problem: "DatedProblem", income: Income, foresight: Foresight) -> None:
        super().__init__(problem)
        self.income = income
        aversion = problem.utility.at(problem.first_wealth)[2]
        lasting_variance = float(income.loadings[0].square().sum())
        for_risk = 0.5 * aversion * lasting_variance * income.shocked.numpy().cumsum()
        present_values = foresight.present_values(income.expected, -for_risk).clip(min=0)
        self.present_value = nn.Buffer(as_tensor(present_values).squeeze(-1))
        """Of the pay on later dates where P = 1, discounted for its own risk too. One end has no axis."""
        self.least_next = problem.household.table(problem.household.least_next(income.expected))

    def later_pay(self, now: DateState) -> Tensor:
        """Its present value: (..., ends)."""
        return self.present_value.view(len(self.least_next), -1)[now.row[..., 0]] * now.own[self.income.name]

    def money(self, money: Money, now: DateState) -> Money:
        return Money(money.cash, money.future + self.later_pay(now), money.next + self.next_pay(now))

    def next_pay(self, now: DateState) -> Tensor:
        return self.least_next[now.row] * now.own[self.income.name]

    def next_date(self, now: DateState) -> Tensor:
        return (now.date + 1).clamp(max=self.problem.steps)

    def calendar_inputs(self) -> list[np.ndarray]:
        """Whether work goes on, and how near its end is."""
        works_next = np.append(self.income.shocked.numpy()[1:], 0)
        years_of_work = tail_sums(self.problem.dt * works_next, np.zeros_like(works_next))
        return [2.0 * (years_of_work > 0) - 1, 2 * np.exp(-years_of_work / RETIREMENT_NEARS) - 1]

    def hedge_rules(self, now: DateState, means: Means, savings: Savings) -> ByName:
        """The rule's elasticities of Y′ to the two shocks: γ times the share of all wealth that each moves."""
        shares = join(dot(self.later_pay(now), means.focus), self.next_pay(now)) / savings.total
        unit = savings.utility_aversion * self.income.shocked[self.next_date(now)]
        return {"pay_elasticities": unit * shares, "pay_elasticity_unit": unit}

    def hedge(self, hedge: Tensor, forecast: Forecast, rules: ByName) -> Tensor:
        corrections = rules["pay_elasticity_unit"] * (ELASTICITY_SCALE * forecast.own_shock_outputs)
        return hedge - (rules["pay_elasticities"] + corrections) @ self.income.loadings
