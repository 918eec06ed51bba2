"""How often does the 99% interval hold the exact value? Solves seeded random problems, many of them undertrained.

`--runs` problems trade continuously, and as many trade on dates. Each kind goes round the markets in conf/market.
Four more families have a quarter as many each: households, with flows, a floor, tax or a bequest; couples and
annuities; the two markets that learn; and long–short books.

Usage: .venv/bin/python scripts/measure_coverage.py [--runs 240] [--workers 2] [--first 0] [--only dated]
"""

import argparse
import multiprocessing
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import exact_on_dates
import numpy as np
from exact_household import Household
from exact_lives import Lives
from exact_long_short import Book

import dualfolio as df

LEARNING = ("learning", "bayesian")
MARKETS = sorted({path.stem for path in (Path(__file__).parents[1] / "conf" / "market").glob("*.yaml")} - {*LEARNING})
CONSTANT = ("black_scholes", "prices", "random_volatility")
"""The markets in which a saver has an exact value."""
FAMILIES = {"continuous": 1, "dated": 1, "households": 0.25, "lives": 0.25, "learning": 0.25, "long_short": 0.25}
"""Each one's share of `--runs`."""
LIVES = {"partner": "couples", "annuity": "annuities"}
BRIEF = {"certificate": {"effort": 0.02}}
STOPPING = [
    {"iterations": 1, **BRIEF},
    {"iterations": 3, **BRIEF},
    {},
    {},
    {"tolerance_bp": 2},
    {"tolerance_bp": 0.1, **BRIEF},
]
"""On dates: undertrained, with the defaults, or to a tolerance. All but the first two stop on the measured gap."""
EXACT_ERROR_BP = 1e-5
"""No exact value is better than this, though an interval can be."""
KINKED_ERROR_BP = 0.02
"""The grid doesn't follow the kinks that brackets, purchases of annuities and a long–short limit make."""


class Draw:
    """One run's random choices."""

    def __init__(self, *seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.uniform, self.seed = self.random.uniform, seed[-1]

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def market(self, name: str, assets: int, dates: int) -> df.Market:
        """With one asset it has at most one factor, unless it is path dependent."""
        uniform, pick, seed = self.uniform, self.pick, self.seed
        link, single = uniform(-0.9, 0.3) * 0.05 * 0.25, assets == 1
        variance = {"kappa": uniform(0.5, 3), "theta": uniform(0.03, 0.06), "rho": uniform(-0.9, 0)}
        variance |= (
            {"xi": uniform(0.1, 0.25), "v0": 0.04} if single else {"xi": uniform(0.2, 0.6), "v0": pick(0, 0.04, 0.3)}
        )
        funds = {"columns": ["STOCKS"] if single else None, "start": pick(None, "2016")}
        markets = {
            "bayesian": lambda: df.fit_bayesian(**funds, prior_years=pick("auto", 10)),
            "black_scholes": lambda: df.BlackScholes(0.02, uniform(0.03, 0.09), uniform(0.02, 0.06)),
            "factors": lambda: df.Factors(assets, min(assets, 2), seed=seed),
            "heston": lambda: df.Heston(1, 0.03, uniform(0.5, 3), **variance),
            "kim_omberg": lambda: df.KimOmberg(kappa=uniform(0.1, 0.6), xi=uniform(0.05, 0.2), rho=uniform(-1, 0)),
            "learning": lambda: df.Learning(0.02, uniform(0.03, 0.09, assets), 0.04, drift_error=uniform(0, 0.05)),
            "path_dependent": lambda: df.PathDependent(
                min(assets, 2), 0.02, uniform(0.04, 0.08), 0.2, uniform(0.2, 0.35), dates
            ),
            "predictive": lambda: df.fit_predictive(
                columns=funds["columns"], predictors=["log_yield"], slope_shrinkage=uniform(0.3, 0.8)
            ),
            "prices": lambda: df.fit_prices(**funds),
            "random_volatility": lambda: df.RandomVolatility(assets, 0.02, uniform(0, 0.1, assets), seed),
            "seasonal_drift": lambda: df.SeasonalDrift(assets, level=0.05, amplitude=0.1, seed=seed),
            "seasonal_volatility": lambda: df.SeasonalVolatility(assets, seed=seed),
            "var": lambda: df.VAR(
                12, 0.02, 0.003, uniform(0, 0.004), 0, uniform(0.8, 0.98), [[0.05**2, link], [link, 0.25**2]]
            ),
            "vasicek": lambda: df.Vasicek(kappa=uniform(0.05, 0.5), xi=uniform(0.005, 0.025), rho=uniform(-0.8, 0.8)),
        }
        return markets[name]()


def continuous_problem(index: int, name: str) -> tuple[str, dict]:
    """Its kind, and the arguments of `solve`."""
    draw = Draw(0, index)
    pick, market = draw.pick, draw.market(name, 4, dates=4)
    aversion, horizon = pick(0.5, 1, 2, 5, 10), pick(0.25, 1, 5, 10, 20)
    constraint = pick(None, df.Box(0, draw.uniform(0.2, 1.2)), df.LongOnly())
    method, recipe = (
        pick("smp", "smp", "bsde_primal", "bsde_dual"),
        pick("tuned", "tuned", {"myopic_start": False}, "paper"),
    )
    if not market.factors:
        constraint = pick(constraint, df.Ball(0.2), df.Simplex())
    elif name not in ("heston", "vasicek"):
        constraint = None
    if name in ("var", "predictive", "learning", "bayesian"):  # A bolder investor's value is soon infinite.
        aversion = max(aversion, 1)
    if name == "path_dependent":
        aversion, method = 2 if aversion == 1 else aversion, "smp"
    utility = df.Crra(aversion)
    if name == "black_scholes":
        market, utility = df.BlackScholes(0.02, draw.uniform(0.03, 0.06), 0.06), df.NonHara()
        constraint, horizon = pick(None, df.LongOnly()), min(horizon, 10)
    return recipe if isinstance(recipe, str) else "tuned, cold start", {
        "market": market,
        "utility": utility,
        "constraint": constraint,
        "horizon": horizon,
        "method": method,
        "recipe": recipe,
        "iterations": pick(5, 5, 20, 20, 60, 60, 150, 400),
        "steps": pick(8, 16, 24),
        "certificate": {"effort": 0.05},
    }


def saver(draw: Draw, horizon: float) -> dict:
    """An income, spending or both. One life table ends before the horizon."""
    pick, last_age = draw.pick, 65 + max(1, int(0.6 * horizon))
    risks = {"volatility": pick(0, 0.1), "transitory": pick(0, 0.2), "correlation": draw.uniform(-0.3, 0.4)}
    income = df.Salary(1, pick(0, 0.05), **risks, retire=pick(None, horizon / 2), replacement=0.6)
    survival = pick({}, {"modal_age": 88}, {"life_table": dict.fromkeys(range(65, last_age), 0.1) | {last_age: 1}})
    spending = df.Spending(draw.uniform(0.9, 1), 65, **survival)
    flows = pick({"income": income}, {"spending": spending}, *[{"income": income, "spending": spending}] * 2)
    return {**flows, "x0": pick(0, 0.3, 5) if "income" in flows else 1}


def dated_problem(index: int, name: str) -> tuple[str, dict]:
    """Plain rebalancing, costs and savers in turn, as far as the market has exact values for them."""
    draw = Draw(1, index)
    pick, per_year, dates = draw.pick, draw.pick(1, 4, 12), draw.pick(3, 8, 20)
    kinds = ["on dates", "on dates, costs", *["on dates, savers"] * 3 * (name in CONSTANT)]
    kind = kinds[0 if name in exact_on_dates.GROWTH else index // len(MARKETS) % len(kinds)]
    per_year = max(per_year, 4) if name == "heston" else per_year  # Its variance overshoots on yearly dates.
    cost = pick(0.001, 0.005, 0.02) if kind == "on dates, costs" else 0
    return kind, {
        "market": draw.market(name, 1, dates),
        "utility": df.Crra(pick(0.5, 1, 2, 5, 10)),
        "constraint": pick(df.Simplex(), df.Box(draw.uniform(0, 0.2), draw.uniform(0.3, 1))),
        "horizon": dates / per_year,
        "trading": df.Dated(per_year, cost, pick(0, draw.uniform(0, 1))),
        **pick(*STOPPING),
        **(saver(draw, dates / per_year) if kind == "on dates, savers" else {}),
    }


def lifetimes(age: int, times: np.ndarray) -> list[tuple[dict, np.ndarray]]:
    """Keys of survival, each with its chances at the `times`. The table ends early."""
    last_age = age + max(1, int(0.6 * times[-1] * age / 80))
    table = dict.fromkeys(range(age, last_age), 0.1) | {last_age: 1}
    return [
        ({}, 1 + 0 * times),
        ({"modal_age": 88}, np.exp(-np.exp((age - 88) / 9.5) * np.expm1(times / 9.5))),
        ({"life_table": table}, 0.9**times * (age + times <= last_age)),
    ]


def household_problem(index: int) -> tuple[Household, dict]:
    """As plain numbers, and as the arguments of `solve`. One in five has flows alone, and one life table ends early."""
    draw = Draw(2, index)
    pick, uniform, dt, dates = draw.pick, draw.uniform, 1 / draw.pick(1, 1, 4), draw.pick(3, 8, 20)
    times, start, due = dt * np.arange(dates + 1), pick(0, dates // 2), pick(1, dates - 1)
    steady, once = pick(0, 1, 1, -0.5), pick(0, -2, 3)
    flows = [{"amount": steady, "start": start * dt}, {"amount": once, "at": due * dt}]
    money = steady * dt * (np.arange(dates + 1) >= start) + once * (np.arange(dates + 1) == due)
    wishes, spending = {}, None
    if index % 5:
        years = pick(0, 1, 5)
        wishes = {"discount": uniform(0.9, 1), "floor": pick(0, 0.5, 1.2), "bequest_years": years}
        wishes |= {"bequest_threshold": years and pick(0, 1), "tax": pick([], [[0.5, 0.2], [1.5, 0.45]])}
        law, wishes["survival"] = pick(*lifetimes(80, times))
        spending = df.Spending(age=80, **law, **{key: wishes[key] for key in wishes if key != "survival"})
    most = pick(1, 1, uniform(0.3, 0.9))
    plain = Household(
        0.02, uniform(0.03, 0.09), uniform(0.14, 0.24), pick(0.5, 1, 2, 5, 10), dt, money, **wishes, most_stock=most
    )
    return plain, {
        "market": df.BlackScholes(plain.rate, plain.drift, plain.volatility**2),
        "utility": df.Crra(plain.aversion),
        "constraint": df.Simplex() if most == 1 else df.Box(0, most),
        "horizon": times[-1],
        "x0": max(plain.least_x0, 0) + pick(0.1, 0.5, 2) * times[-1],
        "trading": df.Dated(1 / dt),
        "spending": spending,
        "flows": flows,
        **pick(*STOPPING),
    }


def lives_problem(index: int) -> tuple[Lives, dict]:
    """In turn a couple, one person with annuities, and a couple with them. Only the first has a floor or tax."""
    draw, has_partner, has_annuity = Draw(3, index), index % 3 != 1, index % 3 != 0
    pick, uniform, dt, dates = draw.pick, draw.uniform, 1 / draw.pick(1, 1, 2), draw.pick(3, 6, 12)
    times, years, share = dt * np.arange(dates + 1), pick(0, 0, 1, 5), 1 if has_annuity else pick(1, 0.5)
    wishes = {"discount": uniform(0.9, 1), "bequest_years": years}
    if not has_annuity:
        wishes |= {"floor": pick(0, 0.5, 1.2), "bequest_threshold": years and pick(0, 1)}
        wishes |= {"tax": pick([], [[0.5, 0.2], [1.5, 0.45]])}
    (law, survival), partners_age = pick(*lifetimes(80, times)[1:]), pick(60, 75, 85)
    market = 0.02, uniform(0.03, 0.09), uniform(0.14, 0.24)
    plan = Household(*market, pick(0.5, 1, 2, 5, 10), dt, dt + 0 * times, survival, **wishes)
    exact, parts = {}, {"spending": df.Spending(age=80, **law, **wishes), "flows": [{"amount": 1, "survivor": share}]}
    if has_partner:
        (law, survival), needs = pick(*lifetimes(partners_age, times)), uniform(0.5, 1)
        exact |= {"partner": survival, "needs": needs, "flows_alone": share * plan.flows}
        parts["partner"] = df.Partner(partners_age, **law, survivor_needs=needs)
    if has_annuity:
        exact |= {"load": pick(0, 0.05, 0.2), "sale_dates": pick(dates, dates, dates // 2)}
        parts["annuity"] = df.Annuity(exact["load"], 80 + dt * exact["sale_dates"])
    lives = Lives(plan, **exact)
    return lives, parts | {
        "market": df.BlackScholes(plan.rate, plan.drift, plan.volatility**2),
        "utility": df.Crra(plan.aversion),
        "constraint": df.Simplex(),
        "horizon": times[-1],
        "x0": max(lives.least_x0, 0) + pick(0.1, 0.5, 2) * times[-1],
        "trading": df.Dated(1 / dt),
        **pick(*STOPPING),
    }


def long_short_problem(index: int) -> tuple[Book | None, dict]:
    """In turn a mandate on three stocks with fees, one stock with fees and costs, and one with a signal and no fees."""
    draw, kind = Draw(4, index), index % 3
    pick, uniform, size, dates = draw.pick, draw.uniform, 1 if kind else 3, draw.pick(3, 8, 20)
    limits = {"lower": pick(0, -0.3, -1), "upper": pick(1.2, 2)} if kind else {"lower": pick(-0.3, -1), "upper": 1}
    fees = {"short_fee": pick(0, 0.005, 0.03), "borrow_spread": pick(0, 0.01, 0.03)}
    costs = {"cost": pick(0.001, 0.005), "holding": pick(0, uniform(-0.4, 1.6))} if kind else {}
    totals = {} if kind else {"net": pick((1, 1), (0, 0), (-0.5, 1.5)), "gross": pick(1.6, 2.5)}
    deviations, aversion = uniform(0.12, 0.22, size), pick(0.5, 1, 2, 5, 10)
    covariance = np.outer(deviations, deviations) * np.where(np.eye(size), 1, uniform(0, 0.7))
    drift = uniform(-0.04, 0.14, size)
    book = Book(0.02, drift, covariance, aversion, 1 / 12, dates, **limits, **fees, **totals, **costs)
    has_signal = kind == 2
    return None if has_signal else book, {
        "market": draw.market("var", 1, dates) if has_signal else df.BlackScholes(0.02, drift, covariance),
        "utility": df.Crra(aversion),
        "constraint": df.Mandate(*limits.values(), *totals.get("net", (None, None)), totals.get("gross")),
        "horizon": dates / 12,
        "x0": 1,
        "trading": df.Dated(12, book.cost, book.holding, **({} if has_signal else fees)),
        **pick(*STOPPING),
    }


class Outcome(NamedTuple):
    kind: str
    market: str
    width_bp: float | None = None
    miss: float | None = None
    """In widths of the interval. Both are None for an open failure."""


def attempt(job: tuple[str, int]) -> Outcome | None:
    family, index = job
    name, plain = MARKETS[index % len(MARKETS)], None
    if family == "households":
        name, kind, (plain, arguments) = "black_scholes", "on dates, households", household_problem(index)
    elif family == "lives":
        name, (plain, arguments) = "black_scholes", lives_problem(index)
        kind = "on dates, " + " with ".join(word for key, word in LIVES.items() if key in arguments)
    elif family == "learning":
        name, is_dated = LEARNING[index % 2], index // 2 % 3 > 0
        kind, arguments = (dated_problem if is_dated else continuous_problem)(index, name)
        kind = f"learning, {'on dates' if is_dated else 'continuous'}"
    elif family == "long_short":
        kind, (plain, arguments) = "on dates, long–short", long_short_problem(index)
        name = "black_scholes" if plain else "var"
    else:
        kind, arguments = (dated_problem if family == "dated" else continuous_problem)(index, name)
    try:
        solution = df.solve(**arguments, seed=index)
    except df.RunFailed as failure:  # An InputError is a fault of this script or of the product, and stops the count.
        print(f"run {index}, {name}, {kind}, failed: {str(failure)[:70]}", flush=True)
        return Outcome(kind, name)
    (low, high), exact, width_bp = solution.interval, solution.reference, solution.certificate["width_bp"]
    if plain:
        exact = plain.value(arguments["x0"])
    if family == "dated" and name in exact_on_dates.GROWTH:
        exact = exact_on_dates.exact_value(name, solution.problem)
    if exact is None:  # The factor leaves the grid that would give it.
        print(f"run {index}, {name}, {kind}, has no exact value, and is left out", flush=True)
        return None
    has_kinks = plain and ("annuity" in arguments or getattr(arguments.get("spending"), "tax", None))
    has_kinks = has_kinks or (family == "long_short" and solution.problem.has_costs)
    slack = (KINKED_ERROR_BP if has_kinks else EXACT_ERROR_BP) * solution.value_per_bp
    if miss := max(low - exact - slack, exact - high - slack, 0) / (high - low):
        print(f"run {index}, {name}, {kind}, misses by {miss:.2f} of its {width_bp:.2g} bp", flush=True)
    return Outcome(kind, name, width_bp, miss)


def print_table(outcomes: list[Outcome], by: str) -> None:
    print(
        f"\n| {by} | runs | failed openly | certified | held | median width, bp | worst miss, widths |\n{'|---' * 7}|"
    )
    for label in [*sorted({getattr(outcome, by) for outcome in outcomes}), "all"]:
        runs = [outcome for outcome in outcomes if label in (getattr(outcome, by), "all")]
        widths, misses = ([getattr(run, key) for run in runs if run.miss is not None] for key in ("width_bp", "miss"))
        cells = f"{len(runs)} | {len(runs) - len(misses)} | {len(misses)} | {misses.count(0)}"
        print(f"| {label} | {cells} | {statistics.median(widths or [0]):.2g} | {max(misses, default=0):.2f} |")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("runs", 240), ("workers", 2), ("first", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--only", choices=FAMILIES)
    options = parser.parse_args()
    counts = {
        family: round(share * options.runs) for family, share in FAMILIES.items() if options.only in (None, family)
    }
    jobs = [(family, options.first + index) for family, count in counts.items() for index in range(count)]
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        outcomes = [outcome for outcome in pool.map(attempt, jobs) if outcome]
    print_table(outcomes, "kind")
    print_table(outcomes, "market")
    misses = [outcome.miss for outcome in outcomes if outcome.miss is not None]
    return int(not misses or misses.count(0) < 0.97 * len(misses) or max(misses) > 1)


if __name__ == "__main__":
    sys.exit(main())
