"""A fill-reducing order for a symmetric sparse pattern.

SuperLU's minimum degree is used rather than METIS: on planar neighbour graphs its factor takes a
third more arithmetic, but it is found in half the time, and that is the larger part of a fit.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from spldv_py.arrays import Ints, Sparse


def fill_reducing_order(pattern: Sparse) -> Ints:
    """Return the units in the order in which to eliminate them."""
    n = pattern.shape[0]
    # Minimum degree takes quadratic time over units tied to many others, and puts them last anyway.
    crowded = np.diff(pattern.indptr) > max(10 * np.sqrt(n), 16)
    if not crowded.any():
        return _minimum_degree(pattern)
    rest = np.flatnonzero(~crowded)
    if rest.size:
        rest = rest[_minimum_degree(pattern[rest][:, rest])]
    return np.concatenate([rest, np.flatnonzero(crowded)]).astype(np.intc)


def _minimum_degree(pattern: Sparse) -> Ints:
    n = pattern.shape[0]
    # Numbering neighbours close together first halves the time, through the cache.
    nearby = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    order = np.empty(n, np.intc)
    order[_superlu_places(_triangle(pattern, nearby))] = nearby
    return order


def _superlu_places(matrix: sparse.csc_array) -> Ints:
    # SciPy gives the ordering only with a factorisation: ask for one that drops everything.
    try:
        return spilu(
            matrix,
            drop_tol=1e10,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            panel_size=1,
            relax=1,
            options={"SymmetricMode": True},
        ).perm_c.copy()
    except RuntimeError as error:  # the diagonal dominates, so only an allocation can fail
        raise MemoryError(*error.args) from error


def _triangle(pattern: Sparse, order: Ints) -> sparse.csc_array:
    """Return the reordered pattern's upper triangle, with a diagonal that dominates it."""
    n = len(order)
    rank = np.empty(n, np.intc)
    rank[order] = np.arange(n)
    links = pattern.tocoo(copy=False)
    rows, columns = rank[links.row], rank[links.col]
    upper = rows < columns
    rows, columns = np.append(rows[upper], rank), np.append(columns[upper], rank)
    return sparse.csc_array((np.where(rows == columns, n, 1.0), (rows, columns)), (n, n))
