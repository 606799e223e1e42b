"""Forks, and limits on the address space."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from spldv_py.runtime.threads import thread_map, using_threads

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")

# Each child starts with nothing but the imports, so BLAS has yet to map its work arrays.
UNDER_ULIMIT = """
import os, resource, signal
import numpy as np, pandas as pd, psutil, spldv_py as sp
from scipy import sparse
from spldv_py.runtime.memory import require_memory

W = sparse.diags_array([0.5, 0.5], offsets=[-1, 1], shape=(6000, 6000)).tocsr()
x, noise = np.random.default_rng(0).standard_normal((2, 6000))
data = pd.DataFrame({"x": x, "y": x + noise > 0})

def fit():
    sp.sbinary_ris("y ~ x", data, W, style="raw", likelihood="ep", n_jobs=2)

def large():
    require_memory(3e8, "It", "")

for job, megabytes in (fit, 10), (fit, 45), (fit, 400), (large, 200):
    if os.fork() == 0:
        signal.alarm(60)
        limit = psutil.Process().memory_info().vms + megabytes * 2**20
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        try:
            job()
            print("done", flush=True)
        except sp.SizeError:
            print("refused", flush=True)
        os._exit(0)
    os.wait()
"""


def holds_in_a_child(check):
    if (child := os.fork()) == 0:
        try:
            os._exit(0 if check() else 1)
        finally:
            os._exit(2)
    return os.waitpid(child, 0)[1] == 0


def test_a_child_forked_during_another_threads_fit_has_the_users_blas(blas_threads):
    before, fit = blas_threads(), using_threads()

    def check():
        inherited = blas_threads()
        with using_threads():
            inside = blas_threads()
        return (inherited, inside, blas_threads()) == (before, {1}, before)

    with ThreadPoolExecutor(1) as other:
        other.submit(fit.__enter__).result()
        held = holds_in_a_child(check)
        other.submit(fit.__exit__, None, None, None).result()
    assert held


def test_a_child_does_not_wait_for_threads_that_the_fork_left_behind():
    with using_threads(3):
        thread_map(abs, range(3))
        assert holds_in_a_child(lambda: thread_map(abs, [-1, -2, -3]) == [1, 2, 3])


def test_a_fit_under_ulimit_is_done_or_refused_and_never_hangs():
    run = subprocess.run([sys.executable, "-c", UNDER_ULIMIT], capture_output=True, text=True)
    assert run.stdout.split() == ["refused", "refused", "done", "refused"], run.stderr
