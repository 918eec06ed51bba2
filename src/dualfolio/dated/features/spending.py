"""Spending on the trading dates, and the chance of being alive to enjoy it.

Step     The policy takes c out of wealth before it trades.
Price    None of its own. Y is compared with the date's weight times U′(c/Δ).
Gap      Ũ(Y) + cY − U(c) on every date, where without spending there is only the last.
Network  It sees nothing more. Its rule spends all wealth, future money included, like an annuity.
"""

import copy
from typing import TYPE_CHECKING, Any, Self

from torch import Tensor

from dualfolio.dated.decision import Forecast, Foresight, Means, Plan, SimpleRule, Tuning
from dualfolio.dated.features.base import Adviser, Feature, Setting
from dualfolio.dated.features.bequest import Bequest
from dualfolio.dated.features.person import Person
from dualfolio.dated.features.sure_money import Floor
from dualfolio.dated.features.tax import Tax, read_brackets
from dualfolio.dated.payouts import TaxedUse, Use
from dualfolio.dated.state import ByName, DateState, DualState, Period, Trade
from dualfolio.errors import InputError
from dualfolio.validation import checks
from dualfolio.validation.slips import Slip

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

ODD_DISCOUNT = 0.5
"""Below this, spending.discount was probably meant as a rate."""
ODD_LAST_AGE = 130
"""Beyond this, the horizon may be an age."""
MOST_BEQUEST_YEARS = 1000


def read_discount(discount: Any) -> tuple[float, list[Slip]]:
    factor = checks.number("spending.discount", discount)
    in_percent = factor / 100 if factor > 1.5 else factor
    meant = in_percent if in_percent >= ODD_DISCOUNT else 1 - in_percent
    advice = f"It is what next year's utility is worth now: for a rate of {1 - meant:.3g} a year, write {meant:.4g}."
    if not 0.01 <= factor <= 1.5:
        raise InputError(f"spending.discount must be from 0.01 to 1.5, not {factor:g}. {advice}")
    text = f"spending.discount={factor:g} takes {1 - factor:.0%} off utility each year. {advice}"
    return factor, [Slip("spending.discount", text)] if factor < ODD_DISCOUNT else []


def read_bequest(years: Any, threshold: Any) -> tuple[float, float]:
    years = checks.number("spending.bequest_years", years, 0)
    if years > MOST_BEQUEST_YEARS:
        raise InputError(f"spending.bequest_years is {years:g}. It counts years of spending, and is not money.")
    threshold = checks.number("spending.bequest_threshold", threshold, 0, 1e30)
    if threshold and not years:
        raise InputError("spending.bequest_threshold needs spending.bequest_years, which says how much heirs count")
    return years, threshold


class Spending(Person):
    """Maximise Σ Δ · discountᵗ · S(t) · E U(spending a year − floor), where S is the chance of being alive.

    S follows Gompertz's law if there is a `modal_age`, or a `life_table`: a file, a DataFrame or {age: probability}.
    The keys after that choose among a file's tables. The table is stored as it was read.

    `tax` has a [threshold, marginal rate] for each bracket of what is taken out in a year. A bequest W is worth
    bequest_years · U(bequest_threshold + W / bequest_years).
    """

    group = "spending"

    def __init__(
        self,
        discount: float = 0.97,
        age: float | None = None,
        modal_age: float | None = None,
        dispersion: float = 9.5,
        life_table: Any = None,
        column: Any = None,
        sheet: str | None = None,
        sex: str | None = None,
        year: int | str | None = None,
        measure: str | None = None,
        floor: float = 0.0,
        bequest_years: float = 0.0,
        bequest_threshold: float = 0.0,
        tax: Any = None,
    ) -> None:
        choices = {"column": column, "sheet": sheet, "sex": sex, "year": year, "measure": measure}
        super().__init__(age, modal_age, dispersion, life_table, **choices)
        self.discount, slips = read_discount(discount)
        self.slips += slips
        self.floor = checks.number("spending.floor", floor, 0, 1e30)
        self.bequest_years, self.bequest_threshold = read_bequest(bequest_years, bequest_threshold)
        self.tax = read_brackets(tax)
        keys = "discount", "floor", "bequest_years", "bequest_threshold", "tax"
        self.validated |= {key: getattr(self, key) for key in keys}

    def use(self, dt: float) -> Use:
        return TaxedUse.of(dt, -self.floor, self.tax) if self.tax else Use(dt, -self.floor)

    def for_setting(self, setting: Setting) -> Self:
        if self.age is None or (last_age := self.age + setting.posed_horizon) <= ODD_LAST_AGE:
            return self
        spending = copy.deepcopy(self)
        text = f"horizon={setting.posed_horizon:g} counts years from now, and so runs to the age of {last_age:g}."
        spending.slips.append(Slip("horizon", text))
        return spending

    def features(self, setting: Setting) -> list[Feature]:
        features: list[Feature] = [SpendingOnDates(setting.use)]
        if self.floor:
            features.append(Floor())
        if self.bequest_years:
            heirs = Use(self.bequest_years, self.bequest_threshold)
            features.append(Bequest(heirs, self.discount, setting))
        if self.tax:
            features.append(Tax(setting.use))
        return features


class SpendingOnDates(Feature):
    name, outputs, is_for_savers = "spending", ("spending",), True

    def __init__(self, use: Use) -> None:
        super().__init__()
        self.use = use

    def payouts(self, period: Period) -> list[Tensor]:
        return [period.trade.spending]

    def outputs_of(self, trade: Trade) -> ByName:
        """The spending a year, after tax."""
        return {"spending": self.use.after_tax(trade.spending)}

    def adviser(self, problem: "DatedProblem", foresight: Foresight) -> Adviser:
        return SpendingAdviser(problem)


class SpendingAdviser(Adviser):
    tuning = Tuning(level_error=0.03, least_curvature=0.5)

    def simple_rule(self, rule: SimpleRule, annuity: Tensor) -> SimpleRule:
        problem = self.problem
        own_years = problem.household.table(problem.dt * problem.household.sizes)
        return SimpleRule(1 / annuity, problem.log_weights.clone(), 1 - own_years / annuity)

    def spending(self, spending: Tensor, now: DateState, means: Means, forecast: Forecast) -> Tensor:
        """What has the marginal utility of a unit saved, or all that there is above the reserve if that is less."""
        problem = self.problem
        wanted = problem.use_at(now).money_like(problem.utility, forecast.equivalent)
        return wanted.minimum(problem.spendable(now) - now.reserve).clamp(min=0)

    def wanted_prices(self, prices: DualState, now: DateState, plan: Plan) -> DualState:
        """The marginal value of spending, which is the larger where nothing is saved."""
        spent = self.problem.spent(now, plan.spending)
        return prices._replace(log_price=spent.log_marginal(self.problem.utility, prices.log_price))
