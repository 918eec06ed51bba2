"""Run a method under Lightning: follow its progress, save it, stop it, and take it up again."""

import contextlib
import dataclasses
import logging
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

from dualfolio import storage
from dualfolio.brownian import BrownianData
from dualfolio.certificate import glance
from dualfolio.errors import InputError, Interrupted, RunFailed
from dualfolio.methods.base import Method
from dualfolio.problem import Problem
from dualfolio.settings import Hardware
from dualfolio.signals import catch_signals, on_signal

CLOSED_GAP_BP = 0.002


class Course(Callback):
    """The record of a training run. At each of the plan's marks it measures the gap and writes a checkpoint."""

    def __init__(
        self, method: Method, problem: Problem | None, folder: Path | None = None, progress: bool | None = False
    ) -> None:
        self.method, self.problem, self.folder, self.progress = method, problem, folder, progress
        self.history: list[dict[str, float]] = []
        self.finished, self.seconds, self.signal = False, 0.0, torch.zeros((), dtype=torch.int64)

    def snapshot(self) -> dict[str, Any]:
        method = self.method
        return {
            "iteration": method.iteration,
            "finished": self.finished,
            "seconds": self.seconds,
            "history": self.history,
            "plan": dataclasses.asdict(method.plan),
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
        catch_signals(self.signal.fill_)  # Lightning's own handler would stop without saving, and with status 0.
        self.started = time.perf_counter() - self.seconds
        hidden = True if not trainer.is_global_zero else None if self.progress is None else not self.progress
        self.bar = tqdm(desc="Training", initial=self.method.iteration, leave=False, disable=hidden)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        method, plan = self.method, self.method.plan
        done = method.iteration - 1
        is_mark, (index, length) = plan.is_mark(done), plan.locate(done)[1:]
        self.bar.total = done - index + length
        self.bar.update()
        if plan.is_logged(done):
            row = {name: float(value) for name, value in method.metrics.items()}
            if is_mark:
                row |= self.measure(done)
                self.finished = trainer.strategy.broadcast(self.finished)
            self.history.append({"iteration": method.iteration, **row})
            if trainer.logger:
                trainer.logger.log_metrics(row, method.iteration)
        self.seconds = time.perf_counter() - self.started
        signalled = trainer.strategy.broadcast(int(self.signal))
        trainer.should_stop = self.finished or bool(signalled)
        if (is_mark or signalled) and self.folder and trainer.is_global_zero:
            storage.write_checkpoint(self.folder / storage.CHECKPOINT, self.snapshot())

    def measure(self, done: int) -> dict[str, float]:
        """The policy's value and gap on a few paths. Also decides whether training is finished."""
        method, plan, settings = self.method, self.method.plan, self.method.settings
        self.finished = method.iteration == plan.total
        if self.problem is None:
            return {}
        decides = plan.ends_round(done) and not self.finished
        method.eval()
        try:
            value, gap_bp = glance(self.problem, method.policy, plan.steps_at(done), settings.seed, decides)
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
        self.finished |= decides and gap_bp < tolerance / 3
        self.bar.set_postfix_str(f"gap {gap_bp:.2g} bp")
        return {"value": value, "gap_bp": gap_bp}

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()


@contextlib.contextmanager
def quietly(threads: int) -> Iterator[None]:
    """Silence Lightning's advice and set torch's threads, and put both back afterwards."""
    loggers = {log: log.level for log in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    previous_threads = torch.get_num_threads()
    torch.set_num_threads(threads)
    for log in loggers:
        log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        torch.set_num_threads(previous_threads)
        for log, level in loggers.items():
            log.setLevel(level)


def check_hardware(hardware: Hardware) -> None:
    if hardware.accelerator in ("gpu", "cuda") and torch.cuda.device_count() < hardware.devices:
        found = torch.cuda.device_count()
        raise InputError(
            f"trainer.accelerator={hardware.accelerator} needs {hardware.devices} CUDA device(s), not {found}"
        )


def dashboard(folder: Path) -> TensorBoardLogger:
    return TensorBoardLogger(folder, name="", version="", default_hp_metric=False)


def train(course: Course, logger: TensorBoardLogger | None = None) -> None:
    """Train to the end of the plan, and leave the method on the CPU in evaluation mode."""
    method, hardware = course.method, course.method.settings.trainer
    if not course.finished:
        trainer = Trainer(
            # Apple's GPUs have no float64, so "auto" means CUDA or the CPU.
            accelerator="cuda" if hardware.accelerator != "cpu" and torch.cuda.is_available() else "cpu",
            devices=hardware.devices,
            # Spawned ranks don't run the command line again, so DDP also works inside a sweep.
            strategy="ddp_spawn_find_unused_parameters_true" if hardware.devices > 1 else "auto",
            plugins=[LightningEnvironment()],  # A SLURM job is one run, not one rank of a larger one.
            max_epochs=1,
            logger=logger or False,
            callbacks=[course],
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            enable_autolog_hparams=False,
        )
        data = BrownianData(method.settings, method.plan, method.horizon, method.noise, method.iteration)
        ranks = across_ranks(course) if hardware.devices > 1 else contextlib.nullcontext()
        with on_signal(course.signal.fill_), ranks, contextlib.suppress(SIGTERMException):
            trainer.fit(method.train(), data)
        if course.signal:
            raise Interrupted(int(course.signal))
    method.cpu().eval()


@contextlib.contextmanager
def across_ranks(course: Course) -> Iterator[None]:
    """The ranks train copies of `course`. Their outcome comes back through the first one's checkpoint."""
    with tempfile.TemporaryDirectory() as scratch:
        course.folder = course.folder or Path(scratch)
        course.signal.share_memory_()
        try:
            yield
        except torch.multiprocessing.ProcessRaisedException as error:
            if "RunFailed: " not in str(error):
                raise
            raise RunFailed(str(error).rpartition("RunFailed: ")[2].strip()) from None
        course.restore(course.folder / storage.CHECKPOINT)
