# Moves that multiply several quantities by one factor g (Liu and Sabatti 2000).

from libc.math cimport exp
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
