"""A household's exact value, by backward induction: one stock, constant coefficients, power utility and no costs.

It takes plain numbers and shares no code with dualfolio. Each date's policy comes from Carroll's endogenous grid, on
what is saved above the reserve.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

POINTS, BISECTIONS = 600, 12
SHOCKS = np.linspace(-7.5, 7.5, 61)
CHANCES = np.exp(-(SHOCKS**2) / 2) / np.exp(-(SHOCKS**2) / 2).sum()
HUGE = 1e12


@dataclass
class Household:
    rate: float
    drift: float
    volatility: float
    aversion: float
    dt: float
    flows: np.ndarray
    """The money that comes in on each date."""
    survival: np.ndarray | None = None
    """On each date. Without it there is no spending, and only final wealth counts."""
    discount: float = 1.0
    floor: float = 0.0
    tax: tuple = ()
    bequest_years: float = 0.0
    bequest_threshold: float = 0.0
    most_stock: float = 1.0

    def utility(self, amount):
        power = 1 - self.aversion
        return amount**power / power if power else np.log(amount)

    def amount_worth(self, utility):
        power = 1 - self.aversion
        return (power * utility) ** (1 / power) if power else np.exp(utility)

    def marginal_rate(self, gross):
        rates = np.array([0, *(rate for _, rate in self.tax)])
        return rates[np.searchsorted([threshold for threshold, _ in self.tax], gross)]

    def after_tax(self, gross):
        rises = np.diff([0, *(rate for _, rate in self.tax)])
        return gross - sum(
            rise * np.maximum(gross - start, 0) for (start, _), rise in zip(self.tax, rises, strict=True)
        )

    @property
    def gross_floor(self) -> float:
        knots = np.array([0, *(threshold for threshold, _ in self.tax), 100 * self.floor + HUGE * bool(self.tax)])
        return float(np.interp(self.floor, self.after_tax(knots), knots)) if self.floor else 0.0

    def taken_out(self, equivalent):
        """A year, where the last unit has the marginal utility of an untaxed `equivalent`."""
        low, high = np.zeros_like(equivalent), 30 * equivalent
        for _ in range(60):
            gross = self.gross_floor + (middle := (low + high) / 2)
            is_low = self.after_tax(gross) - self.floor < equivalent * (1 - self.marginal_rate(gross)) ** (
                1 / self.aversion
            )
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return self.gross_floor + middle

    @property
    def last_date(self) -> int:
        return len(self.flows) - 1 if self.survival is None else int(np.flatnonzero(self.survival)[-1])

    def reserve(self, date: int) -> float:
        shortfalls = (self.dt * self.gross_floor - self.flows)[date + 1 : self.last_date + 1]
        return float(
            (shortfalls * np.exp(-self.rate * self.dt * np.arange(1, len(shortfalls) + 1))).cumsum().max(initial=0)
        )

    @property
    def least_x0(self) -> float:
        return self.reserve(0) + self.dt * self.gross_floor - self.flows[0]

    def to_heirs(self, weight: float):
        """The value and its slope, as a function of the bequest."""

        def bequest(left):
            amount = self.bequest_threshold + left / self.bequest_years
            return weight * self.bequest_years * self.utility(amount), weight * amount**-self.aversion

        return bequest

    def invest(self, saved, reserve: float, outcomes):
        """The value of each amount `saved` above the reserve, and its slope. `outcomes` gives both for grown wealth."""
        cash = np.exp(self.rate * self.dt)
        premium = (
            np.exp((self.drift - self.volatility**2 / 2) * self.dt + self.volatility * self.dt**0.5 * SHOCKS) - cash
        )
        saved = saved[:, None]
        most = np.minimum(saved, self.most_stock * (saved + reserve))
        low, high = 0 * most, most
        for _ in range(BISECTIONS):
            stock = (low + high) / 2
            rises = (outcomes((saved + reserve) * cash + stock * premium)[1] * premium @ CHANCES > 0)[:, None]
            low, high = np.where(rises, stock, low), np.where(rises, high, stock)
        stock = np.where(high == most, most, np.where(low == 0, 0, (low + high) / 2))
        value, slope = outcomes((saved + reserve) * cash + stock * premium)
        into_stock = np.where((stock == most) & (most < saved), self.most_stock, stock / saved)
        return value @ CHANCES, slope * (cash + into_stock * premium) @ CHANCES

    def before_spending(self, weight: float, later_weight: float, reserve: float, saved, value, slope):
        """The value and its slope, as a function of a date's wealth, given those of what is `saved`."""
        steady = PchipInterpolator(saved, self.amount_worth(value / later_weight))
        equivalent = (slope / (weight or 1)) ** (-1 / self.aversion)
        if weight:  # With less wealth, nothing more is saved.
            lower = equivalent[0] * np.linspace(1e-9, 1, POINTS // 3, endpoint=False)
            equivalent, saved = np.append(lower, equivalent), np.append(0 * lower + saved[0], saved)
        wealths = reserve + saved + (self.dt * self.taken_out(equivalent) if weight else 0)

        def of_wealth(wealth):
            kept = np.interp(wealth, wealths, saved)
            total = later_weight * self.utility(steady(kept))
            if weight:
                spent = np.maximum(self.after_tax((wealth - reserve - kept) / self.dt) - self.floor, 1e-14)
                total = total + weight * self.dt * self.utility(spent)
            return total, (weight or 1) * np.interp(wealth, wealths, equivalent) ** -self.aversion

        return of_wealth

    def value(self, x0: float) -> float:
        last, times = self.last_date, self.dt * np.arange(len(self.flows))
        saved = (x0 + np.abs(self.flows).sum()) * (np.geomspace(1e-3, 1e3, POINTS) - 1e-3 + 1e-10)
        weights = 0 * times if self.survival is None else self.discount**times * self.survival
        deaths = 0 * times if self.survival is None else -(self.discount**times) * np.diff(self.survival, prepend=1)
        deaths = np.append(deaths, 0) * bool(self.bequest_years)

        def arriving(date: int, living):
            def outcomes(grown):
                parts = [living(grown + self.flows[date])] if living else []
                parts += [self.to_heirs(deaths[date])(grown)] if deaths[date] else []
                return tuple(map(sum, zip(*parts, strict=True)))

            return outcomes

        def spends_all(wealth):
            if self.survival is None:
                return self.utility(wealth), wealth**-self.aversion
            amount = np.maximum(self.after_tax(wealth / self.dt) - self.floor, 1e-14)
            kept = 1 - self.marginal_rate(wealth / self.dt)
            return weights[last] * self.dt * self.utility(amount), weights[last] * kept * amount**-self.aversion

        living, later_weight = spends_all, 1.0 if self.survival is None else 0.0
        if self.bequest_years:
            ends_early = last < len(times) - 1
            later_weight = self.bequest_years * (deaths[last + 1] if ends_early else weights[last])
            left = (
                self.invest(saved, 0, arriving(last + 1, None)) if ends_early else self.to_heirs(weights[last])(saved)
            )
            living = self.before_spending(weights[last], later_weight, 0, saved, *left)
        for date in reversed(range(last)):
            later_weight += self.dt * weights[date + 1] + self.bequest_years * deaths[date + 1]
            found = self.invest(saved, reserve := self.reserve(date), arriving(date + 1, living))
            living = self.before_spending(weights[date], later_weight, reserve, saved, *found)
        return float(living(np.array([x0 + self.flows[0]]))[0][0])
