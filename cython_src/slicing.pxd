# One-dimensional conditionals of no standard form, and the log-determinant that they often hold.

from libc.math cimport floor, fmax, fmin, log
from numpy.random cimport bitgen_t
from variates cimport exponential, uniform

ctypedef double (*LogDensity)(double x, void* context) noexcept nogil


cdef inline double slice_within(
    bitgen_t* bits, LogDensity density, void* context, double x, double low, double high
) noexcept nogil:
    """Neal's (2003) slice step from ``x``, shrinking the whole of (low, high): nothing to tune.

    The last call of ``density`` is at the value returned.
    """
    cdef double level = density(x, context) - exponential(bits)
    return _shrink(bits, density, context, x, low, high, level)


cdef inline double slice_around(
    bitgen_t* bits, LogDensity density, void* context, double x, double width
) noexcept nogil:
    """The same on the whole line, within a window of ``width`` placed at random over ``x``.

    A window far too wide costs only a few more calls.
    """
    cdef double low = x - width * uniform(bits)
    return slice_within(bits, density, context, x, low, low + width)


cdef inline double _shrink(
    bitgen_t* bits, LogDensity density, void* context, double x, double low, double high,
    double level
) noexcept nogil:
    cdef double proposal
    # The interval is down to rounding error long before the last try, unless the density is NaN.
    for _ in range(200):
        proposal = low + (high - low) * uniform(bits)
        if density(proposal, context) > level:
            return proposal
        if proposal < x:
            low = proposal
        else:
            high = proposal
    density(x, context)
    return x


cdef struct LogDetTable:
    # The fields of spldv_py.samplers.support.Support: log|I - lam W| at ``size`` (4 or more) even
    # steps of log((lam - low) / (high - lam)), from -reach to reach.
    const double* values
    Py_ssize_t size
    double low
    double high
    double reach


cdef inline double log_determinant(const LogDetTable* table, double lam) noexcept nogil:
    """Cubic interpolation; past the last node a straight line, as it is near a singular end."""
    cdef double last = table.size - 1
    cdef double at = (log((lam - table.low) / (table.high - lam)) / table.reach + 1) * last / 2
    cdef Py_ssize_t node = <Py_ssize_t> fmin(fmax(floor(at), 1), last - 2)
    cdef const double* v = table.values + node
    cdef double t = at - node
    if at < 0:
        return v[-1] + at * (v[0] - v[-1])
    if at > last:
        return v[2] + (at - last) * (v[2] - v[1])
    return (
        t * (t - 1) * ((t + 1) * v[2] - (t - 2) * v[-1]) / 6
        + (t + 1) * (t - 2) * ((t - 1) * v[0] - t * v[1]) / 2
    )
