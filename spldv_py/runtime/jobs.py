"""Independent jobs (replications, refits, chains) on joblib's workers, local or on a cluster."""

import operator
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from numbers import Integral
from typing import Any, Literal, NamedTuple, TypeVar

from spldv_py.runtime.progress import progress_bar, tick
from spldv_py.runtime.threads import interruptibly, thread_map, using_threads, worker_count

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Preference = Literal["processes", "threads"]

# New processes spend about this long on imports, so shorter work is better done without them.
_STARTUP_SECONDS = 2.0
# What loky and Dask raise for a dead worker. Each costs a restart, so we give up after some.
_DEATHS, _MOST_DEATHS = ("TerminatedWorkerError", "KilledWorker"), 40
_UNDER_WAY = 4  # jobs for each worker, more than joblib usually hands out ahead

_in_job: ContextVar[bool] = ContextVar("in a job", default=False)


def job_map(
    work: Callable[[Item], Outcome],
    items: Iterable[Item],
    n_jobs: int | None = None,
    prefer: Preference = "processes",
    ticks: int = 1,
    lost: Outcome | None = None,
) -> list[Outcome]:
    """Apply ``work`` to each item, in order, and advance the progress bar by ``ticks`` for each.

    An enclosing `joblib.parallel_config` chooses the backend. So ``work`` and the items may be
    pickled, and a job may run twice if a worker is lost: it must return all that it produces.
    After Ctrl-C the jobs under way may go on unseen, so they must change nothing that is shared.
    Each job runs on one thread, and any jobs of its own run in place.
    Given ``lost``, that is the outcome of a job that kills its worker, and the others are kept.
    """
    outcomes = []
    run = _outcomes if lost is None else partial(_despite_deaths, lost=lost)
    for outcome in run(work, list(items), n_jobs, prefer):
        outcomes.append(outcome)
        tick(ticks)
    return outcomes


def in_job() -> bool:
    """Say whether this is running as one of the jobs of `job_map`."""
    return _in_job.get()


class _JoblibChoices(NamedTuple):
    """What an enclosing `joblib.parallel_config` has set; ``None`` where it is silent."""

    backend: Any = None
    n_jobs: int | None = None
    prefer: str | None = None


def _joblib_choices() -> _JoblibChoices:
    if "joblib" not in sys.modules:
        return _JoblibChoices()
    import joblib

    # A block that sets nothing shows the settings in force, with placeholders for the rest.
    with joblib.parallel_config() as config:
        backend, n_jobs = config["backend"], config["n_jobs"]
        prefer = "threads" if config["require"] == "sharedmem" else config["prefer"]
    return _JoblibChoices(
        backend if hasattr(backend, "effective_n_jobs") else None,
        int(n_jobs) if isinstance(n_jobs, Integral) else None,
        prefer if isinstance(prefer, str) else None,
    )


def _outcomes(
    work: Callable[[Item], Outcome], items: list[Item], n_jobs: int | None, prefer: Preference
) -> Iterator[Outcome]:
    # Items are bound into the callable. Dask would scatter large arguments, and scattered data
    # dies with its worker, whereas a task is sent again.
    jobs = [partial(_run, work, item) for item in items]
    workers, chosen = worker_count(n_jobs), _joblib_choices()
    if in_job() or not jobs:
        yield from (job() for job in jobs)
    elif n_jobs != 1 and any(chosen):
        yield from _dispatched(jobs, n_jobs or chosen.n_jobs or workers, prefer)
    elif prefer == "threads":
        with using_threads(workers):
            outcomes = interruptibly(partial(thread_map, operator.call, jobs))
        yield from outcomes
    elif workers == 1:
        yield from (job() for job in jobs)
    elif n_jobs is None:
        yield from _dispatched_if_long(jobs, workers)
    else:
        yield from _dispatched(jobs, min(workers, len(jobs)), prefer)


def _despite_deaths(
    work: Callable[[Item], Outcome],
    items: list[Item],
    n_jobs: int | None,
    prefer: Preference,
    lost: Outcome,
) -> Iterator[Outcome]:
    """After a worker's death, run the next few jobs one at a time, to find the one that kills."""
    done = deaths = suspects = 0
    # With one worker, joblib would run the killer in this process.
    workers = max(2, n_jobs or _joblib_choices().n_jobs or 0, worker_count(n_jobs))
    while done < len(items) and deaths < _MOST_DEATHS:
        batch = items[done : done + 1 if suspects else None]
        jobs = [partial(_run, work, item) for item in batch]
        try:
            for outcome in (
                _dispatched(jobs, workers, prefer)
                if deaths
                else _outcomes(work, batch, n_jobs, prefer)
            ):
                done += 1
                yield outcome
            suspects = max(suspects - 1, 0)
        except Exception as error:
            if type(error).__name__ not in _DEATHS:
                raise
            if suspects:
                done += 1
                yield lost
            deaths, suspects = deaths + 1, 0 if suspects else _UNDER_WAY * workers
    yield from [lost] * (len(items) - done)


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
) -> Iterator[Outcome]:
    import joblib

    chosen = _joblib_choices()
    streams = chosen.backend is None or chosen.backend.supports_return_generator
    with _start_method_left_open():
        parallel = joblib.Parallel(
            workers, prefer=chosen.prefer or prefer, return_as="generator" if streams else "list"
        )
        yield from parallel(joblib.delayed(job)() for job in jobs)


@contextmanager
def _start_method_left_open() -> Iterator[None]:
    """Let the user still choose multiprocessing's start method, which joblib fixes by asking."""
    import multiprocessing

    was_open = multiprocessing.get_start_method(allow_none=True) is None
    try:
        yield
    finally:
        if was_open:
            multiprocessing.set_start_method(None, force=True)


def _run(work: Callable[[Item], Outcome], item: Item) -> Outcome:
    token = _in_job.set(True)
    try:
        with using_threads(1), progress_bar(False, "job"):
            return work(item)
    finally:
        _in_job.reset(token)
