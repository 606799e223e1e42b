# The lags of one equation, given a Gaussian term in them and the whole system's log|S|.

from libc.math cimport fabs, log
from slicing cimport log_determinant, slice_step
from system_chain cimport Chain, fill, lag_load, slice_is_mirrored
from variates cimport exponential, uniform


cdef struct _Line:
    # The log density along one lag is log|S| - x (curvature x / 2 - pull).
    Chain* chain
    double* lag
    double curvature, pull
    double* work


cdef inline int draw_lags(
    Chain* c, Py_ssize_t m, const double* Q, Py_ssize_t stride, double* work
) except -1 nogil:
    """Draw under exp(-v'Qv / 2) |S|, where v is (-lags, 1) and ``Q`` an upper triangle.

    When |S| takes a factorisation the slices see only a stand-in, and one Metropolis test then
    makes the move exact (Christen and Fox 2005). That needs a reversible move: hence the coin.
    """
    cdef Py_ssize_t count = c.M if c.cross else 1, j
    cdef double* lags = c.lam + m * c.M + (0 if c.cross else m)
    cdef bint backwards = c.cross and uniform(c.bits) < 0.5
    cdef double before = _log_det(c, work + count) if c.factorised != NULL else 0
    cdef double exact
    for j in range(count):
        work[j] = lags[j]
    for j in range(count):
        _draw_lag(c, m, lags, count - 1 - j if backwards else j, Q, stride, work + count)
    if c.factorised == NULL:
        return 0
    exact = factorised_log_det(c)
    if exact - c.log_det - (_log_det(c, work + count) - before) > -exponential(c.bits):
        c.log_det = exact
    else:
        for j in range(count):
            lags[j] = work[j]
    return 0


cdef inline double factorised_log_det(Chain* c) except? -1 with gil:
    return (<object> c.factorised)()


cdef inline void _draw_lag(
    Chain* c, Py_ssize_t m, double* lags, Py_ssize_t j, const double* Q, Py_ssize_t stride,
    double* work
) noexcept nogil:
    cdef Py_ssize_t count = c.M if c.cross else 1, i
    cdef double low = c.tables[m].low, high = c.tables[m].high
    cdef _Line line = _Line(c, lags + j, Q[j * stride + j], Q[j * stride + count], work)
    for i in range(count):
        if i != j:
            line.pull -= Q[min(i, j) * stride + max(i, j)] * lags[i]
    if c.cross:
        high = fabs(lags[j]) + (1 - lag_load(c, m)) / c.radius[m * c.M + j]
        low = -high
    slice_step(c.bits, _lag_density, &line, lags[j], low, high, slice_is_mirrored(c))


cdef inline double _lag_density(double x, void* context) noexcept nogil:
    cdef _Line* line = <_Line*> context
    line.lag[0] = x
    return _log_det(line.chain, line.work) - x * (line.curvature * x / 2 - line.pull)


cdef inline double _log_det(const Chain* c, double* work) noexcept nogil:
    """Exact from W's eigenvalues, or without cross lags; otherwise the stand-in."""
    cdef Py_ssize_t j
    cdef double total = 0
    if c.roots:
        _characteristic(c.lam, c.M, work, work + c.M + 1)
        return _sum_over_spectrum(c, work)
    for j in range(c.M):
        total += log_determinant(c.tables + j, c.lam[j * c.M + j])
    for j in range(c.M * c.M):
        total += c.tilt[j] * c.lam[j]
    return total


cdef inline void _characteristic(
    const double* A, Py_ssize_t M, double* terms, double* work
) noexcept nogil:
    """The coefficients of det(I - w A) in w, by Faddeev and LeVerrier's recursion."""
    cdef Py_ssize_t degree, i, j, k
    cdef double* last = work
    cdef double* product = work + M * M
    fill(last, 0, M * M)
    terms[0] = 1
    for degree in range(1, M + 1):
        fill(product, 0, M * M)
        terms[degree] = 0
        for i in range(M):
            last[i * M + i] += terms[degree - 1]
        for i in range(M):
            for k in range(M):
                for j in range(M):
                    product[i * M + j] += A[i * M + k] * last[k * M + j]
            terms[degree] -= product[i * M + i] / degree
        last, product = product, last


cdef inline double _sum_over_spectrum(const Chain* c, const double* terms) noexcept nogil:
    """Eigenvalues that occur equally often stand together, and share one logarithm."""
    cdef Py_ssize_t at, degree
    cdef double total = 0, product = 1, real, imag
    cdef const double* root
    for at in range(c.roots):
        root, real, imag = c.spectrum + 3 * at, terms[c.M], 0
        for degree in range(c.M - 1, -1, -1):
            real, imag = (
                real * root[0] - imag * root[1] + terms[degree], real * root[1] + imag * root[0]
            )
        product *= real * real + imag * imag
        if at + 1 == c.roots or root[5] != root[2] or not 1e-100 < product < 1e100:
            total += root[2] * log(product) / 2
            product = 1
    return total
