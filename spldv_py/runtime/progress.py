"""A progress bar that appears only when work turns out to be long."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

from spldv_py.errors import InputError

PATIENCE_SECONDS = 2.0

_bar: ContextVar[tqdm | None] = ContextVar("bar", default=None)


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
    nested = _bar.get() is not None
    shown = not nested and (_is_watched() if progress is None else progress)
    delay = 0.0 if progress else PATIENCE_SECONDS
    # Ticks of no steps would distort a smoothed rate.
    style: dict[str, Any] = {"leave": False, "miniters": 0, "smoothing": 0}
    with tqdm(desc=label, total=total, unit=unit, delay=delay, disable=not shown, **style) as bar:
        token = _bar.set(bar)
        try:
            yield
        finally:
            _bar.reset(token)


def tick(steps: int = 1) -> None:
    """Advance the current bar, if there is one; zero steps only refresh its clock."""
    bar = _bar.get()
    if bar is not None:
        bar.update(steps)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
