# Lower-triangular matrices on Vecchia's pattern, where each site has a few earlier neighbours.
#
# Row j holds WIDTH values, at the columns of its neighbours and last at j itself. The first few
# sites have too few earlier ones. They fill up with j, at an infinite distance from everything.

from libc.math cimport sqrt
from libc.stdint cimport uint8_t
from libc.string cimport memset

from tail_loops cimport exp_each
from vectorised cimport widest_level

cdef enum:
    NEIGHBOURS = 15
    WIDTH = 16
    PAIRS = 120  # below the diagonal of a WIDTH × WIDTH matrix, counted row by row
    BATCH = 32  # sites whose small systems are solved side by side

cdef struct Sparsity:
    Py_ssize_t sites
    const int* columns  # (sites, WIDTH), ascending
    const double* distance  # (batches, PAIRS, BATCH), between each pair of a row's columns
    # (sites, PAIRS): where the later of the pair has the earlier in its row; last if nowhere.
    const uint8_t* slots

cdef struct RootJob:
    const double* distance
    double* rows
    Py_ssize_t sites
    double sd, phi


cdef extern from *:
    """
    SPLDV_VECTORISED(spldv_inverse_root)
    """
    void _inverse_root_on "spldv_inverse_root_on"(int level, void* job) noexcept nogil


cdef inline void inverse_root(
    const double* distance, Py_ssize_t sites, double sd, double phi, double* rows
) noexcept nogil:
    """Fill T, for which TU is standard normal: each site's scaled residual on its neighbours."""
    cdef RootJob job = RootJob(distance, rows, sites, sd, phi)
    _inverse_root_on(widest_level(), &job)


cdef inline void _inverse_root "spldv_inverse_root"(void* pointer) noexcept nogil:
    cdef RootJob job = (<RootJob*> pointer)[0]
    cdef double lower[PAIRS * BATCH]
    cdef double scale[WIDTH * BATCH]
    cdef double decay = -1 / job.phi, precision = 1 / job.sd, exponent
    cdef Py_ssize_t first = 0, i, a
    while first < job.sites:
        for i in range(PAIRS * BATCH):
            # The floor keeps products of entries clear of subnormal numbers, which are slow.
            exponent = decay * job.distance[first * PAIRS + i]
            lower[i] = -50 if exponent < -50 else exponent
        exp_each(lower, lower, PAIRS * BATCH)
        _factor_batch(lower, scale)
        _last_row_of_inverse(lower, scale)
        for i in range(min(<Py_ssize_t> BATCH, job.sites - first)):
            for a in range(WIDTH):
                job.rows[(first + i) * WIDTH + a] = precision * scale[a * BATCH + i]
        first += BATCH


cdef inline double* _entry(double* lower, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
    return lower + (row * (row - 1) // 2 + column) * BATCH


cdef inline void _factor_batch(double* lower, double* scale) noexcept nogil:
    """Cholesky in place, below the diagonal. ``scale`` gets the diagonal's reciprocals."""
    cdef double total[BATCH]
    cdef double* left
    cdef double* right
    cdef Py_ssize_t a, b, c, i
    for a in range(WIDTH):
        left = _entry(lower, a, 0)
        for b in range(a + 1):
            right = _entry(lower, b, 0)
            for i in range(BATCH):
                # The nugget is for locations that all but coincide.
                total[i] = left[b * BATCH + i] if b < a else 1 + 1e-10
            for c in range(b):
                for i in range(BATCH):
                    total[i] -= left[c * BATCH + i] * right[c * BATCH + i]
            if b < a:
                for i in range(BATCH):
                    left[b * BATCH + i] = total[i] * scale[b * BATCH + i]
            else:
                for i in range(BATCH):
                    scale[a * BATCH + i] = 1 / sqrt(total[i])


cdef inline void _last_row_of_inverse(double* lower, double* scale) noexcept nogil:
    """Back-substitute, and leave the result in ``scale``."""
    cdef double total[BATCH]
    cdef double* entry
    cdef Py_ssize_t a, b, i
    for b in range(NEIGHBOURS - 1, -1, -1):
        for i in range(BATCH):
            total[i] = 0
        for a in range(b + 1, WIDTH):
            entry = _entry(lower, a, b)
            for i in range(BATCH):
                total[i] -= entry[i] * scale[a * BATCH + i]
        for i in range(BATCH):
            scale[b * BATCH + i] *= total[i]


cdef inline void add_diagonal(
    const Sparsity* pattern, const double* root, const double* diagonal, double* out, double* sums
) noexcept nogil:
    """Find G with G'G ≈ T'T + diag, by a modified incomplete Cholesky (Gustafsson 1978).

    Sites are eliminated last to first. Until its turn, a row of ``out`` holds what the remaining
    matrix has beyond T'T, and ``sums`` that excess's row sum. An entry off the pattern is moved to
    the diagonal. So a common shift of all sites, which trades off with the baseline, stays exact.
    """
    cdef Py_ssize_t j, a, b
    cdef const double* t
    cdef const int* columns
    cdef const uint8_t* slot
    cdef double* g
    cdef double* target
    cdef double excess, scale, t_sum, g_sum
    memset(out, 0, pattern.sites * WIDTH * sizeof(double))
    for j in range(pattern.sites):
        sums[j] = diagonal[j]
    for j in range(pattern.sites - 1, -1, -1):
        t, g, columns = root + j * WIDTH, out + j * WIDTH, pattern.columns + j * WIDTH
        excess, t_sum, g_sum = sums[j], 0, 0
        for a in range(NEIGHBOURS):
            excess -= g[a]
            sums[columns[a]] -= g[a]
        g[NEIGHBOURS] = sqrt(t[NEIGHBOURS] * t[NEIGHBOURS] + (excess if excess > 0 else 0))
        scale = 1 / g[NEIGHBOURS]
        for a in range(NEIGHBOURS):
            g[a] = (g[a] + t[a] * t[NEIGHBOURS]) * scale
            t_sum += t[a]
            g_sum += g[a]
        slot = pattern.slots + j * PAIRS
        for a in range(min(<Py_ssize_t> NEIGHBOURS, j)):
            sums[columns[a]] += t[a] * t_sum - g[a] * g_sum
            target = out + columns[a] * <Py_ssize_t> WIDTH
            for b in range(a):
                target[slot[b]] += t[a] * t[b] - g[a] * g[b]
            slot += a


cdef inline double _neighbours_sum(
    const double* row, const int* columns, const double* x
) noexcept nogil:
    """Sum in three independent chains, since the compiler may not reorder one."""
    cdef double first = 0, second = 0, third = 0
    cdef Py_ssize_t a
    for a in range(0, NEIGHBOURS, 3):
        first += row[a] * x[columns[a]]
        second += row[a + 1] * x[columns[a + 1]]
        third += row[a + 2] * x[columns[a + 2]]
    return first + second + third


cdef inline void solve(const Sparsity* pattern, const double* rows, double* x) noexcept nogil:
    cdef Py_ssize_t j
    cdef const double* row
    for j in range(pattern.sites):
        row = rows + j * WIDTH
        x[j] = (x[j] - _neighbours_sum(row, pattern.columns + j * WIDTH, x)) / row[NEIGHBOURS]


cdef inline void solve_transposed(
    const Sparsity* pattern, const double* rows, double* x
) noexcept nogil:
    cdef Py_ssize_t j, a
    cdef double solved
    for j in range(pattern.sites - 1, -1, -1):
        solved = x[j] / rows[j * WIDTH + NEIGHBOURS]
        for a in range(j * WIDTH, j * WIDTH + NEIGHBOURS):
            x[pattern.columns[a]] -= solved * rows[a]
        x[j] = solved


cdef inline double subtract_gram(
    const Sparsity* pattern, const double* rows, const double* x, double* out
) noexcept nogil:
    """Subtract T'Tx from ``out``, and return x'T'Tx."""
    cdef Py_ssize_t j, a
    cdef const double* row
    cdef const int* columns
    cdef double residual, total = 0
    for j in range(pattern.sites):
        row, columns = rows + j * WIDTH, pattern.columns + j * WIDTH
        residual = _neighbours_sum(row, columns, x) + row[NEIGHBOURS] * x[j]
        total += residual * residual
        for a in range(WIDTH):
            out[columns[a]] -= residual * row[a]
    return total
