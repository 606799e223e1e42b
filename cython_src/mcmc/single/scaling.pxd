# Moves of a scale: a factor g on many quantities (Liu and Sabatti 2000), or a variance.

from libc.math cimport exp, log, log1p
from numpy.random cimport bitgen_t
from slicing cimport slice_step
from variates cimport uniform


cdef struct Scaling:
    # The density of log g is g^power exp(linear g - quadratic g^2 / 2 - inverse / g^2).
    double power
    double linear
    double quadratic
    double inverse


cdef inline double draw_factor(bitgen_t* bits, Scaling* terms, bint across) noexcept nogil:
    """One slice step from g = 1, in a window placed at random so that no scale is preferred."""
    cdef double low = -4 * uniform(bits)
    return exp(slice_step(bits, _log_density, terms, 0, low, low + 4, across))


cdef inline double _log_density(double log_g, void* context) noexcept nogil:
    cdef Scaling* terms = <Scaling*> context
    cdef double g = exp(log_g)
    return (
        terms.power * log_g + g * (terms.linear - g * terms.quadratic / 2) - terms.inverse / (g * g)
    )


cdef struct UnitGroups:
    # With normal effects integrated out, a unit's T residuals sum to N(0, T + T^2 v), and nothing
    # else about them depends on the effects' variance v.
    # For each group of units with equally many rows: T, their number, and the sum of their squared
    # sums of residuals. Then the inverse-gamma prior.
    Py_ssize_t size
    const double* rows
    const double* units
    const double* squares
    double shape
    double scale


cdef inline double move_variance(
    bitgen_t* bits, UnitGroups* groups, double variance, bint across
) noexcept nogil:
    cdef double x = log(variance), low = x - 8 * uniform(bits)
    return exp(slice_step(bits, _log_variance_density, groups, x, low, low + 8, across))


cdef inline double _log_variance_density(double x, void* context) noexcept nogil:
    cdef UnitGroups* groups = <UnitGroups*> context
    cdef double v = exp(x), value = -groups.shape * x - groups.scale / v, spread
    cdef Py_ssize_t g
    for g in range(groups.size):
        spread = groups.rows[g] * v
        value += (groups.squares[g] * v / (1 + spread) - groups.units[g] * log1p(spread)) / 2
    return value
