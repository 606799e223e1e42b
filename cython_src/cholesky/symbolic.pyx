"""Symbolic analysis: from a symmetric pattern and an ordering to the layout of its factor.

The pattern comes as full CSR arrays. ``order[j]`` is the vertex that is eliminated j-th, and
``rank`` is its inverse.
"""

import numpy as np

from libc.stdint cimport int64_t, uint64_t

from prefetch cimport prefetch_row

# A child joins its parent when the arithmetic on the added zeros costs less than a front of its
# own would. The costs are in floating-point operations, fitted to timings on planar graphs.
cdef double COST_PER_FRONT = 2000.0
cdef double COST_PER_PASSED_ENTRY = 6.0


def breadth_first_product(
    const int64_t[::1] left_start,
    const int[::1] left,
    const int64_t[::1] right_start,
    const int[::1] right,
):
    """Find the graph of (I + left)(I + right), a symmetric product of CSR patterns.

    Its vertices are renumbered breadth first, which keeps neighbours close in memory. Returns the
    old number of each vertex, and the graph's CSR arrays.
    """
    cdef Py_ssize_t n = left_start.shape[0] - 1, p, q, count = 0
    cdef int i, j, via, found = 0, unvisited = 0
    cdef uint64_t asymmetry = 0
    olds, starts = np.empty(n, np.intc), np.zeros(n + 1, np.int64)
    links = np.empty(3 * left.shape[0] + right.shape[0] + n + 1, np.intc)
    cdef int[::1] old = olds, link = links
    # For each vertex: its new number, and the last row that reached it.
    cdef int[:, ::1] marks = np.full((n, 2), -1, np.intc)
    cdef int* mark = &marks[0, 0]
    cdef int64_t[::1] start = starts
    with nogil:
        for i in range(n):
            if i == found:
                while marks[unvisited, 0] >= 0:
                    unvisited += 1
                old[i], marks[unvisited, 0] = unvisited, i
                found += 1
            if count + n >= link.shape[0]:
                with gil:
                    links = np.concatenate([links[:count], np.empty(count + n + 1, np.intc)])
                    link = links
            prefetch_row(left_start, left, &old[i], found - i)
            prefetch_row(right_start, right, &old[i], found - i)
            marks[old[i], 1] = i
            for p in range(left_start[old[i]] - 1, left_start[old[i] + 1]):
                via = link[count] = old[i] if p < left_start[old[i]] else left[p]
                count += mark[2 * <int64_t>via + 1] != i
                mark[2 * <int64_t>via + 1] = i
                for q in range(right_start[via], right_start[via + 1]):
                    j = link[count] = right[q]
                    count += mark[2 * <int64_t>j + 1] != i
                    mark[2 * <int64_t>j + 1] = i
            for p in range(start[i], count):
                j = link[p]
                if mark[2 * <int64_t>j] < 0:
                    old[found], mark[2 * <int64_t>j] = j, found
                    found += 1
                j = link[p] = mark[2 * <int64_t>j]
                asymmetry += <uint64_t>(i + 1) * (j + 1) * <uint64_t>(<int64_t>i - j)
            start[i + 1] = count
    if asymmetry:
        raise ValueError("the pattern is not symmetric")
    return olds, starts, links[:count]


def elimination_tree(
    const int64_t[::1] indptr, const int[::1] indices, const int[::1] order, const int[::1] run
):
    """Return each run's parent (-1 for a root) and its number of rows below its own.

    ``run`` numbers, for each vertex, the stretch of the order that it is eliminated with.
    """
    cdef Py_ssize_t n = order.shape[0], count = run[order[n - 1]] + 1, p
    cdef int i, own, s
    parents, counts = np.full(count, -1, np.intc), np.zeros(count, np.intc)
    cdef int[::1] parent = parents, below = counts, reached = np.full(count, -1, np.intc)
    with nogil:
        for i in range(n):
            prefetch_row(indptr, indices, &order[i], n - i)
            own = run[order[i]]
            for p in range(indptr[order[i]], indptr[order[i] + 1]):
                s = run[indices[p]]
                while s < own and reached[s] != i:
                    reached[s] = i
                    below[s] += 1
                    if parent[s] < 0:
                        parent[s] = own
                    s = parent[s]
    return parents, counts


def subtree_sums(const int[::1] parent, const int[::1] amounts):
    """Add up the amounts over each node's subtree; children come before their parents."""
    sums = np.array(amounts)
    cdef int[::1] total = sums
    cdef Py_ssize_t j
    for j in range(parent.shape[0]):
        if parent[j] >= 0:
            total[parent[j]] += total[j]
    return sums


def postorder(const int[::1] parent):
    """Return new numbers under which every subtree is a run that ends with its root."""
    cdef int n = parent.shape[0], j, unused = n
    numbers = np.empty(n, np.intc)
    cdef int[::1] number = numbers, ceiling = np.empty(n, np.intc)
    cdef int[::1] size = subtree_sums(parent, np.ones(n, np.intc))
    for j in range(n - 1, -1, -1):
        if parent[j] < 0:
            number[j] = unused - 1
            unused -= size[j]
        else:
            number[j] = ceiling[parent[j]] - 1
            ceiling[parent[j]] -= size[j]
        ceiling[j] = number[j]
    return numbers


cdef inline bint worth_merging(
    double width, double below, double parent_height, double cost_per_zero
) noexcept nogil:
    cdef double zeros = width * (parent_height - below)
    cdef double arithmetic = zeros * (width + parent_height + below)
    cdef double saved = COST_PER_FRONT + COST_PER_PASSED_ENTRY * below * below
    return arithmetic + cost_per_zero * zeros <= saved


def amalgamate(
    const int[::1] parent, const int[::1] below, const int[::1] widths, double cost_per_zero
):
    """Group runs of columns into supernodes, and return the last run of each run's group."""
    cdef int n = parent.shape[0], j, above
    lasts = np.arange(n, dtype=np.intc)
    cdef int[::1] last = lasts, width = np.zeros(n, np.intc)
    cdef unsigned char[::1] extended = np.zeros(n, np.uint8)
    # First the chains of runs that share their rows, which add no zeros.
    for j in range(n - 1, -1, -1):
        above = parent[j]
        if above >= 0 and below[j] == below[above] + widths[above] and not extended[above]:
            extended[above] = True
            last[j] = last[above]
        width[last[j]] += widths[j]
    for j in range(n):
        if last[j] == j and parent[j] >= 0:
            above = last[parent[j]]
            if worth_merging(width[j], below[j], width[above] + below[above], cost_per_zero):
                last[j] = above
                width[above] += width[j]
    for j in range(n - 1, -1, -1):
        last[j] = last[last[j]]
    return lasts


def regroup(const int[::1] order, const int[::1] owner, const int[::1] first):
    """Sort the order by each vertex's supernode, stably; return it and its inverse."""
    cdef Py_ssize_t j
    orders, ranks = np.empty((2, order.shape[0]), np.intc)
    cdef int[::1] regrouped = orders, rank = ranks, end = np.array(first)
    with nogil:
        for j in range(order.shape[0]):
            regrouped[end[owner[order[j]]]] = order[j]
            rank[order[j]] = end[owner[order[j]]]
            end[owner[order[j]]] += 1
    return orders, ranks


def supernode_rows(
    const int64_t[::1] indptr,
    const int[::1] indices,
    const int[::1] order,
    const int[::1] owner,
    const int[::1] parent,
    const int64_t[::1] row_start,
):
    """Return the rows of every supernode, ascending: its own columns, then those below."""
    cdef Py_ssize_t count = parent.shape[0], p
    cdef int i, own, s
    listed = np.empty(row_start[count], np.intc)
    cdef int[::1] rows = listed, reached = np.full(count, -1, np.intc)
    cdef int64_t[::1] end = np.array(row_start[:count])
    with nogil:
        for i in range(order.shape[0]):
            prefetch_row(indptr, indices, &order[i], order.shape[0] - i)
            own = owner[order[i]]
            rows[end[own]] = i
            end[own] += 1
            for p in range(indptr[order[i]], indptr[order[i] + 1]):
                s = owner[indices[p]]
                while s < own and reached[s] != i:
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
    cdef Py_ssize_t most = indices.shape[0] // 2 + n + 1
    found, slots = np.empty(most, np.intc), np.empty(most, np.intc)
    cdef int[::1] row = found, slot = slots, place = np.empty(n, np.intc)
    with nogil:
        for s in range(first.shape[0] - 1):
            for p in range(row_start[s], row_start[s + 1]):
                place[rows[p]] = p - row_start[s]
            for j in range(first[s], first[s + 1]):
                prefetch_row(indptr, indices, &order[j], n - j)
                row[count] = j
                count += 1
                for p in range(indptr[order[j]], indptr[order[j] + 1]):
                    i = row[count] = rank[indices[p]]
                    count += i > j
                start[j + 1] = count
                for p in range(start[j], count):
                    slot[p] = place[row[p]]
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
