"""Matrices at the entries of a pattern: its lower triangle, by column, in the factor's order.

Column j has the rows ``row[start[j]:start[j + 1]]``, the diagonal first.
"""

import numpy as np

from libc.stdint cimport int64_t

from prefetch cimport prefetch_row


def gather_entries(
    const int64_t[::1] indptr,
    const int[::1] indices,
    const double[::1] data,
    const int[::1] order,
    const int[::1] rank,
    const int64_t[::1] start,
    const int[::1] row,
):
    """Read a CSC matrix at the lower entries."""
    cdef Py_ssize_t n = order.shape[0], j, p
    gathered = np.empty(row.shape[0])
    cdef double[::1] out = gathered, column = np.zeros(n)
    with nogil:
        for j in range(n):
            prefetch_row(indptr, indices, &order[j], n - j)
            prefetch_row(indptr, data, &order[j], n - j)
            for p in range(start[j], start[j + 1]):
                column[row[p]] = 0
            for p in range(indptr[order[j]], indptr[order[j] + 1]):
                column[rank[indices[p]]] += data[p]
            for p in range(start[j], start[j + 1]):
                out[p] = column[row[p]]
    return gathered


def gather_dense(
    const double[:, :] matrix, const int[::1] order, const int64_t[::1] start, const int[::1] row
):
    """Read a dense matrix at the lower entries."""
    cdef Py_ssize_t j, p
    gathered = np.empty(row.shape[0])
    cdef double[::1] out = gathered
    with nogil:
        for j in range(order.shape[0]):
            for p in range(start[j], start[j + 1]):
                out[p] = matrix[order[row[p]], order[j]]
    return gathered


def gather_product(
    const int64_t[::1] left_start,
    const int[::1] left,
    const double[::1] left_data,
    const int64_t[::1] right_start,
    const int[::1] right,
    const double[::1] right_data,
    const int[::1] order,
    const int[::1] rank,
    const int64_t[::1] start,
    const int[::1] row,
):
    """Read the product of two CSC matrices at the lower entries, without forming it."""
    cdef Py_ssize_t n = order.shape[0], j, p, q
    cdef double weight
    gathered = np.empty(row.shape[0])
    cdef double[::1] out = gathered, column = np.zeros(n)
    with nogil:
        for j in range(n):
            prefetch_row(right_start, right, &order[j], n - j)
            prefetch_row(right_start, right_data, &order[j], n - j)
            prefetch_row(left_start, left, &order[j], n - j)
            prefetch_row(left_start, left_data, &order[j], n - j)
            for p in range(start[j], start[j + 1]):
                column[row[p]] = 0
            for p in range(right_start[order[j]], right_start[order[j] + 1]):
                weight = right_data[p]
                for q in range(left_start[right[p]], left_start[right[p] + 1]):
                    column[rank[left[q]]] += weight * left_data[q]
            for p in range(start[j], start[j + 1]):
                out[p] = column[row[p]]
    return gathered


def combine(
    double a, const double[::1] x, const double[::1] y, double b, const double[::1] z
):
    """Return a (x + y) + b z, in one pass over memory."""
    cdef Py_ssize_t p
    if not x.shape[0] == y.shape[0] == z.shape[0]:
        raise ValueError("each matrix needs one value per entry of the pattern")
    combined = np.empty(x.shape[0])
    cdef double[::1] out = combined
    with nogil:
        for p in range(x.shape[0]):
            out[p] = a * (x[p] + y[p]) + b * z[p]
    return combined


def product_diagonal(
    const int64_t[::1] start,
    const int[::1] row,
    const double[::1] symmetric,
    const double[::1] lower,
    const double[::1] upper,
):
    """Return diag(S N) from the lower entries of a symmetric S, of N and of N's transpose."""
    cdef Py_ssize_t n = start.shape[0] - 1, j, p
    cdef double total
    if not row.shape[0] == symmetric.shape[0] == lower.shape[0] == upper.shape[0]:
        raise ValueError("each matrix needs one value per entry of the pattern")
    diagonal = np.zeros(n)
    cdef double[::1] out = diagonal
    with nogil:
        for j in range(n):
            total = symmetric[start[j]] * lower[start[j]]
            for p in range(start[j] + 1, start[j + 1]):
                total += symmetric[p] * lower[p]
                out[row[p]] += symmetric[p] * upper[p]
            out[j] += total
    return diagonal
