"""Does a test fail when a printed figure is wrong? Breaks each figure in a copy of the source, and runs its tests.

Usage: .venv/bin/python scripts/break_figures.py [WORD ...], where words choose the figures whose names contain them.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[1]


def is_caught(module: str, tests: str, right: str, wrong: str) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        package = Path(shutil.copytree(ROOT / "src" / "dualfolio", Path(folder, "dualfolio")))
        shutil.copytree(ROOT / "conf", package / "conf")
        source = (package / module).read_text("utf-8")
        if source.count(right) != 1:
            raise SystemExit(f"{module} has {right!r} {source.count(right)} times. Mend scripts/broken_figures.yaml.")
        (package / module).write_text(source.replace(right, wrong), "utf-8")
        command = [sys.executable, "-m", "pytest", "-x", "-q", "-p", "no:cacheprovider", f"--basetemp={folder}/scratch"]
        file, _, chosen = tests.partition(" ")
        environment = {**os.environ, "PYTHONPATH": folder}
        done = subprocess.run([*command, f"tests/{file}", "-k", chosen], cwd=ROOT, env=environment, capture_output=True)
        # A crash, or a choice of no tests, shows nothing about a figure.
        return done.returncode == 1 and b"AssertionError" in done.stdout


def main() -> int:
    groups = yaml.safe_load((ROOT / "scripts" / "broken_figures.yaml").read_text("utf-8"))
    edits = {
        f"{group['module']}: {name}": (group["module"], group["tests"], *edit)
        for group in groups
        for name, edit in group["figures"].items()
    }
    chosen = [name for name in edits if any(word in name for word in sys.argv[1:] or [""])]
    with ThreadPoolExecutor(2) as pool:
        outcomes = zip(chosen, pool.map(lambda name: is_caught(*edits[name]), chosen), strict=True)
        missed = [name for name, caught in outcomes if not caught]
    print(f"{len(chosen) - len(missed)} of {len(chosen)} wrong figures failed a test", *missed, sep="\n")
    return int(bool(missed) or not chosen)


if __name__ == "__main__":
    sys.exit(main())
