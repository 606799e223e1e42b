"""The cores and memory that this process may use, under every limit that applies to it."""

import math
import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
# For versions 2 and 1 of control groups: the limit's file, and the entry of memory.stat that
# leaves out the file cache, which the kernel gives back on demand.
_MEMORY_ENTRIES = (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss"))
_MOST_WINDOWS_WORKERS = 61


@cache
def core_count() -> int:
    """Return the cores that the scheduler, any container and ``LOKY_MAX_CPU_COUNT`` allow.

    This is the rule of `joblib.cpu_count`, without the cost of importing joblib.
    """
    counts = [os.cpu_count() or 1]
    if sys.platform == "linux":
        counts.append(len(os.sched_getaffinity(0)))
    if sys.platform == "win32":
        counts.append(_MOST_WINDOWS_WORKERS)
    if (chosen := os.environ.get("LOKY_MAX_CPU_COUNT", "")).isdigit():
        counts.append(int(chosen))
    for group in _control_groups("cpu"):
        words = _words(group / "cpu.max") or (
            _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        )
        if len(words) == 2 and words[0].isdigit():
            counts.append(math.ceil(int(words[0]) / int(words[1])))
    return max(min(counts), 1)


def machine_headroom() -> float:
    """Return the bytes that the operating system can give without swapping."""
    import psutil

    return psutil.virtual_memory().available


def container_headroom() -> float:
    """Return the bytes left under the tightest of the control groups that hold this process."""
    headroom = math.inf
    for group in _control_groups("memory"):
        for file, entry in _MEMORY_ENTRIES:
            if (limit := "".join(_words(group / file))).isdigit():
                headroom = min(headroom, int(limit) - _entry(group / "memory.stat", entry))
    return headroom


def address_headroom() -> float:
    """Return the bytes left under ``ulimit -v`` and ``ulimit -d``; cheap when neither is set."""
    if sys.platform != "linux":
        return math.inf
    import resource

    headroom = math.inf
    for kind, entry in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            headroom = min(headroom, limit - 1024 * _entry(Path("/proc/self/status"), entry))
    return headroom


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folder of this process's group, and of every group above it.

    A job on a cluster sits several groups deep, and the limit may be on any of them.
    """
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, place = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root = _CGROUPS / controller if controllers else _CGROUPS
            group = PurePosixPath(place.lstrip("/"))
            yield from (root / each for each in (group, *group.parents))


def _entry(path: Path, name: str) -> int:
    words = _words(path)
    return int(words[words.index(name) + 1]) if name in words else 0


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape")
    except OSError:
        return ""
