"""Tell distances from weights: only distances keep to the triangle inequality."""

import numpy as np

from spldv_py.arrays import Sparse

_SAMPLE = 3_000
_FEWEST_TRIANGLES = 10  # five units; weights would pass this many in under 1 case of 100


def are_distances(matrix: Sparse) -> bool:
    """Say whether no link is longer than a detour through a third unit, though some are short."""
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
