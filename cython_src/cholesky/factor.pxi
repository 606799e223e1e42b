# Part of cholesky.pyx: the Cholesky factor.

cdef class Factorisation(TreePass):
    """Fill ``values`` with L, and ``log_pivots`` with log L_jj² by unit.

    The stages assemble the columns; then factor, divide and update for each tile of them; then
    form the block, and free the children's.
    """

    cdef const double[::1] entries
    cdef double[::1] values, log_pivots

    def __init__(self, pattern, entries, values, log_pivots):
        TreePass.__init__(self, pattern, values, [entries])
        self.entries, self.values, self.log_pivots = entries, values, log_pivots

    cdef int stages(self, int s) noexcept nogil:
        return 3 * pieces(self.width(s), TILE) + 2

    cdef int parts(self, int s, int stage) noexcept nogil:
        cdef int tiles = pieces(self.width(s), TILE)
        if stage == 3 * tiles:
            return pieces(self.below(s), TILE)
        if stage % 3 == 0:
            return tiles - stage // 3
        return 1 if stage % 3 == 1 else pieces(self.height(s), TILE) - stage // 3 - 1

    cdef void work(self, int s, int stage, int part) noexcept nogil:
        cdef Py_ssize_t width = self.width(s), height = self.height(s), c
        cdef Py_ssize_t left = stage // 3 * TILE, start = left + part * TILE
        cdef double* L = &self.values[self.value_start[s]]
        if left >= width and stage % 3 == 0:
            self.form_block(s, L, part * TILE)
        elif left >= width:
            for c in range(self.child_start[s], self.child_start[s + 1]):
                self.release(self.children[c])
        elif stage == 0:
            self.assemble(s, L, start)
        elif stage % 3 == 0:
            subtract_square(
                height - start, min(TILE, width - start), TILE,
                L + (left - TILE) * height + start, height, 1, L + start * (height + 1), height,
            )
        elif stage % 3 == 1:
            self.factor_tile(s, L + left * (height + 1), left)
        else:
            divide_transposed(
                L + left * height + start + TILE, min(TILE, height - start - TILE), height,
                L + left * (height + 1), min(TILE, width - left), height,
            )

    cdef void assemble(self, int s, double* L, Py_ssize_t start) noexcept nogil:
        cdef Py_ssize_t height = self.height(s), stop = min(start + TILE, self.width(s)), j, p, c
        cdef const int64_t* entry_start = &self.entry_start[self.first[s]]
        memset(L + start * height, 0, (stop - start) * height * sizeof(double))
        for j in range(start, stop):
            for p in range(entry_start[j], entry_start[j + 1]):
                L[j * height + self.entry_slot[p]] = self.entries[p]
        for c in range(self.child_start[s], self.child_start[s + 1]):
            self.add_child(self.children[c], L, height, 0, start, stop)
        if start == 0:
            self.hold(s, self.below(s) * self.below(s))

    cdef void factor_tile(self, int s, double* corner, Py_ssize_t left) noexcept nogil:
        cdef Py_ssize_t height = self.height(s), width = min(TILE, self.width(s) - left), j
        if not factor_columns(corner, width, min(TILE, height - left), height):
            self.status = NOT_POSITIVE
            return
        for j in range(width):
            memset(corner + j * height, 0, j * sizeof(double))
            self.log_pivots[self.order[self.first[s] + left + j]] = 2 * log(corner[j * height + j])

    cdef void form_block(self, int s, const double* L, Py_ssize_t start) noexcept nogil:
        cdef Py_ssize_t width = self.width(s), below = self.below(s), c
        cdef Py_ssize_t stop = min(start + TILE, below)
        subtract_square(
            below - start, stop - start, width, L + width + start, self.height(s),
            0, self.held[s] + start * (below + 1), below,
        )
        for c in range(self.child_start[s], self.child_start[s + 1]):
            self.add_child(
                self.children[c], self.held[s], below, width, width + start, width + stop
            )

    cdef void add_child(
        self, int child, double* target, Py_ssize_t stride, int corner, int start, int stop
    ) noexcept nogil:
        """Add a child's block to the front's columns from ``start`` up to ``stop``.

        ``target`` is the front from the row and column ``corner`` on.
        """
        cdef Py_ssize_t size = self.below(child), i, j = 0
        cdef const int* slot = self.slots(child)
        cdef const double* source
        cdef double* one
        cdef double* two
        while j < size and slot[j] < start:
            j += 1
        # Two columns at a time, so that each slot is read half as often.
        while j < size and slot[j] < stop:
            source = self.held[child] + j * size
            one = target + (slot[j] - corner) * stride - corner
            if j + 1 < size and slot[j + 1] < stop:
                two = target + (slot[j + 1] - corner) * stride - corner
                one[slot[j]] += source[j]
                for i in range(j + 1, size):
                    one[slot[i]] += source[i]
                    two[slot[i]] += source[size + i]
            else:
                for i in range(j, size):
                    one[slot[i]] += source[i]
            j += 2
