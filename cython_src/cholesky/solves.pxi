# Part of cholesky.pyx: solves with the factor.

cdef class ForwardSolve(TreePass):
    """Set ``x`` to L⁻¹b. The rows of ``b`` are the units', and those of ``x`` the factor's."""

    cdef const double[::1] values
    cdef const double[:, ::1] b
    cdef double[:, ::1] x

    def __init__(self, pattern, values, b, x):
        TreePass.__init__(self, pattern, values)
        self.values, self.b, self.x = values, b, x

    cdef void work(self, int s, int stage, int part) noexcept nogil:
        cdef Py_ssize_t k = self.x.shape[1], width = self.width(s), first = self.first[s], i, j, c
        cdef const int* slot
        cdef const double* update
        cdef int child
        if not self.hold(s, self.height(s) * k):
            return
        cdef double* X = self.held[s]
        self.fetch_columns(&self.values[0], s + 1)
        for i in range(width):
            if first + i + 16 < self.order.shape[0]:
                prefetch(&self.b[self.order[first + i + 16], 0])
            memcpy(X + i * k, &self.b[self.order[first + i], 0], k * sizeof(double))
        memset(X + width * k, 0, self.below(s) * k * sizeof(double))
        for c in range(self.child_start[s], self.child_start[s + 1]):
            child = self.children[c]
            slot, update = self.slots(child), self.held[child] + self.width(child) * k
            for j in range(k):
                for i in range(self.below(child)):
                    X[slot[i] * k + j] += update[i * k + j]
            self.release(child)
        forward(X, k, &self.values[self.value_start[s]], width, self.height(s))
        memcpy(&self.x[first, 0], X, width * k * sizeof(double))


cdef class BackwardSolve(TreePass):
    """Overwrite ``x`` with L'⁻¹x."""

    cdef const double[::1] values
    cdef double[:, ::1] x

    def __init__(self, pattern, values, x):
        TreePass.__init__(self, pattern, values)
        self.values, self.x, self.downward = values, x, True

    cdef void work(self, int s, int stage, int part) noexcept nogil:
        cdef Py_ssize_t k = self.x.shape[1], width = self.width(s), i, j
        cdef const int* rows = &self.rows[self.row_start[s]]
        cdef double* x = &self.x[0, 0]
        if not self.hold(s, self.height(s) * k):
            return
        cdef double* X = self.held[s]
        self.fetch_columns(&self.values[0], s - 1)
        for j in range(k):
            for i in range(self.height(s)):
                X[i * k + j] = x[rows[i] * k + j]
        backward(X, k, &self.values[self.value_start[s]], width, self.height(s))
        memcpy(x + rows[0] * k, X, width * k * sizeof(double))
        self.release(s)
