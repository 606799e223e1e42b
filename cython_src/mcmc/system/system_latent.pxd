# The latent values of one equation, each drawn given all the others of every equation.
#
# A step d in z_m[i] moves equation k's errors by d times the sum over channels a of
# loading[a, k] W_a[:, i], where channel 0 is the identity and the rest are the weights that lag
# z_m. ``gradient[a]`` is that loading times the inverse correlation times the errors, so a value's
# conditional needs one pass over its column of each W, however many equations share that W.
#
# Reflecting a value in its conditional mean helps the coefficients along. But it keeps the squared
# deviation, and the sum of those squares holds a high correlation where it is. So values come in
# blocks that are independent given the rest. Those far from zero are reflected together and
# stretched, which over-relaxes their sum of squares too. The others are mostly shifted within their
# slices, which trades a small deviation for a large one.

from libc.math cimport copysign, fabs, sqrt
from system_chain cimport Chain, channel, fill, invert, overrelaxed_gamma
from variates cimport exponential, mirror_in_slice, positive_normal, uniform
from vectors cimport add_multiple, dot

# A conditional mean is far from zero if its square is this many variances.
cdef enum:
    _FAR_SQUARED = 5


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
    cdef Py_ssize_t n = c.n, block, first, last, turn, i, nears, fars
    cdef const double* z = c.z + m * n
    cdef const double* sign = c.sign + m * n
    cdef const double* variance = c.rows + (channels + 1) * n
    cdef double* target = c.rows + (channels + 2) * n
    cdef Py_ssize_t* near = c.chosen
    cdef Py_ssize_t* far = c.chosen + n
    cdef double choice, mean
    cdef bint together, is_far
    for block in range(c.blocks):
        first, last, choice = c.block_start[block], c.block_start[block + 1], uniform(c.bits)
        # One block in ten leaves out the joint move, which keeps the deviations' proportions.
        together = c.relaxed and choice > 0.1 and last - first > 2
        nears = fars = 0
        for turn in range(first, last):
            i = c.visit[turn]
            mean = sign[i] * (z[i] - _slope(c, m, channels, coupling, turn) * variance[i])
            is_far = together & (mean * fabs(mean) > _FAR_SQUARED * variance[i])
            # Written to both lists and counted in one: a branch here could not be predicted.
            near[nears], far[fars], target[i] = i, i, mean
            nears, fars = nears + 1 - is_far, fars + is_far
        _draw_singly(c, m, near, nears, choice < 0.7, variance, target)
        _reflect_together(c, m, far, fars, variance, target)
        for turn in range(first, last):
            _move(c, m, channels, coupling, turn, sign[c.visit[turn]] * target[c.visit[turn]])


cdef inline void _draw_singly(
    Chain* c, Py_ssize_t m, const Py_ssize_t* rows, Py_ssize_t count, bint shifted,
    const double* variance, double* target
) noexcept nogil:
    """Turn these rows' conditional means in ``target`` into new values, both times their signs."""
    cdef const double* z = c.z + m * c.n
    cdef Py_ssize_t j, i
    cdef double sd
    for j in range(count):
        i = rows[j]
        if not c.relaxed:
            sd = sqrt(variance[i])
            target[i] = sd * positive_normal(c.bits, target[i] / sd)
        elif shifted:
            target[i] = _shift_in_slice(fabs(z[i]), target[i], variance[i], exponential(c.bits))
        else:
            target[i] = mirror_in_slice(fabs(z[i]), target[i], variance[i], exponential(c.bits))


cdef inline void _reflect_together(
    Chain* c, Py_ssize_t m, const Py_ssize_t* rows, Py_ssize_t count, const double* variance,
    double* target
) noexcept nogil:
    """The same by one move: turn the deviations round, and over-relax their sum of squares.

    That keeps their uncut normal distribution, so it is refused only if a value would change sign.
    """
    cdef const double* z = c.z + m * c.n
    cdef Py_ssize_t j, i
    cdef double squares = 0, stretch = 1, deviation
    cdef bint inside = True
    for j in range(count):
        i = rows[j]
        deviation = fabs(z[i]) - target[i]
        squares += deviation * deviation / variance[i]
    if squares > 0:
        stretch = sqrt(2 * overrelaxed_gamma(c, squares / 2, count / 2.0) / squares)
    for j in range(count):
        i = rows[j]
        target[i] -= stretch * (fabs(z[i]) - target[i])
        inside &= target[i] > 0
    if not inside:
        for j in range(count):
            target[rows[j]] = fabs(z[rows[j]])


cdef inline double _slope(
    const Chain* c, Py_ssize_t m, Py_ssize_t channels, const double* coupling, Py_ssize_t turn
) noexcept nogil:
    """The derivative of minus the log density in the value whose turn it is."""
    cdef Py_ssize_t n = c.n, i = c.visit[turn], a
    cdef const double* gradient = c.rows
    cdef double slope = gradient[i]
    for a in range(channels):
        slope += coupling[a + 1] * c.lagged[(m * channels + a) * n + i]
        slope += _column_times(c, c.start + (m * channels + a) * n + turn, gradient + (a + 1) * n)
    return slope


cdef inline void _move(
    Chain* c, Py_ssize_t m, Py_ssize_t channels, const double* coupling, Py_ssize_t turn, double to
) noexcept nogil:
    """Set that value, and keep its lags and the gradient in step."""
    cdef Py_ssize_t n = c.n, i = c.visit[turn], size = channels + 1, a, b, at
    cdef double* lagged = c.lagged + m * channels * n
    cdef double* gradient = c.rows
    cdef const Py_ssize_t* start = c.start + m * channels * n
    cdef double step = to - c.z[m * n + i], load, weight
    c.z[m * n + i] = to
    for a in range(channels):
        gradient[(a + 1) * n + i] += coupling[a + 1] * step
        load = coupling[(a + 1) * size + 1] * step
        for at in range(start[a * n + turn], start[a * n + turn + 1]):
            weight = c.weight[at]
            lagged[a * n + c.row[at]] += weight * step
            gradient[n + c.row[at]] += weight * load
        for b in range(2, size):
            load = coupling[(a + 1) * size + b] * step
            for at in range(start[a * n + turn], start[a * n + turn + 1]):
                gradient[b * n + c.row[at]] += c.weight[at] * load


cdef inline double _shift_in_slice(
    double x, double mean, double variance, double depth
) noexcept nogil:
    """Move ``x`` > 0 by half the length of its slice, to the same place in the other half.

    The slice lies ``depth`` below the log density of N(mean, variance) at x, and is cut at zero.
    Exchanging its halves keeps the uniform distribution on it, and so that normal.
    """
    cdef double radius = sqrt((x - mean) * (x - mean) + 2 * variance * depth)
    cdef double low = (mean - radius + fabs(mean - radius)) / 2
    cdef double half = (mean + radius - low) / 2
    return x + copysign(half, low + half - x)


cdef inline double _column_times(
    const Chain* c, const Py_ssize_t* ends, const double* x
) noexcept nogil:
    cdef Py_ssize_t at
    cdef double total = 0
    for at in range(ends[0], ends[1]):
        total += c.weight[at] * x[c.row[at]]
    return total
