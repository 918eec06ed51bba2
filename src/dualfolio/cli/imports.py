"""Import a large library sooner: without the garbage collector's searches, and without parts that no run uses."""

import contextlib
import gc
import importlib
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import Any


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


@contextlib.contextmanager
def postponed(module: str, probed: str) -> Iterator[None]:
    """Within the block, importing `module` only to see that it has the name `probed` costs nothing.

    Any other use of it imports the real one, as does any import after the block.
    """
    stand_in = ModuleType(module)

    def withdraw() -> None:
        if sys.modules.get(module) is stand_in:
            del sys.modules[module]

    def from_the_real_one(name: str) -> Any:
        if name == "__file__":  # Python's `inspect` asks that of every module.
            raise AttributeError(name)
        withdraw()
        return getattr(importlib.import_module(module), name)

    vars(stand_in).update({probed: None, "__getattr__": from_the_real_one})
    sys.modules.setdefault(module, stand_in)
    try:
        yield
    finally:
        withdraw()
