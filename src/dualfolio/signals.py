"""Ctrl-C and SIGTERM as exceptions, which training can put off until it has saved."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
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


def catch_signals(handler: Callable[[int], object]) -> dict[signal.Signals, Any]:
    """Returns the previous handlers. Only the main thread can have any."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    return {number: signal.signal(number, lambda received, _: handler(received)) for number in numbers}


@contextlib.contextmanager
def on_signal(handler: Callable[[int], object] = interrupt) -> Iterator[None]:
    previous = catch_signals(handler)
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, signal.SIG_DFL if old is None else old)
