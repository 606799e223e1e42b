"""Errors and warnings. Each message says what was found, where, and what to do."""

import importlib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from types import ModuleType


class SpldvError(Exception):
    """Base of every error that this package raises."""


class InputError(SpldvError, ValueError):
    """The formula, data, weights or an option cannot be used as given."""


class KeywordError(InputError, TypeError):
    """A call names an option that does not exist."""


class EstimationError(SpldvError):
    """The inputs are valid, but the quantity asked for does not exist for this sample."""


class SizeError(SpldvError, MemoryError):
    """The job is past a size limit, or needs more memory than can be had."""


class LimitError(InputError, SizeError):
    """A count is far beyond any use, and so past a limit that the manual states."""


class MissingExtraError(SpldvError, ImportError):
    """An optional dependency is not installed."""


class SpldvWarning(UserWarning):
    """Base of every warning that this package gives."""


class InputWarning(SpldvWarning):
    """An input was used as given, but may not be what was meant."""


class ConvergenceWarning(SpldvWarning):
    """An optimiser or sampler stopped short of its goal."""


class EstimateWarning(SpldvWarning):
    """An estimate was found, but should not be taken at face value."""


_collected: ContextVar[list[SpldvWarning] | None] = ContextVar("warnings", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[SpldvWarning]]:
    """Keep this thread's warnings in a list; `warnings.catch_warnings` is not thread-safe."""
    caught: list[SpldvWarning] = []
    token = _collected.set(caught)
    try:
        yield caught
    finally:
        _collected.reset(token)


def warn(message: str, category: type[SpldvWarning]) -> None:
    """Warn, pointing at the first line outside this package."""
    if (caught := _collected.get()) is not None:
        caught.append(category(message))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join the first few items for a message.

    >>> listing("abcd", most=2)
    'a, b and 2 more'
    """
    rest = iter(items)
    shown = ", ".join(map(str, islice(rest, most)))
    hidden = sum(1 for _ in rest)
    return f"{shown} and {hidden:,} more" if hidden else shown


def import_extra(module: str, extra: str, purpose: str, package: str = "") -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    package = package or module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {package}, which is not installed. In a clone of spldv_py, "
            f'pip install ".[{extra}]" brings it; anywhere, use: pip install {package}'
        ) from error


@contextmanager
def naming(subject: str) -> Iterator[None]:
    """Make errors and warnings say which of several inputs they are about."""
    try:
        with collected_warnings() as caught:
            yield
    except InputError as error:
        raise InputError(f"In {subject}: {error}") from None
    for warning in caught:
        warn(f"In {subject}: {warning}", type(warning))
