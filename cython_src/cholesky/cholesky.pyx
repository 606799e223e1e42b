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
