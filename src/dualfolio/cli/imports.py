"""Import a large library without the garbage collector's searches, which take seconds and find nothing."""

import contextlib
import gc
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def quick_import(library: str) -> Iterator[None]:
    """If the block is the first to import `library`, all that then exists is left out of later collections too.

    That affects the whole process, so it is for the command line alone.
    """
    if library in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
