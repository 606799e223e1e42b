import _thread
import resource
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import spldv_py
from spldv_py.errors import InputError, SizeError
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.progress import progress_bar, tick
from spldv_py.runtime.threads import (
    computing,
    interruptibly,
    thread_map,
    using_threads,
    worker_count,
)


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_blas_gets_one_thread_inside_and_its_own_number_back():
    before = blas_threads()
    with using_threads(2):
        with using_threads():
            assert worker_count() == 2
        assert set(blas_threads()[:2]) == {1}
    assert blas_threads() == before


def test_threads_keep_the_order_and_do_not_multiply():
    with using_threads(3):
        outcomes = thread_map(lambda i: (i, worker_count()), range(20))
    assert outcomes == [(i, 1) for i in range(20)]


def test_an_interrupt_cancels_the_work_not_yet_begun():
    begun, never = [], threading.Event()

    def work(i):
        begun.append(i)
        if i == 0:
            raise KeyboardInterrupt
        never.wait(0.01)

    with using_threads(2), pytest.raises(KeyboardInterrupt):
        thread_map(work, range(5000))
    assert len(begun) < 5000


def test_a_long_call_keeps_its_result_its_error_and_its_threads():
    with using_threads(5):
        assert interruptibly(worker_count) == 5
    with pytest.raises(SizeError, match="Do less"):
        interruptibly(lambda: require_memory(1e15, "The job", "Do less."))


@pytest.fixture
def ctrl_c():
    """Make SIGINT raise, as in a terminal: a shell's background job starts with it ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c")
def test_an_interrupt_does_not_wait_for_a_long_call():
    release, ended = threading.Event(), threading.Event()

    def work():
        _thread.interrupt_main()
        release.wait(60)
        ended.set()

    with pytest.raises(KeyboardInterrupt):
        interruptibly(work)
    assert not ended.is_set()
    release.set()


@pytest.mark.parametrize("n_jobs", [0, 1.5, True, "2"])
def test_a_wrong_number_of_jobs_is_an_error(n_jobs):
    with pytest.raises(InputError, match="n_jobs"):
        worker_count(n_jobs)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_a_log_file_gets_a_bar_only_on_request(capsys, progress, shown):
    with progress_bar(progress, "outer", total=3), progress_bar(True, "inner"):
        tick()
    written = capsys.readouterr().err
    assert ("outer" in written, "inner" in written) == (shown, False)


def test_a_job_larger_than_the_machine_is_refused():
    with pytest.raises(SizeError, match=r"The job needs about 1,000,000\.00 GB.*Do less"):
        require_memory(1e15, "The job", "Do less.")


def test_a_shortage_that_was_not_foreseen_is_explained():
    with pytest.raises(SizeError, match=r"GMM: memory ran out.*n_jobs=1"), computing("GMM"):
        np.empty(2**57)


def test_a_wrong_choice_of_progress_is_an_error(col_old):
    with pytest.raises(InputError, match="progress is 'no'"):
        spldv_py.sbinary_gmm("CRIMED ~ INC", *col_old, progress="no")


def test_a_memory_cap_on_the_process_counts():
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))

    code = "from spldv_py.runtime.memory import require_memory; require_memory(3e9, 'It', '')"
    run = subprocess.run(
        [sys.executable, "-c", code], preexec_fn=cap, capture_output=True, text=True
    )
    assert "SizeError: It needs about 3.00 GB" in run.stderr
