# Part of cholesky.pyx: the pivots of an LU factorisation.

cdef class LUPivots(TreePass):
    """Fill ``pivots``, in the factor's order, by Gaussian elimination without row exchanges.

    ``lower`` and ``upper`` are the entries of the matrix and of its transpose. Neither factor is
    kept. The stages assemble the front; then, for each strip of columns, divide it by its square
    top and update the tiles of columns to its right.
    """

    cdef const double[::1] lower, upper
    cdef double[::1] pivots

    def __init__(self, pattern, lower, upper, pivots):
        TreePass.__init__(self, pattern, None, [lower, upper])
        self.lower, self.upper, self.pivots = lower, upper, pivots

    cdef inline int strip(self, int s) noexcept nogil:
        return self.even_share(s, min(4 + self.height(s) // 10, 48))

    cdef int stages(self, int s) noexcept nogil:
        return 2 * pieces(self.width(s), self.strip(s)) + 1

    cdef int parts(self, int s, int stage) noexcept nogil:
        if stage % 2 or stage == 0:
            return 1
        return pieces(self.height(s) - min(stage // 2 * self.strip(s), self.width(s)), TILE)

    cdef void work(self, int s, int stage, int part) noexcept nogil:
        cdef Py_ssize_t height = self.height(s), strip = self.strip(s)
        if stage == 0:
            if self.hold(s, height * (height + strip)):
                self.assemble(s, self.held[s])
            return
        cdef Py_ssize_t left = (stage - 1) // 2 * strip, size = min(strip, self.width(s) - left)
        cdef Py_ssize_t rows = height - left - size, start = size + part * TILE
        cdef double* corner = self.held[s] + left * (height + 1)
        cdef double* Y = self.held[s] + height * height
        if stage % 2 == 0:
            product(
                rows, min(TILE, rows - part * TILE), size, -1, Y, rows, corner + start * height,
                height, 1, corner + start * height + size, height,
            )
        elif not eliminate(corner, size, height, &self.pivots[self.first[s] + left]):
            self.status = NOT_POSITIVE
        elif rows:
            product(rows, size, size, 1, corner + size, height, corner, height, 0, Y, rows)

    cdef void assemble(self, int s, double* front) noexcept nogil:
        cdef Py_ssize_t height = self.height(s), stride, size, i, j, p, c
        cdef const int64_t* entry_start = &self.entry_start[self.first[s]]
        cdef const int* slot
        cdef const double* block
        cdef double* column
        cdef int child
        memset(front, 0, height * height * sizeof(double))
        for j in range(self.width(s)):
            for p in range(entry_start[j], entry_start[j + 1]):
                front[j * height + self.entry_slot[p]] = self.lower[p]
                front[self.entry_slot[p] * height + j] = self.upper[p]
        for c in range(self.child_start[s], self.child_start[s + 1]):
            child = self.children[c]
            slot, size, stride = self.slots(child), self.below(child), self.height(child)
            block = self.held[child] + self.width(child) * (stride + 1)
            for j in range(size):
                column = front + slot[j] * height
                for i in range(size):
                    column[slot[i]] += block[j * stride + i]
            self.release(child)


cdef bint eliminate(double* D, Py_ssize_t size, Py_ssize_t ld, double* pivots) noexcept nogil:
    """Invert D in place by Gauss-Jordan elimination; False unless every pivot is positive."""
    cdef Py_ssize_t i, j, t
    cdef double scale, weight
    cdef double* column
    for j in range(size):
        column = D + j * ld
        pivots[j] = column[j]
        if not SMALLEST_PIVOT < column[j] < INFINITY:
            return False
        scale, column[j] = -1 / column[j], -1
        for i in range(size):
            column[i] *= scale
        for t in range(size):
            if t != j:
                weight, D[t * ld + j] = D[t * ld + j], 0
                for i in range(size):
                    D[t * ld + i] += weight * column[i]
    return True
