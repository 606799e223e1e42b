"""Spatial weights: how they are scaled, and what is left of them when units are dropped."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.linalg import eigs

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.errors import InputError, InputWarning, warn
from spldv_py.inputs.options import check_choice
from spldv_py.inputs.weights.forms import METADATA_ATTRIBUTE, convert, name_units
from spldv_py.inputs.weights.ids import unnamed_islands
from spldv_py.inputs.weights.links import Metadata, RawWeights, with_islands
from spldv_py.spatial.spectrum import extreme_real_part

# spdep's and Stata's styles that scale the whole matrix, in the summary's words.
GLOBAL_STYLES = {
    "C": "globally standardised (C)",
    "U": "scaled to sum to one (U)",
    "S": "variance-stabilised (S)",
    "minmax": "min-max scaled",
    "spectral": "scaled by the largest eigenvalue",
}
STYLES = (None, "W", "B", "raw", "equal", *GLOBAL_STYLES)

# Wide enough for weights that were stored in single precision.
_ROW_SUM_TOLERANCE = 1e-5
# With this share of all pairs, no style can mend distances by keeping only who is a neighbour.
_NEARLY_FULL = 0.9
_LARGEST_DENSE = 500  # units, whose eigenvalues take a fraction of a second

_DISTANCES = (
    "The third column of the links is used as the weight, but it is often a distance, which gives "
    "far neighbours most weight."
)
_FOR_DISTANCES = (
    'Pass style="equal" to give each neighbour an equal share, "B" to give each a 1, "W" to '
    'row-standardise the values, or "raw" to keep them.'
)
_METRIC = (
    "The weights look like distances, which give far neighbours most weight. Turn them into "
    "weights first: take 1 / distance, with a zero diagonal, or a 1 for each unit's nearest few."
)
_UNSCALED = (
    "The weights are not row-standardised (row sums from {:.6g} to {:.6g}) and are used as given. "
    "libpysal's default is binary; R's nb2listw row-standardises."
)
_FOR_UNSCALED = (
    'Pass style="W" to row-standardise, or style="raw" to keep them without this warning.'
)
_WITHOUT_STYLE = (
    "Pass rcompat.nb2listw(listw) to row-standardise them, or rcompat.mat2listw(listw, None, 'B') "
    "to keep them without this warning."
)
_SAMPLE = 3_000
_FEWEST_TRIANGLES = 10  # five units; weights would pass this many in under 1 case of 100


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
            return GLOBAL_STYLES[self.global_style]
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

    def without_stand_ins(self) -> Self:
        """Drop the islands that a file counts and does not name, so that the data can add them."""
        if not (islands := unnamed_islands(self.labels)):
            return self
        named = self.among(np.arange(self.size - islands))
        return replace(named, metadata=replace(self.metadata, open_ended=True))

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


def as_weights(listw: Any, style: str | None = None, *, takes_style: bool = True) -> Weights:
    """Check and scale any form of weights, leaving the warning about them to the caller."""
    check_choice("style", style, STYLES)
    raw = convert(listw, links_only=style in ("B", "equal"))
    # rcompat's nb2listw and stack_weights mark their result with the style that was chosen.
    return scaled(raw, style, getattr(listw, "spdep_style", None), takes_style)


def scaled(
    raw: RawWeights, style: str | None, mark: Any = None, takes_style: bool = True
) -> Weights:
    """Scale checked weights. Without a style or the ``mark`` of one, doubt their values."""
    matrix, ids, content, metadata = raw
    if not matrix.nnz:
        raise InputError("The weights are all zero, so no unit has a neighbour. Rebuild them.")
    sums = _row_sums(matrix)[np.diff(matrix.indptr) > 0]
    standardised = bool(abs(sums - 1).max() < _ROW_SUM_TOLERANCE)
    chosen = style or (mark if isinstance(mark, str) else None)
    doubted = not (chosen or standardised or content == "neighbours")
    is_full = matrix.nnz > _NEARLY_FULL * len(sums) * (len(sums) - 1)
    doubts, unscaled = [metadata.caution], []
    if doubted and content == "distances":
        doubts += [_DISTANCES, _FOR_DISTANCES if takes_style else _WITHOUT_STYLE]
    elif (doubted or is_full) and _are_distances(matrix):
        doubts += [_METRIC]
    elif doubted:
        advice = _FOR_UNSCALED if takes_style else _WITHOUT_STYLE
        unscaled = [_UNSCALED.format(sums.min(), sums.max()), advice]
    metadata = replace(metadata, caution=" ".join(filter(None, doubts)) or None)
    caution = " ".join(filter(None, [*doubts, *unscaled])) or None
    weights = Weights(matrix, ids, False, caution, metadata=metadata)
    if style in ("B", "equal"):
        matrix.data[:] = 1.0
    if style in GLOBAL_STYLES:
        return replace(weights, matrix=scale_globally(matrix, style), global_style=style)
    if style in ("W", "equal") or (style is None and content == "neighbours"):
        return replace(weights, matrix=row_standardise(matrix, ids), standardised=True)
    if standardised and style != "B":
        return replace(weights, standardised=True)
    return replace(weights, global_style=chosen if chosen in GLOBAL_STYLES else None)


def checked_weights(listw: Any, *style: str | None) -> Weights:
    """Check and scale weights, with a warning if need be. A caller that has no style gives none."""
    weights = as_weights(listw, *style, takes_style=bool(style))
    if weights.caution:
        warn(weights.caution, InputWarning)
    return weights


def weights_matrix(listw: Any, *style: str | None) -> tuple[Sparse, pd.Index | None]:
    """Return the matrix and the ids, if any, of weights that come without data."""
    weights = checked_weights(listw, *style)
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
    """Apply "C", "U", "S" (Tiefelsdorf et al. 1999), "minmax" or "spectral" (Kelejian-Prucha)."""
    counts, values = np.diff(matrix.indptr), matrix.data
    if style == "S":
        values = values / np.repeat(np.sqrt(_row_sums(matrix.power(2))), counts)
    if style == "spectral":
        divisor = _spectral_radius(matrix)
    elif style == "minmax":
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


def _spectral_radius(matrix: Sparse) -> float:
    if matrix.data.min() >= 0:  # the largest eigenvalue is then real
        radius = extreme_real_part(matrix, 1)
    elif matrix.shape[0] <= _LARGEST_DENSE:
        radius = abs(np.linalg.eigvals(matrix.toarray())).max()
    else:
        start = np.random.default_rng(0).random(matrix.shape[0])
        radius = abs(eigs(matrix, k=1, v0=start, tol=1e-10, return_eigenvectors=False)[0])
    if not radius:
        raise InputError(
            "No chain of links leads back to its start, so every eigenvalue is zero, and "
            'style="spectral" cannot scale the weights. Pass style="minmax".'
        )
    return float(radius)


def submatrix(matrix: Sparse, rows: Ints | None, columns: Ints) -> Sparse:
    """Return these rows, or all of them, and these columns, with sorted indices."""
    part = (matrix if rows is None else matrix[rows])[:, columns]
    part.sort_indices()
    return part


def _row_sums(matrix: Sparse) -> Floats:
    return matrix @ np.ones(matrix.shape[1])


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
    return with_metadata(listw, weights)


def with_metadata(listw: Any, weights: Weights) -> Any:
    """Make libpysal's object remember what the source said of the ids, but not its warning."""
    setattr(listw, METADATA_ATTRIBUTE, vars(replace(weights.metadata, caution=None)))
    return listw


def _are_distances(matrix: Sparse) -> bool:
    """Tell distances from weights, by the triangle inequality.

    Say whether no link is longer than a detour through a third unit, though some are short.
    """
    if matrix.data.min() <= 0 or matrix.data.max() <= 2 * matrix.data.min():
        return False
    rng = np.random.default_rng(0)
    first = rng.integers(matrix.nnz, size=_SAMPLE)
    i = np.searchsorted(matrix.indptr, first, side="right") - 1
    second = rng.integers(matrix.indptr[i], matrix.indptr[i + 1])
    j, k = matrix.indices[first], matrix.indices[second]
    once = np.unique(np.sort([i, j, k], axis=0), axis=1, return_index=True)[1]
    across, back = np.asarray(matrix[j[once], k[once]]), np.asarray(matrix[j[once], i[once]])
    closed = (across > 0) & (back > 0)
    if np.count_nonzero(closed) < _FEWEST_TRIANGLES:
        return False
    to_j, to_k = matrix.data[first[once][closed]], matrix.data[second[once][closed]]
    # The third side is put on row i's scale, in case the rows were standardised.
    short, middle, long = np.sort([to_j, to_k, across[closed] / back[closed] * to_j], axis=0)
    # Travel times and rounding bend the rule a little. Sides that are all alike keep it anyway.
    kept = np.mean(long <= 1.05 * (short + middle))
    return bool(kept > 0.98 and np.mean(long > 2 * short) > 0.15)
