"""The ways in which a run ends without an answer, each with its exit status."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the key, or the file and its line."""

    exit_status = 2


class RunFailed(RuntimeError):
    """Training diverged, or the certificate failed its own checks."""

    exit_status = 3


class Interrupted(BaseException):
    """A signal stopped the run. Not a KeyboardInterrupt, which Lightning would turn into exit status 1."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.exit_status = 128 + signal_number


def suggest(word: object, known: Iterable[str]) -> str:
    """A sentence that offers the known words nearest to a mistyped one."""
    by_fold = {name.casefold(): name for name in known}
    near = difflib.get_close_matches(str(word).casefold(), by_fold, n=3, cutoff=0.5)
    if near:
        return f"Did you mean {' or '.join(by_fold[name] for name in near)}?"
    return f"Choose from {', '.join(list(by_fold.values())[:30])}." if by_fold else ""
