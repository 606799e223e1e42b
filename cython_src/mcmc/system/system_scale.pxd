# The errors' correlations, and the scale of one equation.
#
# Write e_m = s (gamma' e_others + noise) with a noise of unit variance, so that s is whatever gives
# e_m unit variance. With everything in equation m divided by s, gamma is a plain regression slope,
# and any gamma gives a valid correlation matrix. A new gamma, or a stretch of the whole equation
# (Liu and Sabatti 2000), multiplies z_m and its parameters by one factor. Signs and |S| stay as
# they were, so only the priors have a say in whether the move is accepted.

from libc.math cimport INFINITY, fabs, log, sqrt
from slicing cimport slice_within
from system_chain cimport (
    Chain, back_substitute, eliminate, invert, is_regular, lag_load, overrelaxed, other, regress,
    set_regression
)
from variates cimport exponential, gamma
from vectors cimport dot, multiply


cdef struct _Scaled:
    Chain* chain
    Py_ssize_t m
    double s
    double factor  # by which the moves so far multiply the equation
    double* slopes  # gamma
    double* proposal
    double* products  # (M, M) of the errors, before any factor
    double* work


cdef inline bint draw_scale(Chain* c, Py_ssize_t m) noexcept nogil:
    """Update row m of the correlations and the scale; say whether the former moved."""
    cdef Py_ssize_t M = c.M
    cdef _Scaled q = _Scaled(c, m, 0, 1, c.small, c.small + M, c.small + 2 * M, NULL)
    cdef bint moved
    q.work = q.products + M * M
    _error_products(c, q.products)
    regress(c.correlation, M, m, q.work, q.slopes)
    q.s = sqrt(q.work[M * M - 1])
    multiply(M - 1, 1 / q.s, q.slopes)
    moved = _move_slopes(&q)
    _stretch(&q)
    multiply(M - 1, q.s, q.slopes)
    set_regression(c.correlation, M, m, q.slopes, q.s * q.s)
    c.correlation[m * M + m] = 1
    _multiply_equation(c, m, q.factor)
    return moved


cdef inline void _error_products(const Chain* c, double* out) noexcept nogil:
    cdef Py_ssize_t M = c.M, i, j
    for i in range(M):
        for j in range(i, M):
            out[i * M + j] = out[j * M + i] = dot(c.n, c.e + i * c.n, c.e + j * c.n)


cdef inline bint _move_slopes(_Scaled* q) noexcept nogil:
    cdef Chain* c = q.chain
    cdef Py_ssize_t M = c.M, i
    cdef double centre
    if not regress(q.products, M, q.m, q.work, q.proposal):
        return False
    for i in range(M - 1):
        centre = q.work[i * M + M - 1] / q.s
        q.proposal[i] = centre + overrelaxed(
            c, dot(M - 1 - i, q.work + i * M + i, q.slopes + i) - centre
        )
    back_substitute(q.work, M, M - 1, q.proposal)
    return _consider(q, 1)


cdef inline void _stretch(_Scaled* q) noexcept nogil:
    cdef Chain* c = q.chain
    cdef Py_ssize_t M = c.M, m = q.m, i
    cdef double own = q.factor / q.s, g
    cdef double squares = own * own * q.products[m * M + m] + _form(q.products, M, m, q.slopes)
    for i in range(M - 1):
        squares -= 2 * own * q.slopes[i] * q.products[m * M + other(i, m)]
    g = sqrt(2 * gamma(c.bits, (c.n + M - 1) / 2.0) / squares)
    for i in range(M - 1):
        q.proposal[i] = g * q.slopes[i]
    _consider(q, g)


cdef inline double _form(
    const double* A, Py_ssize_t M, Py_ssize_t m, const double* x
) noexcept nogil:
    """x'Ax over the block that leaves out m."""
    cdef Py_ssize_t i, j
    cdef double total = 0
    for i in range(M - 1):
        for j in range(M - 1):
            total += x[i] * A[other(i, m) * M + other(j, m)] * x[j]
    return total


cdef inline bint _consider(_Scaled* q, double g) noexcept nogil:
    """The Metropolis test of ``proposal``, which comes with a stretch by g."""
    cdef Chain* c = q.chain
    cdef double s = 1 / sqrt(1 + _form(c.correlation, c.M, q.m, q.proposal))
    cdef double factor = q.factor * g * s / q.s
    # The LKJ density is s^(2 shape - 2), and the change to gamma has the Jacobian s^(M + 1).
    cdef double gain = (2 * c.correlation_shape + c.M - 1) * log(s / q.s)
    gain += _log_prior(q, factor) - _log_prior(q, q.factor)
    if not (is_regular(s * s) and gain > -exponential(c.bits)):
        return False
    q.s, q.factor, q.slopes, q.proposal = s, factor, q.proposal, q.slopes
    return True


cdef inline double _log_prior(const _Scaled* q, double factor) noexcept nogil:
    """That of the equation's parameters once multiplied by ``factor``, with the Jacobian."""
    cdef Chain* c = q.chain
    cdef Py_ssize_t first = c.first[q.m], k = c.first[q.m + 1] - first, i
    cdef double total = k * log(factor)
    if c.cross and not _stays_stable(c, q.m, factor):
        return -INFINITY
    for i in range(k):
        q.work[i] = factor * c.coef[first + i] - c.prior_mean[first + i]
    for i in range(k):
        total -= q.work[i] * dot(k, c.prior_precision + (first + i) * c.K + first, q.work) / 2
    if c.N:
        regress(c.covariance, c.M, q.m, q.work + c.M, q.work)
        total -= c.wishart_df * log(factor)
        total -= c.wishart_scale / (2 * factor * factor * q.work[c.M + c.M * c.M - 1])
    return total


cdef inline bint _stays_stable(const Chain* c, Py_ssize_t m, double factor) noexcept nogil:
    cdef Py_ssize_t M = c.M, k
    cdef double own = fabs(c.lam[m * M + m]) * c.radius[m * M + m]
    for k in range(M):
        if k != m and not (
            lag_load(c, k) + (1 / factor - 1) * fabs(c.lam[k * M + m]) * c.radius[k * M + m] < 1
        ):
            return False
    return own + factor * (lag_load(c, m) - own) < 1


cdef inline void _multiply_equation(Chain* c, Py_ssize_t m, double factor) noexcept nogil:
    cdef Py_ssize_t M = c.M, k
    multiply(c.n, factor, c.z + m * c.n)
    multiply(c.n, factor, c.e + m * c.n)
    multiply(c.channels * c.n, factor, c.lagged + m * c.channels * c.n)
    multiply(c.first[m + 1] - c.first[m], factor, c.coef + c.first[m])
    multiply(c.N, factor, c.effect + m * c.N)
    for k in range(M):
        if k != m:
            c.lam[m * M + k] *= factor
            c.lam[k * M + m] /= factor
        if c.N:
            c.covariance[m * M + k] *= factor
            c.covariance[k * M + m] *= factor


cdef struct _Pair:
    Chain* chain
    Py_ssize_t i, j


cdef inline void draw_correlations(Chain* c) noexcept nogil:
    """Each correlation given all else: for priors so tight that they refuse the moves above."""
    cdef Py_ssize_t i, j
    cdef _Pair pair
    _error_products(c, c.small)
    for i in range(c.M):
        for j in range(i):
            pair = _Pair(c, i, j)
            slice_within(c.bits, _correlation_density, &pair, c.correlation[i * c.M + j], -1, 1)


cdef inline double _correlation_density(double x, void* context) noexcept nogil:
    cdef _Pair* pair = <_Pair*> context
    cdef Chain* c = pair.chain
    cdef Py_ssize_t M = c.M, i
    cdef double* matrix = c.small + M * M
    cdef double total
    c.correlation[pair.i * M + pair.j] = c.correlation[pair.j * M + pair.i] = x
    if not invert(c.correlation, M, matrix, matrix + M * M):
        return -INFINITY
    for i in range(M):
        if not is_regular(1 / matrix[i * M + i]):
            return -INFINITY
    total = -dot(M * M, matrix, c.small) / 2
    for i in range(M * M):
        matrix[i] = c.correlation[i]
    eliminate(matrix, M, M)
    for i in range(M):
        total += (2 * c.correlation_shape - 2 - c.n) * log(matrix[i * M + i])
    return total
