"""A file's text, its cells and the numbers in them, and errors that name the file."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from spldv_py.errors import InputError, MissingExtraError, SpldvError, listing
from spldv_py.runtime.memory import require_memory

Found = TypeVar("Found")

# A table of numbers has too few words to tell one legacy code page from another.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
# Digits in threes, with one and the same mark between them, and any decimals after a point.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([, '’\u202f])\d{3}(\1\d{3})*(\.\d*)?", re.ASCII)
_SWAP_MARKS = str.maketrans(",.", ".,")
_TRUTH = {"true": 1.0, "false": 0.0}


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


def as_number(text: str, decimal: str = ".") -> float:
    """Read a cell that has this decimal mark. A blank is 0, and anything else NaN.

    >>> as_number("1,250.5"), as_number("1.250,5", decimal=","), as_number("0,5")
    (1250.5, 1250.5, nan)
    """
    signed = (text if decimal == "." else text.translate(_SWAP_MARKS)).replace("−", "-")
    if grouped := _GROUPED.fullmatch(signed):
        return float(signed.replace(grouped[1], ""))
    if _NUMBER.fullmatch(signed) and "," not in signed:
        return float(signed)
    return _TRUTH.get(text.lower(), np.nan) if text else 0.0


def cells_of(text: str, ragged: bool = False) -> pd.DataFrame:
    """Split text at its separator, leaving every cell as text. ``ragged`` lines may end early."""
    lines = {number: line for number, line in enumerate(text.split("\n"), start=1) if line.strip()}
    plain = [number for number, line in lines.items() if not line.startswith("# ")]
    if not plain:
        raise FileError("which is empty.")
    separator = _separator([lines[number] for number in plain[-40:]])
    for number in lines.keys() - plain:  # a comment, unless it is the row of an id such as "# 6"
        first, found, _ = lines[number].partition(separator)
        if separator == " " or not found or (number < plain[0] and separator + first not in text):
            del lines[number]
    if separator == " ":
        lines = {number: line.strip().replace("\t", " ") for number, line in lines.items()}
    try:
        widths = _table_lines(lines, separator, ragged)
        width = max(widths.values())
        require_memory(40.0 * width * len(widths), "Reading this table", "Save a list of links.")
        return pd.read_csv(
            io.StringIO("\n".join(lines[number] for number in widths)),
            sep=separator,
            names=range(width),
            index_col=False,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
        )
    except InputError:
        raise
    except (csv.Error, ValueError) as error:
        raise FileError(
            f"which cannot be split into cells at {separator!r}. Check that its quotation marks "
            "come in pairs, and that no cell has a line break."
        ) from error


def _table_lines(lines: dict[int, str], separator: str, ragged: bool) -> dict[int, int]:
    """Count the cells of the table's lines. A short line could be cut off, or have lost a cell."""
    rows = csv.reader(lines.values(), delimiter=separator, skipinitialspace=True)
    widths = dict(zip(lines, map(len, rows), strict=True))
    numbers = list(widths)
    # Spreadsheets may leave out the blank cells that end a line.
    if ragged or (separator != " " and any(separator * 2 in line for line in lines.values())):
        return widths
    usual = Counter(reversed(widths.values())).most_common(1)[0][0]
    regular = [number for number in numbers if widths[number] == usual]
    for number, following in zip(numbers, [*numbers[1:], None], strict=True):
        is_header = following == regular[0] and widths[number] == usual - 1  # as R writes it
        if widths[number] == usual or is_header:
            continue
        is_outside = not regular[0] < number < regular[-1]
        if not (is_outside and _is_prose(lines[number], separator, widths[number], usual)):
            raise FileError(
                f"where line {number} has {widths[number]:,} cells, and most have {usual:,}. Give "
                "every line the same number of cells."
            )
        del widths[number]
    return widths


def _is_prose(line: str, separator: str, width: int, usual: int) -> bool:
    """Say whether a line above or below the table is a title or a footnote."""
    cells = line.split(separator)
    words = sum(not _NUMBER.fullmatch(cell.strip()) for cell in cells if cell.strip())
    return 2 * words > len(cells) - 1 and not (usual <= 4 and 1 < width < usual and "=" not in line)


def _separator(lines: list[str]) -> str:
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines]
    for mark in "\t;|,":
        if 2 * sum(mark in line for line in unquoted) > len(unquoted):
            return " " if mark == "," and all(map(_has_decimal_commas, unquoted[-3:])) else mark
    return " "


def _has_decimal_commas(line: str) -> bool:
    words = line.split()
    marked = [word for word in words if "," in word]
    return len(words) > 2 and all(_NUMBER.fullmatch(word) and word[-1] != "," for word in marked)
