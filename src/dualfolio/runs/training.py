"""Run a method under Lightning: follow its progress, save it, stop it, and take it up again."""

import bisect
import contextlib
import dataclasses
import multiprocessing
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException
from tqdm import tqdm

from dualfolio.certificate import estimate_value_and_gap
from dualfolio.errors import InputError, Interrupted, RunFailed
from dualfolio.methods.base import Method
from dualfolio.methods.brownian import BrownianData
from dualfolio.policies.outlook import Outlook
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Hardware
from dualfolio.runs.engines import engine_of
from dualfolio.support import storage
from dualfolio.support.cores import MAY_FORK, aside
from dualfolio.support.signals import PutOff, catch_signals, host_handler, on_signal


class TrainingMonitor(Callback):
    """The record of a training run. At the schedule's checkpoints it measures the gap and saves the run."""

    def __init__(
        self, method: Method, problem: Problem | None, folder: Path | None = None, progress: bool | None = False
    ) -> None:
        self.method, self.problem, self.folder, self.progress = method, problem, folder, progress
        self.history: list[dict[str, float]] = []
        self.finished, self.seconds, self.signal = False, 0.0, torch.zeros((), dtype=torch.int64)
        self.put_off = PutOff(self.note_signal)
        self.forks = contextlib.ExitStack()
        self.measurement: Callable[[], dict[str, float]] | None = None
        self.outlook: Outlook | None = None
        """Of the newest networks, if a spare core left time for it."""

    def note_signal(self, number: int) -> None:
        self.signal.fill_(number)

    def snapshot(self) -> dict[str, Any]:
        method = self.method
        return {
            "iteration": method.iteration,
            "finished": self.finished,
            "seconds": self.seconds,
            "history": self.history,
            "schedule": dataclasses.asdict(method.schedule),
            "method": method.state_dict(),
            "optimisers": {name: optimiser.state_dict() for name, optimiser in method.named_optimisers.items()}
            or method.optimiser_states,
        }

    def restore(self, path: Path) -> None:
        saved = storage.read(path, *self.snapshot())
        try:
            self.method.load_state_dict(saved["method"])
        except (RuntimeError, KeyError, TypeError):
            raise InputError(f"{path} does not belong to this run: its networks have other shapes") from None
        self.method.iteration, self.method.optimiser_states = saved["iteration"], saved["optimisers"]
        self.finished, self.seconds, self.history = saved["finished"], saved["seconds"], saved["history"]

    def setup(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if trainer.world_size > 1:  # A rank is a process of its own.
            torch.set_num_threads(self.method.settings.trainer.threads)
            warnings.simplefilter("ignore")

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        catch_signals(self.put_off)  # Lightning's own handler would stop without saving, and with status 0.
        self.started = time.perf_counter() - self.seconds
        hidden = True if not trainer.is_global_zero else None if self.progress is None else not self.progress
        self.bar = tqdm(desc="Training", initial=self.method.iteration, leave=False, disable=hidden)

    def on_train_batch_start(self, *_: Any) -> None:
        method = self.method
        wanted = method.schedule.is_checkpoint(method.iteration) and method.is_measured(method.iteration)
        if method.is_measured_beside and wanted:
            self.measurement = self.forks.enter_context(aside(self.measure, lazily=False))

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        method, schedule = self.method, self.method.schedule
        done = method.iteration - 1
        is_checkpoint, (index, length) = schedule.is_checkpoint(done), schedule.locate(done)[1:]
        self.bar.total = None if schedule.is_open else done - index + length
        self.bar.update()
        if schedule.is_logged(done):
            self.log_row({"iteration": method.iteration, **method.metrics}, trainer)
        if is_checkpoint:
            self.judge(trainer)
            self.finished = trainer.strategy.broadcast(self.finished)
        self.seconds = time.perf_counter() - self.started
        signalled = trainer.strategy.broadcast(int(self.signal))
        trainer.should_stop = self.finished or bool(signalled)
        if (is_checkpoint or signalled) and self.folder and trainer.is_global_zero:
            storage.write_checkpoint(self.folder / storage.CHECKPOINT, self.snapshot())

    def log_row(self, row: Mapping[str, Any], trainer: Trainer) -> None:
        """The history has one row for each iteration, in order."""
        iteration, figures = row["iteration"], {name: float(row[name]) for name in row if name != "iteration"}
        if not (same := [earlier for earlier in self.history[-2:] if earlier["iteration"] == iteration]):
            same = [{"iteration": iteration}]
            bisect.insort(self.history, same[0], key=lambda earlier: earlier["iteration"])
        same[0] |= figures
        if trainer.logger:
            trainer.logger.log_metrics(figures, iteration)

    def judge(self, trainer: Trainer) -> None:
        """Decide whether training is finished. It never stops early with networks that weren't measured."""
        method = self.method
        with self.forks:
            row, self.measurement = self.measurement() if self.measurement else {}, None
        self.outlook = None
        may_stop = not method.is_measured_beside or self.shows_convergence(row, trainer)
        has_converged = may_stop and self.shows_convergence(self.measure_newest(), trainer)
        self.finished = has_converged or method.iteration == method.schedule.total

    def measure_newest(self) -> dict[str, float]:
        """Training probably ends with this. So a spare core measures, while this one takes the next step."""
        method = self.method
        if not (self.problem and method.is_measured_beside and MAY_FORK.get()):
            return self.measure()
        with aside(self.measure) as measured, np.errstate(all="ignore"):
            self.outlook = engine_of(self.problem).outlook(method.policy, method.schedule.steps, method.settings.seed)
            return measured()

    def shows_convergence(self, measured: dict[str, float], trainer: Trainer) -> bool:
        if not (measured and self.problem):
            return False
        self.log_row(measured, trainer)
        if "gap_bp" not in measured:
            self.bar.set_postfix_str(f"value {measured['value']:.6g}")
            return self.method.schedule.ends_round(self.method.iteration - 1)
        self.bar.set_postfix_str(f"gap {measured['gap_bp']:.2g} bp of {self.problem.unit}")
        return self.method.has_converged(
            {int(row["iteration"]): row["gap_bp"] for row in self.history if "gap_bp" in row}
        )

    def measure(self) -> dict[str, float]:
        """The policy's value and gap on a few paths, if they can be had."""
        if self.problem is None:
            return {}
        method, schedule, done = self.method, self.method.schedule, max(self.method.iteration - 1, 0)
        decides = schedule.ends_round(done) and method.iteration < schedule.total
        sampler, steps = engine_of(self.problem).sampler, schedule.steps_at(done)
        method.eval()
        try:
            value, gap_bp = estimate_value_and_gap(
                sampler, self.problem, method.policy, steps, method.settings.seed, decides
            )
        except RunFailed:  # An early policy may be too wild to measure. The certificate judges the last one.
            return {}
        finally:
            method.train()
        return {"iteration": method.iteration, "value": value} | ({"gap_bp": gap_bp} if method.policy.has_dual else {})

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.forks.close()
        if hasattr(self, "bar"):
            self.bar.close()


def check_hardware(hardware: Hardware) -> None:
    if hardware.accelerator in ("gpu", "cuda") and torch.cuda.device_count() < hardware.devices:
        found = torch.cuda.device_count()
        raise InputError(
            f"trainer.accelerator={hardware.accelerator} needs {hardware.devices} CUDA device(s), not {found}"
        )
    interactive = hasattr(sys, "ps1") or sys.flags.interactive
    if hardware.devices > 1 and (interactive or multiprocessing.current_process().daemon):
        place = "a notebook or an interactive prompt" if interactive else "a daemonic worker process"
        raise InputError(
            f"trainer.devices={hardware.devices} starts new processes, which {place} can't do. "
            "Run it as a script, or set trainer.devices=1."
        )


def tensorboard_logger(folder: Path) -> TensorBoardLogger:
    return TensorBoardLogger(folder.absolute(), name="", version="", default_hp_metric=False)


def train(monitor: TrainingMonitor, logger: TensorBoardLogger | None = None) -> None:
    """Train to the end of the schedule, and leave the method on the CPU in evaluation mode.

    A signal stops training once it is saved. If the host program has its own handler for SIGTERM, that handler then
    decides, and if it returns, training goes on.
    """
    method, hardware, host = monitor.method, monitor.method.settings.trainer, host_handler()
    while not monitor.finished:
        trainer = Trainer(
            # Apple's GPUs have no float64, so "auto" means CUDA or the CPU.
            accelerator="cuda" if hardware.accelerator != "cpu" and torch.cuda.is_available() else "cpu",
            devices=hardware.devices,
            # Spawned ranks don't run the command line again, so DDP also works inside a sweep.
            strategy="ddp_spawn_find_unused_parameters_true" if hardware.devices > 1 else "auto",
            plugins=[LightningEnvironment()],  # A SLURM job is one run, not one rank of a larger one.
            max_epochs=1,
            logger=logger or False,
            callbacks=[monitor],
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            enable_autolog_hparams=False,
        )
        data = BrownianData(method.settings, method.schedule, method.horizon, method.noise, method.iteration)
        ranks = across_ranks(monitor) if hardware.devices > 1 else contextlib.nullcontext()
        with on_signal(monitor.put_off), ranks, contextlib.suppress(SIGTERMException):
            trainer.fit(method.train(), data)
        if number := int(monitor.signal):
            if not (host and number == signal.SIGTERM):
                raise Interrupted(number)
            monitor.signal.zero_()
            method.optimiser_states, method.named_optimisers = monitor.snapshot()["optimisers"], {}
            host(number, None)
    method.cpu().eval()


@contextlib.contextmanager
def across_ranks(monitor: TrainingMonitor) -> Iterator[None]:
    """The ranks train copies of `monitor`. Their outcome comes back through the first one's checkpoint."""
    folder, start_method = monitor.folder, multiprocessing.get_start_method(allow_none=True)
    with tempfile.TemporaryDirectory() as scratch:
        monitor.folder = folder or Path(scratch)
        monitor.signal.share_memory_()
        # A rank inherits the default start method by name, and doesn't know joblib's.
        multiprocessing.set_start_method("spawn", force=True)
        try:
            yield
            monitor.restore(monitor.folder / storage.CHECKPOINT)
        except torch.multiprocessing.ProcessRaisedException as error:
            if "RunFailed: " not in str(error):
                raise
            raise RunFailed(str(error).rpartition("RunFailed: ")[2].strip()) from None
        finally:
            multiprocessing.set_start_method(start_method, force=True)
            monitor.folder = folder
