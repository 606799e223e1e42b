"""What every reader of a file needs: its text, and errors that name it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from spldv_py.errors import InputError, MissingExtraError, SpldvError, listing

Found = TypeVar("Found")

# A table of numbers has too few words to tell one legacy code page from another.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


class FileError(InputError):
    """A fault whose message goes on from the file's name: "w.csv, which is empty"."""


def decode(file: Path) -> str:
    """Return a file's text, with one kind of line ending."""
    from charset_normalizer import from_bytes

    # The default threshold takes a table's many marks and digits for a wrong decoding.
    if (text := from_bytes(file.read_bytes(), cp_isolation=_ENCODINGS, threshold=1).best()) is None:
        raise FileError("which is not text in Unicode or Windows-1252. Save it as UTF-8.")
    return str(text).rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def reading(kind: str, remedy: str = "save it again") -> Iterator[None]:
    """Turn whatever another package's reader raises into our own error.

    Its warnings are let through, because `warnings.catch_warnings` is not thread-safe.
    """
    try:
        yield
    except SpldvError:
        raise
    except ImportError as error:
        raise MissingExtraError(f"Reading {kind} needs another package. {error}") from error
    except Exception as error:  # they have no error type in common
        raise FileError(
            f"which cannot be read as {kind} ({type(error).__name__}: {error}). Check that the "
            f"name's ending fits the format, or {remedy}."
        ) from error


def the_only(found: dict[str, Found], places: str, call: str) -> Found:
    """Return the one set of weights that a file holds; ``call`` reads one of several."""
    if len(found) > 1:
        raise FileError(
            f"which has weights in several {places}: {listing(map(repr, found))}. Read the one "
            f"that you mean with {call}, and pass that."
        )
    return next(iter(found.values()))
