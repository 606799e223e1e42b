# Part of cholesky.pyx: the selected inverse.

cdef class Inversion(TreePass):
    """Fill ``entries`` with the inverse S, by Takahashi's recursion on strips of columns.

    For a strip J over the rows R, with V = L_JJ'⁻¹ and Y = -L_RJ V', S_RJ = S_RR Y and
    S_JJ = V V' + S_JR Y. A supernode holds its whole front, then [V; Y] in the shape of its
    columns, then each tile's share of S_JJ. The stages allocate; find every V and Y; multiply and
    add up for each strip, last first; hand the front on; and free it.
    """

    cdef const double[::1] values
    cdef double[::1] entries

    def __init__(self, pattern, values, entries):
        TreePass.__init__(self, pattern, values, [entries])
        self.values, self.entries, self.downward = values, entries, True

    cdef inline int strip(self, int s) noexcept nogil:
        """Wide strips make faster products, but add arithmetic that only a tall front hides."""
        return self.even_share(s, min(16 + self.height(s) // 6, 128))

    cdef int stages(self, int s) noexcept nogil:
        return 2 * pieces(self.width(s), self.strip(s)) + 4

    cdef int parts(self, int s, int stage) noexcept nogil:
        cdef int strip = self.strip(s), strips = pieces(self.width(s), strip)
        if stage % 2 or stage == 0:
            return strips if stage == 1 else 1
        if stage == 2 * strips + 2:
            return pieces(self.height(s), TILE)
        return pieces(self.height(s) - min((strips + 1 - stage // 2) * strip, self.width(s)), TILE)

    cdef void work(self, int s, int stage, int part) noexcept nogil:
        cdef Py_ssize_t strip = self.strip(s), c
        cdef Py_ssize_t left = (pieces(self.width(s), strip) - stage // 2) * strip
        if stage == 0:
            if self.held[s] == NULL:
                self.hold_front(s)
            for c in range(self.child_start[s], self.child_start[s + 1]):
                self.hold_front(self.children[c])
        elif stage == 1:
            self.prepare(s, part * strip, min(strip, self.width(s) - part * strip))
        elif left >= 0 and stage % 2 == 0:
            self.multiply(s, left, min(strip, self.width(s) - left), part)
        elif left >= 0:
            self.add_up(s, left, min(strip, self.width(s) - left))
        elif stage % 2 == 0:
            self.hand_on(s, part * TILE, (part + 1) * TILE)
        else:
            self.release(s)

    cdef void hold_front(self, int s) noexcept nogil:
        cdef Py_ssize_t height = self.height(s), strip = self.strip(s)
        self.hold(s, height * (height + self.width(s)) + height // TILE * strip * strip)

    cdef void prepare(self, int s, Py_ssize_t left, int size) noexcept nogil:
        cdef Py_ssize_t height = self.height(s), j, rows = height - left - size
        cdef const double* L = &self.values[self.value_start[s] + left * (height + 1)]
        cdef double* S = self.held[s] + left * (height + 1)
        cdef double* V = S + height * height
        for j in range(size):
            memset(V + j * height, 0, size * sizeof(double))
            V[j * height + j] = 1
        divide_transposed(V, size, height, L, size, height)
        outer_product(size, size, size, 1, V, height, V, height, 0, S, height)
        if rows:
            outer_product(rows, size, size, -1, L + size, height, V, height, 0, V + size, height)

    cdef inline double* share(self, int s, Py_ssize_t size, int tile) noexcept nogil:
        cdef Py_ssize_t height = self.height(s)
        return self.held[s] + height * (height + self.width(s)) + (tile - 1) * size * size

    cdef void multiply(self, int s, Py_ssize_t left, int size, int tile) noexcept nogil:
        cdef Py_ssize_t height = self.height(s), rows = height - left - size, i, j
        cdef Py_ssize_t top = size + tile * TILE, count = min(TILE, rows - tile * TILE)
        cdef double* S = self.held[s] + left * (height + 1)
        cdef const double* Y = S + height * height
        cdef double* beside = S + top * height
        product(
            count, size, rows, 1, S + size * height + top, height, Y + size, height,
            0, S + top, height,
        )
        for i in range(count):
            for j in range(size):
                beside[i * height + j] = S[j * height + top + i]
        if tile == 0:
            product(size, size, count, 1, beside, height, Y + top, height, 1, S, height)
        else:
            S = self.share(s, size, tile)
            product(size, size, count, 1, beside, height, Y + top, height, 0, S, size)

    cdef void add_up(self, int s, Py_ssize_t left, int size) noexcept nogil:
        cdef Py_ssize_t height = self.height(s), i, j
        cdef double* S = self.held[s] + left * (height + 1)
        cdef const double* share
        cdef int tile
        for tile in range(1, pieces(height - left - size, TILE)):
            share = self.share(s, size, tile)
            for j in range(size):
                for i in range(j, size):
                    S[j * height + i] += share[j * size + i]
        for j in range(size):
            for i in range(j + 1, size):
                S[i * height + j] = S[j * height + i]

    cdef void hand_on(self, int s, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        """Copy some columns of the front to the entries, and to the children's blocks."""
        cdef Py_ssize_t height = self.height(s), j, p, c
        cdef const int64_t* entry_start = &self.entry_start[self.first[s]]
        cdef const double* S = self.held[s]
        for j in range(start, min(stop, self.width(s))):
            for p in range(entry_start[j], entry_start[j + 1]):
                self.entries[p] = S[j * height + self.entry_slot[p]]
        for c in range(self.child_start[s], self.child_start[s + 1]):
            self.fill_child(self.children[c], S, height, start, stop)

    cdef void fill_child(
        self, int child, const double* S, Py_ssize_t stride, int start, int stop
    ) noexcept nogil:
        cdef Py_ssize_t size = self.below(child), height = self.height(child), i, j = 0
        cdef const int* slot = self.slots(child)
        cdef const double* one
        cdef const double* two
        cdef double* target
        while j < size and slot[j] < start:
            j += 1
        while j < size and slot[j] < stop:
            target = self.held[child] + self.width(child) * (height + 1) + j * height
            one = S + slot[j] * stride
            if j + 1 < size and slot[j + 1] < stop:
                two = S + slot[j + 1] * stride
                for i in range(size):
                    target[i], target[height + i] = one[slot[i]], two[slot[i]]
            else:
                for i in range(size):
                    target[i] = one[slot[i]]
            j += 2


cdef class DenseInversion(TreePass):
    """Invert a factor of one supernode as S = V V', with V = L'⁻¹, in faster products.

    The stages allocate; find each band of V's rows, whose squared lengths are S's ``diagonal``;
    and, unless ``entries`` is None, multiply the bands for each strip of S's columns.
    """

    cdef const double[::1] values
    cdef double[::1] diagonal, entries
    cdef Py_ssize_t n

    def __init__(self, pattern, values, diagonal, entries):
        TreePass.__init__(self, pattern, values, [] if entries is None else [entries])
        if self.count != 1:
            raise ValueError("the factor is not dense")
        self.values, self.diagonal, self.entries, self.n = values, diagonal, entries, self.width(0)

    cdef int stages(self, int s) noexcept nogil:
        return 2 if self.entries is None else 3

    cdef int parts(self, int s, int stage) noexcept nogil:
        return pieces(self.n, BAND) if stage else 1

    cdef void work(self, int s, int stage, int part) noexcept nogil:
        if stage == 0:
            self.hold(0, self.band_start(pieces(self.n, BAND)))
        elif stage == 1:
            self.find_band(part)
        else:
            self.fill_strip(part)

    cdef inline Py_ssize_t band_start(self, Py_ssize_t band) noexcept nogil:
        """A band is stored from its diagonal on, with BAND values to a column."""
        return BAND * (band * self.n - BAND * (band * (band - 1) // 2))

    cdef void find_band(self, int band) noexcept nogil:
        cdef Py_ssize_t n = self.n, top = band * BAND, rows = min(BAND, n - top), i, j
        cdef double* V = self.held[0] + self.band_start(band)
        cdef double* total = &self.diagonal[top]
        memset(V, 0, BAND * (n - top) * sizeof(double))
        for i in range(rows):
            V[i * BAND + i], total[i] = 1, 0
        divide_transposed(V, rows, BAND, &self.values[top * (n + 1)], n - top, n)
        for j in range(n - top):
            for i in range(rows):
                total[i] += V[j * BAND + i] * V[j * BAND + i]

    cdef void fill_strip(self, int band) noexcept nogil:
        cdef Py_ssize_t left = band * BAND, height = self.n - left, width = min(BAND, height), j, p
        cdef const double* V = self.held[0] + self.band_start(band)
        cdef double* negated = allocate(height * width)
        if negated == NULL:
            self.status = NO_MEMORY
            return
        subtract_square(width, width, height, V, BAND, 0, negated, height)
        for j in range(1, pieces(height, BAND)):
            outer_product(
                min(BAND, height - j * BAND), width, height - j * BAND, -1,
                self.held[0] + self.band_start(band + j), BAND, V + j * BAND * BAND, BAND,
                0, negated + j * BAND, height,
            )
        for j in range(width):
            for p in range(self.entry_start[left + j], self.entry_start[left + j + 1]):
                self.entries[p] = -negated[j * height + self.entry_slot[p] - left]
        free(negated)
