"""Speed and memory, as ratios measured side by side. Run it on an idle Linux machine.

Usage: .venv/bin/python scripts/benchmark.py [iteration] [accuracy] [command] [scaling] [assets] [files]
"""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from baseline import KAPPA, PREMIUM, RATE, RHO, THETA, V0, XI, Baseline
from scipy.integrate import solve_ivp

import dualfolio as df
from dualfolio.certificate import certify
from dualfolio.policies.functions import WeightFunction
from dualfolio.policies.myopic import Myopic
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Sampling, Settings
from dualfolio.runs.trading import build_method
from dualfolio.runs.training import TrainingMonitor, train
from dualfolio.support.environment import solver_environment

TRAIN = [sys.executable, str(Path(__file__).parents[1] / "train.py")]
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


def seconds(action) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def spread(values) -> str:
    return f"{np.median(values):.3g} ({np.min(values):.3g}–{np.max(values):.3g})"


def table(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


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


def process(*arguments: str) -> tuple[float, float]:
    """A fresh process's seconds and peak MB."""
    start = time.perf_counter()
    child = subprocess.Popen(arguments, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def against_import(label: str, words: list[str], repeats: int) -> None:
    runs, result = [], {}
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            unit = process(sys.executable, "-c", "import lightning")[0]
            elapsed, peak = process(*TRAIN, *words, f"hydra.run.dir={folder}")
            runs.append((unit, elapsed, elapsed / unit))
            if Path(folder, "report.html").exists():
                result = json.loads(Path(folder, "result.json").read_text())
    figures = (f"{peak:.0f}", result["certificate"]["width_bp"], result["gap_bp"]) if result else ("",) * 3
    row(label, *map(spread, zip(*runs, strict=True)), *figures)


WHOLE = "import lightning, s", "whole run, s", "ratio", "peak MB", "interval, bp", "gap, bp"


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
        return seconds(lambda: certify(heston(), Myopic(heston()), 8, sampling=Sampling(paths=size, steps=8)))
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


if __name__ == "__main__":
    torch.set_num_threads(1)
    model = next(line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line).partition(
        ": "
    )[2]
    print(f"{model}, {os.cpu_count()} cores, 1 thread. Python {platform.python_version()}, torch {torch.__version__}.")
    sections = {section.__name__: section for section in (iteration, accuracy, command, scaling, assets, files)}
    for name in sys.argv[1:] or sections:
        sections[name]()
