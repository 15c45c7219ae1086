"""Memory that costs only what is used: scratch that is kept, and zeros that are never stored."""

import ctypes
import math
import mmap
import os
import platform
from contextlib import suppress
from functools import cache

import numpy as np

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # parameters of glibc's mallopt
_LARGE_BYTES = 1 << 26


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


def mostly_zeros(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """An array of zeros that takes memory only for the small pages that are written to.

    `np.zeros` asks for huge pages, and a few scattered counts would fill every one of them.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _LARGE_BYTES:
        return np.zeros(shape, dtype)
    pages = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    if hasattr(mmap, "MADV_NOHUGEPAGE"):
        with suppress(OSError):  # a kernel without huge pages
            pages.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(pages, dtype).reshape(shape)
