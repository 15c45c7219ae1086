"""Running independent jobs on local processes or on Ray, and hearing of each as it ends."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import joblib
import torch
from joblib.externals.loky import ProcessPoolExecutor

from torchfleet.support.compute.devices import choose_device
from torchfleet.support.errors import InputError, TorchfleetError

log = logging.getLogger(__name__)

Jobs = Sequence[tuple[Any, ...]]  # the arguments of each call
Outcomes = Iterator[tuple[int, Any]]  # a job's number and its result, soonest first
Runner = Callable[[Callable[..., Any], Jobs], Outcomes]


@contextmanager
def runner(workers: int | None, cluster: str | None, device: str = "cpu") -> Iterator[Runner]:
    """Yield `run(work, jobs)`. A cluster is joined at once, so that a wrong address fails early.

    Jobs that will use CUDA as their `device` are dealt one card each, and no two share a card.
    """
    if cluster is None:
        if workers is not None and workers < 1:
            raise InputError(f"workers: needs at least 1 (got {workers}).")
        cards = _cards(device)
        if cards and (workers or 0) > len(cards):
            log.info("Using %d worker(s), one for each card. --device cpu allows more.", len(cards))
        most = len(cards) or workers or joblib.cpu_count()
        yield partial(_locally, min(workers or most, most), cards)
        return
    if workers is not None:
        raise InputError("Give --workers or --cluster: a cluster sets its own number of workers.")
    with _joined(cluster) as ray:
        has_cards = ray.cluster_resources().get("GPU", 0) >= 1
        yield partial(_on_ray, ray, int(has_cards and device != "cpu"))


def _cards(device: str) -> list[int]:
    """The local cards that jobs on `device` may be given."""
    chosen = choose_device(device)
    if chosen.type == "cpu":
        return []
    return list(range(torch.cuda.device_count())) if chosen.index is None else [chosen.index]


def _numbered(work: Callable[..., Any], number: int, *arguments: Any) -> tuple[int, Any]:
    return number, work(*arguments)


def _on_card(card: int, work: Callable[..., Any], *arguments: Any) -> Any:
    with torch.cuda.device(card):
        return work(*arguments)


def _locally(workers: int, cards: list[int], work: Callable[..., Any], jobs: Jobs) -> Outcomes:
    if cards:
        yield from _on_cards(cards[:workers], work, jobs)
        return
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        pool = joblib.Parallel(
            max(1, min(workers, len(jobs))),
            return_as="generator_unordered",
            batch_size=1,
            max_nbytes=None,
        )
    yield from pool(joblib.delayed(_numbered)(work, n, *job) for n, job in enumerate(jobs))


def _on_cards(cards: list[int], work: Callable[..., Any], jobs: Jobs) -> Outcomes:
    """A process for each card, which takes the next job as soon as it is free."""
    waiting = iter(enumerate(jobs))
    running: dict[Future[Any], tuple[Executor, int]] = {}

    def start_next(process: Executor, card: int) -> None:
        if (next_job := next(waiting, None)) is not None:
            number, job = next_job
            running[process.submit(_on_card, card, _numbered, work, number, *job)] = process, card

    with ExitStack() as processes:
        for card in cards:
            start_next(processes.enter_context(ProcessPoolExecutor(1)), card)
        while running:
            for ended in wait(running, return_when=FIRST_COMPLETED).done:
                start_next(*running.pop(ended))
                yield ended.result()


def _on_ray(ray: Any, cards_each: int, work: Callable[..., Any], jobs: Jobs) -> Outcomes:
    # What many jobs share, such as a city, is sent to the cluster once.
    parts = {id(part): part for job in jobs for part in job}
    stored = {key: ray.put(part) for key, part in parts.items()}
    task = ray.remote(num_cpus=1, num_gpus=cards_each)(_numbered)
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
