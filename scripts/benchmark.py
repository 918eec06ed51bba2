"""Speed and memory, as ratios measured side by side. Run it on an idle Linux machine.

Usage: .venv/bin/python scripts/benchmark.py [SECTION ...]
Sections: [iteration] [accuracy] [command] [scaling] [assets] [files] [hard] [control]
    [dated] [many_stocks] [dates] [band] [cvxportfolio] [hark] [warm_start] [savers]
"""

import os
import platform
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import benchmark_dated
import numpy as np
import pandas as pd
import torch
from baseline import KAPPA, PREMIUM, RATE, RHO, THETA, V0, XI, Baseline
from measuring import WHOLE, against_import, process, row, seconds, spread, table
from scipy.integrate import solve_ivp

import dualfolio as df
from dualfolio.certificate import certify
from dualfolio.continuous.sampler import ContinuousSampler
from dualfolio.policies.function import WeightFunction
from dualfolio.policies.myopic import Myopic
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Sampling, Settings
from dualfolio.runs.engines import build_method
from dualfolio.runs.training import TrainingMonitor, train
from dualfolio.support.environment import solver_environment

BASELINE_ITERATIONS = 5000
"""Half of the paper's, to keep the benchmark short."""
PAPER = {"method": "bsde_primal", "recipe": "paper"}


def heston(assets: int = 1) -> Problem:
    return Problem(df.Heston(assets), df.Power(0.5), df.Unconstrained(), 1.0, 1.0)


def trained(assets: int = 1, **settings) -> TrainingMonitor:
    monitor = TrainingMonitor(build_method(heston(assets), Settings.read(settings)), None)
    with solver_environment(1):
        train(monitor)
    return monitor


def iteration() -> None:
    table("One iteration of the published primal 2BSDE", "steps", "assets", "baseline, ms", "ours, ms", "ratio")
    trained(**PAPER, iterations=5)
    for steps, assets, repeats in ((20, 1, 9), (5, 1, 2), (50, 1, 2), (20, 10, 2)):
        baseline, pairs, count = Baseline(steps, assets=assets), [], 400 if (steps, assets) == (20, 1) else 60
        baseline.iterate()
        for _ in range(repeats):
            slow = sum(seconds(baseline.iterate) for _ in range(count // 6)) / (count // 6)
            pairs.append((slow, trained(assets, **PAPER, steps=steps, iterations=count).seconds / count))
        slow, fast = 1e3 * np.array(pairs).T
        row(steps, assets, spread(slow), spread(fast), spread(slow / fast))


def regret_bp(weights) -> float:
    """What a policy gives up on Heston, in bp: ∫ ½R v (π − π*)² dt, weighted by the exact value function.

    Unlike a difference of two values, this has almost no sampling error.
    """

    def slope(_, exponents):
        d = exponents[1]
        return [RATE + KAPPA * THETA * d, (PREMIUM + RHO * XI * d / 2) ** 2 - KAPPA * d + (XI * d) ** 2 / 4]

    exact, random = solve_ivp(slope, (0, 1), [0, 0], dense_output=True, rtol=1e-10).sol, np.random.default_rng(0)
    log_wealth, state, total, dt = np.zeros(2000), np.full(2000, V0), 0.0, 1 / 100
    for t in (np.arange(100) + 0.5) * dt:
        (c, d), variance = exact(1 - t), state.clip(min=0)
        held = weights(t, np.exp(log_wealth), variance[:, None])[:, 0]
        worth = np.exp((log_wealth + c + d * variance - exact(1) @ [1, V0]) / 2)
        total += (worth * variance * (held - 2 * PREMIUM - RHO * XI * d) ** 2).mean() * dt / 4
        own, other = random.standard_normal((2, 2000)) * np.sqrt(variance * dt)
        log_wealth += (RATE + (PREMIUM * held - held**2 / 2) * variance) * dt + held * own
        state += KAPPA * (THETA - variance) * dt + XI * (RHO * own + np.sqrt(1 - RHO**2) * other)
    return 1e4 * total


def accuracy() -> None:
    table("The baseline converges", "iterations", "seconds", "policy's error, bp", "error of V₀, %")
    baseline, clock, monitor = Baseline(20, iterations=BASELINE_ITERATIONS), 0.0, []
    for done in range(250, BASELINE_ITERATIONS + 1, 250):
        clock += sum(seconds(baseline.iterate) for _ in range(250))
        monitor.append((clock, regret_bp(baseline.weights)))
        if done % 1000 == 0:
            row(done, *monitor[-1], 100 * abs(baseline.start[0].item() / 2.134073964 - 1))
    target = monitor[-1][1]
    first = next(when for when, error in monitor if error <= 1.1 * target)
    myopic = regret_bp(WeightFunction(heston(), Myopic(heston())).weights)
    print(f"\nIt was within 10% of its final error after {first:.0f} s. The myopic start's error is {myopic:.2g} bp.")
    table(
        "Time to the baseline's final error",
        "method",
        "start",
        "iterations",
        "seconds",
        "error, bp",
        "times sooner",
    )
    for method in ("smp", "bsde_primal"):
        for start in ("myopic", "cold"):
            runs = []
            for seed in range(3 if start == "myopic" else 1):
                for iterations in (2**power for power in range(1, 10)):
                    began, recipe = time.perf_counter(), {"myopic_start": start == "myopic"}
                    policy = trained(
                        method=method, recipe=recipe, steps=20, iterations=iterations, seed=seed
                    ).method.policy
                    elapsed = time.perf_counter() - began
                    if (error := regret_bp(WeightFunction(heston(), policy).weights)) <= target:
                        break
                runs.append((iterations, elapsed, error, first / elapsed))
            row(method, start, *map(spread, zip(*runs, strict=True)))


def command() -> None:
    table("Whole commands", "arguments", *WHOLE)
    for words in ("market=heston method=smp horizon=1.0", "--help"):
        against_import(f"`{words}`", words.split(), 3)


def assets() -> None:
    table("Correlated assets on the simplex, from a file of synthetic prices", "assets", *WHOLE)
    for count in (50, 500):
        random, days = np.random.default_rng(0), 2520
        loadings = np.column_stack([random.uniform(0.08, 0.24, count), random.normal(0, 0.05, (count, 10))])
        noise = random.standard_normal((days, 11)) @ loadings.T + random.normal(
            0, random.uniform(0.15, 0.4, count), (days, count)
        )
        prices = pd.DataFrame(
            100 * np.exp((0.05 / 252 + noise / 252**0.5).cumsum(0)), pd.bdate_range("2010", periods=days)
        )
        with tempfile.TemporaryDirectory() as folder:
            prices.add_prefix("S").to_csv(path := Path(folder, "synthetic.csv"), float_format="%.4f")
            words = (
                f"market=prices market.path={path} utility=crra utility.risk_aversion=5 constraint=simplex horizon=5"
            )
            against_import(str(count), words.split(), 1 if count < 500 else 2)


def megabytes(field: str) -> float:
    return (
        next(int(line.split()[1]) for line in Path("/proc/self/status").read_text().splitlines() if field in line)
        / 1024
    )


def work(kind: str, size: int) -> float:
    if kind == "certificate":
        return seconds(
            lambda: certify(ContinuousSampler, heston(), Myopic(heston()), 8, sampling=Sampling(paths=size, steps=8))
        )
    if kind == "baseline":
        baseline = Baseline(size)
        return sum(seconds(baseline.iterate) for _ in range(2))
    return trained(**(PAPER if kind == "paper" else {"method": kind}), steps=size, iterations=6).seconds


def isolated(kind: str, size: int) -> tuple[float, float, float]:
    """Seconds, the MB that the work adds at its peak, and the process's peak MB."""
    torch.set_num_threads(1)
    work(kind, 256 if kind == "certificate" else 2)
    before = megabytes("VmRSS")
    return min(work(kind, size) for _ in range(2)), megabytes("VmHWM") - before, megabytes("VmHWM")


def scaling() -> None:
    table("Ten times the size", "work", "size", "time ratio", "added MB", "ratio", "peak MB", "ratio")
    for kind, size in (("smp", 50), ("bsde_primal", 50), ("paper", 50), ("baseline", 50), ("certificate", 16_384)):
        with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            small, large = (pool.apply(isolated, (kind, count)) for count in (size, 10 * size))
        memory = [cell for i in (1, 2) for cell in (f"{small[i]:.0f} → {large[i]:.0f}", large[i] / small[i])]
        row(
            kind,
            f"{size:,} → {10 * size:,} {'paths' if kind == 'certificate' else 'steps'}",
            large[0] / small[0],
            *memory,
        )


def files() -> None:
    table("Reading ten times the rows", "layout", "rows", "seconds", "ratio", "peak MB", "ratio")
    for layout in ("wide", "long"):
        figures = []
        for days in (5_000, 50_000):
            moves = np.random.default_rng(0).normal(0, 0.002, (days, 10))
            dates = pd.bdate_range("1830", periods=days, name="date")
            prices = pd.DataFrame(100 * np.exp(moves.cumsum(0)), dates, pd.Index(list("ABCDEFGHIJ"), name="ticker"))
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "synthetic.csv")
                (prices.stack().rename("close") if layout == "long" else prices).to_csv(path, float_format="%.4f")
                df.fit_prices()
                elapsed = seconds(partial(df.fit_prices, path))
                tracemalloc.start()
                df.fit_prices(path)
                figures.append((elapsed, tracemalloc.get_traced_memory()[1] / 2**20))
                tracemalloc.stop()
        cells = [
            cell
            for small, large in zip(*figures, strict=True)
            for cell in (f"{small:.3g} → {large:.3g}", large / small)
        ]
        row(layout, "5,000 → 50,000 dates of 10 assets", *cells)


def hard() -> None:
    table("Where learning matters", "problem", *WHOLE)
    first, second = (",".join(f"'stock {i}'" for i in span) for span in (range(1, 13), range(9, 21)))
    mandate = (
        "constraint=mandate constraint.lower=-0.03 constraint.upper=0.1 constraint.net_max=1 constraint.gross_max=1.3"
    )
    groups = f"constraint.groups=[{{assets:[{first}],max:0.4}},{{assets:[{second}],min:0.1,max:0.35}}]"
    cone = "market=seasonal_drift market.assets=5 market.level=0.05 market.amplitude=0.2 constraint=long_only"
    for label, words, *more in (
        ("Ten Heston stocks, non-HARA, T = 0.2", "market.assets=10 utility=non_hara horizon=0.2"),
        ("Black–Scholes, non-HARA, T = 40", "market=black_scholes utility=non_hara horizon=40"),
        (
            "30 stocks, 5 factors, a mandate, T = 5",
            f"market=factors utility=crra utility.risk_aversion=4 horizon=5 {mandate}",
            groups,
        ),
        ("The paper's Heston stock, `tolerance_bp=0.01`", "tolerance_bp=0.01"),
        (
            "The primal 2BSDE from cold, with shorting banned",
            f"{cone} method=bsde_primal recipe.myopic_start=false",
            "market.phases=[1.64,1.88,5.12,0.58,3.77]",
        ),
    ):
        against_import(label, [*words.split(), *more])


class Hundred(df.ControlProblem):
    """dX = 2√10 a dt + √2 dW from 0, minimising E[∫|a|² dt + log((1 + |X₁|²)/2)]. The optimum is 4.4929."""

    def __init__(self) -> None:
        super().__init__([0.0] * 100, horizon=1, controls=100, noise=100, maximise=False)

    def drift(self, t, x, a):
        return 2 * 10**0.5 * a

    def diffusion(self, t, x, a):
        return df.Diagonal(torch.full_like(x, 2**0.5))

    def running_gain(self, t, x, a):
        return a.square().sum(-1)

    def gain(self, x):
        return ((1 + x.square().sum(-1)) / 2).log()


def control() -> None:
    table("Control in 100 dimensions", "import lightning, s", "whole run, s", "ratio", "peak MB", "policy_value", "V₀")
    with tempfile.NamedTemporaryFile("r") as file:
        code = f"""import sys; sys.path.insert(0, {str(Path(__file__).parent)!r})
import benchmark as b
s = b.df.solve_control(b.Hundred())
found = "{{mean:.4f}} ± {{stderr:.4f}}".format(**s.policy_value)
print(found, "|", round(s.value, 4), file=open({file.name!r}, "w"))"""
        unit, (elapsed, peak) = (
            process(sys.executable, "-c", "import lightning")[0],
            process(sys.executable, "-c", code),
        )
        row(unit, elapsed, elapsed / unit, f"{peak:.0f}", file.read().strip())


if __name__ == "__main__":
    torch.set_num_threads(1)
    model = next(line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line).partition(
        ": "
    )[2]
    print(f"{model}, {os.cpu_count()} cores, 1 thread. Python {platform.python_version()}, torch {torch.__version__}.")
    sections = {
        section.__name__: section
        for section in (iteration, accuracy, command, scaling, assets, files, hard, control, *benchmark_dated.SECTIONS)
    }
    for name in sys.argv[1:] or sections:
        sections[name]()
