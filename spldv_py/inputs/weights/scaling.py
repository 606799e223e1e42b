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
from spldv_py.inputs.weights.forms import METADATA_ATTRIBUTE, convert, name_units
from spldv_py.inputs.weights.links import Metadata, RawWeights, with_islands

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
    metadata: Metadata = Metadata()  # noqa: RUF009

    @property
    def size(self) -> int:
        """The number of units."""
        return int(self.matrix.shape[0])

    @property
    def islands(self) -> Ints:
        """The positions of the units without neighbours."""
        return np.flatnonzero(np.diff(self.matrix.indptr) == 0)

    @property
    def labels(self) -> pd.Index:
        """The ids, or else the row numbers."""
        return pd.RangeIndex(self.size) if self.ids is None else self.ids

    @property
    def scaling(self) -> str:
        """How the weights are scaled, in the summary's words."""
        if self.standardised:
            return "row-standardised"
        if self.global_style is not None:
            return _GLOBAL_STYLES[self.global_style]
        return "binary" if (self.matrix.data == 1).all() else "as given, not row-standardised"

    @property
    def may_count_from_zero(self) -> bool:
        """Whether the units were numbered from 1 although no link names unit 0 or unit n."""
        return self.size in self.metadata.guessed

    def check_numbering(self) -> None:
        """Refuse to guess the numbering of a file from libpysal, which often counts from 0."""
        if self.may_count_from_zero and self.metadata.id_column == "Unknown":
            raise InputError(
                f"No link of the file names unit 0 or unit {self.size}, so it does not show "
                "whether units count from 0 or from 1. Add a line such as '0 0 0' for the island, "
                "or use a GAL file."
            )

    def for_units(self, count: int) -> Self:
        """Give an edge list the islands that the data's count of units shows it to have."""
        if not (self.metadata.open_ended and self.size < count < 2 * self.size):
            return self
        raw = with_islands(RawWeights(self.matrix, self.ids, metadata=self.metadata), count)
        return replace(self, matrix=raw.matrix, ids=raw.ids, metadata=raw.metadata)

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
    matrix, ids, content, metadata = convert(listw, links_only=style in ("B", "equal"))
    weights = Weights(matrix, ids, False, metadata.caution, metadata=metadata)
    if style in ("B", "equal"):
        matrix.data[:] = 1.0
    if style in _GLOBAL_STYLES:
        return replace(weights, matrix=scale_globally(matrix, style), global_style=style)
    if style in ("W", "equal") or (style is None and content == "neighbours"):
        return replace(weights, matrix=row_standardise(matrix, ids), standardised=True)
    sums = _row_sums(matrix)[np.diff(matrix.indptr) > 0]
    if style != "B" and abs(sums - 1).max() < _ROW_SUM_TOLERANCE:
        return replace(weights, standardised=True)
    chosen = style or getattr(listw, "spdep_style", None)  # rcompat's nb2listw marks its result
    if isinstance(chosen, str):
        return replace(weights, global_style=chosen if chosen in _GLOBAL_STYLES else None)
    if content == "distances":
        caution = " ".join(filter(None, [metadata.caution, _DISTANCES]))
        return replace(weights, caution=caution, metadata=replace(metadata, caution=caution))
    unscaled = _UNSCALED.format(sums.min(), sums.max())
    return replace(weights, caution=" ".join(filter(None, [metadata.caution, unscaled])))


def checked_weights(listw: Any, style: str | None = None) -> Weights:
    """Check and scale any form of weights, with a warning if they may not be what was meant."""
    weights = as_weights(listw, style)
    if weights.caution:
        warn(weights.caution, InputWarning)
    return weights


def weights_matrix(listw: Any, style: str | None = None) -> tuple[Sparse, pd.Index | None]:
    """Return the matrix and the ids, if any, of weights that come without data."""
    weights = checked_weights(listw, style)
    weights.check_numbering()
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
        divisor = min(_row_sums(matrix).max(), matrix.sum(axis=0).max())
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
    r"""Read spatial weights from a file.

    Parameters
    ----------
    path : str or path
        The file; its ending gives the format: GAL, GWT, a matrix or an edge list in text or
        Excel (needs the ``excel`` extra), Stata's text export, R's ``.rds`` (needs the ``r``
        extra), SWM, DBF, MAT or MTX.
    style : {None, "W", "B", "raw", "equal", "C", "U", "S", "minmax"}
        Row-standardise, make binary, keep the values, give each neighbour an equal share, or
        scale as spdep does. By default, lists of neighbours (GAL, ``nb``) are row-standardised
        and other values are kept.

    Returns
    -------
    libpysal.weights.W
        With the file's ids, in the file's order. They are integers unless that would lose a
        spelling such as ``01001``. It remembers the column of ids that the file's header names.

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
    weights.check_numbering()
    if weights.caution and weights.metadata.caution:  # of the scaling alone, the fit will warn
        warn(weights.caution, InputWarning)
    return as_libpysal(weights)


def as_libpysal(weights: Weights) -> Any:
    """Return the weights as a libpysal ``W``."""
    from libpysal.weights import W  # it takes seconds to import

    matrix, ids = weights.matrix, weights.labels
    labels, others, values = ids.tolist(), ids[matrix.indices].tolist(), matrix.data.tolist()
    spans = dict(zip(labels, map(slice, matrix.indptr[:-1], matrix.indptr[1:]), strict=True))
    listw = W(
        {unit: others[span] for unit, span in spans.items()},
        {unit: values[span] for unit, span in spans.items()},
        id_order=labels,
        silence_warnings=True,
    )
    setattr(listw, METADATA_ATTRIBUTE, vars(replace(weights.metadata, caution=None)))
    return listw
