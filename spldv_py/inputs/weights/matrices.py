"""Weights in a bare matrix, dense or sparse."""

from typing import Any

import numpy as np
from scipy import sparse

from spldv_py.arrays import Sparse
from spldv_py.errors import InputError, LimitError
from spldv_py.runtime.memory import require_memory

FORMS = (
    "Give a libpysal W or Graph, a SciPy sparse matrix, a square array or DataFrame, an edge list, "
    "a networkx graph, or the path to a file."
)

# More are a sign that ids were taken for row numbers, or that a header is damaged.
_MOST_ISLANDS = 1_000_000


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse weights that are not a square table."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(
            f"The weights have shape {shape}, and must be square, with a row and a column for "
            "each unit. In a DataFrame, ids belong in the index or the first column; an edge list "
            "is a DataFrame with columns 'from', 'to' and, optionally, 'weight'."
        )


def check_size(units: int, links: int) -> None:
    """Refuse a number of units that the links come nowhere near, before anything is allocated."""
    if units > 2 * links + _MOST_ISLANDS:
        raise LimitError(
            f"The weights claim {units:,} units and have {links:,} links, which is past the limit "
            f"of {_MOST_ISLANDS:,} islands. Check their shape, or the number in the file's header."
        )


def from_matrix(matrix: Any) -> Sparse:
    """Return a sparse float64 copy of a square matrix of real numbers."""
    if not hasattr(matrix, "tocsr"):
        return _from_dense(matrix)
    check_shape(matrix.shape)
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"The weights are of type {matrix.dtype}. Give real numbers.")
    if not _is_well_formed(matrix):
        raise InputError(
            "The sparse weights are malformed: their indices or pointers do not fit their shape "
            f"{matrix.shape}. Rebuild them, with rows and columns counted from 0."
        )
    check_size(matrix.shape[0], matrix.nnz)
    copy: Any = sparse.csr_array(matrix.tocsr(), dtype=float, copy=True)
    return copy


def _is_well_formed(matrix: Any) -> bool:
    """Check what SciPy's conversions take on trust. Its `check_format` can skip the indices."""
    size, values = matrix.shape[0], getattr(matrix, "data", ())
    if matrix.format == "coo":
        return all(len(end) == len(values) and _lie_below(size, end) for end in matrix.coords)
    if matrix.format == "lil":
        fits = len(values) == size and list(map(len, matrix.rows)) == list(map(len, values))
        return fits and _lie_below(size, np.concatenate(matrix.rows))
    if matrix.format in ("dia", "dok"):  # they hold no index that could be out of range
        return True
    height, width = getattr(matrix, "blocksize", (1, 1))
    starts, indices = matrix.indptr, matrix.indices
    ascending = len(starts) == size // height + 1 and (starts[1:] >= starts[:-1]).all()
    spans = ascending and starts[0] == 0 and starts[-1] <= len(indices) == len(values)
    return bool(spans) and _lie_below(size // width, indices)


def _lie_below(limit: int, indices: np.ndarray) -> bool:
    return bool(indices.min(initial=0) >= 0 and indices.max(initial=0) < limit)


def _from_dense(values: Any) -> Sparse:
    try:
        dense = np.asarray(values)
        if dense.dtype.kind not in "biuf" or dense.dtype == np.float16:
            dense = dense.astype(float, casting="unsafe" if dense.dtype == object else "safe")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"The weights are not a square table of real numbers. {FORMS}") from None
    check_shape(dense.shape)
    if np.ma.is_masked(values):
        raise InputError("The weights have masked entries. Fill them, with 0 for no link.")
    require_memory(
        44.0 * np.count_nonzero(dense),
        f"Converting dense weights for {len(dense):,} units",
        "Keep only each unit's nearest neighbours, in a sparse matrix.",
    )
    return sparse.csr_array(dense).astype(float, copy=False)
