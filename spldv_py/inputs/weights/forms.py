"""Turn every form of weights into a checked sparse matrix of our own, with its ids."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spldv_py.arrays import Sparse
from spldv_py.errors import InputError, listing
from spldv_py.inputs.tables import as_frame, is_polars_or_arrow
from spldv_py.inputs.weights.files import read_file
from spldv_py.inputs.weights.frames import FORMS, check_unique, from_frame, from_matrix
from spldv_py.inputs.weights.links import Content, Metadata, RawWeights, from_networkx

# The attribute in which the W from `read_weights` keeps what its file said about the ids.
METADATA_ATTRIBUTE = "_spldv_hints"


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
