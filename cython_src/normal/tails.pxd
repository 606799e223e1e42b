# The standard normal distribution, accurate far into both tails.
#
# Nothing here branches or calls the C library (conditional expressions become selections), so
# the compiler vectorises any plain loop over these functions; see vectorised.pxd. MSVC needs the
# copies in tail_loops.pxd, so a change here is also made there.

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from tail_polynomials cimport (
    excess_denominator,
    excess_numerator,
    exp_polynomial,
    gap_denominator,
    gap_numerator,
    log_polynomial,
)


cdef inline uint64_t _bits(double x) noexcept nogil:
    cdef uint64_t bits = 0
    memcpy(&bits, &x, 8)
    return bits


cdef inline double _from_bits(uint64_t bits) noexcept nogil:
    cdef double x = 0
    memcpy(&x, &bits, 8)
    return x


cdef inline double plain_exp(double x) noexcept nogil:
    """exp(x) for x below 709; zero where it would be subnormal."""
    # Adding 1.5 * 2^52 rounds to a whole number, and leaves that number in the low bits.
    cdef double shifted = x * 1.4426950408889634 + 6755399441055744.0
    cdef double twos = shifted - 6755399441055744.0
    # log 2 in two parts, the first short enough for its product to be exact.
    cdef double rest = (x - twos * 0.693145751953125) - twos * 1.4286068203094173e-06
    cdef double scale = _from_bits((_bits(shifted) + 1023) << 52)
    cdef double value = (1 + rest * exp_polynomial(rest)) * scale
    return 0 if x < -708 else value


cdef inline double plain_expm1(double x) noexcept nogil:
    """exp(x) - 1 for x below 709."""
    cdef double series = x * exp_polynomial(x), direct = plain_exp(x) - 1
    return series if fabs(x) < 0.34 else direct


cdef inline double plain_log(double x) noexcept nogil:
    """log(x) for a positive, normal x."""
    cdef uint64_t exponent = _bits(x * 1.4142135623730951) >> 52
    cdef double twos = _from_bits(exponent | _bits(4503599627370496.0)) - 4503599627371519.0
    cdef double mantissa = _from_bits(_bits(x) - ((exponent - 1023) << 52))
    cdef double s = (mantissa - 1) / (mantissa + 1)
    return twos * 0.6931471805599453 + s * log_polynomial(s * s)


cdef inline double plain_log1p(double x) noexcept nogil:
    cdef double whole = 1 + x
    return plain_log(whole) + (x - (whole - 1)) / whole


cdef inline double mean_excess(double t) noexcept nogil:
    """E[X - t | X > t] for t >= 0: the hazard at t less t, without the cancellation."""
    cdef double held = 1e25 if t > 1e25 else t
    return excess_numerator(held) / excess_denominator(held)


cdef inline double tail_ratio(double t) noexcept nogil:
    """The mass beyond t >= 0, over exp(-t^2 / 2)."""
    cdef double held = 1e25 if t > 1e25 else t
    cdef double denominator = excess_denominator(held)
    return 0.3989422804014327 * denominator / (held * denominator + excess_numerator(held))


cdef inline double normal_pdf(double z) noexcept nogil:
    return 0.3989422804014327 * plain_exp(-0.5 * z * z)


cdef inline double normal_cdf(double z) noexcept nogil:
    cdef double tail = tail_ratio(fabs(z)) * plain_exp(-0.5 * z * z)
    return tail if z < 0 else 1 - tail


cdef inline double normal_log_cdf(double z) noexcept nogil:
    cdef double ratio = tail_ratio(fabs(z))
    cdef double tail = ratio * plain_exp(-0.5 * z * z)
    cdef double body = 1 - tail
    # On the right, the second term restores what rounding 1 - tail lost.
    cdef double rest = -0.5 * z * z if z < 0 else (1 - body) - tail
    return plain_log(ratio if z < 0 else body) + rest


cdef inline double mills_ratio(double z) noexcept nogil:
    """pdf(z) / cdf(z)."""
    cdef double hazard = fabs(z) + mean_excess(fabs(z))
    cdef double density = normal_pdf(z)
    cdef double right = density / (1 - density / hazard)
    return hazard if z < 0 else right


cdef inline double tail_point(double log_mass) noexcept nogil:
    """The t >= 0 beyond which the mass is exp(log_mass), a half at most."""
    cdef double radius = sqrt(-2 * log_mass)
    cdef double held = 1e9 if radius > 1e9 else radius
    return radius - gap_numerator(held) / gap_denominator(held)


cdef inline double normal_quantile(double p) noexcept nogil:
    """The inverse of the cdf."""
    cdef double mass = p if p < 0.5 else 1 - p
    # Scaling by 2^54 lifts a subnormal mass into the range of plain_log.
    cdef bint tiny = mass < 1e-300
    cdef double lifted = mass * (18014398509481984.0 if tiny else 1.0)
    cdef double t = tail_point(plain_log(lifted) - (37.42994775023705 if tiny else 0.0))
    t = t if mass > 0 else (INFINITY if mass == 0 else sqrt(mass))
    return -t if p < 0.5 else t
