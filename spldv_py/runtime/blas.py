"""Hold BLAS to one thread while we compute, and give the user's setting back afterwards.

Most libraries have one limit for the whole process: the first computation to start sets it, and
the last to end lifts it, whichever threads they run on. MKL, and OpenBLAS built on OpenMP, have a
limit for each thread, which every thread that computes must set for itself. Apple's Accelerate has
no limit that threadpoolctl can find, and is left alone.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import LibController, ThreadpoolController

from spldv_py.errors import SizeError
from spldv_py.runtime.machine import address_headroom

# The work array that OpenBLAS maps for each call under way: in wheels, and in other builds.
_WHEEL_BUFFER, _LARGEST_BUFFER = 33 * 2**20, 129 * 2**20


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread for the calling thread's work."""
    limit, holder = _process_limit(), (threading.get_ident(), object())
    undo: list[Callable[[], object]] = []

    def restore() -> None:
        for step in undo:
            step()
        limit.release(holder)

    try:
        limit.hold(holder)
        limit_this_thread(undo)
        _map_buffers()
        yield
    finally:
        try:
            restore()
        except KeyboardInterrupt:
            restore()
            raise


def limit_this_thread(undo: list[Callable[[], object]]) -> None:
    """Set the limits that are per thread, and add to ``undo`` the calls that put them back."""
    for library in filter(_is_per_thread, _libraries()):
        if library.internal_api == "mkl":
            # The old value may be 0, for "follow the global setting", which only this call shows.
            set_local = library.dynlib.MKL_Set_Num_Threads_Local
            undo.append(partial(set_local, 0))
            undo[-1] = partial(set_local, set_local(1))
        else:
            undo.append(partial(library.set_num_threads, library.num_threads))
            library.set_num_threads(1)


def buffer_bytes() -> int:
    """Return the address space that BLAS takes for each thread that calls it."""
    return sum(
        _WHEEL_BUFFER if library.prefix == "libscipy_openblas" else _LARGEST_BUFFER
        for library in _libraries()
    )


class _ProcessLimit:
    """The limit on the libraries that have one for the whole process.

    Each method can be cut short by Ctrl-C, and `release` then puts everything right.
    """

    def __init__(self, libraries: list[LibController]) -> None:
        self._setters = {library: _setter(library) for library in libraries}
        self._lock = threading.RLock()
        self._holders: set[tuple[int, object]] = set()
        self._original: dict[LibController, int] = {}
        if sys.platform != "win32":
            os.register_at_fork(after_in_child=self._forget_other_threads)

    def hold(self, holder: tuple[int, object]) -> None:
        with self._lock:
            self._holders.add(holder)
            for library, set_threads in self._setters.items():
                if (threads := library.num_threads) != 1:
                    self._original[library] = threads
                    set_threads(1)

    def release(self, holder: tuple[int, object] | None) -> None:
        with self._lock:
            self._holders -= {holder}
            if self._holders:
                return
            for library, threads in self._original.items():
                if library.num_threads == 1:  # or else the user has chosen anew meanwhile
                    self._setters[library](threads)
            self._original.clear()

    def _forget_other_threads(self) -> None:
        """Only the thread that forked lives on in a child, so the others will never release."""
        self._lock = threading.RLock()
        self._holders = {each for each in self._holders if each[0] == threading.get_ident()}
        self.release(None)


_first_use: dict[str, _ProcessLimit] = {}


def _process_limit() -> _ProcessLimit:
    # Unlike functools.cache, setdefault gives the same object to two threads that race here.
    return _first_use.get("limit") or _first_use.setdefault(
        "limit", _ProcessLimit([each for each in _libraries() if not _is_per_thread(each)])
    )


@cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _is_per_thread(library: LibController) -> bool:
    return library.internal_api == "mkl" or (
        library.internal_api == "openblas" and library.threading_layer == "openmp"
    )


def _setter(library: LibController) -> Callable[[int], Any]:
    """Return OpenBLAS's own function: threadpoolctl ignores every thread but the first to ask."""
    if library.internal_api == "openblas":
        for prefix, suffix in product(("scipy_", ""), ("64_", "_64", "")):
            name = f"{prefix}openblas_set_num_threads{suffix}"
            if hasattr(library.dynlib, name):
                return getattr(library.dynlib, name)
    return library.set_num_threads


@cache
def _map_buffers() -> None:
    """Make NumPy's and SciPy's BLAS map their work arrays, which they keep, while there is room.

    OpenBLAS cannot report that it found none: it tries for ever, or ends the process.
    """
    if (free := address_headroom()) < buffer_bytes():
        raise SizeError(
            f"Linear algebra needs {buffer_bytes() / 1e6:,.0f} MB of address space, and the "
            f"process's limit leaves {max(free, 0) / 1e6:,.0f} MB. Raise the limit (ulimit -v)."
        )
    np.linalg.cholesky(np.eye(2))
    lapack.dpotrf(np.eye(2))
