"""Ctrl-C and SIGTERM as exceptions, which training can put off until it has saved."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from dualfolio.errors import Interrupted


def interrupt(number: int) -> None:
    raise Interrupted(number)


@contextlib.contextmanager
def as_python_would() -> Iterator[None]:
    """For callers in Python: Ctrl-C ends in KeyboardInterrupt, and SIGTERM in SystemExit."""
    try:
        yield
    except Interrupted as stop:
        raise KeyboardInterrupt if stop.exit_status == 128 + signal.SIGINT else SystemExit(stop.exit_status) from None


def host_handler() -> Callable[[int, Any], object] | None:
    """What the program that runs us does on SIGTERM, if it has a plan of its own.

    submitit ignores it, since SLURM sends it ahead of the signal to requeue.
    """
    handler = signal.getsignal(signal.SIGTERM)
    if handler == signal.SIG_IGN:
        return lambda *_: None
    return handler if callable(handler) and not isinstance(handler, Handler) else None


@dataclass
class Handler:
    action: Callable[[int], object]

    def __call__(self, number: int, frame: Any) -> None:
        self.action(number)


@dataclass
class PutOff:
    """Hands a signal to `note`, so that work can be saved first. A second Ctrl-C doesn't wait for that."""

    note: Callable[[int], object]
    has_heard_ctrl_c: bool = False

    def __call__(self, number: int) -> None:
        if number == signal.SIGINT and self.has_heard_ctrl_c:
            interrupt(number)
        self.has_heard_ctrl_c |= number == signal.SIGINT
        self.note(number)


def catch_signals(action: Callable[[int], object]) -> dict[signal.Signals, Any]:
    """Returns the previous handlers. Only the main thread can have any."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    return {number: signal.signal(number, Handler(action)) for number in numbers}


@contextlib.contextmanager
def on_signal(action: Callable[[int], object] = interrupt) -> Iterator[None]:
    previous = catch_signals(action)
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, signal.SIG_DFL if old is None else old)
