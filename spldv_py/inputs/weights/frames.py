"""Weights in a matrix or a frame: its checks, which labels are ids, and which column is whose."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spldv_py.arrays import Bools, Floats, Ints, Sparse
from spldv_py.errors import InputError, LimitError, listing
from spldv_py.inputs.weights.ids import (
    IdLookup,
    are_distinct,
    ascend,
    counter_prefix,
    counts_from,
    is_default,
    is_name,
)
from spldv_py.inputs.weights.links import (
    MOST_EDGE_COLUMNS,
    Metadata,
    RawWeights,
    from_edge_list,
    link_columns,
    reciprocated,
    refuse_nominations,
)
from spldv_py.runtime.memory import require_memory

FORMS = (
    "Give a libpysal W or Graph, a SciPy sparse matrix, a square array or DataFrame, an edge list, "
    "a networkx graph, or the path to a file."
)

# More are a sign that ids were taken for row numbers, or that a header is damaged.
_MOST_ISLANDS = 1_000_000
# How R, readr, polars and pandas begin the names of columns that have none.
_MADE_UP = ("V", "X", "...", "column_", "Unnamed: ")
_NO_NAME = ("Unnamed: ", "...")
_ONE_SIDED = (
    "The table has links on one side of its diagonal only, and its blank cells are read as zeros, "
    "so each link goes one way. If it shows half of a symmetric matrix, fill in the other half. If "
    "not, write zeros in the blank cells, which gives no warning."
)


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


def check_unique(ids: pd.Index) -> None:
    """Refuse ids that do not tell the units apart."""
    if not are_distinct(ids):
        raise InputError(
            f"The weights have repeated ids: {listing(ids[ids.duplicated()].unique())}. Give each "
            "unit an id of its own."
        )


def from_frame(frame: pd.DataFrame) -> RawWeights:
    """Read a square table, with its ids in the index or a first column, or else an edge list."""
    if frame.empty:
        raise InputError(f"The table of weights is empty. {FORMS}")
    if frame.index.nlevels == 2 and frame.shape[1] == 1:
        return from_edge_list(frame.reset_index(allow_duplicates=True))
    frame = _without_totals(frame)
    height, width = frame.shape
    if 2 < width < height - 2:
        refuse_nominations(frame, list(frame.columns))
    if _is_edge_list(frame):
        return from_edge_list(frame)
    if height < width <= height + 2:
        frame = _with_ids_as_index(frame)
    check_shape(frame.shape)
    blank = frame.isna().to_numpy()
    # Missing values beside zeros are more likely a fault, such as an island's 0 / 0.
    zero = frame.eq(0).to_numpy(bool, na_value=False) if blank.any() else blank
    if zero.sum() > zero.trace() and not _is_triangle(blank):
        blank = np.zeros_like(blank)
    values = np.where(blank, 0.0, frame.to_numpy()) if blank.any() else frame
    return from_square(values, blank, frame.index, frame.columns)


def from_square(values: Any, blank: Bools, rows: pd.Index, columns: pd.Index) -> RawWeights:
    """Read a square table whose ``blank`` cells hold zeros. A filled triangle is mirrored."""
    matrix = from_matrix(values)
    if _is_triangle(blank):
        return labelled(matrix + matrix.T.tocsr(), rows, columns).noting(mirrored=True)
    raw = labelled(matrix, rows, columns).noting(blank_cells=int(blank.sum()))
    one_sided = blank.any() and not (sparse.triu(matrix).nnz and sparse.tril(matrix).nnz)
    return raw.noting(caution=_ONE_SIDED) if one_sided and matrix.nnz > 2 else raw


def _is_triangle(blank: Bools) -> bool:
    """Say whether every cell on one side of the diagonal is blank, and none on the other."""
    half = len(blank) * (len(blank) - 1) // 2
    if half < 3 or blank.sum() - blank.trace() != half:
        return False
    return np.triu(blank, 1).sum() in (0, half)


def ends_in_total(values: Floats) -> bool:
    """Say whether the last row sums the others wherever it has a number, up to rounding."""
    known = ~np.isnan(values[-1])
    totals, parts = values[-1, known], np.nan_to_num(values[:-1, known])
    with np.errstate(all="ignore"):
        return parts.any(axis=1).sum() > 2 and np.allclose(totals, parts.sum(axis=0), rtol=0.01)


def _without_totals(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop a last row and a last column that sum the others, under a name such as "Total"."""
    numeric = np.array([dtype.kind in "iuf" for dtype in frame.dtypes])
    names = (
        frame.index if numeric[0] or isinstance(frame.index[-1], str) else frame.iloc[:, 0].array
    )
    row, column = names[-1], frame.columns[-1]
    if len(frame) < 3 or numeric.sum() < 2 or not (isinstance(row, str) or isinstance(column, str)):
        return frame
    if frame.shape[1] < len(frame) - 1:  # a list of links
        return frame
    values = frame.loc[:, numeric].to_numpy(float, na_value=np.nan)
    if str(row) == str(column) and not (np.nansum(values[:, -1]) and np.nansum(values[-1])):
        return frame
    rows = isinstance(row, str) and ends_in_total(values[:, 1:])
    columns = (
        isinstance(column, str)
        and numeric[-1]
        and (ends_in_total(values.T) or ends_in_total(values.T[1:]))
    )
    if str(row) == str(column) and rows != columns:
        return frame
    return frame.iloc[: len(frame) - rows, : frame.shape[1] - columns]


def _is_edge_list(frame: pd.DataFrame) -> bool:
    height, width = frame.shape
    if width > MOST_EDGE_COLUMNS or set(frame.index[:width]) == set(frame.columns):
        return width in (2, 3) and height > width
    if width == height + 1 and _heads_the_others(frame, 0):
        return False
    return link_columns(list(frame.columns)) is not None or (width in (2, 3) and height > width)


def _with_ids_as_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Move a column of ids to the index, and drop the row numbers that may precede it."""
    extra = frame.shape[1] - frame.shape[0]
    text = [j for j, dtype in enumerate(frame.dtypes) if dtype.kind == "O"]
    place = text[0] if extra == len(text) == 1 else extra - 1
    if extra == 1 and not text and _heads_the_others(frame, len(frame)):
        place = len(frame)
    ids = pd.Index(np.asarray(frame.iloc[:, place]), name=frame.columns[place])
    if extra == 2 and not is_counter(pd.Index(frame.iloc[:, 0])):
        return frame
    if ids.dtype.kind in "fb" and any(map(is_name, ids)):
        return frame
    if ids.dtype.kind != "O" and not ids.is_unique:
        return frame
    kept = [j for j in range(extra - 1, frame.shape[1]) if j != place]
    return frame.iloc[:, kept].set_axis(ids)


def _heads_the_others(frame: pd.DataFrame, place: int) -> bool:
    """Say whether a column holds the names of all the other columns."""
    values, others = pd.Index(frame.iloc[:, place].map(str)), frame.columns.delete(place)
    distinct = values.is_unique and others.is_unique
    return distinct and bool(IdLookup(others).find(values).min() >= 0)


def is_counter(labels: pd.Index) -> bool:
    """Say whether the labels are 0, 1, 2 and so on, or 1, 2, 3 and so on."""
    return counts_from(labels) in (0, 1) and ascend(labels)


def labelled(matrix: Sparse, rows: pd.Index, columns: pd.Index) -> RawWeights:
    """Return a square matrix with its columns in the order of its rows, and its ids."""
    rows, columns = rows.to_flat_index(), columns.to_flat_index()
    # Row numbers under a name of their own are a column of ids, not pandas' or R's own numbering.
    named = isinstance(rows.name, str) and not rows.name.startswith(_NO_NAME)
    unlabelled = is_default(rows) and not named
    if unlabelled and (is_default(columns) or counter_prefix(columns) in _MADE_UP):
        return RawWeights(matrix, None, metadata=Metadata(numbered=is_default(columns)))
    check_unique(rows)
    check_unique(columns)
    order = _columns_of(rows, columns)
    if order.min() >= 0:
        ids = rows
        if (np.diff(order) != 1).any():
            matrix, ids = _in_row_order(matrix, rows, columns, order)
    elif is_counter(rows):
        prefix = counter_prefix(columns)
        only_count = prefix is not None if named else prefix in ("", *_MADE_UP)
        ids = rows if only_count and not unlabelled else columns
    elif (prefix := counter_prefix(columns)) == "" or (prefix and order.max() < 0):
        ids = rows
    else:
        raise InputError(
            f"The weights have rows without a column of the same label: "
            f"{listing(rows[order < 0])}. Label both alike, or leave the columns without labels "
            "if they are in the order of the rows."
        )
    name = ids.name if isinstance(ids.name, str) else None
    return RawWeights(matrix, ids, metadata=Metadata(id_column=name))


def _columns_of(rows: pd.Index, columns: pd.Index) -> Ints:
    """Find each row's column. R's read.csv heads them X1001 for 1001 and New.York for New York."""
    order = IdLookup(columns).find(rows)
    if order.min() >= 0 or counter_prefix(columns) in _MADE_UP:
        return order
    names = pd.Index([re.sub(r"^X(?=\d)", "", str(name)) for name in columns])
    if not names.is_unique:
        return order
    lookup = IdLookup(names)
    for found in (lookup.find(rows), lookup.find_loosely(rows)):
        if found.min() >= 0 and len(set(found.tolist())) == len(found):
            return found
    return order


def _in_row_order(
    matrix: Sparse, rows: pd.Index, columns: pd.Index, order: Ints
) -> tuple[Sparse, pd.Index]:
    """Match columns to rows by label, unless one side's labels only count them.

    The wrong reading shows in units that neighbour themselves, or in links that go one way.
    """
    by_label = matrix[:, order]
    if not (is_counter(rows) or is_counter(columns)) or matrix.diagonal().any():
        return by_label, rows
    as_placed = matrix, columns if is_counter(rows) else rows
    if by_label.diagonal().any():
        return as_placed
    labels, places = reciprocated(by_label), reciprocated(matrix)
    if labels > 2 * places or labels == matrix.nnz > places:
        return by_label, rows
    if places > 2 * labels or places == matrix.nnz > labels:
        return as_placed
    raise InputError(
        "The weights can be read in two ways. One side is numbered in order, and the other has the "
        "same numbers in another order. If both are ids, sort both: listw.sort_index().sort_index("
        "axis=1). If rows and columns are in the same order, give both the ids: "
        "listw.set_axis(listw.index, axis=1), or listw.set_axis(listw.columns)."
    )
