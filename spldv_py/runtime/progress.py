"""A progress bar that appears only when work turns out to be long."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from spldv_py.errors import InputError

PATIENCE_SECONDS = 2.0

_bar: ContextVar["_DelayedBar | None"] = ContextVar("bar", default=None)


@contextmanager
def progress_bar(
    progress: bool | None, label: str, total: int | None = None, unit: str = "step"
) -> Iterator[None]:
    """Count the calls to `tick` made inside the block.

    With ``progress=None`` the bar shows after two seconds, in a terminal or a notebook.
    A bar opened inside another stays hidden, and keeps its ticks to itself.
    """
    if progress not in (None, True, False):
        raise InputError(f"progress is {progress!r}. Choose one of None, True, False.")
    enclosing = _bar.get()
    shown = enclosing is None and bool(_is_watched() if progress is None else progress)
    bar = _DelayedBar(
        shown, 0 if progress else PATIENCE_SECONDS, desc=label, total=total, unit=unit
    )
    try:
        _bar.set(bar)
        tick(0)
        yield
    finally:
        _bar.set(enclosing)
        bar.close()


def tick(steps: int = 1) -> None:
    """Advance the current bar, if there is one; zero steps only refresh its clock."""
    bar = _bar.get()
    if bar is not None and bar.shown:
        bar.advance(steps)


class _DelayedBar:
    """A count of steps, from any thread, that becomes a tqdm bar once it is due to be seen."""

    def __init__(self, shown: bool, delay: float, **labels: Any) -> None:
        self.shown, self._due, self._labels = shown, time.monotonic() + delay, labels
        self._steps, self._lock = 0, threading.RLock()
        self._drawn: Any = None

    def advance(self, steps: int) -> None:
        with self._lock:
            self._steps += steps
            if self._drawn is not None:
                self._drawn.update(steps)
            elif self.shown and time.monotonic() >= self._due:
                # Ticks of no steps would distort a smoothed rate.
                style = {"leave": False, "miniters": 0, "smoothing": 0}
                self._drawn = _tqdm()(initial=self._steps, **self._labels, **style)

    def close(self) -> None:
        with self._lock:
            self.shown = False
            if self._drawn is not None:
                self._drawn.close()


@cache
def _tqdm() -> Any:
    """Return a tqdm that leaves no trace in the process.

    Its own starts a thread that never ends, and takes a lock from multiprocessing, which fixes
    the start method for the whole program.
    """
    from tqdm import tqdm

    class TracelessBar(tqdm):
        monitor_interval = 0

    TracelessBar.set_lock(threading.RLock())
    return TracelessBar


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
