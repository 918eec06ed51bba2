"""Ctrl-C and SIGTERM as exceptions, which training can put off until it has saved."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

from dualfolio.errors import Interrupted


def interrupt(number: int) -> None:
    raise Interrupted(number)


@contextlib.contextmanager
def on_signal(handler: Callable[[int], None] = interrupt) -> Iterator[None]:
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, lambda received, _: handler(received)) for number in numbers}
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, signal.SIG_DFL if old is None else old)
