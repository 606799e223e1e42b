# Single correlations of the errors and covariances of the effects, each given all else.
#
# These moves are slow to mix. They serve where tight priors or fixed values rule out the moves of a
# whole row in system_scale.pxd and system_regression.pxd.

from libc.math cimport INFINITY, log, sqrt
from slicing cimport slice_step
from system_chain cimport (
    Chain, eliminate, fixed_pairs, invert, is_free, is_regular, slice_is_overrelaxed
)
from vectors cimport dot


cdef struct _Entry:
    # The density of the matrix A is |A|^(power / 2) exp(-trace(A^-1 products) / 2).
    Py_ssize_t M, i, j
    double* A
    double* products  # (M, M), with room to work behind it
    double power


cdef inline void row_products(
    const double* x, Py_ssize_t M, Py_ssize_t n, double* out
) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(M):
        for j in range(i, M):
            out[i * M + j] = out[j * M + i] = dot(n, x + i * n, x + j * n)


cdef inline void draw_correlations(Chain* c) noexcept nogil:
    """Update every free correlation."""
    cdef Py_ssize_t i, j
    cdef double power = 2 * c.correlation_shape - 2 - c.n
    row_products(c.e, c.M, c.n, c.small)
    for i in range(c.M):
        for j in range(i):
            if is_free(c, c.fixed_correlation, i, j):
                _draw_entry(c, _Entry(c.M, i, j, c.correlation, c.small, power))


cdef inline void draw_covariances(Chain* c) noexcept nogil:
    """Update the free covariances that neither of their two rows' regressions can."""
    cdef Py_ssize_t M = c.M, i, j, k
    cdef double power = -(c.wishart_df + M + 1 + c.N)
    for i in range(M):
        for j in range(i):
            if is_free(c, c.fixed_covariance, i, j) and row_is_held(c, i) and row_is_held(c, j):
                row_products(c.effect, M, c.N, c.small)
                for k in range(M):
                    c.small[k * M + k] += c.wishart_scale
                _draw_entry(c, _Entry(M, i, j, c.covariance, c.small, power))


cdef inline bint row_is_held(const Chain* c, Py_ssize_t m) noexcept nogil:
    """Whether the variance of effect m, or one of its covariances, is fixed."""
    return fixed_pairs(c, c.fixed_covariance, m) > 0 or not is_free(c, c.fixed_covariance, m, m)


cdef inline void _draw_entry(Chain* c, _Entry entry) noexcept nogil:
    cdef Py_ssize_t M = c.M, i = entry.i, j = entry.j
    cdef double now = entry.A[i * M + j], most = sqrt(entry.A[i * M + i] * entry.A[j * M + j])
    slice_step(c.bits, _entry_density, &entry, now, -most, most, slice_is_overrelaxed(c))


cdef inline double _entry_density(double x, void* context) noexcept nogil:
    cdef _Entry* entry = <_Entry*> context
    cdef Py_ssize_t M = entry.M, i
    cdef double* work = entry.products + M * M
    cdef double total
    entry.A[entry.i * M + entry.j] = entry.A[entry.j * M + entry.i] = x
    if not invert(entry.A, M, work, work + M * M):
        return -INFINITY
    for i in range(M):
        if not is_regular(1 / (work[i * M + i] * entry.A[i * M + i])):
            return -INFINITY
    total = -dot(M * M, work, entry.products) / 2
    for i in range(M * M):
        work[i] = entry.A[i]
    eliminate(work, M, M)
    for i in range(M):
        total += entry.power * log(work[i * M + i])
    return total
