"""Spatial weights: how they are scaled, and what is left of them when units are dropped."""

import os
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.errors import InputError, InputWarning, warn
from spldv_py.inputs.options import check_choice, checked_keywords
from spldv_py.inputs.weights.forms import convert, name_units

# spdep's styles that scale the whole matrix, in the summary's words.
_GLOBAL_STYLES = {
    "C": "globally standardised (C)",
    "U": "scaled to sum to one (U)",
    "S": "variance-stabilised (S)",
    "minmax": "min-max scaled",
}
STYLES = (None, "W", "B", "raw", "equal", *_GLOBAL_STYLES)

# Wide enough for weights that were stored in single precision.
_ROW_SUM_TOLERANCE = 1e-5

_DISTANCES = (
    "The third column of the links is used as the weight, but it is often a distance, which gives "
    'far neighbours most weight. Pass style="equal" to give each neighbour an equal share, "B" to '
    'give each a 1, "W" to row-standardise the values, or "raw" to keep them.'
)
_UNSCALED = (
    "The weights are not row-standardised (row sums from {:.6g} to {:.6g}) and are used as given. "
    "libpysal's default is binary; R's nb2listw row-standardises. Pass style=\"W\" to "
    'row-standardise, or style="raw" to keep them without this warning.'
)


@dataclass(frozen=True, eq=False)
class Weights:
    """Checked and scaled weights."""

    matrix: Sparse
    ids: pd.Index | None
    standardised: bool
    caution: str | None = None
    global_style: str | None = None

    @property
    def size(self) -> int:
        """The number of units."""
        return int(self.matrix.shape[0])

    @property
    def scaling(self) -> str:
        """How the weights are scaled, in the summary's words."""
        if self.standardised:
            return "row-standardised"
        if self.global_style is not None:
            return _GLOBAL_STYLES[self.global_style]
        return "binary" if (self.matrix.data == 1).all() else "as given, not row-standardised"

    def among(self, units: Ints) -> Self:
        """Keep these units, in this order; standardised weights are standardised again."""
        if np.array_equal(units, np.arange(self.size)):
            return self
        matrix = submatrix(self.matrix, units, units)
        ids = None if self.ids is None else self.ids[units]
        if self.standardised and len(units) < self.size:
            matrix = row_standardise(matrix, ids)
        elif self.global_style is not None and len(units) < self.size and matrix.nnz:
            matrix = scale_globally(matrix, self.global_style)
        return replace(self, matrix=matrix, ids=ids)


def as_weights(listw: Any, style: str | None = None) -> Weights:
    """Check and scale any form of weights, leaving the warning about them to the caller."""
    check_choice("style", style, STYLES)
    matrix, ids, content = convert(listw, links_only=style in ("B", "equal"))
    if style in ("B", "equal"):
        matrix.data[:] = 1.0
    if style in _GLOBAL_STYLES:
        return Weights(scale_globally(matrix, style), ids, standardised=False, global_style=style)
    if style in ("W", "equal") or (style is None and content == "neighbours"):
        return Weights(row_standardise(matrix, ids), ids, standardised=True)
    sums = _row_sums(matrix)[np.diff(matrix.indptr) > 0]
    standardised = style != "B" and bool(abs(sums - 1).max() < _ROW_SUM_TOLERANCE)
    if standardised or style is not None:
        return Weights(matrix, ids, standardised)
    caution = _DISTANCES if content == "distances" else _UNSCALED.format(sums.min(), sums.max())
    return Weights(matrix, ids, standardised, caution)


def weights_matrix(listw: Any, style: str | None = None) -> tuple[Sparse, pd.Index | None]:
    """Return the matrix and the ids, if any, of weights that come without data."""
    weights = as_weights(listw, style)
    if weights.caution:
        warn(weights.caution, InputWarning)
    return weights.matrix, weights.ids


def row_standardise(matrix: Sparse, ids: pd.Index | None = None) -> Sparse:
    """Divide each row by its sum; an island's row stays zero."""
    counts, sums = np.diff(matrix.indptr), _row_sums(matrix)
    if (cancelled := np.flatnonzero((counts > 0) & ~((sums > 0) & np.isfinite(sums)))).size:
        raise InputError(
            f"The weights of {name_units(cancelled, ids)} do not have a positive sum, so they "
            'cannot be row-standardised. Remove the negative weights, or pass style="raw".'
        )
    values = matrix.data / np.repeat(sums, counts)
    return csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def scale_globally(matrix: Sparse, style: str) -> Sparse:
    """Apply spdep's "C", "U", "S" (Tiefelsdorf et al. 1999) or "minmax" (Kelejian-Prucha 2010)."""
    counts, values = np.diff(matrix.indptr), matrix.data
    if style == "S":
        values = values / np.repeat(np.sqrt(_row_sums(matrix.power(2))), counts)
    if style == "minmax":
        divisor = min(_row_sums(matrix).max(), _row_sums(matrix.T).max())
    elif style == "U":
        divisor = values.sum()
    else:  # the weights sum to the number of units that have neighbours
        divisor = values.sum() / np.count_nonzero(counts)
    if not 0 < divisor < np.inf:
        raise InputError(
            f"The weights do not have a positive sum, so style={style!r} cannot scale them. "
            'Remove the negative weights, or pass style="raw".'
        )
    return csr_array((values / divisor, matrix.indices, matrix.indptr), shape=matrix.shape)


def submatrix(matrix: Sparse, rows: Ints | None, columns: Ints) -> Sparse:
    """Return these rows, or all of them, and these columns, with sorted indices."""
    part = (matrix if rows is None else matrix[rows])[:, columns]
    part.sort_indices()
    return part


def _row_sums(matrix: Sparse) -> Floats:
    return matrix @ np.ones(matrix.shape[1])


@checked_keywords
def read_weights(path: str | os.PathLike[str], *, style: str | None = None) -> Any:
    r"""Read spatial weights from a GAL, GWT or R ``.rds`` file.

    Parameters
    ----------
    path : str or path
        The file; its ending gives the format. An ``.rds`` file holds one of spdep's ``listw`` or
        ``nb`` objects, and needs the ``r`` extra.
    style : {None, "W", "B", "raw", "equal", "C", "U", "S", "minmax"}
        Row-standardise, make binary, keep the values, give each neighbour an equal share, or
        scale as spdep does. By default, lists of neighbours (GAL, ``nb``) are row-standardised
        and other values are kept.

    Returns
    -------
    libpysal.weights.W
        With the file's ids, in the file's order. They are integers unless that would lose a
        spelling such as ``01001``.

    Raises
    ------
    InputError
        If the file is faulty, with the line where there is one.
    MissingExtraError
        If the format needs a package that is not installed.

    See Also
    --------
    sbinary_gmm : Takes a path as ``listw``, as every estimator does.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "street.gal")
    ...     _ = path.write_text("3\na 1\nb\nb 2\na c\nc 1\nb\n")
    ...     listw = read_weights(path)
    >>> listw["b"]
    {'a': 0.5, 'c': 0.5}
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is of type {type(path).__name__}. Give the name of a file.")
    weights = as_weights(path, style)
    if weights.caution == _DISTANCES:
        warn(_DISTANCES, InputWarning)
    return as_libpysal(weights)


def as_libpysal(weights: Weights) -> Any:
    """Return the weights as a libpysal ``W``."""
    from libpysal.weights import W  # it takes seconds to import

    matrix = weights.matrix
    ids = pd.RangeIndex(weights.size) if weights.ids is None else weights.ids
    labels, others, values = ids.tolist(), ids[matrix.indices].tolist(), matrix.data.tolist()
    spans = dict(zip(labels, map(slice, matrix.indptr[:-1], matrix.indptr[1:]), strict=True))
    return W(
        {unit: others[span] for unit, span in spans.items()},
        {unit: values[span] for unit, span in spans.items()},
        id_order=labels,
        silence_warnings=True,
    )
