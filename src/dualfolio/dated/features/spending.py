"""Spending on the trading dates, and the chance of being alive to enjoy it.

Step     The policy takes c out of wealth before it trades.
Price    None of its own. Y is compared with the date's weight times U′(c/Δ).
Gap      Ũ(Y) + cY − U(c) on every date, where without spending there is only the last.
Network  It sees nothing more. Its rule spends all wealth, future money included, like an annuity.
"""

import copy
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from torch import Tensor

from dualfolio.dated.decision import Forecast, Foresight, Means, SimpleRule, Tuning
from dualfolio.dated.features.base import Adviser, Feature, FeaturePart, Setting
from dualfolio.dated.features.bequest import Bequest
from dualfolio.dated.features.sure_money import Floor
from dualfolio.dated.features.tax import Tax, read_brackets
from dualfolio.dated.payouts import TaxedUse, Use
from dualfolio.dated.state import ByName, DateState, Orders, Period, Trade
from dualfolio.errors import InputError
from dualfolio.validation import checks
from dualfolio.validation.slips import Slip

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

ODD_DISCOUNT = 0.5
"""Below this, spending.discount was probably meant as a rate."""
ODD_MODAL_AGE, ODD_LAST_AGE = 50, 130
"""Below the first, spending.modal_age may be years left. Beyond the second, the horizon may be an age."""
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


def read_deaths(table: Mapping[Any, Any]) -> dict[int, float]:
    deaths = {
        checks.integer("spending.life_table's age", age, 0): checks.number(f"spending.life_table[{age}]", chance, 0, 1)
        for age, chance in table.items()
    }
    return dict(sorted(deaths.items()))


class Spending(FeaturePart):
    """Maximise Σ Δ · discountᵗ · S(t) · E U(spending a year − floor), where S is the chance of being alive.

    S follows Gompertz's law if there is a `modal_age`, or a `life_table`: a file, a DataFrame or {age: probability}.
    The keys after that choose among a file's tables. The table is stored as it was read.

    `tax` has a [threshold, marginal rate] for each bracket of what is taken out in a year. A bequest W is worth
    bequest_years · U(bequest_threshold + W / bequest_years).
    """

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
        super().__init__()
        self.discount, self.slips = read_discount(discount)
        self.age = None if age is None else checks.number("spending.age", age, 0, 150)
        self.modal_age = None if modal_age is None else checks.number("spending.modal_age", modal_age, 0, 200)
        self.dispersion = checks.number("spending.dispersion", dispersion, 0.5, 100)
        if modal_age is not None and life_table is not None:
            raise InputError("Give spending.modal_age or spending.life_table, not both")
        if age is None and not (modal_age is None and life_table is None):
            raise InputError("spending.age is needed with spending.modal_age or spending.life_table")
        if self.modal_age is not None and self.modal_age < ODD_MODAL_AGE:
            text = (
                f"spending.modal_age={self.modal_age:g} is the likeliest age of death, and not the years that are left."
            )
            self.slips.append(Slip("spending.modal_age", text))
        self.floor = checks.number("spending.floor", floor, 0, 1e30)
        self.bequest_years, self.bequest_threshold = read_bequest(bequest_years, bequest_threshold)
        self.tax = read_brackets(tax)
        self.notes: list[str] = []
        choices = {"column": column, "sheet": sheet, "sex": sex, "year": year, "measure": measure}
        if life_table is None or isinstance(life_table, Mapping):
            # A run of format 2 stored its column beside the table that it had read.
            if misplaced := [key for key, choice in choices.items() if choice is not None and key != "column"]:
                raise InputError(f"spending.{misplaced[0]} applies to a file, and spending.life_table is none")
        else:
            from dualfolio.reading.life_tables import Choices, read_life_table  # Other runs needn't wait for pandas.

            life_table = read_life_table(life_table, Choices(**choices), self.age or 0.0, self.notes)
        self.deaths = None if life_table is None else read_deaths(life_table)
        keys = "discount", "age", "modal_age", "dispersion", "floor", "bequest_years", "bequest_threshold", "tax"
        self.validated = {key: getattr(self, key) for key in keys}
        self.validated["life_table"] = self.deaths

    def log_survival(self, times: np.ndarray) -> np.ndarray:
        """log S, which is −∞ once no one is left. Within a year of a life table, the force of mortality is constant."""
        if self.age is not None and self.modal_age is not None:
            hazard = np.exp(np.minimum((self.age + times - self.modal_age) / self.dispersion, 100))
            return hazard[0] - hazard
        if self.age is None or self.deaths is None:
            return np.zeros_like(times)
        first, last = math.floor(self.age), math.ceil(self.age + times[-1] - 1e-9)
        logs = [0.0]
        for age in range(first, last):
            if age not in self.deaths:
                raise InputError(
                    f"spending.life_table is too short: it has no age {age}, and the plan needs {first} to "
                    f"{last - 1}. Extend it, or shorten the horizon."
                )
            if self.deaths[age] == 1:
                break
            logs.append(logs[-1] + math.log1p(-self.deaths[age]))
        birthdays = first + np.arange(len(logs))
        alive = np.interp(self.age + times, birthdays, logs)
        return np.where(times <= max(birthdays[-1] - self.age, 0) + 1e-9, alive - alive[0], -np.inf)

    def log_weights(self, times: np.ndarray) -> np.ndarray:
        """log(βᵗ S(t))."""
        return times * math.log(self.discount) + self.log_survival(times)

    def log_deaths(self, times: np.ndarray) -> np.ndarray:
        """log(βᵗ (S on the date before − S)), which is −∞ on the first."""
        logs = self.log_survival(times)
        with np.errstate(divide="ignore", invalid="ignore"):
            return times * math.log(self.discount) + np.append(-np.inf, logs[:-1] + np.log(-np.expm1(np.diff(logs))))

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
            features.append(Bequest(heirs, self.log_deaths(setting.times), setting))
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
        return SimpleRule(1 / annuity, self.problem.log_weights.clone(), 1 - self.problem.dt / annuity)

    def spending(self, spending: Tensor, now: DateState, means: Means, forecast: Forecast) -> Tensor:
        """What has the marginal utility of a unit saved, or all that there is above the reserve if that is less."""
        problem = self.problem
        wanted = problem.use.money_like(problem.utility, forecast.equivalent)
        return wanted.minimum(problem.spendable(now) - now.reserve).clamp(min=0)

    def log_marginal(self, log_marginal: Tensor, now: DateState, orders: Orders) -> Tensor:
        """That of spending, which is the larger where nothing is saved."""
        return self.problem.spent(now.date, orders.spending).log_marginal(self.problem.utility, log_marginal)
