"""Keeping the C allocator from handing a hot loop's scratch memory back to the system."""

import ctypes
import os
import platform
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # parameters of glibc's mallopt


@cache
def reuse_freed_memory() -> None:
    """Let glibc keep up to 256 MB of freed memory, unless the user has tuned it.

    By default it returns each step's temporary tensors to the kernel and faults them in again at
    the next step, which takes about as long as the arithmetic on them.
    """
    tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not tuned:
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 32 << 20)
        mallopt(_TRIM_THRESHOLD, 256 << 20)
