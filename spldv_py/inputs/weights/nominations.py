"""A survey's table of nominations: a row for each person, with the people whom they named."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from spldv_py.errors import InputError, listing
from spldv_py.inputs.weights.ids import IdLookup, standard_spelling
from spldv_py.inputs.weights.links import Metadata, RawWeights, names_its_ends

# Fewer rows of small numbers could hold each other's ids by chance.
_FEWEST_PEOPLE = 4


class NominationsError(InputError):
    """A table of nominations was given as weights."""


def from_nominations(table: pd.DataFrame) -> RawWeights:
    """Link the person in the first column to each person named beside them."""
    cells = table.to_numpy(object)
    filled = _filled(cells)
    cells, filled = cells[filled.any(axis=1)], filled[filled.any(axis=1)]
    if cells.shape[1] < 2 or not len(cells) or not filled[:, 0].all():
        raise InputError(
            "A table of nominations needs an id in every row of its first column, and columns of "
            "the people named. If the ids are in the index, pass table.reset_index()."
        )
    ids = _labels(cells[:, 0])
    if not ids.is_unique:
        raise InputError(
            f"The first column of the nominations repeats {listing(ids[ids.duplicated()].unique())}"
            ". Put each person's id there, in one row. If ids repeat across networks, read each "
            "network's rows alone, and join the results with stack_weights."
        )
    rows, names = np.nonzero(filled[:, 1:])[0], _labels(cells[:, 1:][filled[:, 1:]])
    columns = IdLookup(ids).find(names)
    outside, own = columns < 0, columns == rows
    kept = ~(outside | own)
    matrix = csr_array((np.ones(kept.sum()), (rows[kept], columns[kept])), shape=(len(ids),) * 2)
    counts = {
        f"of people outside the table ({listing(names[outside].unique(), 4)})": outside.sum(),
        "of oneself": own.sum(),
        "of someone already named": kept.sum() - matrix.nnz,
    }
    matrix.data[:] = 1.0
    dropped = ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)
    message = f"Of {len(names):,} nominations, these are dropped: {dropped}." if dropped else None
    name = table.columns[0] if isinstance(table.columns[0], str) else None
    return RawWeights(matrix, ids, "neighbours", Metadata(name, caution=message))


def refuse_nominations(table: pd.DataFrame, header: list[Any]) -> None:
    """Refuse a table whose second and third columns mostly hold the distinct ids of its first."""
    if names_its_ends(header) or len(table) < _FEWEST_PEOPLE:
        return
    if not table.iloc[:, 0].is_unique or not (ids := pd.Index(table.iloc[:, 0].map(str))).is_unique:
        return
    cells, lookup = table.iloc[:, 1:3].to_numpy(object), IdLookup(ids)
    filled = _filled(cells)
    for j, column in enumerate(cells.T):
        found = lookup.find(pd.Index(column[filled[:, j]], tupleize_cols=False).map(str))
        # Weights of 1 and 2 are among the ids too, but repeat more than people would.
        if len(np.unique(found)) < max(3, len(found) / 10) or (found >= 0).mean() < 0.5:
            return
    raise NominationsError(
        "The table looks like nominations: a column of ids, and columns of those whom each names. "
        "If it is, pass read_weights(table, nominations=True). If it is a list of links, call "
        "its ends 'from' and 'to'."
    )


def _filled(cells: np.ndarray) -> np.ndarray:
    blank = np.frompyfunc(lambda cell: isinstance(cell, str) and not cell.strip(), 1, 1)
    return ~(pd.isna(cells) | blank(cells).astype(bool))


def _labels(cells: np.ndarray) -> pd.Index:
    """Return cells as ids. A column with blanks holds whole numbers as floats."""
    labels = pd.Index(cells.tolist(), tupleize_cols=False)
    return labels.str.strip() if labels.inferred_type == "string" else standard_spelling(labels)
