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


def row_squares(
    const int64_t[::1] row_start,
    const int[::1] in_row,
    const double[::1] row_data,
    const int64_t[::1] column_start,
    const int[::1] in_column,
    const double[::1] column_data,
    const int[::1] order,
    const int[::1] rank,
    const int64_t[::1] start,
    const int[::1] row,
    const double[::1] symmetric,
    Py_ssize_t rows,
):
    """Return diag(F S F') from F, by rows and by columns, and the lower entries of S."""
    cdef Py_ssize_t n = order.shape[0], j, p, q
    cdef double total
    squares = np.zeros(rows)
    cdef double[::1] out = squares, column = np.zeros(n)
    with nogil:
        for j in range(n):
            for p in range(start[j], start[j + 1]):
                column[row[p]] = 2 * symmetric[p]
            column[j] /= 2
            for p in range(column_start[order[j]], column_start[order[j] + 1]):
                total = 0
                for q in range(row_start[in_column[p]], row_start[in_column[p] + 1]):
                    total += row_data[q] * column[rank[in_row[q]]]
                out[in_column[p]] += column_data[p] * total
            for p in range(start[j], start[j + 1]):
                column[row[p]] = 0
    return squares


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
