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
    cdef double level = density(x, context) - exponential(bits), proposal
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


cdef inline double slice_across(
    bitgen_t* bits, LogDensity density, void* context, double x, double low, double high
) noexcept nogil:
    """Neal's over-relaxed step: mirror ``x`` in its slice, whose ends are found by bisection.

    Exact for any density, and seldom rejected if there is one mode. It must be mixed with
    ordinary steps. The last call of ``density`` is at the value returned.
    """
    cdef double level = density(x, context) - exponential(bits)
    cdef double middle = x, mirrored
    for _ in range(60):
        middle = (low + high) / 2
        if density(middle, context) > level:
            break
        low, high = (low, middle) if x < middle else (middle, high)
    mirrored = (
        _slice_end(density, context, level, low, middle)
        + _slice_end(density, context, level, high, middle)
        - x
    )
    if low < mirrored < high and density(mirrored, context) > level:
        return mirrored
    density(x, context)
    return x


cdef inline double _slice_end(
    LogDensity density, void* context, double level, double outside, double inside
) noexcept nogil:
    cdef double middle
    for _ in range(8):
        middle = (outside + inside) / 2
        if density(middle, context) > level:
            inside = middle
        else:
            outside = middle
    return (outside + inside) / 2


cdef inline double slice_step(
    bitgen_t* bits, LogDensity density, void* context, double x, double low, double high,
    bint across
) noexcept nogil:
    """The over-relaxed step if ``across``, else the ordinary one."""
    if across:
        return slice_across(bits, density, context, x, low, high)
    return slice_within(bits, density, context, x, low, high)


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
    cdef const double* v = table.values + node - 1
    cdef double t = at - node
    if at < 0:
        return v[0] + at * (v[1] - v[0])
    if at > last:
        return v[3] + (at - last) * (v[3] - v[2])
    return (
        t * (t - 1) * ((t + 1) * v[3] - (t - 2) * v[0]) / 6
        + (t + 1) * (t - 2) * ((t - 1) * v[1] - t * v[2]) / 2
    )
