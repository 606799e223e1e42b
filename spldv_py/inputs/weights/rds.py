"""Weights that R saved: spdep's listw and nb, a matrix, or a data frame."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spldv_py.arrays import Sparse
from spldv_py.errors import InputError, import_extra
from spldv_py.inputs.weights.decoding import FileError, reading, the_only
from spldv_py.inputs.weights.frames import from_frame, from_matrix, labelled
from spldv_py.inputs.weights.ids import from_text
from spldv_py.inputs.weights.links import RawWeights

# The Matrix package names a class by its values, its structure and its storage: dgCMatrix.
_MATRIX_CLASS = re.compile(r"[dlni](?P<structure>[gst])(?P<storage>[CRT]|(?<=g)e|(?<=s)y)Matrix")
_STORAGE: dict[str, Any] = {"C": sparse.csc_array, "R": sparse.csr_array, "T": sparse.coo_array}
# rdata cannot parse all compiled code, which Map and do.call leave in an object's call.
_WITHOUT_CALL = (
    'save it again in R without the call that built it: attr(x, "call") <- NULL, and for a listw '
    'attr(x$neighbours, "call") <- NULL too'
)


def read_r_file(file: Path) -> RawWeights:
    """Return the weights that saveRDS wrote, or the one set among the objects that save wrote."""
    rdata = import_extra("rdata", "r", "Reading a file of R's")
    usual = rdata.conversion.DEFAULT_CLASS_MAP

    def from_table(table: Any, attributes: Any) -> Any:
        is_sn = "spatial.neighbour" in attributes["class"]
        return (_from_sn if is_sn else usual["data.frame"])(table, attributes)

    known = _Constructors({**usual, "listw": _from_listw, "nb": _from_nb, "data.frame": from_table})
    is_rds = file.suffix.lower() == ".rds"
    with reading("a listw, an nb or a matrix from R's saveRDS() or save()", _WITHOUT_CALL):
        parsed = rdata.parser.parse_data(file.read_bytes(), extension=".rds" if is_rds else ".rda")
        _forget_code(parsed.object)
        encoding = parsed.extra.encoding or "utf-8"  # R before 3.5 does not say
        found = rdata.conversion.convert(parsed, known, default_encoding=encoding)
        return _weights_in(found) if is_rds else _among_objects(found)


class _Constructors(dict[str, Any]):
    """Builds an object by the first of its classes that is known, where rdata would warn."""

    def get(self, *_: Any) -> Any:
        def build(value: Any, attributes: Any) -> Any:
            built = (self[name](value, attributes) for name in attributes["class"] if name in self)
            return next(built, value)

        return build


def _forget_code(node: Any) -> None:
    """Blank the call that built an object, which may hold functions that rdata cannot convert."""
    kinds = type(node.info.type)
    if node.info.type in (kinds.LANG, kinds.CLO, kinds.ENV):
        node.info.type, node.info.object, node.attributes = kinds.NILVALUE, False, None
    parts = node.value if node.info.type in (kinds.LIST, kinds.VEC) else ()
    for part in filter(None, (*parts, node.attributes)):
        _forget_code(part)


def _among_objects(objects: dict[str, Any]) -> RawWeights:
    """Choose among a workspace's objects, where a data frame is more likely the data."""
    found = {}
    for name, each in objects.items():
        with suppress(InputError):
            found[str(name)] = _weights_in(each)
    others = {x: raw for x, raw in found.items() if not isinstance(objects[x], pd.DataFrame)}
    if not found:
        return _weights_in(None)
    return the_only(others or found, "objects", "R's load(), write it with saveRDS()")


def _weights_in(found: Any) -> RawWeights:
    if isinstance(found, RawWeights):
        return found
    if isinstance(found, pd.DataFrame):
        return from_frame(found.set_axis(_ids(found.index)).rename(columns=str))
    if kind := _MATRIX_CLASS.fullmatch("".join(getattr(found, "class", ()))):
        return _with_dimnames(_from_s4(found, **kind.groupdict()), list(found.Dimnames))
    if getattr(found, "ndim", None) == 2 and found.shape[0] == found.shape[1]:
        coords = getattr(found, "coords", {})
        names = [coords.get(dim) if dim in coords else None for dim in getattr(found, "dims", "rc")]
        return _with_dimnames(from_matrix(found), names)
    raise FileError(
        "which holds no listw or nb object and no square matrix. Save one in R with saveRDS()."
    )


def _with_dimnames(matrix: Sparse, names: list[Any]) -> RawWeights:
    # rdata gives an empty slot of an S4 object as a word.
    rows, columns = (_ids(x) if np.ndim(x) else pd.RangeIndex(matrix.shape[0]) for x in names)
    return labelled(matrix, rows, columns)


def _from_s4(slots: Any, structure: str, storage: str) -> Sparse:
    shape = tuple(slots.Dim.tolist())
    if storage in "ey":
        matrix = from_matrix(np.reshape(slots.x, shape, order="F"))
    else:
        entries = slots.j if storage == "R" else slots.i
        values = np.ma.filled(getattr(slots, "x", np.ones(len(entries))).astype(float), np.nan)
        parts = (values, (slots.i, slots.j)) if storage == "T" else (values, entries, slots.p)
        matrix = from_matrix(_STORAGE[storage](parts, shape=shape))
    if structure == "s":  # only one triangle counts
        half = (sparse.triu if slots.uplo[0] == "U" else sparse.tril)(matrix)
        return sparse.csr_array(half + half.T)
    if structure == "t" and slots.diag[0] == "U":  # its diagonal of ones is not stored
        return sparse.csr_array(matrix + sparse.eye_array(shape[0]))
    return matrix


def _from_nb(neighbours: Any, attributes: Any) -> RawWeights:
    if isinstance(neighbours, dict):  # a list with names
        neighbours = list(neighbours.values())
    size = len(neighbours)
    lists = [row[row != 0] - 1 for row in map(np.asarray, neighbours)]  # R gives an island 0
    columns = np.concatenate(lists).astype(np.int64)
    if columns.size and not 0 <= columns.min() <= columns.max() < size:
        raise FileError(f"which has neighbours outside 1 to {size}. Rebuild the list in R.")
    starts = np.cumsum([0, *map(len, lists)])
    matrix = sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(size, size))
    return RawWeights(matrix, _region_ids(attributes), "neighbours")


def _from_listw(parts: Any, attributes: Any) -> RawWeights:
    pattern, ids, *_ = parts["neighbours"]
    lists = parts["weights"].values() if isinstance(parts["weights"], dict) else parts["weights"]
    rows = [np.ravel([] if row is None else row) for row in lists]
    if list(map(len, rows)) != np.diff(pattern.indptr).tolist():
        raise FileError("whose weights do not fit its neighbours. Rebuild it with nb2listw().")
    pattern.data = np.concatenate(rows).astype(float)
    return RawWeights(pattern, _region_ids(attributes) if ids is None else ids)


def _from_sn(table: Any, attributes: Any) -> RawWeights:
    """Read what listw2sn gives: links between row numbers, with the ids beside them."""
    size = int(attributes["n"][0])
    ends = tuple(np.asarray(table[end], int) - 1 for end in ("from", "to"))
    matrix = sparse.csr_array((np.asarray(table["weights"], float), ends), shape=(size, size))
    return RawWeights(matrix, _region_ids(attributes))


def _region_ids(attributes: Any) -> pd.Index | None:
    ids = attributes.get("region.id")
    return None if ids is None else _ids(ids)


def _ids(vector: Any) -> pd.Index:
    labels = np.asarray(vector).tolist()
    return from_text([f"{x:.15g}" if isinstance(x, float) else str(x) for x in labels])
