"""How often does the 99% interval hold the exact value? Solves seeded random problems, most of them undertrained.

Usage: .venv/bin/python scripts/measure_coverage.py [--runs 240] [--workers 2] [--first 0]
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


def attempt(index: int) -> tuple[str, float | None, float | None]:
    """The recipe, the interval's width in bp, and by how many widths it missed. Both are None for an open failure."""
    arguments = draw(index)
    recipe = arguments["recipe"] if isinstance(arguments["recipe"], str) else "tuned, cold start"
    try:
        solution = df.solve(**arguments)
    except df.RunFailed:  # An InputError is a fault of this script or of the product, and stops the count.
        return recipe, None, None
    (low, high), exact = solution.interval, solution.reference
    miss = max(low - exact, exact - high, 0) / (high - low)
    if miss:
        print(f"run {index} misses by {miss:.2f} of its {solution.certificate['width_bp']:.2g} bp", flush=True)
    return recipe, solution.certificate["width_bp"], miss


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("runs", 240), ("workers", 2), ("first", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        outcomes = list(pool.map(attempt, range(options.first, options.first + options.runs)))
    print(
        "| recipe | runs | failed openly | certified | held | median width, bp | worst miss, widths |\n"
        + "|---" * 7
        + "|"
    )
    for recipe in [*sorted({outcome[0] for outcome in outcomes}), "all"]:
        runs = [outcome for outcome in outcomes if recipe in (outcome[0], "all")]
        widths, misses = ([run[column] for run in runs if run[1] is not None] for column in (1, 2))
        counts = f"{len(runs)} | {len(runs) - len(misses)} | {len(misses)} | {misses.count(0)}"
        print(f"| {recipe} | {counts} | {statistics.median(widths or [0]):.2g} | {max(misses, default=0):.2f} |")
    return int(not misses or misses.count(0) < 0.97 * len(misses) or max(misses) > 1)


if __name__ == "__main__":
    sys.exit(main())
