"""Sums over pairs of units for expectation propagation: its correction, and its response."""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t


def pair_terms(
    const int64_t[::1] start,
    const int[::1] row,
    const double[::1] covariances,
    const double[::1] third,
    const double[::1] fourth,
):
    """Sum third[i] third[j] r^3 + fourth[i] fourth[j] r^4 over the stored pairs.

    The covariances are a lower triangle by column, each with its diagonal first, and r are their
    correlations. Returns the sum; the sum of the terms' sizes; the mean of r^4, weighted by those;
    the derivatives in ``third`` and ``fourth``, shape (2, n); and the symmetric G for which the sum
    changes by tr(G dS) when the covariances change by dS.
    """
    cdef Py_ssize_t n = start.shape[0] - 1, i, j, p
    if not (
        n == third.shape[0] == fourth.shape[0] and start[n] == row.shape[0] == covariances.shape[0]
    ):
        raise ValueError("the arrays do not fit the pattern")
    by_cumulants, by_covariances = np.zeros((2, n)), np.zeros(row.shape[0])
    cdef double[:, ::1] by_cumulant = by_cumulants
    cdef double[::1] G = by_covariances, inverse_sd = np.empty(n), by_log_sd = np.zeros(n)
    cdef double total = 0, size = 1e-300, strength = 0, r, cube, skew, peak, by_r
    with nogil:
        for j in range(n):
            inverse_sd[j] = 1 / sqrt(covariances[start[j]])
        for j in range(n):
            for p in range(start[j] + 1, start[j + 1]):
                i = row[p]
                r = covariances[p] * inverse_sd[i] * inverse_sd[j]
                cube, skew, peak = r * r * r, third[i] * third[j], fourth[i] * fourth[j] * r
                total += (skew + peak) * cube
                size += fabs((skew + peak) * cube)
                strength += fabs((skew + peak) * cube) * cube * r
                by_cumulant[0, i] += third[j] * cube
                by_cumulant[0, j] += third[i] * cube
                by_cumulant[1, i] += fourth[j] * cube * r
                by_cumulant[1, j] += fourth[i] * cube * r
                by_r = (3 * skew + 4 * peak) * r * r
                G[p] = by_r * inverse_sd[i] * inverse_sd[j] / 2
                by_log_sd[i] -= by_r * r
                by_log_sd[j] -= by_r * r
        for j in range(n):
            G[start[j]] = by_log_sd[j] * inverse_sd[j] * inverse_sd[j] / 2
    return total, size, strength / size, by_cumulants, by_covariances


def squares_times(
    const int64_t[::1] start,
    const int[::1] row,
    const double[::1] covariances,
    const double[:, ::1] x,
):
    """Multiply x by the symmetric matrix of the squared covariances, without its diagonal."""
    cdef Py_ssize_t n = start.shape[0] - 1, width = x.shape[1], i, j, k, p
    if not (n == x.shape[0] and start[n] == row.shape[0] == covariances.shape[0]):
        raise ValueError("the arrays do not fit the pattern")
    product = np.zeros((n, width))
    cdef double[:, ::1] out = product
    cdef double square
    with nogil:
        for j in range(n):
            for p in range(start[j] + 1, start[j + 1]):
                i, square = row[p], covariances[p] * covariances[p]
                for k in range(width):
                    out[i, k] += square * x[j, k]
                    out[j, k] += square * x[i, k]
    return product
