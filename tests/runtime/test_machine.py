import math
from types import SimpleNamespace

import joblib
import numpy as np
import psutil
import pytest

from spldv_py.errors import SizeError
from spldv_py.inputs.options import checked_keywords
from spldv_py.runtime import machine, memory
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.threads import computing


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    """Write a process's membership, and the files of its groups."""

    def write(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    return write


def test_the_tightest_of_nested_groups_counts(control_groups):
    files = {
        "slurm/memory.max": "9000",
        "slurm/job/memory.max": "1000",
        "slurm/job/memory.stat": "anon 300\nfile 600",
        "slurm/job/step/memory.max": "max",
        "slurm/other/memory.max": "10",
    }
    control_groups("0::/slurm/job/step\n", files)
    assert machine.container_headroom() == 700


def test_groups_of_version_1_count_even_when_mounted_at_their_own_root(control_groups):
    files = {"memory/memory.limit_in_bytes": "500", "memory/memory.stat": "rss 1\ntotal_rss 100"}
    control_groups("5:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n", files)
    assert machine.container_headroom() == 400


@pytest.mark.usefixtures("control_groups")
def test_the_machines_memory_is_seen_without_any_file_of_linux(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=1e8))
    assert machine.container_headroom() == math.inf
    with pytest.raises(SizeError, match=r"0\.10 GB is available"):
        require_memory(2e8, "The job", "Do less.")


def test_the_cores_are_joblibs():
    assert machine.core_count() == joblib.cpu_count()


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/a/b", {"a/cpu.max": "50000 100000", "a/b/cpu.max": "max 100000"}),
        ("3:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": "100", "cpu/a/cpu.cfs_period_us": "100"}),
    ],
)
def test_a_quota_limits_the_cores(control_groups, membership, files):
    control_groups(membership, files)
    assert machine.core_count.__wrapped__() == 1


def test_a_job_larger_than_the_machine_is_refused():
    with pytest.raises(SizeError, match=r"The job needs about 1,000,000\.00 GB.*Do less"):
        require_memory(1e15, "The job", "Do less.")


def test_a_shortage_that_was_not_foreseen_is_explained():
    with pytest.raises(SizeError, match=r"GMM: memory ran out.*n_jobs=1"), computing("GMM"):
        np.empty(2**57)


@pytest.mark.parametrize("error", [MemoryError, ImportError])
def test_so_is_one_anywhere_in_a_public_call(error, monkeypatch):
    @checked_keywords
    def estimator():
        raise error

    monkeypatch.setattr(memory, "address_headroom", lambda: 1e6)
    with pytest.raises(SizeError, match=r"estimator\(\): memory ran out"):
        estimator()
