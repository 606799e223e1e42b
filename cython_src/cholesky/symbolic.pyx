"""Symbolic analysis: from a symmetric pattern and an ordering to the layout of its factor.

The pattern comes as full CSR arrays in the caller's numbering. ``order[j]`` is the unit that is
eliminated j-th, and ``rank`` is its inverse.
"""

import numpy as np

from libc.stdint cimport int64_t

# A child joins its parent when the arithmetic on the added zeros costs less than a front of its
# own would. All three are in floating-point operations, fitted to timings on planar graphs.
cdef double COST_PER_FRONT = 2000.0
cdef double COST_PER_PASSED_ENTRY = 6.0
cdef double COST_PER_STORED_ZERO = 20.0


def elimination_tree(
    const int64_t[::1] indptr, const int[::1] indices, const int[::1] order, const int[::1] rank
):
    """Return each column's parent (-1 for a root) and its number of rows below the diagonal."""
    cdef Py_ssize_t n = order.shape[0], p
    cdef int i, j
    parents, counts = np.full(n, -1, np.intc), np.zeros(n, np.intc)
    cdef int[::1] parent = parents, below = counts, reached = np.empty(n, np.intc)
    with nogil:
        for i in range(n):
            reached[i] = i
            for p in range(indptr[order[i]], indptr[order[i] + 1]):
                j = rank[indices[p]]
                while j < i and reached[j] != i:
                    reached[j] = i
                    below[j] += 1
                    if parent[j] < 0:
                        parent[j] = i
                    j = parent[j]
    return parents, counts


def postorder(const int[::1] parent):
    """Return new numbers under which every subtree is a run that ends with its root."""
    cdef int n = parent.shape[0], j, unused = n
    numbers = np.empty(n, np.intc)
    cdef int[::1] number = numbers, size = np.ones(n, np.intc), ceiling = np.empty(n, np.intc)
    for j in range(n):
        if parent[j] >= 0:
            size[parent[j]] += size[j]
    for j in range(n - 1, -1, -1):
        if parent[j] < 0:
            number[j] = unused - 1
            unused -= size[j]
        else:
            number[j] = ceiling[parent[j]] - 1
            ceiling[parent[j]] -= size[j]
        ceiling[j] = number[j]
    return numbers


cdef inline bint worth_merging(double width, double below, double parent_height) noexcept nogil:
    cdef double zeros = width * (parent_height - below)
    cdef double arithmetic = zeros * (width + parent_height + below)
    return (
        arithmetic + COST_PER_STORED_ZERO * zeros
        <= COST_PER_FRONT + COST_PER_PASSED_ENTRY * below * below
    )


def amalgamate(const int[::1] parent, const int[::1] below):
    """Group columns into supernodes, and return the last column of each column's group."""
    cdef int n = parent.shape[0], j, above
    lasts = np.arange(n, dtype=np.intc)
    cdef int[::1] last = lasts, width = np.zeros(n, np.intc)
    cdef unsigned char[::1] extended = np.zeros(n, np.uint8)
    # First the chains of columns that share their rows, which add no zeros.
    for j in range(n - 1, -1, -1):
        above = parent[j]
        if above >= 0 and below[j] == below[above] + 1 and not extended[above]:
            extended[above] = True
            last[j] = last[above]
        width[last[j]] += 1
    for j in range(n):
        if last[j] == j and parent[j] >= 0:
            above = last[parent[j]]
            if worth_merging(width[j], below[j], width[above] + below[above]):
                last[j] = above
                width[above] += width[j]
    for j in range(n - 1, -1, -1):
        last[j] = last[last[j]]
    return lasts


def supernode_rows(
    const int64_t[::1] indptr,
    const int[::1] indices,
    const int[::1] order,
    const int[::1] rank,
    const int[::1] owner,
    const int[::1] parent,
    const int64_t[::1] row_start,
):
    """Return the rows of every supernode, ascending: its own columns, then those below."""
    cdef Py_ssize_t count = parent.shape[0], p
    cdef int i, j, s
    listed = np.empty(row_start[count], np.intc)
    cdef int[::1] rows = listed, reached = np.full(count, -1, np.intc)
    cdef int64_t[::1] end = np.array(row_start[:count])
    with nogil:
        for i in range(order.shape[0]):
            s = owner[i]
            reached[s] = i
            rows[end[s]] = i
            end[s] += 1
            for p in range(indptr[order[i]], indptr[order[i] + 1]):
                j = rank[indices[p]]
                s = owner[j]
                while j < i and reached[s] != i:
                    reached[s] = i
                    rows[end[s]] = i
                    end[s] += 1
                    s = parent[s]
    return listed


def slots_in_parent(
    const int[::1] first, const int[::1] parent, const int64_t[::1] row_start, const int[::1] rows
):
    """For each row below a supernode's columns, return its place among the parent's rows."""
    cdef Py_ssize_t s, p, q
    slots = np.zeros(rows.shape[0], np.intc)
    cdef int[::1] slot = slots
    with nogil:
        for s in range(parent.shape[0]):
            if parent[s] < 0:
                continue
            q = row_start[parent[s]]
            for p in range(row_start[s] + first[s + 1] - first[s], row_start[s + 1]):
                while rows[q] != rows[p]:
                    q += 1
                slot[p] = q - row_start[parent[s]]
    return slots


def lower_entries(
    const int64_t[::1] indptr,
    const int[::1] indices,
    const int[::1] order,
    const int[::1] rank,
    const int[::1] first,
    const int64_t[::1] row_start,
    const int[::1] rows,
):
    """List the pattern's lower triangle by column, diagonal first.

    Returns where each column starts, each entry's row, and that row's place in the supernode.
    """
    cdef Py_ssize_t n = order.shape[0], s, p, count = 0
    cdef int i, j
    starts = np.zeros(n + 1, np.int64)
    cdef int64_t[::1] start = starts
    cdef Py_ssize_t most = indices.shape[0] // 2 + n
    found, slots = np.empty(most, np.intc), np.empty(most, np.intc)
    cdef int[::1] row = found, slot = slots, place = np.empty(n, np.intc)
    with nogil:
        for s in range(first.shape[0] - 1):
            for p in range(row_start[s], row_start[s + 1]):
                place[rows[p]] = p - row_start[s]
            for j in range(first[s], first[s + 1]):
                row[count], slot[count] = j, place[j]
                count += 1
                for p in range(indptr[order[j]], indptr[order[j] + 1]):
                    i = rank[indices[p]]
                    if i > j:
                        row[count], slot[count] = i, place[i]
                        count += 1
                start[j + 1] = count
    return starts, found[:count], slots[:count]


def plan_waves(const int[::1] parent, const double[::1] work, double grain):
    """Cut the tree into waves of independent tasks of about ``grain`` work.

    Returns each supernode's wave, and the root of the piece of that wave which it belongs to.
    """
    cdef int count = parent.shape[0], s, above
    waves, roots = np.zeros(count, np.intc), np.arange(count, dtype=np.intc)
    cdef int[::1] wave = waves, root = roots
    cdef double[::1] load = np.zeros(count)
    for s in range(count):
        if load[s] > 0 and load[s] + work[s] > grain:
            wave[s] += 1
            load[s] = 0
        load[s] += work[s]
        above = parent[s]
        if above >= 0 and wave[s] > wave[above]:
            wave[above], load[above] = wave[s], load[s]
        elif above >= 0 and wave[s] == wave[above]:
            load[above] += load[s]
    for s in range(count - 1, -1, -1):
        if parent[s] >= 0 and wave[parent[s]] == wave[s]:
            root[s] = root[parent[s]]
    return waves, roots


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
            for p in range(indptr[order[j]], indptr[order[j] + 1]):
                column[rank[indices[p]]] += data[p]
            for p in range(start[j], start[j + 1]):
                out[p] = column[row[p]]
            for p in range(indptr[order[j]], indptr[order[j] + 1]):
                column[rank[indices[p]]] = 0
    return gathered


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
