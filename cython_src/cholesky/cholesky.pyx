"""Supernodal Cholesky factorisation, selected inverse and solves.

A supernode's panel holds its ``width`` columns of L over its ``height`` rows, column by column.
Its block is the square matrix over the rows below those columns. The factorisation passes blocks
of updates up the tree, and the selected inverse passes blocks of the inverse down it.
"""

from libc.math cimport log
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, memset

from supernodes cimport (
    backward_panel, factor_panel, forward_panel, invert_panel
)

cpdef enum Status:
    DONE = 0
    NOT_POSITIVE = 1
    NO_MEMORY = 2


cdef class Tree:
    """Typed views of a ``spatial.analysis.Pattern``."""

    cdef const int[::1] order, first, rows, slot_in_parent, child_start, children, entry_slot
    cdef const int64_t[::1] row_start, value_start, entry_start
    cdef Py_ssize_t count, tallest

    def __init__(self, pattern):
        self.order, self.first, self.rows = pattern.order, pattern.first, pattern.rows
        self.row_start, self.value_start = pattern.row_start, pattern.value_start
        self.child_start, self.children = pattern.child_start, pattern.children
        self.slot_in_parent = pattern.slot_in_parent
        self.entry_start, self.entry_slot = pattern.entry_start, pattern.entry_slot
        self.count = self.first.shape[0] - 1
        self.tallest = pattern.tallest

    cdef inline int width(self, Py_ssize_t s) noexcept nogil:
        return self.first[s + 1] - self.first[s]

    cdef inline int height(self, Py_ssize_t s) noexcept nogil:
        return self.row_start[s + 1] - self.row_start[s]

    cdef check(self, const double[::1] values, const double[::1] entries):
        if values.shape[0] != self.value_start[self.count]:
            raise ValueError("the factor does not have the size of its pattern")
        if entries is not None and entries.shape[0] != self.entry_slot.shape[0]:
            raise ValueError("the matrix needs one value per entry of the pattern")


cdef class Fronts(Tree):
    """One pass over the tree. Threads may share it while they work on disjoint subtrees."""

    cdef double** blocks

    def __init__(self, pattern):
        Tree.__init__(self, pattern)
        self.blocks = <double**>calloc(self.count + 1, sizeof(double*))
        if self.blocks == NULL:
            raise MemoryError

    def __dealloc__(self):
        cdef Py_ssize_t s
        if self.blocks != NULL:
            for s in range(self.count):
                free(self.blocks[s])
            free(self.blocks)

    def factor(
        self,
        const int[::1] nodes,
        const double[::1] entries,
        double[::1] values,
        double[::1] log_pivots,
    ):
        """Fill the panels of ``nodes``, whose children are done, and log L_jj² by unit."""
        cdef Py_ssize_t i
        cdef Status status = DONE
        self.check(values, entries)
        with nogil:
            for i in range(nodes.shape[0]):
                status = self.factor_node(nodes[i], &entries[0], &values[0], &log_pivots[0])
                if status != DONE:
                    break
        return status

    def invert(self, const int[::1] nodes, const double[::1] values, double[::1] entries):
        """Fill the inverse's entries in the columns of ``nodes``, whose parents are done."""
        cdef Py_ssize_t i
        cdef Status status = DONE
        self.check(values, entries)
        with nogil:
            for i in range(nodes.shape[0] - 1, -1, -1):
                status = self.invert_node(nodes[i], &values[0], &entries[0])
                if status != DONE:
                    break
        return status

    cdef Status factor_node(
        self, int s, const double* entries, double* values, double* log_pivots
    ) noexcept nogil:
        cdef Py_ssize_t width = self.width(s), height = self.height(s), below = height - width
        cdef Py_ssize_t j, p, c, first = self.first[s]
        cdef double* panel = values + self.value_start[s]
        memset(panel, 0, width * height * sizeof(double))
        for j in range(width):
            for p in range(self.entry_start[first + j], self.entry_start[first + j + 1]):
                panel[j * height + self.entry_slot[p]] = entries[p]
        for c in range(self.child_start[s], self.child_start[s + 1]):
            self.add_child(self.children[c], panel, height, 0, width)
        self.blocks[s] = <double*>malloc((below * below + 1) * sizeof(double))
        if self.blocks[s] == NULL:
            return NO_MEMORY
        if not factor_panel(panel, width, height, self.blocks[s]):
            return NOT_POSITIVE
        for c in range(self.child_start[s], self.child_start[s + 1]):
            self.add_child(self.children[c], self.blocks[s], below, width, height)
            self.release(self.children[c])
        for j in range(width):
            log_pivots[self.order[first + j]] = 2 * log(panel[j * height + j])
        return DONE

    cdef void add_child(
        self, int child, double* target, Py_ssize_t stride, int start, int stop
    ) noexcept nogil:
        """Add the child's updates to the parent's columns from ``start`` up to ``stop``."""
        cdef Py_ssize_t size = self.height(child) - self.width(child), i, j
        cdef const int* slot = &self.slot_in_parent[self.row_start[child + 1] - size]
        cdef const double* source
        cdef double* column
        for j in range(size):
            if slot[j] >= stop:
                break
            if slot[j] >= start:
                source = self.blocks[child] + j * size
                column = target + (slot[j] - start) * stride - start
                for i in range(j, size):
                    column[slot[i]] += source[i]

    cdef Status invert_node(self, int s, const double* values, double* entries) noexcept nogil:
        cdef Py_ssize_t width = self.width(s), height = self.height(s)
        cdef Py_ssize_t j, p, c, first = self.first[s]
        cdef Status status = DONE
        cdef double* panel = <double*>malloc(2 * width * height * sizeof(double))
        if panel == NULL:
            return NO_MEMORY
        cdef double* scratch = panel + width * height
        memcpy(scratch, values + self.value_start[s], width * height * sizeof(double))
        invert_panel(scratch, width, height, self.blocks[s], panel)
        for j in range(width):
            for p in range(self.entry_start[first + j], self.entry_start[first + j + 1]):
                entries[p] = panel[j * height + self.entry_slot[p]]
        for c in range(self.child_start[s], self.child_start[s + 1]):
            if not self.fill_child(self.children[c], s, panel):
                status = NO_MEMORY
        free(panel)
        self.release(s)
        return status

    cdef bint fill_child(self, int child, int s, const double* panel) noexcept nogil:
        """Copy the child's block of the inverse out of its parent's panel and block."""
        cdef Py_ssize_t width = self.width(s), height = self.height(s)
        cdef Py_ssize_t size = self.height(child) - self.width(child), i, j
        cdef const int* slot = &self.slot_in_parent[self.row_start[child + 1] - size]
        cdef const double* column
        cdef double* block = <double*>malloc(size * size * sizeof(double))
        if block == NULL:
            return False
        self.blocks[child] = block
        for j in range(size):
            if slot[j] < width:
                column = panel + slot[j] * height
            else:
                column = self.blocks[s] + (slot[j] - width) * (height - width) - width
            for i in range(j, size):
                block[j * size + i] = column[slot[i]]
        return True

    cdef inline void release(self, int s) noexcept nogil:
        free(self.blocks[s])
        self.blocks[s] = NULL


def solve(Tree tree, const double[::1] values, double[:, ::1] x):
    """Overwrite each column of ``x``, whose rows are in the factor's order, with (LL')⁻¹x."""
    cdef Py_ssize_t s, k = x.shape[1]
    tree.check(values, None)
    if x.shape[0] != tree.order.shape[0]:
        raise ValueError("the right-hand side needs one row per unit")
    if k == 0:
        return DONE
    cdef double* work = <double*>malloc(tree.tallest * k * sizeof(double))
    if work == NULL:
        return NO_MEMORY
    with nogil:
        for s in range(tree.count):
            forward_panel(
                &values[tree.value_start[s]], tree.width(s), tree.height(s),
                &tree.rows[tree.row_start[s]], &x[0, 0], k, work,
            )
        for s in range(tree.count - 1, -1, -1):
            backward_panel(
                &values[tree.value_start[s]], tree.width(s), tree.height(s),
                &tree.rows[tree.row_start[s]], &x[0, 0], k, work,
            )
    free(work)
    return DONE
