# The lags of one equation, given a Gaussian term in them and the whole system's log|S|.

from libc.math cimport INFINITY, fabs, log
from slicing cimport log_determinant, slice_step
from system_chain cimport Chain, fill, is_free, lag_load, slice_is_overrelaxed
from variates cimport exponential, uniform


cdef struct _Line:
    # The log density along one lag is log|S| - x (curvature x / 2 - slope).
    Chain* chain
    double* lag
    double curvature, slope


cdef inline int draw_lags(
    Chain* c, Py_ssize_t m, const double* Q, Py_ssize_t stride, double* work
) except -1 nogil:
    """Draw under exp(-v'Qv / 2) |S|, where v is (-lags, 1) and ``Q`` an upper triangle.

    When |S| takes a factorisation the slices see only a stand-in, and one Metropolis test then
    makes the move exact (Christen and Fox 2005). That needs a reversible move: hence the coin.
    """
    cdef Py_ssize_t count = c.M if c.cross else 1, first = 0 if c.cross else m, turn, j
    cdef double* lags = c.lam + m * c.M + first
    cdef bint any_free = False
    cdef bint backwards = c.cross and uniform(c.bits) < 0.5
    cdef double before = _tabulated(c) if c.factorised != NULL else 0
    cdef double exact
    for j in range(count):
        work[j] = lags[j]
    for turn in range(count):
        j = count - 1 - turn if backwards else turn
        if is_free(c, c.fixed_lam, m, first + j):
            _draw_lag(c, m, lags, j, Q, stride, work + count)
            any_free = True
    if c.factorised == NULL or not any_free:
        return 0
    exact = factorised_log_det(c)
    if exact - c.log_det - (_tabulated(c) - before) > -exponential(c.bits):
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
    cdef _Line line = _Line(c, lags + j, Q[j * stride + j], Q[j * stride + count])
    for i in range(count):
        if i != j:
            line.slope -= Q[min(i, j) * stride + max(i, j)] * lags[i]
    if c.bounded:
        high = _largest_stable(c, m, j, work)
        low, high = max(-high, c.lowest_lag), min(high, c.highest_lag)
    elif c.cross:
        high = fabs(lags[j]) + (1 - lag_load(c, m)) / c.radius[m * c.M + j]
        low = -high
    if c.roots:
        _expand_determinants(c, lags + j, work)
    slice_step(c.bits, _lag_density, &line, lags[j], low, high, slice_is_overrelaxed(c))


cdef inline double _largest_stable(
    const Chain* c, Py_ssize_t m, Py_ssize_t l, double* work
) noexcept nogil:
    """The size of lam[m, l] at which B = |lam| radius reaches a spectral radius of one.

    That is the root of det(I - B), which is linear in B[m, l].
    """
    cdef Py_ssize_t M = c.M, j, entry
    cdef double* terms = work + M * M
    cdef double[2] determinant
    for j in range(M * M):
        work[j] = fabs(c.lam[j]) * c.radius[j]
    for entry in range(2):
        work[m * M + l], determinant[entry] = entry, 0
        _characteristic(work, M, terms, terms + M + 1)
        for j in range(M + 1):
            determinant[entry] += terms[j]
    if determinant[1] >= determinant[0]:
        return INFINITY
    return determinant[0] / (determinant[0] - determinant[1]) / c.radius[m * M + l]


cdef inline double _lag_density(double x, void* context) noexcept nogil:
    cdef _Line* line = <_Line*> context
    cdef Chain* c = line.chain
    cdef double gaussian = x * (line.slope - line.curvature * x / 2)
    line.lag[0] = x
    return gaussian + (_over_spectrum(c, x) if c.roots else _tabulated(c))


cdef inline double _tabulated(const Chain* c) noexcept nogil:
    """Exact without cross lags, and with them the stand-in."""
    cdef Py_ssize_t j
    cdef double total = 0
    for j in range(c.M):
        if is_free(c, c.fixed_lam, j, j):  # a fixed lag may lie beyond its table
            total += log_determinant(c.tables + j, c.lam[j * c.M + j])
    for j in range(c.M * c.M):
        total += c.log_det_slope[j] * c.lam[j]
    return total


cdef inline void _expand_determinants(Chain* c, double* lag, double* work) noexcept nogil:
    """For each eigenvalue w of W, det(I - w lam) is a + b x in one lag x: find a and b."""
    cdef Py_ssize_t M = c.M, at, degree
    cdef double now = lag[0]
    cdef double* slopes = work + M + 1
    lag[0] = 0
    _characteristic(c.lam, M, work, slopes + M + 1)
    lag[0] = 1
    _characteristic(c.lam, M, slopes, slopes + M + 1)
    lag[0] = now
    for degree in range(M + 1):
        slopes[degree] -= work[degree]
    for at in range(c.roots):
        _polynomial(work, M, c.spectrum + 3 * at, c.determinants + 4 * at)
        _polynomial(slopes, M, c.spectrum + 3 * at, c.determinants + 4 * at + 2)


cdef inline void _polynomial(
    const double* terms, Py_ssize_t M, const double* w, double* out
) noexcept nogil:
    """Horner's rule at a complex w."""
    cdef Py_ssize_t degree
    cdef double real = terms[M], imag = 0
    for degree in range(M - 1, -1, -1):
        real, imag = real * w[0] - imag * w[1] + terms[degree], real * w[1] + imag * w[0]
    out[0], out[1] = real, imag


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


cdef inline double _over_spectrum(const Chain* c, double x) noexcept nogil:
    """Eigenvalues that count equally often stand together, and share one logarithm."""
    cdef Py_ssize_t at
    cdef double total = 0, product = 1, times = c.spectrum[2], real, imag
    cdef const double* line
    for at in range(c.roots):
        if c.spectrum[3 * at + 2] != times or not 1e-100 < product < 1e100:
            total += times * log(product)
            product, times = 1, c.spectrum[3 * at + 2]
        line = c.determinants + 4 * at
        real, imag = line[0] + x * line[2], line[1] + x * line[3]
        product *= real * real + imag * imag
    return (total + times * log(product)) / 2
