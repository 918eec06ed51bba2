"""What the benchmark's sections share: timing, whole commands, and tables."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

TRAIN = [sys.executable, str(Path(__file__).parents[1] / "train.py")]
SMALL_PARENT = """import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def seconds(action) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def spread(values) -> str:
    if len(values) == 1:
        return f"{values[0]:.3g}"
    return f"{np.median(values):.3g} ({np.min(values):.3g}–{np.max(values):.3g})"


def table(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def process(*arguments: str) -> tuple[float, float]:
    """A fresh process's seconds and peak MB. Linux counts its parent's peak too, so it gets a small parent."""
    elapsed, peak = subprocess.check_output([sys.executable, "-c", SMALL_PARENT, *arguments]).split()
    return float(elapsed), int(peak) / 1024


def against_import(label: str, words: list[str], repeats: int = 1) -> None:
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
