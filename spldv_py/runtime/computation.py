"""The setting in which a public function does its work."""

from collections.abc import Iterator
from contextlib import contextmanager

from spldv_py.errors import SizeError
from spldv_py.runtime.progress import progress_bar
from spldv_py.runtime.threads import using_threads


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
