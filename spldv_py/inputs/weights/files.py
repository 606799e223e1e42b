"""Choose the reader for a file of weights. pandas, SciPy and libpysal read most binary formats."""

import io
import os
import re
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spldv_py.errors import InputError, LimitError, import_extra
from spldv_py.inputs.weights.decoding import FileError, cells_of, decode, reading, the_only
from spldv_py.inputs.weights.frames import check_shape, from_frame, from_matrix
from spldv_py.inputs.weights.links import RawWeights, from_edge_list, from_links
from spldv_py.inputs.weights.neighbour_lists import has_counts, read_gal, read_gwt, read_unit_lines
from spldv_py.inputs.weights.nominations import from_nominations
from spldv_py.inputs.weights.rds import read_r_file
from spldv_py.inputs.weights.sheets import Sheet

# Stata's export starts with the number of units; GAL and GWT files may start with "0 n name id".
_COUNT_HEADER = re.compile(r"(\d{1,11})|[01] +(\d{1,11}) +[^\d\s,;|][^,;|]*", re.ASCII)
_BANDED_HEADER = re.compile(r"(\d{1,11})\s+\d+\s+\d+", re.ASCII)  # Stata's, with both bands
_TEXT, _EXCEL = (".csv", ".tsv", ".txt", ".dat"), (".xlsx", ".xlsm", ".xls", ".ods")
_MIRRORS = {"general": 0, "symmetric": 1, "skew-symmetric": -1}

Reader = Callable[[Path], RawWeights]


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
