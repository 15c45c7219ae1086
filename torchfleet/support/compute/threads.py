"""How many threads work gets, and sharing it out among them.

The threads of a tensor operation spin while they wait for each other, so one that loses its core to
another program holds up the rest. Tensor operations therefore get half of the cores. Kernels get
them all: their threads sleep, and a share that has not been started is taken back. Neither number
depends on what else is running, which would change the order of sums and so the results.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import pairwise
from typing import TypeVar

import joblib
import torch
from threadpoolctl import threadpool_limits

_WORK_PER_THREAD = 150_000  # about nanoseconds: less is not worth waking a thread for

_Part = TypeVar("_Part")
_Result = TypeVar("_Result")

_chosen: ContextVar[int | None] = ContextVar("kernel_threads", default=None)


@contextmanager
def choosing_threads() -> Iterator[None]:
    """Within this, threads suit the cores that the process may use. It is also a decorator.

    `OMP_NUM_THREADS` overrules it, and it never raises the number that torch was given.
    """
    if _chosen.get() is not None or os.environ.get("OMP_NUM_THREADS"):
        yield
        return
    before, cores = torch.get_num_threads(), joblib.cpu_count()  # which heeds a container's limit
    for_tensors = max(1, min(before, cores // 2))
    token = _chosen.set(min(before, cores))
    try:
        with threadpool_limits(for_tensors):
            torch.set_num_threads(for_tensors)
            yield
    finally:
        torch.set_num_threads(before)
        _chosen.reset(token)


def kernel_threads() -> int:
    """How many threads compiled code may use."""
    return _chosen.get() or torch.get_num_threads()


def in_parallel(task: Callable[[int, int], object], count: int, work_each: float) -> None:
    """Run `task(first, end)` over `count` independent things, in one share for each thread.

    `work_each` is a rough guess of the nanoseconds that one of them takes.
    """
    threads = min(kernel_threads(), count, int(count * work_each / _WORK_PER_THREAD))
    if threads < 2:
        task(0, count)
        return
    own, *others = pairwise(count * thread // threads for thread in range(threads + 1))
    handed_out = [_pool(os.getpid()).submit(task, *share) for share in others]
    task(*own)
    for share, running in zip(others, handed_out, strict=True):
        if running.cancel():
            task(*share)
        else:
            running.result()


def side_by_side(work: Callable[[_Part], _Result], parts: Sequence[_Part]) -> list[_Result]:
    """`work` on each part, with a thread for each part at a time in place of threads in kernels."""

    def alone(part: _Part) -> _Result:
        _chosen.set(1)
        return work(part)

    contexts = [copy_context() for _ in parts]
    pool = ThreadPoolExecutor(kernel_threads())
    try:
        return list(pool.map(lambda context, part: context.run(alone, part), contexts, parts))
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each `process`, since a fork leaves threads behind. They start when needed."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchfleet")
