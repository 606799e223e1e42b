"""Threads for kernels that release the GIL.

BLAS runs on one thread inside a computation, and we split the work ourselves, in pieces that do
not depend on the number of threads. So the two never compete, and neither changes a result.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from numbers import Integral
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

from spldv_py.errors import InputError
from spldv_py.runtime.blas import buffer_bytes, limit_this_thread, single_threaded_blas
from spldv_py.runtime.machine import address_headroom, core_count
from spldv_py.runtime.memory import explaining_shortage
from spldv_py.runtime.progress import progress_bar, tick

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# A thread's stack, and the heap that the C library reserves for it.
_THREAD_BYTES = 140e6
# How often a waiting thread redraws the progress bar and, on Windows, hears Ctrl-C.
_POLL_SECONDS = 0.1

_allowed: ContextVar[int | None] = ContextVar("allowed threads", default=None)
_pool: ContextVar["_ThreadPool | None"] = ContextVar("thread pool", default=None)


@contextmanager
def computing(
    label: str,
    n_jobs: int | None = None,
    progress: bool | None = None,
    total: int | None = None,
    unit: str = "step",
) -> Iterator[None]:
    """Set the threads, open a progress bar, and explain a shortage of memory not foreseen."""
    with (
        explaining_shortage(label),
        using_threads(n_jobs),
        progress_bar(progress, label, total, unit),
    ):
        yield


@contextmanager
def using_threads(n_jobs: int | None = None) -> Iterator[None]:
    """Let `thread_map` use ``n_jobs`` threads inside the block, and hold BLAS to one.

    ``None`` keeps an enclosing block's number, or else takes every core. The threads start when
    first needed, and end with the outermost block.
    """
    enclosing, pool = _allowed.get(), _pool.get()
    try:
        _allowed.set(worker_count(n_jobs))
        if pool is not None and pool.open:
            yield
        else:
            with single_threaded_blas(), _new_pool():
                yield
    finally:
        _allowed.set(enclosing)


def worker_count(n_jobs: int | None = None) -> int:
    """Turn ``n_jobs`` into a number of workers; −1 is every core, −2 all but one."""
    if n_jobs is None:
        return _allowed.get() or core_count()
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(
            f"n_jobs is {n_jobs!r}. Give a number of workers, or None or -1 for every core."
        )
    return int(n_jobs) if n_jobs > 0 else max(core_count() + 1 + int(n_jobs), 1)


def thread_map(work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Apply ``work`` to each item, in order, on the allowed threads, the caller's among them.

    Ctrl-C waits only for the items under way, so keep each under a second or so.
    """
    if (pool := _pool.get()) is None:
        with using_threads():
            return thread_map(work, items)
    batch = _SharedItems(work, items, pool)
    helpers = min(worker_count(), len(batch.outcomes)) - 1
    if helpers < 1:
        batch.work_through()
        return batch.result()
    at_work = [threading.Lock() for _ in range(_threads_with_room(helpers))]
    try:
        pool.submit([partial(copy_context().run, batch.share, lock) for lock in at_work])
        copy_context().run(batch.share, threading.Lock())
    finally:
        batch.pending.clear()
        # Taking its lock waits for a helper at work, and turns away one that has not begun.
        for lock in at_work:
            while not lock.acquire(timeout=_POLL_SECONDS):
                tick(0)
    return batch.result()


def interruptibly(work: Callable[[], Outcome]) -> Outcome:
    """Do one long call into a library, while the progress bar runs and Ctrl-C is heard.

    After Ctrl-C the call goes on unseen until it ends, so it must change nothing that is shared.
    """
    outcome: Future[Outcome] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    thread = _start_thread(partial(copy_context().run, attempt)) if _threads_with_room(1) else None
    if thread is None:
        return work()
    while wait([outcome], timeout=_POLL_SECONDS).not_done:
        tick(0)
    thread.join()
    return outcome.result()


def side_by_side(*jobs: Callable[[], Any]) -> list[Any]:
    """Do long jobs that can each use only one thread, at once and `interruptibly`."""
    return interruptibly(lambda: thread_map(lambda job: job(), jobs))


class _ThreadPool:
    """Helper threads that last as long as one computation, which may call on them many times."""

    def __init__(self) -> None:
        self.open = True
        self._tasks: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []

    def submit(self, tasks: list[Callable[[], None]]) -> None:
        """Offer each task to a thread. The caller must not count on any being run."""
        while len(self._threads) < len(tasks) and (thread := _start_thread(self._serve)):
            self._threads.append(thread)
        for task in tasks[: len(self._threads)]:
            self._tasks.put(task)

    def close(self) -> None:
        """End the threads, without waiting for work that Ctrl-C has abandoned."""
        self.open = False
        self._tasks.put(None)
        for thread in self._threads:
            thread.join(_POLL_SECONDS / len(self._threads))

    def _serve(self) -> None:
        while (task := self._tasks.get()) is not None:
            task()
            del task  # or its arrays would stay in memory until the next one
        self._tasks.put(None)


class _SharedItems(Generic[Outcome]):
    """The items of one call to `thread_map`, which each thread takes one at a time."""

    def __init__(
        self, work: Callable[[Any], Outcome], items: Iterable[Any], pool: _ThreadPool
    ) -> None:
        self.work, self.pool, self.pending = work, pool, deque(enumerate(items))
        self.outcomes: list[Any] = [None] * len(self.pending)
        self.errors: dict[int, BaseException] = {}

    def share(self, at_work: threading.Lock) -> None:
        if at_work.acquire(blocking=False):
            try:
                _allowed.set(1)
                self.work_through()
            finally:
                at_work.release()

    def work_through(self) -> None:
        while True:
            try:
                position, item = self.pending.popleft()
            except IndexError:
                return
            try:
                if not self.pool.open:
                    raise CancelledError
                self.outcomes[position] = self.work(item)
                tick(0)
            except BaseException as error:
                # Ctrl-C goes before any item's own error.
                self.errors[position if isinstance(error, Exception) else -1] = error
                self.pending.clear()

    def result(self) -> list[Outcome]:
        """Return the outcomes, or raise the error that one thread alone would have met first."""
        outcomes, self.outcomes = self.outcomes, []
        if self.errors:
            try:
                raise self.errors[min(self.errors)]
            finally:
                self.errors.clear()  # the traceback refers back to this object
        return outcomes


@contextmanager
def _new_pool() -> Iterator[None]:
    pool = _ThreadPool()
    try:
        _pool.set(pool)
        yield
    finally:
        _pool.set(None)
        pool.close()


def _threads_with_room(wanted: int) -> int:
    """Under ``ulimit -v``, let threads take at most half of the address space that is left.

    A thread that finds none as it starts, or as it first calls BLAS, hangs rather than fails.
    """
    return int(min(wanted, max(address_headroom(), 0) / 2 / (_THREAD_BYTES + buffer_bytes())))


def _start_thread(target: Callable[[], None]) -> threading.Thread | None:
    """Start a thread with BLAS limited; ``None`` if the system has no thread to give."""

    def run() -> None:
        limit_this_thread([])
        target()

    thread = threading.Thread(target=run, name="spldv_py", daemon=True)
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread
