"""Refuse a job before it allocates more memory than can be had."""

import math
import os
import sys
from pathlib import Path

from spldv_py.errors import SizeError

# Asking the system costs more than a small job does.
_ALWAYS_AVAILABLE = 64e6

_CGROUP_FILES = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "rss"),
)


def require_memory(needed: float, job: str, alternative: str) -> None:
    """Raise `SizeError` unless ``needed`` more bytes can be had.

    ``job`` is the subject of the message, and ``alternative`` its last sentence.
    """
    if needed > _ALWAYS_AVAILABLE and needed > (free := available_memory()):
        raise SizeError(
            f"{job} needs about {needed / 1e9:,.2f} GB of memory, and {max(free, 0) / 1e9:,.2f} GB "
            f"is available. {alternative}"
        )


def available_memory() -> float:
    """Return the bytes left under the machine's, the container's and the process's limits."""
    return min(_machine_headroom(), _container_headroom(), _process_headroom())


def _machine_headroom() -> float:
    if (kilobytes := _field("/proc/meminfo", "MemAvailable:")) is not None:
        return 1024 * kilobytes
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf


def _container_headroom() -> float:
    for limit, usage, key in _CGROUP_FILES:
        try:
            return int(Path(limit).read_text()) - (_field(usage, key) or 0)
        except (OSError, ValueError):
            continue
    return math.inf


def _process_headroom() -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    headroom = math.inf
    for kind, key in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            headroom = min(headroom, limit - 1024 * (_field("/proc/self/status", key) or 0))
    return headroom


def _field(path: str, key: str) -> int | None:
    try:
        lines = Path(path).read_text().splitlines()
    except OSError:
        return None
    return next((int(line.split()[1]) for line in lines if line.split()[:1] == [key]), None)
