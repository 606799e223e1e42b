# Single correlations of the errors and covariances of the effects, each given all else.
#
# These moves are slow to mix. They serve where tight priors or fixed values rule out the moves of a
# whole row in system_scale.pxd and system_regression.pxd.

from libc.math cimport INFINITY, log, sqrt
from slicing cimport slice_step
from system_chain cimport (
    Chain, fixed_pairs, invert, is_free, is_regular, slice_is_overrelaxed
)
from vectors cimport add_multiple, dot


cdef struct _Entry:
    # The density of the matrix A is |A|^(power / 2) exp(-trace(A^-1 products) / 2).
    # An entry and its mirror image change A by a matrix of rank two. So rows i and j of the inverse
    # give the density along it, with no further factorisation.
    Py_ssize_t M, i, j
    double* A
    double* products  # (M, M), with room to work behind it
    double power
    double* inverse  # (M, M), of A while the entry is still ``start``
    double start
    double[3] forms  # of ``products``, in those rows: i with i, j with j, and i with j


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
    cdef _Entry entry = _entry_of(c, c.correlation, power)
    row_products(c.e, c.M, c.n, c.small)
    if not invert(entry.A, c.M, entry.inverse, entry.inverse + c.M * c.M):
        return
    for i in range(c.M):
        for j in range(i):
            if is_free(c, c.fixed_correlation, i, j):
                _draw_entry(c, &entry, i, j)


cdef inline void draw_covariances(Chain* c) noexcept nogil:
    """Update the free covariances that neither of their two rows' regressions can."""
    cdef Py_ssize_t M = c.M, i, j, k
    cdef double power = -(c.wishart_df + M + 1 + c.N)
    cdef _Entry entry = _entry_of(c, c.covariance, power)
    for i in range(M):
        for j in range(i):
            if is_free(c, c.fixed_covariance, i, j) and row_is_held(c, i) and row_is_held(c, j):
                row_products(c.effect, M, c.N, c.small)
                for k in range(M):
                    c.small[k * M + k] += c.wishart_scale
                if invert(entry.A, M, entry.inverse, entry.inverse + M * M):
                    _draw_entry(c, &entry, i, j)


cdef inline bint row_is_held(const Chain* c, Py_ssize_t m) noexcept nogil:
    """Whether the variance of effect m, or one of its covariances, is fixed."""
    return fixed_pairs(c, c.fixed_covariance, m) > 0 or not is_free(c, c.fixed_covariance, m, m)


cdef inline _Entry _entry_of(const Chain* c, double* A, double power) noexcept nogil:
    cdef _Entry entry
    entry.M, entry.A, entry.power = c.M, A, power
    entry.products, entry.inverse = c.small, c.small + c.M * c.M
    return entry


cdef inline void _draw_entry(Chain* c, _Entry* entry, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """Draw one entry, and keep the inverse in step with it."""
    cdef Py_ssize_t M = c.M, k
    cdef double* u = entry.inverse + M * M
    cdef double* v = u + M
    cdef double most = sqrt(entry.A[i * M + i] * entry.A[j * M + j]), drawn, with_v
    cdef double[3] gain
    entry.i, entry.j, entry.start = i, j, entry.A[i * M + j]
    for k in range(M):
        u[k], v[k] = entry.inverse[i * M + k], entry.inverse[j * M + k]
    entry.forms[0] = entry.forms[1] = entry.forms[2] = 0
    for k in range(M):
        with_v = dot(M, entry.products + k * M, v)
        entry.forms[0] += u[k] * dot(M, entry.products + k * M, u)
        entry.forms[1] += v[k] * with_v
        entry.forms[2] += u[k] * with_v
    drawn = slice_step(
        c.bits, _entry_density, entry, entry.start, -most, most, slice_is_overrelaxed(c)
    )
    entry.A[i * M + j] = entry.A[j * M + i] = drawn
    _changed(entry, drawn, gain)
    for k in range(M):
        add_multiple(M, gain[0] * u[k] + gain[2] * v[k], u, entry.inverse + k * M)
        add_multiple(M, gain[1] * v[k] + gain[2] * u[k], v, entry.inverse + k * M)


cdef inline double _changed(const _Entry* entry, double x, double* gain) noexcept nogil:
    """Return the factor by which |A| grows when the entry becomes x.

    With u and v for its rows i and j, the inverse gains these multiples of uu', vv' and uv' + vu'.
    """
    cdef Py_ssize_t M = entry.M, i = entry.i, j = entry.j
    cdef double move = x - entry.start, crossed = 1 + move * entry.inverse[i * M + j]
    cdef double at_i = move * entry.inverse[i * M + i], at_j = move * entry.inverse[j * M + j]
    cdef double growth = crossed * crossed - at_i * at_j
    gain[0], gain[1], gain[2] = move * at_j / growth, move * at_i / growth, -move * crossed / growth
    return growth


cdef inline double _entry_density(double x, void* context) noexcept nogil:
    cdef _Entry* entry = <_Entry*> context
    cdef Py_ssize_t M = entry.M, k
    cdef double[3] gain
    cdef double growth = _changed(entry, x, gain), u, v, precision, trace
    if not growth > 0:
        return -INFINITY
    for k in range(M):
        u, v = entry.inverse[entry.i * M + k], entry.inverse[entry.j * M + k]
        precision = entry.inverse[k * M + k] + gain[0] * u * u + (gain[1] * v + 2 * gain[2] * u) * v
        if not is_regular(1 / (precision * entry.A[k * M + k])):
            return -INFINITY
    trace = gain[0] * entry.forms[0] + gain[1] * entry.forms[1] + 2 * gain[2] * entry.forms[2]
    return (entry.power * log(growth) - trace) / 2
