# The latent values of one equation, each drawn given all the others of every equation.
#
# A step d in z_m[i] moves equation k's errors by d times the sum over channels a of
# loading[a, k] W_a[:, i], where channel 0 is the identity and the rest are the weights that lag
# z_m. ``gradient[a]`` is that loading times the inverse correlation times the errors, so a value's
# conditional needs one pass over its column of each W, however many equations share that W.

from libc.math cimport sqrt
from system_chain cimport Chain, channel, fill, invert
from variates cimport positive_normal, reflect_positive, uniform
from vectors cimport add_multiple, dot

# Reflections keep the errors' squares, and alone would hold a high correlation where it is.
cdef enum:
    FRESH_EVERY = 6


cdef inline void draw_latent(Chain* c, Py_ssize_t m) noexcept nogil:
    """Update z_m, its lags, and the errors of every equation but m."""
    cdef double* coupling = c.small
    _load_channels(c, m, coupling)
    _add_lags_to_others(c, m, 1)
    # A constant lets the compiler drop the loops over channels in the usual case.
    if c.channels == 1:
        _sweep(c, m, 1, coupling)
    else:
        _sweep(c, m, c.channels, coupling)
    _add_lags_to_others(c, m, -1)


cdef inline void _add_lags_to_others(Chain* c, Py_ssize_t m, double sign) noexcept nogil:
    cdef Py_ssize_t k
    cdef const double* lag
    for k in range(c.M):
        if k != m:
            lag = c.lagged + channel(c, k, m) * c.n
            add_multiple(c.n, sign * c.lam[k * c.M + m], lag, c.e + k * c.n)


cdef inline void _load_channels(Chain* c, Py_ssize_t m, double* coupling) noexcept nogil:
    """Fill ``gradient``, the steps' variances, and the channels' products under the precision."""
    cdef Py_ssize_t M = c.M, n = c.n, size = c.channels + 1, a, b, k, i
    cdef double* loading = coupling + size * size
    cdef double* precision = loading + size * M
    cdef double* gradient = c.rows
    cdef double* variance = gradient + size * n
    cdef double load
    invert(c.correlation, M, precision, precision + M * M)
    fill(loading, 0, size * M)
    loading[m] = 1
    for k in range(M):
        loading[(1 + channel(c, k, m) - m * c.channels) * M + k] = -c.lam[k * M + m]
    fill(coupling, 0, size * size)
    fill(gradient, 0, size * n)
    for a in range(size):
        for k in range(M):
            load = dot(M, loading + a * M, precision + k * M)
            add_multiple(n, load, c.e + k * n, gradient + a * n)
            for b in range(size):
                coupling[a * size + b] += load * loading[b * M + k]
    fill(variance, coupling[0], n)
    for a in range(1, size):
        # The sweep adds this back from the lags of the moment, and so keeps gradient[0] up to date.
        add_multiple(n, -coupling[a], c.lagged + (m * c.channels + a - 1) * n, gradient)
        for b in range(1, size):
            k = (m * c.channels + a - 1) * c.channels + b - 1
            add_multiple(n, coupling[a * size + b], c.overlap + k * n, variance)
    for i in range(n):
        variance[i] = 1 / variance[i]


cdef inline void _sweep(
    Chain* c, Py_ssize_t m, Py_ssize_t channels, const double* coupling
) noexcept nogil:
    cdef Py_ssize_t n = c.n, size = channels + 1, i, a, b, at
    cdef double* z = c.z + m * n
    cdef double* lagged = c.lagged + m * channels * n
    cdef double* gradient = c.rows
    cdef const double* variance = gradient + size * n
    cdef const Py_ssize_t* start = c.start + m * channels * n
    cdef Py_ssize_t fresh = <Py_ssize_t> (FRESH_EVERY * uniform(c.bits)) if c.relaxed else 0
    cdef double slope, sign, mean, moved, step, load, spread
    for i in range(n):
        slope = gradient[i]
        for a in range(channels):
            slope += coupling[a + 1] * lagged[a * n + i]
            slope += _column_times(c, start + a * n + i, gradient + (a + 1) * n)
        sign = c.sign[m * n + i]
        mean = sign * (z[i] - slope * variance[i])
        if i == fresh:
            fresh += FRESH_EVERY if c.relaxed else 1
            spread = sqrt(variance[i])
            moved = sign * spread * positive_normal(c.bits, mean / spread)
        else:
            moved = sign * reflect_positive(c.bits, sign * z[i], mean, variance[i])
        step, z[i] = moved - z[i], moved
        for a in range(channels):
            gradient[(a + 1) * n + i] += coupling[a + 1] * step
            load = coupling[(a + 1) * size + 1] * step
            for at in range(start[a * n + i], start[a * n + i + 1]):
                spread = c.weight[at]
                lagged[a * n + c.row[at]] += spread * step
                gradient[n + c.row[at]] += spread * load
            for b in range(2, size):
                load = coupling[(a + 1) * size + b] * step
                for at in range(start[a * n + i], start[a * n + i + 1]):
                    gradient[b * n + c.row[at]] += c.weight[at] * load


cdef inline double _column_times(
    const Chain* c, const Py_ssize_t* ends, const double* x
) noexcept nogil:
    cdef Py_ssize_t at
    cdef double total = 0
    for at in range(ends[0], ends[1]):
        total += c.weight[at] * x[c.row[at]]
    return total
