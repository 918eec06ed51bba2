"""Run a method under Lightning: follow its progress, save it, stop it, and take it up again."""

import contextlib
import dataclasses
import multiprocessing
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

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
from dualfolio.methods.schedule import CHECKPOINTS_PER_ROUND
from dualfolio.problems.portfolio import Problem
from dualfolio.problems.settings import Hardware
from dualfolio.runs.engines import engine_of
from dualfolio.support import storage
from dualfolio.support.signals import PutOff, catch_signals, host_handler, on_signal

CLOSED_GAP_BP = 0.002


class TrainingMonitor(Callback):
    """The record of a training run. At the schedule's checkpoints it measures the gap and saves the run."""

    def __init__(
        self, method: Method, problem: Problem | None, folder: Path | None = None, progress: bool | None = False
    ) -> None:
        self.method, self.problem, self.folder, self.progress = method, problem, folder, progress
        self.history: list[dict[str, float]] = []
        self.finished, self.seconds, self.signal = False, 0.0, torch.zeros((), dtype=torch.int64)
        self.put_off = PutOff(self.note_signal)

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

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        method, schedule = self.method, self.method.schedule
        done = method.iteration - 1
        is_checkpoint, (index, length) = schedule.is_checkpoint(done), schedule.locate(done)[1:]
        self.bar.total = done - index + length
        self.bar.update()
        if schedule.is_logged(done):
            row = {name: float(value) for name, value in method.metrics.items()}
            if is_checkpoint:
                row |= self.measure(done)
                self.finished = trainer.strategy.broadcast(self.finished)
            self.history.append({"iteration": method.iteration, **row})
            if trainer.logger:
                trainer.logger.log_metrics(row, method.iteration)
        self.seconds = time.perf_counter() - self.started
        signalled = trainer.strategy.broadcast(int(self.signal))
        trainer.should_stop = self.finished or bool(signalled)
        if (is_checkpoint or signalled) and self.folder and trainer.is_global_zero:
            storage.write_checkpoint(self.folder / storage.CHECKPOINT, self.snapshot())

    def measure(self, done: int) -> dict[str, float]:
        """The policy's value and gap on a few paths. Also decides whether training is finished."""
        method, schedule, settings = self.method, self.method.schedule, self.method.settings
        self.finished = method.iteration == schedule.total
        _, index, length = schedule.locate(done)
        skips = (index + 1) * min(CHECKPOINTS_PER_ROUND, length) // length % method.measures_every
        if self.problem is None or (skips and index + 1 < length):
            return {}
        decides = schedule.ends_round(done) and not self.finished
        method.eval()
        try:
            value, gap_bp = estimate_value_and_gap(
                engine_of(self.problem).sampler,
                self.problem,
                method.policy,
                schedule.steps_at(done),
                settings.seed,
                decides,
            )
        except RunFailed:  # An early policy may be too wild to measure. The certificate judges the last one.
            return {}
        finally:
            method.train()
        if not method.policy.has_dual:
            self.finished |= decides
            self.bar.set_postfix_str(f"value {value:.6g}")
            return {"value": value}
        tolerance = settings.tolerance_bp or 1.0
        self.finished |= method.stops_early and not settings.iterations and gap_bp < CLOSED_GAP_BP * min(1, tolerance)
        # The certificate's sampling error grows as the root of the gap, so a tight tolerance needs a far smaller gap.
        self.finished |= decides and gap_bp < tolerance * min(1 / 3, 5 * tolerance)
        self.bar.set_postfix_str(f"gap {gap_bp:.2g} bp of {self.problem.unit}")
        return {"value": value, "gap_bp": gap_bp}

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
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
