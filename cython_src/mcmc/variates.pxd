# Random variates for the samplers, from the bits of a NumPy generator.
#
# Normals and exponentials come from ziggurats of 256 layers (Marsaglia and Tsang 2000): most draws
# cost one 64-bit word, one multiplication and one comparison.

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport M_PI, erfc, exp, fabs, log, sqrt
from libc.stdint cimport int64_t, uint64_t
from numpy.random cimport bitgen_t


cdef extern from *:
    # A .pxd cannot own variables, so each module that includes this one gets its own edges.
    """
    static double spldv_normal_edge[257], spldv_exponential_edge[257];
    """
    double _normal_edge "spldv_normal_edge"[257]
    double _exponential_edge "spldv_exponential_edge"[257]


cdef inline bitgen_t* bit_source(object rng) except NULL:
    """The bits of a numpy.random.Generator, which the caller must keep alive and to itself."""
    if _normal_edge[0] == 0:
        _build_ziggurats()
    return <bitgen_t*> PyCapsule_GetPointer(rng.bit_generator.capsule, "BitGenerator")


cdef inline void _build_ziggurats() noexcept:
    """Stack layers of equal area on a base that holds the tail; these bases close the stacks."""
    cdef double x = 3.6541528853610088, t = 7.69711747013104972
    cdef double normal_area = x * exp(-x * x / 2) + sqrt(M_PI / 2) * erfc(x / sqrt(2))
    cdef double exponential_area = (t + 1) * exp(-t)
    cdef int layer
    _normal_edge[0], _normal_edge[1] = normal_area / exp(-x * x / 2), x
    _exponential_edge[0], _exponential_edge[1] = t + 1, t
    for layer in range(2, 256):
        x = sqrt(-2 * log(normal_area / x + exp(-x * x / 2)))
        t = -log(exponential_area / t + exp(-t))
        _normal_edge[layer], _exponential_edge[layer] = x, t


cdef inline double uniform(bitgen_t* bits) noexcept nogil:
    """Uniform on the open interval (0, 1)."""
    return (<int64_t> (bits.next_uint64(bits.state) >> 12) + 0.5) / 4503599627370496.0


cdef inline double exponential(bitgen_t* bits) noexcept nogil:
    cdef uint64_t word
    cdef int layer
    cdef double x, low, skipped = 0
    while True:
        word = bits.next_uint64(bits.state)
        layer = word & 255
        x = <int64_t> (word >> 11) / 9007199254740992.0 * _exponential_edge[layer]
        if x < _exponential_edge[layer + 1]:
            return skipped + x
        if layer == 0:
            skipped += _exponential_edge[1]
            continue
        low = exp(-_exponential_edge[layer])
        if low + uniform(bits) * (exp(-_exponential_edge[layer + 1]) - low) < exp(-x):
            return skipped + x


cdef inline double normal(bitgen_t* bits) noexcept nogil:
    cdef uint64_t word
    cdef int layer
    cdef double x
    while True:
        word = bits.next_uint64(bits.state)
        layer = word & 255
        x = (<int64_t> word >> 11) / 4503599627370496.0 * _normal_edge[layer]
        if fabs(x) < _normal_edge[layer + 1]:
            return x
        if layer == 0:
            return (_normal_edge[1] + _tail_excess(bits, _normal_edge[1])) * (1 if x > 0 else -1)
        if _under_the_bell(bits, x, layer):
            return x


cdef inline bint _under_the_bell(bitgen_t* bits, double x, int layer) noexcept nogil:
    cdef double outer = _normal_edge[layer], inner = _normal_edge[layer + 1]
    cdef double low = exp(-outer * outer / 2), high = exp(-inner * inner / 2)
    return low + uniform(bits) * (high - low) < exp(-x * x / 2)


cdef inline double _tail_excess(bitgen_t* bits, double lower) noexcept nogil:
    """How far a standard normal exceeds ``lower`` > 0, by Robert's (1995) exponential rejection.

    A NaN comes back as NaN, and never loops.
    """
    cdef double gap = 2 / (lower + sqrt(lower * lower + 4))
    cdef double excess
    while True:
        excess = gap * exponential(bits)
        if not 2 * exponential(bits) < (excess - gap) * (excess - gap):
            return excess


cdef inline double positive_normal(bitgen_t* bits, double mean) noexcept nogil:
    """N(mean, 1) given that it is positive, accurate however far below zero the mean lies.

    A latent value of sign q, conditional mean m and deviation s is
    ``q * s * positive_normal(bits, q * m / s)``.
    """
    cdef double x
    if mean > 0:
        while True:
            x = mean + normal(bits)
            if x > 0:
                return x
    if mean > -0.4:
        while True:
            x = mean + fabs(normal(bits))
            if x > 0:
                return x
    return _tail_excess(bits, -mean)


cdef inline double mirror_in_slice(
    double x, double mean, double variance, double depth
) noexcept nogil:
    """Over-relax ``x`` > 0 under N(mean, variance), cut at zero, and never reject (Neal 2003).

    It is mirrored in the slice that lies an exponential ``depth`` below the log density at x.
    """
    cdef double radius = sqrt((x - mean) * (x - mean) + 2 * variance * depth)
    cdef double low = mean - radius
    return (low + fabs(low)) / 2 + mean + radius - x


cdef inline double relax_normal(bitgen_t* bits, double x, double keep) noexcept nogil:
    """Move a standard normal ``x`` to one with correlation ``keep``; zero draws afresh."""
    return keep * x + sqrt(1 - keep * keep) * normal(bits)


cdef inline double normal_step(
    bitgen_t* bits, double slope, double precision, double keep
) noexcept nogil:
    """The change that `relax_normal` makes under a normal whose log density has this slope here."""
    cdef double sd = 1 / sqrt(precision), score = -slope * sd
    return sd * (relax_normal(bits, score, keep) - score)


cdef inline double gamma(bitgen_t* bits, double shape) noexcept nogil:
    """Gamma with unit scale, by Marsaglia and Tsang's (2000) cubed normal."""
    cdef double d = shape - 1.0 / 3, x, v
    if shape < 1:
        return gamma(bits, shape + 1) * exp(-exponential(bits) / shape)
    while True:
        x = normal(bits)
        v = 1 + x / sqrt(9 * d)
        v = v * v * v
        if not (v <= 0 or -exponential(bits) > x * x / 2 + d * (1 - v + log(v))):
            return d * v
