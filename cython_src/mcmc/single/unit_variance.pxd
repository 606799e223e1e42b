# The variance v of normal unit effects, with the effects integrated out.
#
# A unit's T residuals then sum to N(0, T + T^2 v), and nothing else about them depends on v.

from libc.math cimport exp, log, log1p
from numpy.random cimport bitgen_t
from slicing cimport slice_step
from variates cimport uniform


cdef struct UnitGroups:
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
