"""BLAS has one thread inside a computation, and the user's number once the last one ends."""

import _thread
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from spldv_py.runtime import blas
from spldv_py.runtime.jobs import job_map
from spldv_py.runtime.threads import interruptibly, thread_map, using_threads


def test_one_thread_inside_and_the_users_number_afterwards(blas_threads):
    before = blas_threads()
    with using_threads(2):
        with using_threads():
            assert blas_threads() <= {1}
        assert blas_threads() <= {1}
    assert blas_threads() == before


@pytest.mark.parametrize("first_to_end", [0, 1])
def test_fits_may_overlap_in_two_threads(blas_threads, first_to_end):
    before = blas_threads()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        threads, fits = [one, other], [using_threads(), using_threads()]
        for thread, fit in zip(threads, fits, strict=True):
            thread.submit(fit.__enter__).result()
        threads.pop(first_to_end).submit(fits.pop(first_to_end).__exit__, *[None] * 3).result()
        assert threads[0].submit(blas_threads).result() <= {1}
        threads[0].submit(fits[0].__exit__, *[None] * 3).result()
    assert blas_threads() == before


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_gives_the_number_back_while_a_job_is_still_running(blas_threads):
    before, release = blas_threads(), threading.Event()

    def job(number):
        if number == 0:
            _thread.interrupt_main()
        release.wait(60)

    with pytest.raises(KeyboardInterrupt):
        job_map(job, range(2), n_jobs=2, prefer="threads")
    assert blas_threads() == before
    release.set()


@pytest.mark.parametrize("interrupted_call", [0, 1], ids=["setting", "lifting"])
def test_ctrl_c_may_come_while_the_limit_is_changed(monkeypatch, interrupted_call):
    class Library:
        internal_api, num_threads, calls = "blis", 4, 0

        def set_num_threads(self, count):
            self.num_threads, self.calls = count, self.calls + 1
            if self.calls == 1 + interrupted_call:
                raise KeyboardInterrupt

    libraries = [Library(), Library()]
    libraries[1].calls = 5
    limit = blas._ProcessLimit(libraries)
    monkeypatch.setattr(blas, "_process_limit", lambda: limit)
    with pytest.raises(KeyboardInterrupt), using_threads():
        pass
    assert [library.num_threads for library in libraries] == [4, 4]


def test_a_limit_that_is_per_thread_is_set_on_every_worker(monkeypatch):
    local, together = threading.local(), threading.Barrier(3, timeout=30)

    def limit():
        return getattr(local, "limit", 0)

    def set_local(count):
        before, local.limit = limit(), count
        return before

    def work(_):
        together.wait()
        return limit()

    functions = SimpleNamespace(MKL_Set_Num_Threads_Local=set_local)
    libraries = [
        *blas._libraries(),
        SimpleNamespace(internal_api="mkl", dynlib=functions, prefix=""),
    ]
    monkeypatch.setattr(blas, "_libraries", lambda: libraries)
    with using_threads(3):
        assert thread_map(work, range(3)) == [1, 1, 1]
        assert job_map(work, range(3), prefer="threads") == [1, 1, 1]
        assert interruptibly(limit) == 1
    assert limit() == 0
