import signal
import sys

import pytest
import torch
from hypothesis import HealthCheck, settings

from dualfolio.cli.kernels import pin_kernels

pin_kernels()  # As the command line would, so that no test's figures depend on whether one has run it.
torch.set_num_threads(1)
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job starts with Ctrl-C ignored.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command line in this process, in an empty folder. Gives its exit status, output and errors."""
    from hydra.core.global_hydra import GlobalHydra

    from dualfolio.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))

    def run(*words):
        GlobalHydra.instance().clear()
        monkeypatch.setattr("sys.argv", ["dualfolio", *" ".join(map(str, words)).split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run
