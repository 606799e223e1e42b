"""Functions of the standard normal over arrays, and the moments of a truncated normal."""

import numpy as np

from libc.math cimport INFINITY, exp, log, log1p, sqrt

from tail_loops cimport cdf_each, mills_each
from tails cimport mean_excess, mills_ratio, normal_log_cdf, normal_quantile, plain_exp
from vectorised cimport widest_level


cdef extern from *:
    """
    SPLDV_VECTORISED(spldv_apply)
    """
    void apply_on "spldv_apply_on"(int level, void* job) noexcept nogil


cdef enum Function:
    CDF, LOG_CDF, MILLS, QUANTILE

cdef struct Elementwise:
    Function function
    const double* x
    double* out
    Py_ssize_t size


cdef inline void apply "spldv_apply"(void* pointer) noexcept nogil:
    cdef Elementwise job = (<Elementwise*> pointer)[0]
    cdef Py_ssize_t i
    if job.function == CDF:
        cdf_each(job.x, job.out, job.size)
    elif job.function == LOG_CDF:
        for i in range(job.size):
            job.out[i] = normal_log_cdf(job.x[i])
    elif job.function == MILLS:
        mills_each(job.x, job.out, job.size)
    else:
        for i in range(job.size):
            job.out[i] = normal_quantile(job.x[i])


cdef elementwise(Function function, values, int level):
    values = np.asarray(values, dtype=np.float64, order="C")
    result = np.empty(values.shape)
    cdef const double[::1] x = values.reshape(-1)
    cdef double[::1] out = result.reshape(-1)
    cdef Elementwise job
    if x.shape[0]:
        job = Elementwise(function, &x[0], &out[0], x.shape[0])
        with nogil:
            apply_on(min(level, widest_level()), &job)
    return result


def cdf(z, int level=2):
    """Return the cdf. ``level`` caps the instruction set, so that tests can reach each copy."""
    return elementwise(CDF, z, level)


def log_cdf(z, int level=2):
    """Return the logarithm of the cdf."""
    return elementwise(LOG_CDF, z, level)


def mills(z, int level=2):
    """Return the density over the cdf."""
    return elementwise(MILLS, z, level)


def quantile(p, int level=2):
    """Return the inverse of the cdf."""
    return elementwise(QUANTILE, p, level)


cdef struct Moments:
    double log_mass, mean, variance, skewness, kurtosis


# The recursion below cancels on an interval over which the log density changes by less than this.
cdef double NARROW = 3.0
cdef double[12] NODES, NODE_WEIGHTS
NODES[:] = np.polynomial.legendre.leggauss(12)[0]
NODE_WEIGHTS[:] = np.polynomial.legendre.leggauss(12)[1]


cdef inline Moments by_quadrature(double a, double b) noexcept nogil:
    """Moments on a narrow interval, by Gauss-Legendre quadrature about its middle."""
    cdef double middle = (a + b) / 2, half = (b - a) / 2, t, gap
    cdef double mass = 0, mean = 0, second = 0, third = 0, fourth = 0
    cdef double[12] density
    cdef Py_ssize_t i
    for i in range(12):
        t = half * NODES[i]
        density[i] = NODE_WEIGHTS[i] * plain_exp(-t * (middle + t / 2))
    for i in range(12):
        mass += density[i]
        mean += density[i] * NODES[i]
    mean /= mass
    for i in range(12):
        gap = NODES[i] - mean
        t = density[i] * gap * gap / mass
        second, third, fourth = second + t, third + t * gap, fourth + t * gap * gap
    return Moments(
        log(0.3989422804014327 * half * mass) - middle * middle / 2, middle + half * mean,
        half * half * second, third / (second * sqrt(second)), fourth / (second * second) - 3,
    )


cdef inline Moments right_leaning(double a, double b) noexcept nogil:
    """Moments on (a, b), where a is finite and at least as near zero as b, or beyond it."""
    cdef double log_mass = normal_log_cdf(-a), at_a = mills_ratio(-a), at_b = 0
    cdef double below = -mean_excess(a) if a > 0 else a - at_a, above = 0
    cdef double cut, mean = at_a
    if b < INFINITY and (b - a) * max(b, 1) < NARROW:
        return by_quadrature(a, b)
    if b < INFINITY:
        cut = exp(normal_log_cdf(-b) - log_mass)
        log_mass += log1p(-cut)
        at_a, at_b = at_a / (1 - cut), mills_ratio(-b) * cut / (1 - cut)
        mean = at_a - at_b
        # In a far tail the mean is close to a, and subtracting would lose their distance.
        below = (below + cut * (b - a + mean_excess(b))) / (1 - cut) if a > 0 else a - mean
        above = below + (b - a)
    # Integrating by parts gives each central moment from the two before it.
    cdef double second = max(1 + below * at_a - above * at_b, 1e-14)
    if a > 200:
        # The recursion has lost its digits by here, where the shape is an exponential's.
        return Moments(log_mass, mean, second, 2, 6)
    at_a, at_b = at_a * below * below, at_b * above * above
    cdef double third = at_a - at_b - mean * second
    cdef double fourth = 3 * second - mean * third + below * at_a - above * at_b
    return Moments(
        log_mass, mean, second, third / (second * sqrt(second)), fourth / (second * second) - 3
    )


cdef inline Moments truncated(double a, double b) noexcept nogil:
    cdef Moments mirrored
    if a == -INFINITY and b == INFINITY:
        return Moments(0, 0, 1, 0, 0)
    if a + b >= 0:
        return right_leaning(a, b)
    mirrored = right_leaning(-b, -a)
    mirrored.mean, mirrored.skewness = -mirrored.mean, -mirrored.skewness
    return mirrored


def truncated_moments(const double[::1] lower, const double[::1] upper):
    """Describe a standard normal held between bounds, either of which may be infinite.

    The five rows are the log mass, mean, variance, skewness and excess kurtosis.
    """
    if lower.shape[0] != upper.shape[0]:
        raise ValueError("lower and upper differ in length")
    result = np.empty((5, lower.shape[0]))
    cdef double[:, ::1] out = result
    cdef Moments found
    cdef Py_ssize_t i
    with nogil:
        for i in range(lower.shape[0]):
            found = truncated(lower[i], upper[i])
            out[0, i], out[1, i], out[2, i] = found.log_mass, found.mean, found.variance
            out[3, i], out[4, i] = found.skewness, found.kurtosis
    return result
