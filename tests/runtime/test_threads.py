import _thread
import threading

import pytest

from spldv_py.errors import EstimateWarning, InputError, SizeError, collected_warnings, warn
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.threads import (
    interruptibly,
    thread_map,
    using_threads,
    worker_count,
)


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


def meeting(count):
    """Work that can end only if ``count`` threads are at it together."""
    barrier = threading.Barrier(count, timeout=30)

    def work(_):
        barrier.wait()
        return threading.current_thread()

    return work


def test_a_computation_starts_its_threads_once_and_ends_them():
    with using_threads(3):
        used = {thread for _ in range(20) for thread in thread_map(meeting(3), range(3))}
    assert len(used) == 3
    for thread in used - {threading.current_thread()}:
        thread.join(30)
        assert not thread.is_alive()


def test_the_first_error_is_raised_as_on_one_thread():
    together = meeting(3)

    def work(i):
        together(i)
        raise ValueError(i)

    with using_threads(3), pytest.raises(ValueError, match="0"):
        thread_map(work, range(3))


def test_a_warning_from_a_helper_is_collected_like_the_callers_own():
    together = meeting(2)
    with using_threads(2), collected_warnings() as caught:
        thread_map(lambda i: (together(i), warn(str(i), EstimateWarning)), range(2))
    assert sorted(map(str, caught)) == ["0", "1"]


def test_the_work_is_done_when_no_thread_can_be_started(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    with using_threads(4):
        assert interruptibly(lambda: thread_map(abs, [-1, -2, -3])) == [1, 2, 3]
