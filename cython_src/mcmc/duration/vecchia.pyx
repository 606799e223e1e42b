"""Vecchia's sparse root of a spatial precision, for work outside the chain."""

import numpy as np

from sparse_root cimport BATCH, NEIGHBOURS, PAIRS, WIDTH, Sparsity, inverse_root, solve

SIZES = NEIGHBOURS, BATCH


def root_rows(const double[:, :, ::1] distance not None, double phi):
    """Return a row of T for each site of each batch, at variance 1 and range ``phi``."""
    if (distance.shape[1], distance.shape[2]) != (PAIRS, BATCH) or distance.shape[0] == 0:
        raise ValueError("the distances must come in whole batches")
    cdef double[:, ::1] rows = np.empty((distance.shape[0] * BATCH, WIDTH))
    with nogil:
        inverse_root(&distance[0, 0, 0], rows.shape[0], 1, phi, &rows[0, 0])
    return np.asarray(rows)


def solve_rows(
    const int[:, ::1] columns not None, const double[:, ::1] rows not None, double[:, ::1] x
):
    """Multiply each row of ``x``, in place, by the inverse of a matrix on the pattern."""
    cdef Sparsity pattern = Sparsity(columns.shape[0], &columns[0, 0], NULL, NULL)
    cdef Py_ssize_t i
    if not np.shape(columns) == np.shape(rows) == (x.shape[1], WIDTH):
        raise ValueError("the matrix needs a full row for each site")
    with nogil:
        for i in range(x.shape[0]):
            solve(&pattern, &rows[0, 0], &x[i, 0])
