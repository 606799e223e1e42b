"""Moments of the generalised residual, with their exact Jacobian, in one pass over the rows."""

import numpy as np

from libc.limits cimport INT_MAX
from libc.math cimport fabs
from scipy.linalg.cython_blas cimport dgemm

from tails cimport mean_excess, mills_ratio, plain_exp
from vectorised cimport widest_level


cdef extern from *:
    """
    SPLDV_VECTORISED(spldv_residuals)
    """
    void residuals_on "spldv_residuals_on"(int level, void* job) noexcept nogil


cdef enum:
    # Few enough rows to stay in cache from the index to the product with the instruments.
    BLOCK = 256

cdef struct Rows:
    bint logit
    Py_ssize_t size
    const double* y
    const double* index
    double* residual
    double* slope
    double* curvature


cdef inline void probit_residuals(Rows rows) noexcept nogil:
    cdef Py_ssize_t i
    cdef double sign, z, hazard, excess, slope
    for i in range(rows.size):
        sign = 2 * rows.y[i] - 1
        z = sign * rows.index[i]
        hazard = mills_ratio(z)
        excess = mean_excess(fabs(z))
        excess = excess if z < 0 else z + hazard
        slope = -hazard * excess
        rows.residual[i] = sign * hazard
        rows.slope[i] = slope
        rows.curvature[i] = -sign * (slope * excess + hazard * (1 + slope))


cdef inline void logit_residuals(Rows rows) noexcept nogil:
    cdef Py_ssize_t i
    cdef double sign, z, odds, likelier, hazard, slope
    for i in range(rows.size):
        sign = 2 * rows.y[i] - 1
        z = sign * rows.index[i]
        odds = plain_exp(-fabs(z))
        likelier = 1 / (1 + odds)
        hazard = likelier if z < 0 else odds * likelier
        slope = -odds * likelier * likelier
        rows.residual[i] = sign * hazard
        rows.slope[i] = slope
        rows.curvature[i] = sign * slope * (2 * hazard - 1)


cdef inline void residuals "spldv_residuals"(void* pointer) noexcept nogil:
    cdef Rows rows = (<Rows*> pointer)[0]
    if rows.logit:
        logit_residuals(rows)
    else:
        probit_residuals(rows)


cdef inline double dot(const double* x, const double* coef, int k) noexcept nogil:
    cdef double total = 0
    cdef int j
    for j in range(k):
        total += x[j] * coef[j]
    return total


cdef inline void accumulate(
    Rows rows, const double* X, int k, const double* H, int p, double* work, double* sums
) noexcept nogil:
    """Add [v, slope * X]'H over these rows to the (k + 1, p) array sums."""
    cdef int i, j, size = rows.size, width = k + 1
    cdef double one = 1
    for i in range(size):
        work[<Py_ssize_t> i * width] = rows.residual[i]
        for j in range(k):
            work[<Py_ssize_t> i * width + j + 1] = rows.slope[i] * X[<Py_ssize_t> i * k + j]
    dgemm("N", "T", &p, &width, &size, &one, <double*> H, &p, work, &width, &one, sums, &p)


def moments(
    const double[::1] y,
    const double[:, ::1] X,
    const double[::1] coef,
    const double[:, ::1] H,
    bint logit,
):
    """Return H'v, its Jacobian in coef, and four values per row, for the index a = X coef.

    Those values, shape (4, n), are a, the generalised residual v, and two derivatives of v in a.
    """
    cdef Py_ssize_t n = y.shape[0], block, start, i
    if X.shape[0] != n or H.shape[0] != n or coef.shape[0] != X.shape[1]:
        raise ValueError("y, X, coef and H do not conform")
    if not (0 < X.shape[1] < INT_MAX and 0 < H.shape[1] < INT_MAX):
        raise ValueError("X and H each need at least one column")
    cdef int k = X.shape[1], p = H.shape[1], level = widest_level()
    totals, per_row = np.zeros((k + 1, p)), np.empty((4, n))
    cdef double[:, ::1] sums = totals, out = per_row, work = np.empty((BLOCK, k + 1))
    cdef Rows rows
    with nogil:
        for block in range((n + BLOCK - 1) // BLOCK):
            start = block * BLOCK
            rows.logit, rows.size, rows.y = logit, min(<Py_ssize_t> BLOCK, n - start), &y[start]
            rows.index, rows.residual = &out[0, start], &out[1, start]
            rows.slope, rows.curvature = &out[2, start], &out[3, start]
            for i in range(start, start + rows.size):
                out[0, i] = dot(&X[i, 0], &coef[0], k)
            residuals_on(level, &rows)
            accumulate(rows, &X[start, 0], k, &H[start, 0], p, &work[0, 0], &sums[0, 0])
    return totals[0], totals[1:].T, per_row
