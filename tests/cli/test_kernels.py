import os
import subprocess
import sys

import pytest

from dualfolio.cli import kernels


@pytest.mark.parametrize(("flags", "expected"), [("avx2 avx512f", "avx2"), ("sse2", None)])
def test_wide_processors_are_held_to_one_arithmetic(tmp_path, monkeypatch, flags, expected):
    monkeypatch.setattr(os, "environ", {"MKL_ENABLE_INSTRUCTIONS": "mine"})
    (tmp_path / "cpu").write_text(f"processor: 0\nflags : {flags}\n")
    kernels.pin_kernels(tmp_path / "cpu")
    assert (os.environ.get("ATEN_CPU_CAPABILITY"), os.environ["MKL_ENABLE_INSTRUCTIONS"]) == (expected, "mine")


def test_importing_the_library_leaves_the_environment_alone():
    program = "import os; os.environ.clear(); import dualfolio, dualfolio.cli; print(sorted(os.environ))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


def test_the_command_line_pins_the_kernels(command, monkeypatch):
    calls = []
    monkeypatch.setattr("dualfolio.cli.pin_kernels", lambda: calls.append(True))
    assert (command("horizon=0")[0], calls) == (2, [True, True])
