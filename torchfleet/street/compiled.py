"""How the street's loops are compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])


def _digest() -> str:
    """Of the records, and of every module here that has compiled code."""
    here = Path(__file__).parent
    sources = [path.read_bytes() for path in sorted(here.rglob("*.py"))]
    with_code = [source for source in sources if __name__.encode() in source]
    return hashlib.sha256(b"".join([(here / "records.py").read_bytes(), *with_code])).hexdigest()


_DIGEST = _digest()[:12]


def compiled(function: F) -> F:
    """For a function that Python calls. It releases the GIL, and its machine code is cached.

    Numba's cache notices changes to the function's own file only, and not to what it calls. So
    its name in the cache carries a digest of them all.
    """
    function.__qualname__ += f"_{_DIGEST}"
    return cast(F, njit(cache=True, nogil=True, error_model="numpy")(function))


def allocating(function: F) -> F:
    """For a function that only compiled code calls, and that makes arrays."""
    return cast(F, register_jitable(error_model="numpy")(function))


def inner(function: F) -> F:
    """For one that makes no array. It keeps no reference counts, which cost more than its sums."""
    return cast(F, register_jitable(error_model="numpy", _nrt=False)(function))
