"""Multifrontal passes over a tree of supernodes: factor, selected inverse, solves, determinant.

A supernode has ``width`` columns of L over ``height`` rows. Its front is the square matrix over
those rows, and its block the part of the front below and beside those columns. Factoring passes
blocks of updates up the tree, and the selected inverse passes blocks of the inverse down it.

The work on a supernode is a sequence of stages, each made of independent parts. Their bounds
depend on its size alone, so the result is the same whether or not threads share them.
"""

from libc.math cimport INFINITY, log
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from allocation cimport allocate
from prefetch cimport prefetch
from supernodes cimport (
    backward, divide_transposed, factor_columns, forward, outer_product, product, subtract_square
)
from underflow cimport flush_subnormals, restore_mode

cpdef enum Status:
    DONE = 0
    NOT_POSITIVE = 1
    NO_MEMORY = 2

cdef enum:
    # The rows or columns in one part of a large front.
    TILE = 256
    # The same in a dense inverse. Not a power of two, whose columns would collide in the cache.
    BAND = 240

# An LU pivot of I - lambda W below this is rounding error.
cdef double SMALLEST_PIVOT = 1e-12


cdef inline int pieces(int size, int each) noexcept nogil:
    return (size + each - 1) // each


cdef class TreePass:
    """One pass over a ``Pattern``. Threads may share it, in the order that the tree allows."""

    cdef const int[::1] order, first, rows, slot_in_parent, child_start, children, entry_slot
    cdef const int64_t[::1] row_start, value_start, entry_start
    cdef Py_ssize_t count
    cdef double** held
    cdef readonly bint downward
    cdef readonly Status status

    def __init__(self, pattern, values=None, entries=()):
        self.order, self.first, self.rows = pattern.order, pattern.first, pattern.rows
        self.row_start, self.value_start = pattern.row_start, pattern.value_start
        self.child_start, self.children = pattern.child_start, pattern.children
        self.slot_in_parent = pattern.slot_in_parent
        self.entry_start, self.entry_slot = pattern.entry_start, pattern.entry_slot
        self.count = self.first.shape[0] - 1
        if values is not None and len(values) != self.value_start[self.count]:
            raise ValueError("the factor does not have the size of its pattern")
        for matrix in entries:
            if len(matrix) != self.entry_slot.shape[0]:
                raise ValueError("the matrix needs one value per entry of the pattern")
        self.held = <double**>calloc(self.count + 1, sizeof(double*))
        if self.held == NULL:
            raise MemoryError

    def __dealloc__(self):
        cdef Py_ssize_t s
        if self.held != NULL:
            for s in range(self.count):
                free(self.held[s])
            free(self.held)

    def run(self, const int[::1] nodes):
        """Do all the work on these supernodes, which are listed children first."""
        cdef Py_ssize_t i
        cdef int s, stage, part
        cdef unsigned int mode
        with nogil:
            mode = flush_subnormals()
            for i in range(nodes.shape[0]):
                s = nodes[nodes.shape[0] - 1 - i if self.downward else i]
                for stage in range(self.stages(s)):
                    if self.status == DONE:
                        for part in range(self.parts(s, stage)):
                            self.work(s, stage, part)
            restore_mode(mode)

    def plan(self, int s):
        """Return the number of parts in each stage of a supernode."""
        return [self.parts(s, stage) for stage in range(self.stages(s))]

    def run_part(self, int s, int stage, int part):
        """Do one part, once the earlier stages are done."""
        cdef unsigned int mode
        with nogil:
            mode = flush_subnormals()
            if self.status == DONE:
                self.work(s, stage, part)
            restore_mode(mode)

    cdef int stages(self, int s) noexcept nogil:
        return 1

    cdef int parts(self, int s, int stage) noexcept nogil:
        return 1

    cdef void work(self, int s, int stage, int part) noexcept nogil:
        pass

    cdef inline Py_ssize_t width(self, int s) noexcept nogil:
        return self.first[s + 1] - self.first[s]

    cdef inline Py_ssize_t height(self, int s) noexcept nogil:
        return self.row_start[s + 1] - self.row_start[s]

    cdef inline Py_ssize_t below(self, int s) noexcept nogil:
        return self.height(s) - self.width(s)

    cdef inline const int* slots(self, int child) noexcept nogil:
        """The places of a child's lower rows among its parent's rows."""
        return &self.slot_in_parent[self.row_start[child] + self.width(child)]

    cdef inline int even_share(self, int s, int widest) noexcept nogil:
        """The width of the fewest equal strips of columns that are no wider than this."""
        return pieces(self.width(s), pieces(self.width(s), widest))

    cdef inline void fetch_columns(self, const double* values, int s) noexcept nogil:
        """Ask early for a small supernode's values: the processor cannot foresee so short a run."""
        cdef int64_t line
        if 0 <= s < self.count:
            for line in range(min(self.value_start[s + 1] - self.value_start[s], 1024) // 8):
                prefetch(values + self.value_start[s] + 8 * line)

    cdef inline bint hold(self, int s, Py_ssize_t size) noexcept nogil:
        self.held[s] = allocate(size + 1)
        if self.held[s] == NULL:
            self.status = NO_MEMORY
        return self.held[s] != NULL

    cdef inline void release(self, int s) noexcept nogil:
        free(self.held[s])
        self.held[s] = NULL


include "factor.pxi"
include "inverse.pxi"
include "solves.pxi"
include "determinant.pxi"
