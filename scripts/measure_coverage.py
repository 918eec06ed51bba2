"""How often does the 99% interval hold the exact value? Solves seeded random problems, most of them undertrained.

`--runs` problems trade continuously, and half as many trade on dates.

Usage: .venv/bin/python scripts/measure_coverage.py [--runs 240] [--workers 2] [--first 0] [--only dated]
"""

import argparse
import multiprocessing
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import dualfolio as df


def draw(index: int) -> dict:
    """The arguments of `solve` for a problem that has an exact value."""
    random = np.random.default_rng(index)
    uniform = random.uniform

    def pick(*options):
        return options[random.integers(len(options))]

    utility, horizon = df.Crra(pick(0.5, 1, 2, 5, 10)), pick(0.25, 1, 5, 10, 20)
    constraint = pick(None, df.Box(0, uniform(0.2, 1.2)), df.LongOnly())
    kind = ("heston", "vasicek", "kim_omberg", "factors", "seasonal", "black_scholes", "non_hara")[index % 7]
    if kind == "heston":
        market = df.Heston(
            1,
            0.03,
            uniform(0.5, 3),
            uniform(0.5, 3),
            uniform(0.03, 0.06),
            uniform(0.2, 0.6),
            uniform(-0.9, 0),
            pick(0, 0.04, 0.3),
        )
    elif kind == "vasicek":
        market = df.Vasicek(kappa=uniform(0.05, 0.5), xi=uniform(0.005, 0.025), rho=uniform(-0.8, 0.8))
    elif kind == "kim_omberg":
        market, constraint = df.KimOmberg(kappa=uniform(0.1, 0.6), xi=uniform(0.05, 0.2), rho=uniform(-1, 0)), None
    elif kind == "factors":
        market, constraint = df.Factors(4, 2, seed=index), None
    elif kind == "seasonal":
        market = pick(df.SeasonalDrift(3, level=0.05, amplitude=0.1, seed=index), df.SeasonalVolatility(3, seed=index))
        constraint = pick(df.LongOnly(), df.Ball(0.2), df.Simplex())
    elif kind == "black_scholes":
        market, constraint = df.RandomVolatility(4, 0.02, uniform(0, 0.1, 4), index), pick(constraint, df.Simplex())
    else:
        market, utility = df.BlackScholes(0.02, uniform(0.03, 0.06), 0.06), df.NonHara()
        constraint, horizon = pick(None, df.LongOnly()), min(horizon, 10)
    return {
        "market": market,
        "utility": utility,
        "constraint": constraint,
        "horizon": horizon,
        "method": pick("smp", "smp", "bsde_primal", "bsde_dual"),
        "recipe": pick("tuned", "tuned", {"myopic_start": False}, "paper"),
        "iterations": pick(5, 5, 20, 20, 60, 60, 150, 400),
        "steps": pick(8, 16, 24),
        "seed": index,
        "certificate": {"effort": 0.05},
    }


def draw_dated(index: int) -> dict:
    """The same for trading on dates: plain rebalancing, costs and savers in turn."""
    random = np.random.default_rng([1, index])
    uniform = random.uniform

    def pick(*options):
        return options[random.integers(len(options))]

    market, flows = df.BlackScholes(0.02, uniform(0.03, 0.09), uniform(0.02, 0.06)), {}
    per_year, dates = pick(1, 4, 12), pick(3, 8, 20)
    if index % 3 < 2:
        link = uniform(-0.9, 0.3) * 0.05 * 0.25
        var = df.VAR(12, 0.02, 0.003, uniform(0, 0.004), 0, uniform(0.8, 0.98), [[0.05**2, link], [link, 0.25**2]])
        market = pick(market, var, var, df.KimOmberg(rho=uniform(-1, 0)), df.Vasicek())
    else:
        risks = {"volatility": pick(0, 0.1), "transitory": pick(0, 0.2), "correlation": uniform(-0.3, 0.4)}
        income = df.Salary(1, pick(0, 0.05), **risks, retire=pick(None, dates / per_year / 2), replacement=0.6)
        spending = df.Spending(uniform(0.9, 1), 65, pick(None, 88))
        flows = pick({"income": income}, {"spending": spending}, *[{"income": income, "spending": spending}] * 2)
        flows["x0"] = pick(0, 0.3, 5) if "income" in flows else 1
    return {
        "market": market,
        "utility": df.Crra(pick(0.5, 1, 2, 5, 10)),
        "constraint": pick(df.Simplex(), df.Box(uniform(0, 0.2), uniform(0.3, 1))),
        "horizon": dates / per_year,
        "trading": df.Dated(per_year, pick(0.001, 0.005, 0.02) * (index % 3 == 1), pick(0, uniform(0, 1))),
        "iterations": pick(1, 1, 3, 3, 10, 24),
        "seed": index,
        "certificate": {"effort": 0.02},
        **flows,
    }


def attempt(job: tuple[bool, int]) -> tuple[str, float | None, float | None]:
    """The recipe, the interval's width in bp, and by how many widths it missed. Both are None for an open failure."""
    on_dates, index = job
    arguments = draw_dated(index) if on_dates else draw(index)
    if on_dates:
        recipe = ("on dates", "on dates, costs", "on dates, savers")[index % 3]
    else:
        recipe = arguments["recipe"] if isinstance(arguments["recipe"], str) else "tuned, cold start"
    try:
        solution = df.solve(**arguments)
    except df.RunFailed:  # An InputError is a fault of this script or of the product, and stops the count.
        return recipe, None, None
    (low, high), exact = solution.interval, solution.reference
    miss = max(low - exact, exact - high, 0) / (high - low)
    if miss:
        print(
            f"run {index}, {recipe}, misses by {miss:.2f} of its {solution.certificate['width_bp']:.2g} bp", flush=True
        )
    return recipe, solution.certificate["width_bp"], miss


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("runs", 240), ("workers", 2), ("first", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--only", choices=("continuous", "dated"))
    options = parser.parse_args()
    counts = {False: options.runs * (options.only != "dated"), True: options.runs // 2 * (options.only != "continuous")}
    jobs = [(on_dates, options.first + index) for on_dates, count in counts.items() for index in range(count)]
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        outcomes = list(pool.map(attempt, jobs))
    print(
        "| kind | runs | failed openly | certified | held | median width, bp | worst miss, widths |\n"
        + "|---" * 7
        + "|"
    )
    for recipe in [*sorted({outcome[0] for outcome in outcomes}), "all"]:
        runs = [outcome for outcome in outcomes if recipe in (outcome[0], "all")]
        widths, misses = ([run[column] for run in runs if run[1] is not None] for column in (1, 2))
        cells = f"{len(runs)} | {len(runs) - len(misses)} | {len(misses)} | {misses.count(0)}"
        print(f"| {recipe} | {cells} | {statistics.median(widths or [0]):.2g} | {max(misses, default=0):.2f} |")
    return int(not misses or misses.count(0) < 0.97 * len(misses) or max(misses) > 1)


if __name__ == "__main__":
    sys.exit(main())
