"""Threads for kernels that release the GIL.

BLAS runs on one thread inside a computation, and we split the work ourselves, in pieces that do
not depend on the number of threads. So the two never compete, and neither changes a result.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from numbers import Integral
from typing import TypeVar

import joblib
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for it)
from threadpoolctl import ThreadpoolController

from spldv_py.errors import InputError, SizeError
from spldv_py.runtime.progress import progress_bar, tick

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_allowed: ContextVar[int | None] = ContextVar("allowed threads", default=None)


@contextmanager
def using_threads(n_jobs: int | None = None) -> Iterator[None]:
    """Let `thread_map` use ``n_jobs`` threads inside the block, and hold BLAS to one.

    ``None`` keeps an enclosing block's number, or else takes every core.
    """
    token = _allowed.set(worker_count(n_jobs))
    try:
        with _BLAS:
            yield
    finally:
        _allowed.reset(token)


def worker_count(n_jobs: int | None = None) -> int:
    """Turn ``n_jobs`` into a number of workers; −1 is every core, −2 all but one."""
    if n_jobs is None:
        return _allowed.get() or _cores()
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(
            f"n_jobs is {n_jobs!r}. Give a number of workers, or None or -1 for every core."
        )
    return int(n_jobs) if n_jobs > 0 else max(_cores() + 1 + int(n_jobs), 1)


def thread_map(work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Apply ``work`` to each item, in order, on the allowed threads.

    Ctrl-C waits only for the items under way, so keep each under a second or so.
    """
    items = list(items)
    threads = min(worker_count(), len(items))
    if threads <= 1:
        return _collect(map(work, items))
    pool = ThreadPoolExecutor(threads, initializer=_allowed.set, initargs=(1,))
    try:
        return _collect(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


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

    threading.Thread(target=copy_context().run, args=(attempt,), daemon=True).start()
    while wait([outcome], timeout=0.1).not_done:
        tick(0)
    return outcome.result()


def _collect(outcomes: Iterator[Outcome]) -> list[Outcome]:
    collected = []
    for outcome in outcomes:
        collected.append(outcome)
        tick(0)
    return collected


@cache
def _cores() -> int:
    return joblib.cpu_count()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _SingleThreadedBlas:
    """BLAS's limit is global to the process: the first to enter sets it, the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._limit.enter_context(_controller().limit(limits=1, user_api="blas"))
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._limit.close()


_BLAS = _SingleThreadedBlas()


@contextmanager
def computing(
    label: str,
    n_jobs: int | None = None,
    progress: bool | None = None,
    total: int | None = None,
    unit: str = "step",
) -> Iterator[None]:
    """Set the threads, open a progress bar, and explain a shortage of memory not foreseen."""
    try:
        with using_threads(n_jobs), progress_bar(progress, label, total, unit):
            yield
    except SizeError:
        raise
    except MemoryError as error:
        raise SizeError(
            f"{label}: memory ran out. Free some or raise the process's limit, pass n_jobs=1, or "
            "use fewer rows, regressors or links."
        ) from error
