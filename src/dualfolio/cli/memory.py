"""Keep freed memory for the next tensors. The choice holds for the whole process, so only the command line makes it.

By default glibc hands large blocks back at once, and asks for them again on the next date. Touching those fresh pages
can take as long as the arithmetic in them.
"""

import ctypes
import platform

TRIM_THRESHOLD, MMAP_THRESHOLD = -1, -3
"""mallopt's names for the free memory that is kept, and for the largest block that comes from it."""
KEPT_BYTES = {TRIM_THRESHOLD: 128 * 2**20, MMAP_THRESHOLD: 32 * 2**20}


def keep_freed_memory() -> None:
    if platform.libc_ver()[0] == "glibc":
        for parameter, size in KEPT_BYTES.items():
            ctypes.CDLL(None).mallopt(parameter, size)
