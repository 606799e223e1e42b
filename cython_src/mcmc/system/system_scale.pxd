# The errors' correlations, and the scale of one equation.
#
# Write e_m = s (gamma' e_others + noise) with a noise of unit variance, so that s is whatever gives
# e_m unit variance. With everything in equation m divided by s, gamma is a plain regression slope,
# and any gamma gives a valid correlation matrix. A new gamma, or a stretch of the whole equation
# (Liu and Sabatti 2000), multiplies z_m and its parameters by one factor. Signs and |S| stay as
# they were, so only the priors have a say in whether the move is accepted.

from libc.math cimport INFINITY, exp, fabs, log, sqrt
from slicing cimport slice_step
from system_chain cimport (
    Chain, back_substitute, fixed_pairs, invert, is_free, is_regular, lag_load, other, overrelaxed,
    overrelaxed_gamma, regress, set_regression, slice_is_overrelaxed, uncorrelated_effects
)
from system_covariance cimport row_products
from variates cimport exponential, uniform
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
    double own, shared  # the errors' quadratic form has own factor^2 + 2 shared factor


cdef inline bint draw_scale(Chain* c, Py_ssize_t m) noexcept nogil:
    """Update row m of the correlations and the scale; say whether the former moved."""
    cdef Py_ssize_t M = c.M
    cdef _Scaled q = _Scaled(c, m, 0, 1, c.small, c.small + M, c.small + 2 * M, NULL, 0, 0)
    cdef bint moved
    if not c.scalable[m]:
        return False
    q.work = q.products + M * M
    row_products(c.e, M, c.n, q.products)
    if fixed_pairs(c, c.fixed_correlation, m):
        _rescale_alone(&q)
        return False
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
    g = sqrt(2 * overrelaxed_gamma(c, squares / 2, (c.n + M - 1) / 2.0) / squares)
    for i in range(M - 1):
        q.proposal[i] = g * q.slopes[i]
    _consider(q, g)


cdef inline void _rescale_alone(_Scaled* q) noexcept nogil:
    """Multiply the equation and leave its correlations, some of which are fixed."""
    cdef Chain* c = q.chain
    cdef Py_ssize_t M = c.M, m = q.m
    cdef double width = 10 / sqrt(c.n)
    cdef double low = -width * uniform(c.bits), x
    cdef double* precision = q.work
    invert(c.correlation, M, precision, precision + M * M)
    q.own = precision[m * M + m] * q.products[m * M + m]
    q.shared = dot(M, precision + m * M, q.products + m * M) - q.own
    x = slice_step(c.bits, _log_factor_density, q, 0, low, low + width, slice_is_overrelaxed(c))
    _multiply_equation(c, m, exp(x))


cdef inline double _log_factor_density(double x, void* context) noexcept nogil:
    cdef _Scaled* q = <_Scaled*> context
    cdef double factor = exp(x)
    return q.chain.n * x - factor * (factor * q.own / 2 + q.shared) + _log_prior(q, factor)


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
    # A fixed parameter has no part in the Jacobian; free cross lags cancel there in pairs.
    cdef double power = k - fixed_pairs(c, c.fixed_lam, q.m), total = 0
    for i in range(c.M - 1):
        power += not is_free(c, c.fixed_lam, other(i, q.m), q.m)
    if c.bounded:
        if not _stays_in_bounds(c, q.m, factor):
            return -INFINITY
    elif c.cross and not _stays_stable(c, q.m, factor):
        return -INFINITY
    for i in range(k):
        q.work[i] = factor * c.coef[first + i] - c.prior_mean[first + i]
    for i in range(k):
        total -= q.work[i] * dot(k, c.prior_precision + (first + i) * c.K + first, q.work) / 2
    if c.N:
        regress(c.covariance, c.M, q.m, q.work + c.M, q.work)
        power += uncorrelated_effects(c, q.m) - c.wishart_df
        total -= c.wishart_scale / (2 * factor * factor * q.work[c.M + c.M * c.M - 1])
    return total + power * log(factor)


cdef inline bint _stays_in_bounds(const Chain* c, Py_ssize_t m, double factor) noexcept nogil:
    """Multiplying an equation keeps the lags' spectral radius, so only their bounds can object."""
    cdef Py_ssize_t j, k
    for j in range(c.M - 1):
        k = other(j, m)
        if not (_admits(c, m, k, factor) and _admits(c, k, m, 1 / factor)):
            return False
    return True


cdef inline bint _admits(const Chain* c, Py_ssize_t m, Py_ssize_t l, double factor) noexcept nogil:
    cdef double lag = factor * c.lam[m * c.M + l]
    return not is_free(c, c.fixed_lam, m, l) or c.lowest_lag < lag < c.highest_lag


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
