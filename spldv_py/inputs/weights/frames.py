"""Weights in an array or a frame: which labels are ids, and which column is which row's."""

import re

import numpy as np
import pandas as pd

from spldv_py.arrays import Ints, Sparse
from spldv_py.errors import InputError, listing
from spldv_py.inputs.weights.ids import (
    IdLookup,
    are_distinct,
    ascend,
    counts_from,
    is_default,
    is_name,
)
from spldv_py.inputs.weights.links import (
    Metadata,
    RawWeights,
    from_edge_list,
    link_columns,
    reciprocated,
)
from spldv_py.inputs.weights.matrices import FORMS, check_shape, from_matrix

_NUMBERED = re.compile(r"(\D*)(\d{1,9})", re.ASCII)
# How R, readr, polars and pandas begin the names of columns that have none.
_MADE_UP = ("V", "X", "...", "column_", "Unnamed: ")
_NO_NAME = ("Unnamed: ", "...")
_MOST_EDGE_COLUMNS = 12


def check_unique(ids: pd.Index) -> None:
    """Refuse ids that do not tell the units apart."""
    if not are_distinct(ids):
        raise InputError(
            f"The weights have repeated ids: {listing(ids[ids.duplicated()].unique())}. Give each "
            "unit an id of its own."
        )


def from_frame(frame: pd.DataFrame) -> RawWeights:
    """Read a square table, with its ids in the index or a first column, or else an edge list."""
    height, width = frame.shape
    if frame.empty:
        raise InputError(f"The table of weights is empty. {FORMS}")
    if frame.index.nlevels == 2 and width == 1:
        return from_edge_list(frame.reset_index(allow_duplicates=True))
    if _is_edge_list(frame):
        return from_edge_list(frame)
    if height < width <= height + 2:
        frame = _with_ids_as_index(frame)
    check_shape(frame.shape)
    blank = frame.isna().to_numpy()
    # Missing values beside zeros are more likely a fault, such as an island's 0 / 0.
    zero = frame.eq(0).to_numpy(bool, na_value=False) if blank.any() else blank
    blank_cells = 0 if zero.sum() > zero.trace() else int(blank.sum())
    values = np.where(blank, 0.0, frame.to_numpy()) if blank_cells else frame
    raw = labelled(from_matrix(values), frame.index, frame.columns)
    return raw.noting(blank_cells=blank_cells)


def _is_edge_list(frame: pd.DataFrame) -> bool:
    height, width = frame.shape
    if width > _MOST_EDGE_COLUMNS or set(frame.index[:width]) == set(frame.columns):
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


def _counter_prefix(labels: pd.Index) -> str | None:
    """Return "V" for V1, V2 and so on, "" for bare numbers, and None for other labels."""
    if not (first := _NUMBERED.fullmatch(str(labels[0]))) or int(first[2]) > 2:
        return None
    expected = (f"{first[1]}{int(first[2]) + i}" for i in range(len(labels)))
    return first[1] if all(map(str.__eq__, map(str, labels), expected)) else None


def labelled(matrix: Sparse, rows: pd.Index, columns: pd.Index) -> RawWeights:
    """Return a square matrix with its columns in the order of its rows, and its ids."""
    rows, columns = rows.to_flat_index(), columns.to_flat_index()
    # Row numbers under a name of their own are a column of ids, not pandas' or R's own numbering.
    named = isinstance(rows.name, str) and not rows.name.startswith(_NO_NAME)
    unlabelled = is_default(rows) and not named
    if unlabelled and (is_default(columns) or _counter_prefix(columns) in _MADE_UP):
        return RawWeights(matrix, None, metadata=Metadata(numbered=is_default(columns)))
    check_unique(rows)
    check_unique(columns)
    order = _columns_of(rows, columns)
    if order.min() >= 0:
        ids = rows
        if (np.diff(order) != 1).any():
            matrix, ids = _in_row_order(matrix, rows, columns, order)
    elif is_counter(rows):
        prefix = _counter_prefix(columns)
        only_count = prefix is not None if named else prefix in ("", *_MADE_UP)
        ids = rows if only_count and not unlabelled else columns
    elif (prefix := _counter_prefix(columns)) == "" or (prefix and order.max() < 0):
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
    if order.min() >= 0 or _counter_prefix(columns) in _MADE_UP:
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
