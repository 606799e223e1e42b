"""Strict readers for GAL, GWT and R's .rds files."""

import codecs
import math
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from spldv_py.arrays import Sparse
from spldv_py.errors import InputError, import_extra
from spldv_py.inputs.weights.ids import UNNAMED_ISLAND, from_text, locate
from spldv_py.runtime.memory import require_memory

Line = tuple[int, list[str]]


class RawWeights(NamedTuple):
    """Weights as they came, and what their values stand for."""

    matrix: Sparse
    ids: pd.Index | None
    content: Literal["weights", "neighbours", "distances"] = "weights"


def read_file(path: str | os.PathLike[str]) -> RawWeights:
    """Read the kind of file that the name's ending announces."""
    file = Path(path).expanduser()
    readers = {".gal": _read_gal, ".gwt": _read_gwt, ".rds": _read_rds}
    if (reader := readers.get(file.suffix.lower())) is None:
        raise InputError(
            f"The weights file {str(path)!r} does not end in .gal, .gwt or .rds. Read other "
            "formats with libpysal, and pass the object. From R, write the file with saveRDS()."
        )
    try:
        content = file.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"The weights file cannot be opened ({error}). Check the path.") from None
    try:
        return reader(content)
    except InputError as error:
        raise InputError(f"{file.name}, {error}") from None


def _fault(line: int, message: str) -> InputError:
    return InputError(f"line {line}: {message}")


def _decode(content: bytes) -> str:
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
        header, _, body = content.partition(b"\n")
        if body and body.isascii():  # only the names in the header are affected
            return f"{header.decode(errors='replace')}\n{body.decode()}"
        line = content[: error.start].count(b"\n") + 1
        raise _fault(line, "this is not UTF-8 or UTF-16 text. Save the file as UTF-8.") from None


def _lines(content: bytes) -> Iterator[Line]:
    text = _decode(content).rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    split = enumerate(map(str.split, text.split("\n")), start=1)
    return (line for line in split if line[1])


def _is_count(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 12


def _header(lines: Iterator[Line]) -> tuple[int, list[str]]:
    number, fields = next(lines, (1, []))
    size = fields[1] if len(fields) > 1 and fields[0] == "0" else " ".join(fields)
    if not _is_count(size) or int(size) == 0:
        raise _fault(
            number,
            f"the header is {' '.join(fields)[:60]!r}. It should be the number of units n, or "
            "'0 n name id'.",
        )
    return int(size), fields[2:]


def _read_gal(content: bytes) -> RawWeights:
    lines = _lines(content)
    records = _gal_records(lines, _header(lines)[0])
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
    return RawWeights(matrix, from_text(list(records)), "neighbours")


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


def _read_gwt(content: bytes) -> RawWeights:
    lines = _lines(content)
    size, source = _header(lines)
    require_memory(200.0 * size, f"A file of {size:,} units", "Check the number in its header.")
    links = _gwt_links(lines, size)
    origins, destinations = [pair[0] for pair in links], [pair[1] for pair in links]
    named = list(dict.fromkeys(origins + destinations))
    ids, positions = _gwt_ids(from_text(named), size, source)
    position = dict(zip(named, positions.tolist(), strict=True))
    rows, columns = ([position[unit] for unit in end] for end in (origins, destinations))
    values = np.array(list(links.values()), dtype=float)
    return RawWeights(csr_array((values, (rows, columns)), shape=(size, size)), ids, "distances")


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


def _gwt_ids(named: pd.Index, size: int, source: list[str]) -> tuple[pd.Index, np.ndarray]:
    """Return all the ids, islands included, and the position of each named one among them."""
    counters = [pd.RangeIndex(start, start + size) for start in (1, 0)]
    fitting = [ids for ids in counters if named.dtype.kind == "i" and named.isin(ids).all()]
    # libpysal, which numbers units from 0 unless told otherwise, signs its files like this.
    if len(fitting) == 2 and source[-1:] == ["Unknown"]:
        raise _fault(
            1,
            f"no link names unit 0 or unit {size}, so the file does not show whether units count "
            "from 0 or from 1. Add a line such as '0 0 0' for the island, or use a GAL file.",
        )
    if fitting:
        return fitting[0], locate(named, fitting[0])
    islands = [f"{UNNAMED_ISLAND}{i + 1}" for i in range(size - len(named))]
    return pd.Index([*named, *islands]), np.arange(len(named))


def _read_rds(content: bytes) -> RawWeights:
    rdata = import_extra("rdata", "r", "Reading an .rds file")
    constructors = {"listw": _from_listw, "nb": _from_nb}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = rdata.parser.parse_data(content, extension=".rds")
            found = rdata.conversion.convert(parsed, constructors)
    except InputError:
        raise
    except Exception as error:  # rdata has no error type of its own
        raise InputError(
            f"which cannot be read as a listw or nb object ({type(error).__name__}). Write it "
            "again in R with saveRDS()."
        ) from error
    if not isinstance(found, RawWeights):
        raise InputError("which holds no listw or nb object. Save one in R with saveRDS().")
    return found


def _from_nb(neighbours: Any, attributes: Any) -> RawWeights:
    size = len(neighbours)
    lists = [row[row != 0] - 1 for row in map(np.asarray, neighbours)]  # R gives an island 0
    columns = np.concatenate(lists).astype(np.int64)
    if columns.size and not 0 <= columns.min() <= columns.max() < size:
        raise InputError(f"which has neighbours outside 1 to {size}. Rebuild the list in R.")
    starts = np.cumsum([0, *map(len, lists)])
    matrix = csr_array((np.ones(len(columns)), columns, starts), shape=(size, size))
    return RawWeights(matrix, _region_ids(attributes), "neighbours")


def _from_listw(parts: Any, attributes: Any) -> RawWeights:
    pattern, ids, _ = parts["neighbours"]
    rows = [np.ravel([] if row is None else row) for row in parts["weights"]]
    if list(map(len, rows)) != np.diff(pattern.indptr).tolist():
        raise InputError("whose weights do not fit its neighbours. Rebuild it with nb2listw().")
    pattern.data = np.concatenate(rows).astype(float)
    return RawWeights(pattern, _region_ids(attributes) if ids is None else ids)


def _region_ids(attributes: Any) -> pd.Index | None:
    if (ids := attributes.get("region.id")) is None:
        return None
    labels = np.asarray(ids).tolist()
    return from_text([f"{x:.15g}" if isinstance(x, float) else str(x) for x in labels])
