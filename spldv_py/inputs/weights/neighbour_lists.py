"""Strict readers for lists of neighbours in text: GAL, GWT, INLA's graphs and Stata's export."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.sparse import csr_array

from spldv_py.inputs.weights.decoding import FileError
from spldv_py.inputs.weights.frames import check_size
from spldv_py.inputs.weights.ids import from_text
from spldv_py.inputs.weights.links import Metadata, RawWeights, from_links, with_islands

Line = tuple[int, list[str]]
Record = tuple[int, str, Line]  # a unit's line, its id, and the line of its neighbours


def _fault(line: int, message: str) -> FileError:
    return FileError(f"line {line}: {message}")


def _lines(text: str) -> Iterator[Line]:
    return (line for line in enumerate(map(str.split, text.split("\n")), start=1) if line[1])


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


def read_unit_lines(text: str) -> RawWeights:
    """Read a line for each unit: its id, in INLA's graphs a count, and its neighbours' ids."""
    _, *lines = _lines(text)
    counted = has_counts(text)
    records = ((at, unit, (at, others[counted:])) for at, (unit, *others) in lines)
    raw = _from_records(records, None)
    return with_islands(raw, len(lines)) if counted else raw  # INLA's ids are row numbers


def has_counts(text: str) -> bool:
    """Say whether the second field of each line after the header counts the fields after it."""
    return all(fields[1:2] == [str(len(fields) - 2)] for _, fields in islice(_lines(text), 1, None))


def _from_records(found: Iterator[Record], id_column: str | None) -> RawWeights:
    records: dict[str, Line] = {}
    for start, unit, (number, neighbours) in found:
        if unit in records:
            raise _fault(start, f"unit {unit} has a second record. Keep one.")
        if unit in neighbours:
            raise _fault(number, f"unit {unit} is its own neighbour. Remove it from its list.")
        if len(set(neighbours)) < len(neighbours):
            twice = Counter(neighbours).most_common(1)[0][0]
            raise _fault(number, f"the neighbour {twice} of unit {unit} is repeated. List it once.")
        records[unit] = number, neighbours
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
    return RawWeights(matrix, from_text(list(records)), "neighbours", Metadata(id_column))


def _gal_records(lines: Iterator[Line], size: int) -> Iterator[Record]:
    number = read = 0
    for read, (number, fields) in enumerate(lines, start=1):
        if read > size:
            raise _fault(number, f"there are more records than the {size:,} in the header.")
        if len(fields) != 2 or not _is_count(fields[1]):
            raise _fault(
                number,
                f"expected an id and its count of neighbours, found {' '.join(fields)[:60]!r}. "
                "Check the count in the record before it.",
            )
        unit, count = fields[0], int(fields[1])
        last, neighbours = next(lines, (number, [])) if count else (number, [])
        if len(neighbours) != count:
            raise _fault(
                last,
                f"unit {unit} lists {len(neighbours)} neighbours, and its count on line {number} "
                f"says {count}. Correct one of the two.",
            )
        yield number, unit, (last, neighbours)
    if read < size:
        raise _fault(
            number or 1, f"the file ends after {read:,} records, and its header says {size:,}."
        )


def read_gwt(text: str) -> RawWeights:
    """Read one line for each link: its two ends and a value, which is often a distance."""
    lines = _lines(text)
    size, id_column = _header(lines)
    links = _gwt_links(lines, size)
    check_size(size, len(links))
    ends = from_text([pair[end] for end in (0, 1) for pair in links])
    values = np.array(list(links.values()), dtype=float)
    raw = from_links(ends[: len(links)], ends[len(links) :], values, "distances", size)
    return raw.noting(id_column=id_column)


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
