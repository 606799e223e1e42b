"""Refuse a job before it allocates more memory than can be had, and explain one that ran out."""

from collections.abc import Iterator
from contextlib import contextmanager

from spldv_py.errors import SizeError, SpldvError
from spldv_py.runtime.machine import address_headroom, container_headroom, machine_headroom

# Asking the system costs more than a small job does.
_ALWAYS_AVAILABLE = 64e6
_ROOM_TO_IMPORT = 256e6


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
    return min(machine_headroom(), container_headroom(), address_headroom())


@contextmanager
def explaining_shortage(label: str) -> Iterator[None]:
    """Turn a shortage of memory that `require_memory` did not foresee into `SizeError`."""
    try:
        yield
    except SpldvError:
        raise
    except (MemoryError, ImportError) as error:
        # A library that cannot be mapped into the address space fails with ImportError.
        if isinstance(error, ImportError) and address_headroom() > _ROOM_TO_IMPORT:
            raise
        raise SizeError(
            f"{label}: memory ran out. Free some or raise the process's limit, pass n_jobs=1, or "
            "use fewer rows, regressors or links."
        ) from error
