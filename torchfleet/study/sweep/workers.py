"""Running independent jobs on local processes or on Ray, and hearing of each as it ends."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import joblib

from torchfleet.support.errors import InputError, TorchfleetError

Jobs = Sequence[tuple[Any, ...]]  # the arguments of each call
Outcomes = Iterator[tuple[int, Any]]  # a job's number and its result, soonest first
Runner = Callable[[Callable[..., Any], Jobs], Outcomes]


@contextmanager
def runner(workers: int | None, cluster: str | None) -> Iterator[Runner]:
    """Yield `run(work, jobs)`. A cluster is joined at once, so that a wrong address fails early."""
    if cluster is None:
        if workers is not None and workers < 1:
            raise InputError(f"workers: needs at least 1 (got {workers}).")
        yield partial(_locally, workers or joblib.cpu_count())
        return
    if workers is not None:
        raise InputError("Give --workers or --cluster: a cluster sets its own number of workers.")
    with _joined(cluster) as ray:
        yield partial(_on_ray, ray)


def _numbered(work: Callable[..., Any], number: int, *arguments: Any) -> tuple[int, Any]:
    return number, work(*arguments)


def _locally(workers: int, work: Callable[..., Any], jobs: Jobs) -> Outcomes:
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        pool = joblib.Parallel(
            max(1, min(workers, len(jobs))),
            return_as="generator_unordered",
            batch_size=1,
            max_nbytes=None,
        )
    yield from pool(joblib.delayed(_numbered)(work, n, *job) for n, job in enumerate(jobs))


def _on_ray(ray: Any, work: Callable[..., Any], jobs: Jobs) -> Outcomes:
    # What many jobs share, such as a city, is sent to the cluster once.
    parts = {id(part): part for job in jobs for part in job}
    stored = {key: ray.put(part) for key, part in parts.items()}
    task = ray.remote(num_cpus=1)(_numbered)
    running = [task.remote(work, n, *(stored[id(p)] for p in job)) for n, job in enumerate(jobs)]
    while running:
        (ended,), running = ray.wait(running)
        try:
            yield ray.get(ended)
        except ray.exceptions.RayError as error:
            raise TorchfleetError(
                f"A job failed on the cluster; run again to resume.\n{error}"
            ) from error


@contextmanager
def _joined(address: str) -> Iterator[Any]:
    if address in ("", "local"):
        raise InputError("--cluster takes HOST:PORT or auto. Leave it out to run on this machine.")
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    if address.startswith(("127.", "localhost:", "[::1]")):
        # Otherwise Ray swaps a loopback address for this machine's outward one.
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    try:
        import ray
    except ImportError:
        raise InputError('--cluster needs the "ray" extra of torchfleet.') from None
    if ray.is_initialized():
        yield ray
        return
    try:
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except (OSError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
        raise InputError(f"--cluster {address}: cannot join this Ray cluster. {error}") from error
    try:
        yield ray
    finally:
        ray.shutdown()
