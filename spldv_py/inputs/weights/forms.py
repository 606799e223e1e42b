"""Turn every form of weights, an object or a file, into a checked sparse matrix with its ids.

pandas, SciPy and libpysal read most binary formats.
"""

import io
import os
import re
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spldv_py.arrays import Sparse
from spldv_py.errors import InputError, LimitError, import_extra, listing
from spldv_py.inputs.tables import as_frame, is_polars_or_arrow
from spldv_py.inputs.weights.decoding import FileError, cells_of, decode, reading, the_only
from spldv_py.inputs.weights.frames import FORMS, check_shape, check_unique, from_frame, from_matrix
from spldv_py.inputs.weights.links import (
    Content,
    Metadata,
    RawWeights,
    from_edge_list,
    from_links,
    from_networkx,
    from_nominations,
)
from spldv_py.inputs.weights.neighbour_lists import has_counts, read_gal, read_gwt, read_unit_lines
from spldv_py.inputs.weights.rds import read_r_file
from spldv_py.inputs.weights.sheets import Sheet

# The attribute in which the W from `read_weights` keeps what its file said about the ids.
METADATA_ATTRIBUTE = "_spldv_hints"
# Stata's export starts with the number of units; GAL and GWT files may start with "0 n name id".
_COUNT_HEADER = re.compile(r"(\d{1,11})|[01] +(\d{1,11}) +[^\d\s,;|][^,;|]*", re.ASCII)
_BANDED_HEADER = re.compile(r"(\d{1,11})\s+\d+\s+\d+", re.ASCII)  # Stata's, with both bands
_TEXT, _EXCEL = (".csv", ".tsv", ".txt", ".dat"), (".xlsx", ".xlsm", ".xls", ".ods")
_MIRRORS = {"general": 0, "symmetric": 1, "skew-symmetric": -1}

Reader = Callable[[Path], RawWeights]


def convert(listw: Any, *, links_only: bool = False) -> RawWeights:
    """Return a canonical copy: float64, sorted indices, no repeated entries or stored zeros.

    With ``links_only`` the values will not be used, so a distance of zero is a link too.
    """
    matrix, ids, content, metadata = _unpack(listw)
    matrix.sum_duplicates()
    if content == "distances" and not matrix.data.all():
        zero = (matrix.data == 0) & (entry_rows(matrix) != matrix.indices)
        if zero.any() and not links_only:
            units = name_units(np.unique(entry_rows(matrix)[zero]), ids)
            raise InputError(
                f"The weights give a value of 0 to a neighbour of {units}, which would drop the "
                'link. If the values are distances, pass style="equal" or style="B" to keep only '
                "who is a neighbour. Otherwise remove those links."
            )
        matrix.data[zero] = 1.0
    if not matrix.data.all():
        matrix.eliminate_zeros()
    _check(matrix, ids)
    return RawWeights(matrix, ids, content, metadata)


def name_units(positions: np.ndarray, ids: pd.Index | None) -> str:
    """Name units for a message, by id where there are ids."""
    plural = "s" if len(positions) > 1 else ""
    if ids is None:
        return f"row{plural} {listing(positions)}"
    return f"unit{plural} {listing(ids[positions])}"


def entry_rows(matrix: Sparse) -> np.ndarray:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _unpack(listw: Any) -> RawWeights:
    if isinstance(listw, RawWeights):
        return listw
    if isinstance(listw, str | os.PathLike):
        return read_file(listw)
    if sparse.issparse(listw):
        return RawWeights(from_matrix(listw))
    if (frame := as_pandas(listw)) is not None:
        return from_frame(frame)
    if hasattr(type(listw), "is_multigraph"):
        return from_networkx(listw)
    # libpysal's classes are recognised by their members, because importing it takes seconds.
    if hasattr(type(listw), "adjacency") and hasattr(type(listw), "unique_ids"):
        return _from_graph(listw)
    if hasattr(listw, "id_order") and hasattr(listw, "sparse"):
        order = listw.id_order
        ids = None if order is None else pd.Index(list(order), tupleize_cols=False)
        metadata = Metadata(**getattr(listw, METADATA_ATTRIBUTE, {}))
        is_list = getattr(listw, "is_neighbour_list", False) is True  # R's nb
        content: Content = "neighbours" if is_list else "weights"
        return RawWeights(from_matrix(listw.sparse), ids, content, metadata)
    if isinstance(listw, Mapping):
        raise InputError(
            "listw is a mapping, which gives weights by period and needs unit= and time=. For a "
            "dictionary of neighbours, pass libpysal.weights.W(neighbours)."
        )
    if isinstance(listw, list | tuple) or hasattr(listw, "__array__"):
        return RawWeights(from_matrix(listw))
    raise InputError(f"listw is of type {type(listw).__name__}. {FORMS}")


def as_pandas(listw: Any) -> pd.DataFrame | None:
    """Return any kind of table with labels as a pandas frame."""
    if isinstance(listw, pd.DataFrame):
        return listw
    if isinstance(listw, pd.Series) and listw.index.nlevels == 2:
        return listw.to_frame()
    if hasattr(type(listw), "coords") and getattr(listw, "ndim", None) == 2:  # xarray
        names = [dim if dim in listw.coords else None for dim in listw.dims]
        return listw.to_pandas().rename_axis(index=names[0], columns=names[1])
    return as_frame(listw, "listw") if is_polars_or_arrow(listw) else None


def _from_graph(graph: Any) -> RawWeights:
    adjacency, ids = graph.adjacency, pd.Index(graph.unique_ids)
    pairs = adjacency.index
    ends = tuple(ids.get_indexer(pairs.levels[end])[pairs.codes[end]] for end in (0, 1))
    matrix = sparse.csr_array((adjacency.to_numpy(float, copy=True), ends), shape=(len(ids),) * 2)
    return RawWeights(matrix, ids.rename(None))


def _check(matrix: Sparse, ids: pd.Index | None) -> None:
    if ids is not None:
        check_unique(ids)
        if len(ids) != matrix.shape[0]:
            raise InputError(f"The weights have {matrix.shape[0]:,} rows and {len(ids):,} ids.")
    if not (finite := np.isfinite(matrix.data)).all():
        units = name_units(np.unique(entry_rows(matrix)[~finite]), ids)
        raise InputError(
            f"The weights are not finite (missing or infinite) for {units}. Use 0 for no link; "
            "inverse distances are infinite where two units share a location."
        )
    if (loops := np.flatnonzero(matrix.diagonal())).size:
        raise InputError(
            f"The weights have a non-zero diagonal for {name_units(loops, ids)}, as kernel weights "
            "do. A unit cannot be its own neighbour: set the diagonal to zero."
        )


def read_file(path: str | os.PathLike[str], nominations: bool = False) -> RawWeights:
    """Read the kind of file that the name's ending announces."""
    readers = _NOMINATION_READERS if nominations else _READERS
    file = Path(os.path.expanduser(path))
    if (reader := readers.get(file.suffix.lower())) is None:
        raise InputError(
            f"The weights file {str(path)!r} does not end in {', '.join(readers)}. Read it "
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
        kind = LimitError if isinstance(error, LimitError) else InputError
        raise kind(f"{file.name}{joint} {error}") from None


def _read_text(file: Path) -> RawWeights:
    """Read a matrix or an edge list, or else the format that the first line announces."""
    text = decode(file)
    first, _, rest = text.lstrip().partition("\n")
    if first.startswith("list("):
        return _read_with_libpysal(file, "geobugs_text")
    if header := _COUNT_HEADER.fullmatch(first.strip()):
        return _read_counted(text, rest, int(header[1] or header[2]))
    if header := _BANDED_HEADER.fullmatch(first.strip()):
        widths = _widths(rest)
        if len(widths) == int(header[1]) and set(widths) != {3}:  # or else it is one of the links
            return _read_counted(text, rest, len(widths))
    raw = Sheet(cells_of(text)).read()
    if raw.metadata.open_ended and first.strip().isidentifier():  # ArcGIS names the column of ids
        return raw.noting(id_column=first.strip())
    return raw


def _widths(text: str) -> list[int]:
    return [len(line.split()) for line in text.split("\n") if line.strip()]


def _read_counted(text: str, body: str, size: int) -> RawWeights:
    widths = _widths(body)
    if len(widths) != size or not size:
        if widths and max(widths) > 3 and (len(set(widths)) == 1 or has_counts(text)):
            raise FileError(
                f"whose first line counts {size:,} units, has {len(widths):,} more lines. Give "
                "each unit one."
            )
        return read_gwt(text) if set(widths) == {3} else read_gal(text)
    if not has_counts(text) and (max(widths) >= size or re.search("[,;]", body)):
        return Sheet(cells_of(body)).read()
    return read_unit_lines(text)


def _read_excel(file: Path, read: Callable[[Sheet], RawWeights] = Sheet.read) -> RawWeights:
    if file.suffix.lower() in (".xlsx", ".xlsm"):
        import_extra("openpyxl", "excel", "Reading an Excel file")
    with reading("a spreadsheet"):
        sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False)
    found, faults = {}, []
    for name, cells in sheets.items():
        try:  # pandas' NaN is an error cell
            found[name] = read(Sheet(cells.where(cells.notna(), "#N/A")))
        except InputError as error:
            faults.append((cells.size, error))
    if not found:
        raise max(faults, key=lambda fault: fault[0])[1]
    return the_only(found, "sheets", "pandas.read_excel(path, sheet_name=..., index_col=0)")


def _read_matlab(file: Path) -> RawWeights:
    from scipy.io import loadmat

    with reading("a MATLAB file"):
        variables = loadmat(os.fspath(file))
    shapes = {name: getattr(value, "shape", ()) for name, value in variables.items()}
    found = {x: variables[x] for x, shape in shapes.items() if shape[1:] == shape[:1] > (1,)}
    if not found:
        raise FileError("which holds no square matrix. Save the weights as one.")
    return RawWeights(from_matrix(the_only(found, "variables", "scipy.io.loadmat(path)[name]")))


def _read_matrix_market(file: Path) -> RawWeights:
    """Read a table of links or a column of values. SciPy's reader crashes on a damaged file."""
    banner, *lines = decode(file).strip().lower().split("\n")
    with reading("a Matrix Market file"):
        _, _, layout, field, symmetry = banner.split()[:5]
        sizes, *body = (x.replace(",", ".") for x in lines if x.strip()[:1] not in ("", "%"))
        shape, mirror = tuple(map(int, sizes.split()[:2])), _MIRRORS[symmetry]
        check_shape(shape)
        cells = np.loadtxt(body, ndmin=2) if body else np.empty((0, 3))
        if layout == "coordinate":
            count, width = int(sizes.split()[2]), 2 if field == "pattern" else 3
        else:
            count, width = (shape[0] * (shape[0] + mirror) // (2 if mirror else 1)), 1
        if cells.shape != (count, width):
            raise FileError(
                f"which should have {count:,} lines of {width} numbers, and has {len(cells):,} of "
                f"{cells.shape[1]}. It may have been cut short: save it again."
            )
        if layout != "coordinate":  # column by column, and of a symmetric matrix the lower half
            columns, rows = np.triu_indices(shape[0], -shape[0] if not mirror else mirror < 0)
        elif ((ends := cells[:, :2]) % 1 != 0).any() or ((ends < 1) | (ends > shape[0])).any():
            raise FileError(
                f"whose rows and columns are not all from 1 to {shape[0]:,}. Count from 1."
            )
        else:
            rows, columns = ends.T.astype(np.int64) - 1
        values = np.ones(count) if width == 2 else cells[:, -1]
        matrix = from_matrix(sparse.coo_array((values, (rows, columns)), shape=shape))
    return RawWeights(matrix + mirror * matrix.T.tocsr() if mirror else matrix)


def _read_numpy(file: Path) -> RawWeights:
    load = np.load if file.suffix.lower() == ".npy" else sparse.load_npz
    with reading("a file from numpy.save or scipy.sparse.save_npz"):
        return RawWeights(from_matrix(load(file)))


def _read_frame(file: Path) -> pd.DataFrame:
    with reading(f"a {file.suffix} table"):
        return pd.read_stata(file) if file.suffix.lower() == ".dta" else pd.read_parquet(file)


def _read_dbf(file: Path) -> RawWeights:
    """Read ArcGIS's table of links, whose last columns are the ids, NID and WEIGHT."""
    from libpysal.io import open as open_file  # it takes seconds to import

    with reading("a DBF table"), closing(open_file(os.fspath(file), "r", "dbf")) as table:
        frame = pd.DataFrame(table.read(), columns=table.header)
    if [name.upper() for name in frame.columns[1:][-2:]] != ["NID", "WEIGHT"]:
        return from_frame(frame)
    links = frame.iloc[:, -3:].set_axis(["from", "to", "weight"], axis=1)
    return from_edge_list(links).noting(id_column=frame.columns[-3])


def _read_swm(file: Path) -> RawWeights:
    """Read ArcGIS's binary lists. libpysal's reader misreads those with ids of 64 bits."""
    with reading("an SWM file"), file.open("rb") as source:
        header = source.readline().decode(errors="replace").strip().split(";")
        fields = {key.upper(): value for key, _, value in (x.partition("@") for x in header)}
        fixed, long = (fields.get(x, "").upper() == "TRUE" for x in ("FIXEDWEIGHTS", "HASID64"))
        content = io.BytesIO(source.read())

        def take(count: int, kind: str = "<i8" if long else "<i4") -> list[Any]:
            return np.frombuffer(content.read(count * int(kind[-1])), kind, count).tolist()

        lists: dict[int, tuple[list[int], list[float]]] = {}
        for _ in range(take(2)[0]):
            unit, count = take(2)
            lists[unit] = take(count), []
            if count:  # one weight or one each, and then their sum before standardising
                *values, _ = take(2 if fixed else count + 1, "<f8")
                lists[unit][1].extend(values * count if fixed else values)
        raw = _from_lists(lists)
    # ArcGIS writes the units in an order of its own.
    unordered = not isinstance(raw.ids, pd.RangeIndex)
    name = fields.get("UNIQUEID", header[0])
    return raw.noting(id_column=name, listed_order=None, unordered=unordered, open_ended=False)


def _read_with_libpysal(file: Path, kind: str) -> RawWeights:
    from libpysal.io import open as open_file

    with reading(f"a {kind} file"), closing(open_file(os.fspath(file), "r", kind)) as source:
        listw = source.read()
        return _from_lists({x: (listw.neighbors[x], listw.weights[x]) for x in listw.neighbors})


def _from_lists(lists: dict[Any, tuple[list[Any], list[Any]]]) -> RawWeights:
    links = [
        (unit, neighbour, weight)
        for unit, (others, weights) in lists.items()
        # A zero on the diagonal keeps an island in the list.
        for neighbour, weight in zip(others or [unit], weights or [0], strict=True)
    ]
    origins, destinations, values = map(list, zip(*links, strict=True))
    return from_links(pd.Index(origins), pd.Index(destinations), np.array(values, float), "weights")


_READERS: dict[str, Reader] = {
    ".gal": lambda file: read_gal(decode(file)),
    **dict.fromkeys((".gwt", ".kwt"), lambda file: read_gwt(decode(file))),
    **dict.fromkeys((".rds", ".rda", ".rdata"), read_r_file),
    **dict.fromkeys((*_TEXT, ".graph", ".adj"), _read_text),
    **dict.fromkeys(_EXCEL, _read_excel),
    **dict.fromkeys((".dta", ".parquet"), lambda file: from_frame(_read_frame(file))),
    **dict.fromkeys((".npy", ".npz"), _read_numpy),
    ".mat": _read_matlab,
    ".mtx": _read_matrix_market,
    ".dbf": _read_dbf,
    ".swm": _read_swm,
    ".wk1": lambda file: _read_with_libpysal(file, "wk1"),
}
_NOMINATION_READERS: dict[str, Reader] = {
    **dict.fromkeys(_TEXT, lambda file: Sheet(cells_of(decode(file), ragged=True)).nominations()),
    **dict.fromkeys(_EXCEL, lambda file: _read_excel(file, Sheet.nominations)),
    **dict.fromkeys((".dta", ".parquet"), lambda file: from_nominations(_read_frame(file))),
}
