"""The ways in which a run ends without an answer, each with its exit status."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the key, or the file and its line."""

    exit_status = 2


class Unaffordable(InputError):
    """A floor or an outflow that no plan is sure to meet."""


class RunFailed(RuntimeError):
    """Training diverged, or the certificate failed its own checks."""

    exit_status = 3


class Interrupted(BaseException):
    """A signal stopped the run. Not a KeyboardInterrupt, which Lightning would turn into exit status 1."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.exit_status = 128 + signal_number


def nearest(word: object, known: Iterable[str]) -> list[str]:
    """The few known words that a mistyped one is like."""
    by_fold = {name.casefold(): name for name in known}
    return [by_fold[name] for name in difflib.get_close_matches(str(word).casefold(), by_fold, n=3, cutoff=0.5)]


def suggest(word: object, known: Iterable[str]) -> str:
    """A sentence that offers the known words nearest to a mistyped one."""
    known = list(known)
    if near := nearest(word, known):
        return f"Did you mean {' or '.join(near)}?"
    return f"Choose from {', '.join(known[:30])}." if known else ""
