"""Choose the reader for a file of weights. pandas, SciPy and libpysal read the binary formats."""

import os
import re
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spldv_py.errors import InputError, import_extra, listing
from spldv_py.inputs.weights.decoding import FileError, decode, reading
from spldv_py.inputs.weights.frames import from_frame
from spldv_py.inputs.weights.links import RawWeights, from_edge_list, from_links
from spldv_py.inputs.weights.matrices import from_matrix
from spldv_py.inputs.weights.neighbour_lists import read_gal, read_gwt, read_stata_list
from spldv_py.inputs.weights.rds import read_rds
from spldv_py.inputs.weights.sheets import Sheet, cells_of

# Stata's export starts with the number of units; GAL and GWT files may start with "0 n name id".
_COUNT_HEADER = re.compile(r"(\d{1,11})|[01] +(\d{1,11}) +[^\d\s,;|][^,;|]*", re.ASCII)


def read_file(path: str | os.PathLike[str]) -> RawWeights:
    """Read the kind of file that the name's ending announces."""
    file = Path(os.path.expanduser(path))
    if (reader := _READERS.get(file.suffix.lower())) is None:
        raise InputError(
            f"The weights file {str(path)!r} does not end in {', '.join(_READERS)}. Read it "
            "yourself and pass the object. From R, write the file with saveRDS()."
        )
    try:
        file.open("rb").close()
    except (OSError, ValueError) as error:
        raise InputError(f"The weights file cannot be opened ({error}). Check the path.") from None
    try:
        return reader(file)
    except InputError as error:
        joint = "," if isinstance(error, FileError) else ":"
        raise InputError(f"{file.name}{joint} {error}") from None


def _read_text(file: Path) -> RawWeights:
    """Read a matrix or an edge list, or else the format that the first line announces."""
    text = decode(file)
    first, _, rest = text.lstrip().partition("\n")
    if first.startswith("list("):
        return _read_with_libpysal(file, "geobugs_text")
    if header := _COUNT_HEADER.fullmatch(first.strip()):
        return _read_counted(text, rest, int(header[1] or header[2]))
    raw = Sheet(cells_of(text)).read()
    if raw.metadata.open_ended and first.strip().isidentifier():  # ArcGIS names the column of ids
        return raw.noting(id_column=first.strip())
    return raw


def _read_counted(text: str, body: str, size: int) -> RawWeights:
    widths = [len(line.split()) for line in body.split("\n") if line.strip()]
    if len(widths) != size:
        if len(set(widths)) == 1 and widths[0] > 3:
            raise FileError(
                f"whose first line counts {size:,} units, has {len(widths):,} more lines. Give "
                "each unit one."
            )
        return read_gwt(text) if set(widths) == {3} else read_gal(text)
    if max(widths, default=size) >= size or re.search("[,;]", body):
        return Sheet(cells_of(body)).read()
    return read_stata_list(text)


def _read_excel(file: Path) -> RawWeights:
    if file.suffix.lower() in (".xlsx", ".xlsm"):
        import_extra("openpyxl", "excel", "Reading an Excel file")
    with reading("a spreadsheet"):
        sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False)
    found, faults = {}, []
    for name, cells in sheets.items():
        try:
            found[name] = Sheet(cells).read()
        except InputError as error:
            faults.append((cells.size, error))
    if not found:
        raise max(faults, key=lambda fault: fault[0])[1]
    return _the_only(found, "sheets", "pandas.read_excel(path, sheet_name=..., index_col=0)")


def _the_only(found: dict[str, Any], places: str, call: str) -> Any:
    if len(found) > 1:
        raise FileError(
            f"which has weights in several {places}: {listing(map(repr, found))}. Read the one "
            f"that you mean with {call}, and pass that."
        )
    return next(iter(found.values()))


def _read_matlab(file: Path) -> RawWeights:
    from scipy.io import loadmat

    with reading("a MATLAB file"):
        variables = loadmat(os.fspath(file))
    shapes = {name: getattr(value, "shape", ()) for name, value in variables.items()}
    found = {x: variables[x] for x, shape in shapes.items() if shape[1:] == shape[:1] > (1,)}
    if not found:
        raise FileError("which holds no square matrix. Save the weights as one.")
    return RawWeights(from_matrix(_the_only(found, "variables", "scipy.io.loadmat(path)[name]")))


def _read_matrix_market(file: Path) -> RawWeights:
    from scipy.io import mmread

    with reading("a Matrix Market file"):
        return RawWeights(from_matrix(mmread(os.fspath(file))))


def _read_numpy(file: Path) -> RawWeights:
    load = np.load if file.suffix.lower() == ".npy" else sparse.load_npz
    with reading("a file from numpy.save or scipy.sparse.save_npz"):
        return RawWeights(from_matrix(load(file)))


def _read_frame(file: Path) -> RawWeights:
    with reading(f"a {file.suffix} table"):
        frame = pd.read_stata(file) if file.suffix.lower() == ".dta" else pd.read_parquet(file)
    return from_frame(frame)


def _read_dbf(file: Path) -> RawWeights:
    """Read ArcGIS's table of links, whose last columns are the ids, NID and WEIGHT."""
    from libpysal import io  # it takes seconds to import

    with reading("a DBF table"), closing(io.open(os.fspath(file), "r", "dbf")) as table:
        frame = pd.DataFrame(table.read(), columns=table.header)
    if [name.upper() for name in frame.columns[1:][-2:]] != ["NID", "WEIGHT"]:
        return from_frame(frame)
    links = frame.iloc[:, -3:].set_axis(["from", "to", "weight"], axis=1)
    return from_edge_list(links).noting(id_column=frame.columns[-3])


def _read_with_libpysal(file: Path, kind: str) -> RawWeights:
    from libpysal import io

    with reading(f"a {kind} file"), closing(io.open(os.fspath(file), "r", kind)) as source:
        listw = source.read()
        links = [
            (unit, neighbour, weight)
            for unit, others in listw.neighbors.items()
            # A zero on the diagonal keeps an island in the list.
            for neighbour, weight in zip(others or [unit], listw.weights[unit] or [0], strict=True)
        ]
        origins, destinations, values = map(list, zip(*links, strict=True))
    raw = from_links(pd.Index(origins), pd.Index(destinations), np.array(values, float), "weights")
    if kind != "swm":
        return raw
    # ArcGIS writes the units in an order of its own.
    unordered = not isinstance(raw.ids, pd.RangeIndex)
    return raw.noting(
        id_column=source.varName, listed_order=None, unordered=unordered, open_ended=False
    )


_READERS: dict[str, Callable[[Path], RawWeights]] = {
    ".gal": lambda file: read_gal(decode(file)),
    **dict.fromkeys((".gwt", ".kwt"), lambda file: read_gwt(decode(file))),
    ".rds": read_rds,
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), _read_text),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls", ".ods"), _read_excel),
    **dict.fromkeys((".dta", ".parquet"), _read_frame),
    **dict.fromkeys((".npy", ".npz"), _read_numpy),
    ".mat": _read_matlab,
    ".mtx": _read_matrix_market,
    ".dbf": _read_dbf,
    ".swm": lambda file: _read_with_libpysal(file, "swm"),
    ".wk1": lambda file: _read_with_libpysal(file, "wk1"),
}
