"""Choose the reader for a file of weights. pandas, SciPy and libpysal read the binary formats."""

import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spldv_py.errors import InputError, MissingExtraError, SpldvError, import_extra, listing
from spldv_py.inputs.weights.frames import check_shape, from_dense, from_frame
from spldv_py.inputs.weights.links import RawWeights, from_edge_list, from_links
from spldv_py.inputs.weights.neighbour_lists import decode, read_gal, read_gwt, read_stata_list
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
        joint = ":" if str(error)[0].isupper() else ","
        raise InputError(f"{file.name}{joint} {error}") from None


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Turn whatever another package's reader raises into our own error."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # libpysal's, of islands
            yield
    except SpldvError:
        raise
    except ImportError as error:
        raise MissingExtraError(f"Reading {kind} needs another package. {error}") from error
    except Exception as error:  # they have no error type in common
        raise InputError(
            f"which cannot be read as {kind} ({type(error).__name__}: {error}). Check that the "
            "name's ending fits the format, or save it again."
        ) from error


def _read_text(file: Path) -> RawWeights:
    """Read a matrix or an edge list, or else the format that the first line announces."""
    text = decode(file.read_bytes(), fallback="cp1252")
    first, _, rest = text.lstrip().partition("\n")
    if first.startswith("list("):
        return _read_with_libpysal(file, "geobugs_text")
    if header := _COUNT_HEADER.fullmatch(first.strip()):
        return _read_counted(text, rest, int(header[1] or header[2]))
    raw = Sheet(cells_of(text)).read()
    if raw.hints.open_ended and first.strip().isidentifier():  # ArcGIS names the column of ids
        return _with_id_column(raw, first.strip())
    return raw


def _read_counted(text: str, body: str, size: int) -> RawWeights:
    widths = [len(line.split()) for line in body.split("\n") if line.strip()]
    if len(widths) != size:
        if len(set(widths)) == 1 and widths[0] > 3:
            raise InputError(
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
    with _reading("a spreadsheet"):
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
        raise InputError(
            f"which has weights in several {places}: {listing(map(repr, found))}. Read the one "
            f"that you mean with {call}, and pass that."
        )
    return next(iter(found.values()))


def _read_matlab(file: Path) -> RawWeights:
    from scipy.io import loadmat

    with _reading("a MATLAB file"):
        variables = loadmat(os.fspath(file))
    shapes = {name: getattr(value, "shape", ()) for name, value in variables.items()}
    found = {x: variables[x] for x, shape in shapes.items() if shape[1:] == shape[:1] > (1,)}
    if not found:
        raise InputError("which holds no square matrix. Save the weights as one.")
    return _from_matrix(_the_only(found, "variables", "scipy.io.loadmat(path)[name]"))


def _read_matrix_market(file: Path) -> RawWeights:
    from scipy.io import mmread

    with _reading("a Matrix Market file"):
        return _from_matrix(mmread(os.fspath(file)))


def _read_numpy(file: Path) -> RawWeights:
    with _reading("a file from numpy.save or scipy.sparse.save_npz"):
        return _from_matrix(
            np.load(file) if file.suffix.lower() == ".npy" else sparse.load_npz(file)
        )


def _from_matrix(matrix: Any) -> RawWeights:
    if not hasattr(matrix, "tocsr"):
        return RawWeights(from_dense(matrix), None)
    check_shape(matrix.shape)
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"whose weights are of type {matrix.dtype}. Give real numbers.")
    with _reading("a sparse matrix"):
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        return RawWeights(sparse.csr_array(matrix, dtype=float), None)


def _read_frame(file: Path) -> RawWeights:
    with _reading(f"a {file.suffix} table"):
        frame = pd.read_stata(file) if file.suffix.lower() == ".dta" else pd.read_parquet(file)
    return from_frame(frame)


def _read_dbf(file: Path) -> RawWeights:
    """Read ArcGIS's table of links, whose last columns are the ids, NID and WEIGHT."""
    from libpysal import io  # it takes seconds to import

    with _reading("a DBF table"), closing(io.open(os.fspath(file), "r", "dbf")) as table:
        frame = pd.DataFrame(table.read(), columns=table.header)
    if [name.upper() for name in frame.columns[1:][-2:]] != ["NID", "WEIGHT"]:
        return from_frame(frame)
    links = frame.iloc[:, -3:].set_axis(["from", "to", "weight"], axis=1)
    return _with_id_column(from_edge_list(links), frame.columns[-3])


def _read_with_libpysal(file: Path, kind: str) -> RawWeights:
    from libpysal import io

    with _reading(f"a {kind} file"), closing(io.open(os.fspath(file), "r", kind)) as source:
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
    hints = replace(raw.hints, listed_order=None, unordered=unordered, open_ended=False)
    return _with_id_column(raw._replace(hints=hints), source.varName)


def _with_id_column(raw: RawWeights, name: str) -> RawWeights:
    return raw._replace(hints=replace(raw.hints, id_column=name))


_READERS: dict[str, Callable[[Path], RawWeights]] = {
    ".gal": lambda file: read_gal(decode(file.read_bytes())),
    **dict.fromkeys((".gwt", ".kwt"), lambda file: read_gwt(decode(file.read_bytes()))),
    ".rds": lambda file: read_rds(file.read_bytes()),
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
