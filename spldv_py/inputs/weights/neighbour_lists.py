"""Strict readers for lists of neighbours in text: GAL, GWT and Stata's export."""

import codecs
import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from spldv_py.errors import InputError
from spldv_py.inputs.weights.ids import from_text
from spldv_py.inputs.weights.links import Hints, RawWeights, from_links
from spldv_py.runtime.memory import require_memory

Line = tuple[int, list[str]]


def _fault(line: int, message: str) -> InputError:
    return InputError(f"line {line}: {message}")


def decode(content: bytes, fallback: str | None = None) -> str:
    """Return the text, with one kind of line ending. ``fallback`` is tried if it is not Unicode."""
    text = _characters(content, fallback)
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _characters(content: bytes, fallback: str | None) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback:
            return content.decode(fallback, errors="replace")
        header, _, body = content.partition(b"\n")
        if body and body.isascii():  # only the names in the header are affected
            return f"{header.decode(errors='replace')}\n{body.decode()}"
        line = content[: error.start].count(b"\n") + 1
        raise _fault(line, "this is not UTF-8 or UTF-16 text. Save the file as UTF-8.") from None


def _lines(text: str) -> Iterator[Line]:
    split = enumerate(map(str.split, text.split("\n")), start=1)
    return (line for line in split if line[1])


def _is_count(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 12


def _header(lines: Iterator[Line]) -> tuple[int, str | None]:
    """Return the number of units, and the name of the column of ids if the header has one."""
    number, fields = next(lines, (1, []))
    size = fields[1] if len(fields) > 1 and fields[0] in ("0", "1") else " ".join(fields)
    if not _is_count(size) or int(size) == 0:
        raise _fault(
            number,
            f"the header is {' '.join(fields)[:60]!r}. It should be the number of units n, or "
            "'0 n name id'.",
        )
    names = re.findall(r'"[^"]+"|\S+', " ".join(fields[2:]))
    return int(size), names[-1].strip('"') if names else None


def read_gal(text: str) -> RawWeights:
    """Read two lines for each unit: its id and its count of neighbours, then their ids."""
    lines = _lines(text)
    size, id_column = _header(lines)
    return _from_records(_gal_records(lines, size), id_column)


def read_stata_list(text: str) -> RawWeights:
    """Read one line for each unit: its id, then those of its neighbours."""
    lines = _lines(text)
    id_column = _header(lines)[1]
    records: dict[str, Line] = {}
    for number, (unit, *neighbours) in lines:
        if unit in records:
            raise _fault(number, f"unit {unit} has a second line. Keep one.")
        records[unit] = number, neighbours
        _check_neighbours(unit, len(neighbours), number, records[unit])
    return _from_records(records, id_column)


def _from_records(records: dict[str, Line], id_column: str | None) -> RawWeights:
    position = {unit: i for i, unit in enumerate(records)}
    columns: list[int] = []
    starts = [0]
    for unit, (number, neighbours) in records.items():
        try:
            columns += [position[neighbour] for neighbour in neighbours]
        except KeyError as error:
            raise _fault(
                number, f"the neighbour {error} of unit {unit} is unknown: it has no record."
            ) from None
        starts.append(len(columns))
    matrix = csr_array((np.ones(len(columns)), columns, starts), shape=(len(records),) * 2)
    return RawWeights(matrix, from_text(list(records)), "neighbours", Hints(id_column))


def _gal_records(lines: Iterator[Line], size: int) -> dict[str, Line]:
    records: dict[str, Line] = {}
    number = 1
    for number, fields in lines:
        if len(records) == size:
            raise _fault(number, f"there are more records than the {size:,} in the header.")
        if len(fields) != 2 or not _is_count(fields[1]):
            raise _fault(
                number,
                f"expected an id and its count of neighbours, found {' '.join(fields)[:60]!r}. "
                "Check the count in the record before it.",
            )
        unit, count = fields[0], int(fields[1])
        if unit in records:
            raise _fault(number, f"unit {unit} has a second record. Keep one.")
        records[unit] = next(lines, (number, [])) if count else (number, [])
        _check_neighbours(unit, count, number, records[unit])
    if len(records) < size:
        raise _fault(
            number, f"the file ends after {len(records):,} records, and its header says {size:,}."
        )
    return records


def _check_neighbours(unit: str, count: int, declared: int, line: Line) -> None:
    number, neighbours = line
    if len(neighbours) != count:
        raise _fault(
            number,
            f"unit {unit} lists {len(neighbours)} neighbours, and its count on line {declared} "
            f"says {count}. Correct one of the two.",
        )
    if unit in neighbours:
        raise _fault(number, f"unit {unit} is its own neighbour. Remove it from its list.")
    if len(set(neighbours)) < count:
        twice = pd.Index(neighbours)[pd.Index(neighbours).duplicated()][0]
        raise _fault(number, f"the neighbour {twice} of unit {unit} is repeated. List it once.")


def read_gwt(text: str) -> RawWeights:
    """Read one line for each link: its two ends and a value, which is often a distance."""
    lines = _lines(text)
    size, id_column = _header(lines)
    require_memory(200.0 * size, f"A file of {size:,} units", "Check the number in its header.")
    links = _gwt_links(lines, size)
    ends = from_text([pair[end] for end in (0, 1) for pair in links])
    values = np.array(list(links.values()), dtype=float)
    raw = from_links(ends[: len(links)], ends[len(links) :], values, "distances", size)
    return raw._replace(hints=replace(raw.hints, id_column=id_column))


def _gwt_links(lines: Iterator[Line], size: int) -> dict[tuple[str, str], float]:
    links: dict[tuple[str, str], float] = {}
    seen: set[str] = set()
    for number, fields in lines:
        value = _gwt_value(number, fields)
        origin, destination = pair = (fields[0], fields[1])
        if pair in links:
            raise _fault(number, f"the link from {origin} to {destination} is repeated. Keep one.")
        if origin == destination and value:
            raise _fault(number, f"unit {origin} is its own neighbour. Remove the diagonal.")
        links[pair] = value
        seen.update(pair)
        if len(seen) > size:
            raise _fault(number, f"there are more units than the {size:,} in the header.")
    if not links:
        raise _fault(1, "no links follow the header.")
    return links


def _gwt_value(number: int, fields: list[str]) -> float:
    try:
        if len(fields) == 3 and math.isfinite(value := float(fields[2])):
            return value
    except ValueError:
        pass
    raise _fault(
        number,
        f"expected two ids and a finite number with a decimal point, found "
        f"{' '.join(fields)[:60]!r}.",
    )
