"""Work for a spare core. It gives the same result on any number of cores, since it is the same function either way.

Threads would wait for Python's lock between torch's small operations, so the work goes to a fork of the process.
A fork can hang in a host program that has threads of its own, so only the command line allows it.
"""

import contextlib
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import BinaryIO, NoReturn, TypeVar

Result = TypeVar("Result")
MAY_FORK = ContextVar("may_fork", default=False)


@contextlib.contextmanager
def spare_cores(allowed: bool = True) -> Iterator[None]:
    token = MAY_FORK.set(allowed and sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1)
    try:
        yield
    finally:
        MAY_FORK.reset(token)


@contextlib.contextmanager
def aside(work: Callable[[], Result], lazily: bool = True, niceness: int = 0) -> Iterator[Callable[[], Result]]:
    """Start `work`, and give a function to call once for its result. The work must change nothing.

    With no core to spare, it is done on that call if `lazily`, and else at once. If the fork fails in any way, the
    call does the work again, and so raises any error itself. Work that can wait may have some `niceness`.
    """
    if not (child := forked(work, niceness)):
        done = None if lazily else [work()]
        yield lambda: done[0] if done else work()
        return
    process, pipe = child

    def collect() -> Result:
        with contextlib.suppress(EOFError, pickle.UnpicklingError):
            return pickle.load(pipe)
        return work()

    try:
        yield collect
    finally:
        pipe.close()
        with contextlib.suppress(ProcessLookupError, ChildProcessError):
            os.kill(process, signal.SIGKILL)
            os.waitpid(process, 0)


def forked(work: Callable[[], object], niceness: int) -> tuple[int, BinaryIO] | None:
    """A process that does `work`, and the pipe that its result comes by."""
    if not MAY_FORK.get():
        return None
    reading, writing = os.pipe()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM))  # The fork leaves them blocked.
    try:
        with warnings.catch_warnings(action="ignore"):  # The only other threads write logs, and the fork writes none.
            process = os.fork()
        if not process:
            send(work, reading, writing, niceness)
    except OSError:  # There is too little memory, or a limit on processes.
        os.close(reading)
        return None
    finally:
        os.close(writing)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return process, os.fdopen(reading, "rb")


def send(work: Callable[[], object], reading: int, writing: int, niceness: int) -> NoReturn:
    """In the fork. It leaves signals to its parent, and ends without running any of the parent's clean-up."""
    try:
        MAY_FORK.set(False)
        os.nice(niceness)
        os.close(reading)
        with os.fdopen(writing, "wb") as pipe:
            pipe.write(pickle.dumps(work()))
    finally:
        os._exit(0)
