# What the moves of the system's sampler share. Matrices are row-major, with a row per equation:
#
#     z_m = sum over l of lam[m, l] W_ml z_l + Z_m coef_m + effect_m[unit] + e_m,
#
# where a row's errors have the matrix ``correlation``, and a unit's effects ``covariance``.

from libc.math cimport cbrt, fabs, isnan, log, sqrt
from libc.stdint cimport int32_t
from numpy.random cimport bitgen_t
from slicing cimport LogDetTable
from variates cimport exponential, gamma, relax_normal, uniform
from vectors cimport add_multiple, multiply


cdef struct Chain:
    # From a SystemSampler.
    Py_ssize_t M, n, K, N, channels, classes, roots
    bint cross
    const double* sign
    const double* Z
    const Py_ssize_t* first
    const double* gram
    const double* prior_mean
    const double* prior_precision
    double correlation_shape, wishart_df, wishart_scale
    const double* offset  # (M, n) what the fixed coefficients add to the index, or NULL
    const double* fixed_lam  # (M, M) like the next two: a fixed value, or NaN
    const double* fixed_correlation
    const double* fixed_covariance
    const Py_ssize_t* scalable  # (M,) whether multiplying an equation keeps its fixed values
    const Py_ssize_t* unit
    const Py_ssize_t* unit_class
    const double* class_size
    const double* Z_means
    const Py_ssize_t* start
    const int32_t* row
    const double* weight
    const double* overlap
    Py_ssize_t blocks
    const Py_ssize_t* block_start
    const Py_ssize_t* visit
    const double* radius
    bint bounded  # whether cross lags lie between the next two, in place of having small row sums
    double lowest_lag, highest_lag
    const double* spectrum
    LogDetTable* tables
    void* factorised  # lam -> log|S|, a Python callable, or NULL
    # From a SystemState.
    double* z
    double* coef
    double* lam
    double* correlation
    double* effect
    double* covariance
    const double* log_det_slope
    bint relaxed
    # Kept in step with the state.
    double* e  # (M, n)
    double* lagged  # (M, channels, n): each latent variable under each of its weights
    double log_det  # what ``factorised`` gave for these lags
    bint lags_move  # in this pass
    # Room for one move at a time.
    double* rows
    double* units
    double* determinants
    Py_ssize_t* chosen
    double* small
    bitgen_t* bits


cdef inline Py_ssize_t channel(const Chain* c, Py_ssize_t m, Py_ssize_t l) noexcept nogil:
    """Which of all the weights carries outcome l into equation m."""
    return l * c.channels + (m if c.channels > 1 else 0)


cdef inline Py_ssize_t other(Py_ssize_t j, Py_ssize_t m) noexcept nogil:
    """The j-th equation that is not m."""
    return j + (j >= m)


cdef inline bint is_free(
    const Chain* c, const double* fixed, Py_ssize_t m, Py_ssize_t l
) noexcept nogil:
    return isnan(fixed[m * c.M + l])


cdef inline Py_ssize_t fixed_pairs(
    const Chain* c, const double* fixed, Py_ssize_t m
) noexcept nogil:
    """How many entries of row m are fixed, off the diagonal."""
    cdef Py_ssize_t j, count = 0
    for j in range(c.M - 1):
        count += not is_free(c, fixed, m, other(j, m))
    return count


cdef inline Py_ssize_t uncorrelated_effects(const Chain* c, Py_ssize_t m) noexcept nogil:
    """How many of effect m's covariances are fixed at zero.

    The prior is multiplied by the effect's variance for each of them. An effect that is independent
    of all the others then keeps its inverse gamma, which conditioning alone would tighten.
    """
    cdef Py_ssize_t j, count = 0
    for j in range(c.M):
        count += c.fixed_covariance[m * c.M + j] == 0
    return count


cdef inline double lag_load(const Chain* c, Py_ssize_t m) noexcept nogil:
    """Cross lags that are not ``bounded`` keep this below one for every equation."""
    cdef Py_ssize_t j
    cdef double load = 0
    for j in range(m * c.M, (m + 1) * c.M):
        load += fabs(c.lam[j]) * c.radius[j]
    return load


cdef inline double overrelaxed(const Chain* c, double x) noexcept nogil:
    """Over-relax a standard normal (Adler 1981).

    When parameters and latent values both land across their conditional means, the chain keeps
    its direction along the line that joins them, instead of diffusing.
    """
    return relax_normal(c.bits, x, -0.96 if c.relaxed else 0)


cdef inline double overrelaxed_gamma(const Chain* c, double x, double shape) noexcept nogil:
    """Move a gamma variate through its cube root, which is nearly normal; a test makes it exact."""
    if not c.relaxed:
        return gamma(c.bits, shape)
    cdef double d = shape - 1.0 / 3, sd = 1 / sqrt(9 * d)
    cdef double score = (cbrt(x / d) - 1) / sd
    cdef double new_score = overrelaxed(c, score)
    cdef double root = 1 + sd * new_score
    cdef double moved = d * root * root * root
    if not moved > 0:
        return x
    cdef double gain = d * log(moved / x) + x - moved + (new_score * new_score - score * score) / 2
    return moved if gain > -exponential(c.bits) else x


cdef inline bint slice_is_overrelaxed(const Chain* c) noexcept nogil:
    return c.relaxed and uniform(c.bits) < 0.9


cdef inline bint is_regular(double variance) noexcept nogil:
    """Whether an error has enough variance of its own, given the others', for the arithmetic."""
    return variance > 1e-6


cdef inline void fill(double* y, double a, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        y[i] = a


cdef inline bint eliminate(double* A, Py_ssize_t size, Py_ssize_t steps) noexcept nogil:
    """Take ``steps`` of Cholesky's on an upper triangle; the rest becomes the Schur complement.

    Returns false if a pivot is not positive.
    """
    cdef Py_ssize_t i, j
    for i in range(steps):
        if not A[i * size + i] > 0:
            return False
        multiply(size - i, 1 / sqrt(A[i * size + i]), A + i * size + i)
        for j in range(i + 1, size):
            add_multiple(size - j, -A[i * size + j], A + i * size + j, A + j * size + j)
    return True


cdef inline void back_substitute(
    const double* R, Py_ssize_t size, Py_ssize_t steps, double* x
) noexcept nogil:
    """Solve in place with the leading triangle that ``eliminate`` left."""
    cdef Py_ssize_t i, j
    for i in range(steps - 1, -1, -1):
        for j in range(i + 1, steps):
            x[i] -= R[i * size + j] * x[j]
        x[i] /= R[i * size + i]


cdef inline bint regress(
    const double* A, Py_ssize_t M, Py_ssize_t m, double* R, double* slopes
) noexcept nogil:
    """Regress variable m on the others, given their second moments ``A``.

    ``R`` gets the factor with m ordered last; its last entry is the residual variance.
    """
    cdef Py_ssize_t i, j
    for i in range(M - 1):
        for j in range(i, M - 1):
            R[i * M + j] = A[other(i, m) * M + other(j, m)]
        R[i * M + M - 1] = A[other(i, m) * M + m]
    R[M * M - 1] = A[m * M + m]
    if not eliminate(R, M, M - 1):
        return False
    for i in range(M - 1):
        slopes[i] = R[i * M + M - 1]
    back_substitute(R, M, M - 1, slopes)
    return True


cdef inline void set_regression(
    double* A, Py_ssize_t M, Py_ssize_t m, const double* slopes, double variance
) noexcept nogil:
    """The reverse of ``regress``: rewrite row and column m, leaving the others' block alone."""
    cdef Py_ssize_t i, j
    cdef double total
    for i in range(M - 1):
        total = 0
        for j in range(M - 1):
            total += A[other(i, m) * M + other(j, m)] * slopes[j]
        A[m * M + other(i, m)] = A[other(i, m) * M + m] = total
        variance += total * slopes[i]
    A[m * M + m] = variance


cdef inline bint invert(const double* A, Py_ssize_t M, double* out, double* work) noexcept nogil:
    """Invert a covariance a row at a time; ``work`` holds M (M + 1) numbers."""
    cdef Py_ssize_t m, j
    cdef double* slopes = work + M * M
    for m in range(M):
        if not (regress(A, M, m, work, slopes) and work[M * M - 1] > 0):
            return False
        out[m * M + m] = 1 / work[M * M - 1]
        for j in range(M - 1):
            out[m * M + other(j, m)] = -slopes[j] * out[m * M + m]
    return True
