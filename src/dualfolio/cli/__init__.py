"""The command line. Only this package knows Hydra, and it imports torch only once there is work to do."""

import os
import sys
import uuid

import hydra
from omegaconf import DictConfig

from dualfolio.cli import composition, keys, sweep
from dualfolio.cli.imports import quick_import
from dualfolio.cli.kernels import pin_kernels
from dualfolio.cli.memory import keep_freed_memory
from dualfolio.cli.problem_file import take_problem_file
from dualfolio.errors import InputError, Interrupted, RunFailed
from dualfolio.support.signals import on_signal
from dualfolio.support.text import printable


def launch() -> int:
    file, sys.argv[1:] = take_problem_file(sys.argv[1:])
    keys.refuse_values_for_groups(sys.argv[1:])
    sweep_id, refusals = uuid.uuid4().hex, list[Exception]()

    def train(config: DictConfig) -> None:
        pin_kernels()  # A launcher may run this on another machine.
        keep_freed_memory()
        with quick_import("torch"):
            from dualfolio.cli import job

        try:
            job.execute(config, sweep_id, file)
        except (InputError, RunFailed, *composition.ERRORS) as error:
            refusals.append(error)  # Hydra would print a line of its own above ours.

    try:
        hydra.main("pkg://dualfolio.conf", "config", version_base="1.3")(train)()
        if refusals:
            raise refusals[0]
    except composition.ERRORS as error:
        refusal = InputError(composition.explain(error))
        raise (file.located(refusal) if file else refusal) from None
    return sweep.conclude(sweep_id)


def main() -> None:
    pin_kernels()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors, instead of exiting with status 1.
    sys.argv[1:] = map(composition.as_written, sys.argv[1:])
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with on_signal():
            status = launch()
    except (InputError, RunFailed) as error:
        print(printable(f"{'Error' if isinstance(error, InputError) else 'Failed'}: {error}"), file=sys.stderr)
        status = error.exit_status
    except Interrupted as stop:
        print("\n".join(["Interrupted.", *getattr(stop, "__notes__", ())]), file=sys.stderr)
        status = stop.exit_status
    sys.exit(status)
