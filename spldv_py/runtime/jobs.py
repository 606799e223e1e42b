"""Independent jobs (replications, refits, chains) on joblib's workers, local or on a cluster."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import Literal, TypeVar

import joblib
from joblib.parallel import LokyBackend, get_active_backend

from spldv_py.runtime.progress import progress_bar, tick
from spldv_py.runtime.threads import using_threads, worker_count

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Preference = Literal["processes", "threads"]

# New processes spend about this long on imports, so shorter work is better done without them.
_STARTUP_SECONDS = 2.0

_in_job: ContextVar[bool] = ContextVar("in a job", default=False)


def job_map(
    work: Callable[[Item], Outcome],
    items: Iterable[Item],
    n_jobs: int | None = None,
    prefer: Preference = "processes",
    ticks: int = 1,
) -> list[Outcome]:
    """Apply ``work`` to each item, in order, and advance the progress bar by ``ticks`` for each.

    An enclosing `joblib.parallel_config` chooses the backend. So ``work`` and the items may be
    pickled, and a job may run twice if a worker is lost: it must return all that it produces.
    Each job runs on one thread, and any jobs of its own run in place.
    """
    outcomes = []
    for outcome in _outcomes(work, list(items), n_jobs, prefer):
        outcomes.append(outcome)
        tick(ticks)
    return outcomes


def in_job() -> bool:
    """Say whether this is running as one of the jobs of `job_map`."""
    return _in_job.get()


def _outcomes(
    work: Callable[[Item], Outcome], items: list[Item], n_jobs: int | None, prefer: Preference
) -> Iterator[Outcome]:
    # Items are bound into the callable. Dask would scatter large arguments, and scattered data
    # dies with its worker, whereas a task is sent again.
    jobs = [partial(_run, work, item) for item in items]
    workers = worker_count(n_jobs)
    backend, configured_workers = get_active_backend()
    if in_job() or n_jobs == 1 or not jobs:
        yield from (job() for job in jobs)
    elif configured_workers is not None or not isinstance(backend, LokyBackend):
        yield from _dispatched(jobs, n_jobs or configured_workers or workers, prefer)
    elif n_jobs is None and prefer == "processes":
        yield from _dispatched_if_long(jobs, workers)
    else:
        yield from _dispatched(jobs, min(workers, len(jobs)), prefer)


def _dispatched_if_long(jobs: list[partial[Outcome]], workers: int) -> Iterator[Outcome]:
    start = time.perf_counter()
    for done, job in enumerate(jobs, start=1):
        yield job()
        elapsed, left = time.perf_counter() - start, len(jobs) - done
        timed = elapsed > _STARTUP_SECONDS / 8
        if timed and left > 1 and elapsed / done * left > 2 * _STARTUP_SECONDS:
            yield from _dispatched(jobs[done:], min(workers, left), "processes")
            return


def _dispatched(
    jobs: list[partial[Outcome]], workers: int, prefer: Preference
) -> Iterable[Outcome]:
    streams = get_active_backend(prefer=prefer)[0].supports_return_generator
    parallel = joblib.Parallel(workers, prefer=prefer, return_as="generator" if streams else "list")
    return parallel(joblib.delayed(job)() for job in jobs)


def _run(work: Callable[[Item], Outcome], item: Item) -> Outcome:
    token = _in_job.set(True)
    try:
        with using_threads(1), progress_bar(False, "job"):
            return work(item)
    finally:
        _in_job.reset(token)
