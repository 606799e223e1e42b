"""The mass and moments of a normal distribution times the probability of a count.

All three families have the log probability y v - (w / b) log(1 + b exp(v)) in the latent value v,
but for a constant. The binomial has b = 1 and w trials, the negative binomial b = alpha and
w = 1 + alpha y, and the Poisson is its limit at b = 0.

The product is smooth and log-concave, so the trapezoidal rule converges exponentially. Its nodes
start at the mode, and go outward until nothing is left. Everything is measured from the mode, or
from the saturated model (Loader 2000), so a count of millions loses no digits.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, copysign, exp, fabs, lgamma, log, log1p, sqrt

from tail_loops cimport exp_each, expm1_each, log1p_each
from vectorised cimport widest_level


cdef extern from *:
    """
    SPLDV_VECTORISED(spldv_count_sums)
    """
    void sums_on "spldv_count_sums_on"(int level, void* job) noexcept nogil


cdef enum:
    # Nodes taken at a time. One such run on each side covers a product that is nearly normal.
    RUN = 16
    # Enough for a deviation of a thousand, which only a search that has gone astray can ask for.
    MOST_RUNS = 2048
    # From above, Newton's method comes down an exponential by one at a time.
    MOST_STEPS = 1000

# Nodes this far apart give twelve digits: in deviations at the mode, and in v itself, since the
# probability of a zero falls away over about one unit however wide the normal is.
cdef double STEP_IN_DEVIATIONS = 0.7, LONGEST_STEP = 0.4
# A node with less than this share of the mode's weight adds nothing, even to the fourth moment.
cdef double NEGLIGIBLE = 1e-17
# exp of this leaves room to be multiplied by any count.
cdef double LARGEST_LOG = 600

cdef struct Count:
    double y
    double w
    double b
    double rest  # w - b y: the failures of a binomial, and otherwise 1

cdef struct Fitted:
    double count  # w exp(v) / (1 + b exp(v))
    double gap  # y less that, which is the slope of the log probability
    double q  # b exp(v) / (1 + b exp(v))
    double p  # 1 - q

cdef struct Nodes:
    # At the distance d from the mode, the log weight is
    # slope d - precision d^2 / 2 - count (log(1 + q expm1(d)) / q - d).
    double slope
    double precision
    double count
    double q
    double step
    int length  # RUN, hidden from GCC, which would unroll so short a loop and not vectorise it
    double sums[5]  # of the weights, times each power of the node's number


cdef inline Fitted fitted(Count site, double v) noexcept nogil:
    cdef double rate = exp(min(max(v, -LARGEST_LOG), LARGEST_LOG))
    cdef Fitted at
    at.p = 1 / (1 + site.b * rate)
    at.q, at.count = site.b * rate * at.p, site.w * (rate * at.p)
    at.gap = (site.y - site.rest * rate) * at.p
    return at


cdef inline double stirling_error(double x) noexcept nogil:
    """log(x!) less Stirling's formula; zero at infinity."""
    cdef double s = 1 / (x * x)
    if x < 25:
        return lgamma(x + 1) - (x + 0.5) * log(x) + x - 0.9189385332046727
    return (1 / 12.0 - s * (1 / 360.0 - s * (1 / 1260.0 - s * (1 / 1680.0 - s / 1188.0)))) / x


cdef inline double log_probability(Count site, Fitted at, bint binomial) noexcept nogil:
    """That of the saturated model, less half the deviance."""
    cdef double total = 0, share = site.rest / site.w
    cdef double z = -at.gap / (site.w * at.p), bz = site.b * z
    if site.y > 0 and site.rest > 0:
        total -= stirling_error(site.y)
        total -= log(2 * M_PI * site.y * (share if binomial else 1 / share)) / 2
        if site.b > 0:
            total += stirling_error(site.w / site.b) - stirling_error(site.rest / site.b)
    if site.y > 0 and fabs(at.gap) < at.count / 2:
        total -= site.y * log1p(at.gap / at.count)
    elif site.y > 0:
        total -= site.y * log(site.y / at.count)
    if fabs(bz) < 0.5:
        total -= site.rest * z * (log1p(bz) / bz if bz else 1)
    elif site.rest > 0:
        total -= site.rest * log(share / at.p) / site.b
    return total


cdef inline double near_mode(Count site, double centre, double precision) noexcept nogil:
    """Return how far the mode is from the centre, to a tenth of a deviation or so."""
    # Start between the centre and the empirical logit, by their precisions.
    cdef double hits = site.y + 0.5, misses = site.rest + site.b / 2
    cdef double weight = hits * misses / (site.w + site.b)
    cdef double move = (log(hits / misses) - centre) * weight / (weight + precision)
    cdef double low = -INFINITY, high = INFINITY, reach = 2, slope, step
    cdef Fitted at
    for _ in range(MOST_STEPS):
        at = fitted(site, centre + move)
        slope = at.gap - precision * move
        step = slope / (precision + at.count * at.p)
        if not (step * slope > 0.01 or fabs(step) > 0.1):
            return move + step
        low, high = (move, high) if step > 0 else (low, move)
        if fabs(step) > reach:
            step, reach = copysign(reach, step), 2 * reach
        move = move + step if low < move + step < high else (low + high) / 2
    return move


cdef inline void count_sums "spldv_count_sums"(void* pointer) noexcept nogil:
    cdef Nodes* nodes = <Nodes*> pointer
    cdef double step = nodes.step, slope = nodes.slope, half = nodes.precision / 2
    cdef double count = nodes.count, q = nodes.q, over_q = 1 / q, d, weight, total
    cdef double number[RUN]
    cdef double values[RUN]
    cdef double sums[5][RUN]
    cdef int i, power, run, side, length = nodes.length
    for power in range(5):
        for i in range(RUN):
            sums[power][i] = 0
    for side in range(-1, 2, 2):
        for run in range(MOST_RUNS):
            for i in range(length):
                number[i] = side * (run * RUN + i + 0.5)
                d = number[i] * step
                values[i] = 700 if d > 700 else d
            expm1_each(values, values, RUN)
            if q > 1e-290:
                for i in range(length):
                    values[i] *= q
                log1p_each(values, values, RUN)
                for i in range(length):
                    values[i] *= over_q
            for i in range(length):
                d = number[i] * step
                values[i] = (slope - half * d) * d - count * (values[i] - d)
            exp_each(values, values, RUN)
            for i in range(RUN):
                weight = values[i]
                for power in range(5):
                    sums[power][i] += weight
                    weight *= number[i]
            if not values[RUN - 1] > NEGLIGIBLE:
                break
    for power in range(5):
        total = 0
        for i in range(RUN):
            total += sums[power][i]
        nodes.sums[power] = total


cdef inline void one_row(
    Count site, bint binomial, double centre, double precision, int level, double* out
) noexcept nogil:
    cdef double move = near_mode(site, centre, precision), root = sqrt(precision)
    cdef Fitted at = fitted(site, centre + move)
    cdef double curvature = precision + at.count * at.p
    cdef Nodes nodes
    # Where q nears 1, counting the failures along -v keeps the digits of 1 - q.
    cdef double sign = -1 if at.q > 0.5 else 1
    nodes.count, nodes.q = (site.w * at.p / site.b, at.p) if sign < 0 else (at.count, at.q)
    nodes.slope, nodes.precision = sign * (at.gap - precision * move), precision
    nodes.step = 1 / sqrt(curvature / STEP_IN_DEVIATIONS ** 2 + 1 / LONGEST_STEP ** 2)
    nodes.length = RUN
    sums_on(level, &nodes)
    cdef double mass = nodes.sums[0], mean = nodes.sums[1] / mass, second = nodes.sums[2] / mass
    cdef double third = nodes.sums[3] / mass, fourth = nodes.sums[4] / mass
    cdef double variance = second - mean * mean, width = nodes.step * root
    fourth -= mean * (4 * third - mean * (6 * second - 3 * mean * mean))
    third -= mean * (3 * second - 2 * mean * mean)
    out[0] = log_probability(site, at, binomial) - precision * move * move / 2
    out[0] += log(mass * width * 0.3989422804014327)
    out[1] = move * root + sign * mean * width
    out[2] = variance * width * width
    out[3] = sign * third / (variance * sqrt(variance))
    out[4] = fourth / (variance * variance) - 3


def tilted_moments(
    const double[::1] y,
    const double[::1] size,
    const double[::1] centre,
    const double[::1] precision,
    bint binomial,
    double alpha,
):
    """Return the log mass, mean, variance, skewness and excess kurtosis, with the shape (5, n).

    They are those of (v - centre) sqrt(precision). ``size`` holds the trials, or else the
    exposures. A row whose y is NaN, or whose size is zero, says nothing about v.
    """
    cdef Py_ssize_t n = y.shape[0], i
    if size.shape[0] != n or centre.shape[0] != n or precision.shape[0] != n:
        raise ValueError("y, size, centre and precision do not conform")
    moments = np.zeros((5, n))
    cdef double[:, ::1] out = moments
    cdef double row[5]
    cdef double offset = 0
    cdef int level = widest_level(), j
    cdef Count site
    with nogil:
        for i in range(n):
            if y[i] != y[i] or size[i] == 0:
                out[2, i] = 1
                continue
            site.y = y[i]
            if binomial:
                site.w, site.b, site.rest = size[i], 1, size[i] - y[i]
            else:
                site.w, site.b, site.rest, offset = 1 + alpha * y[i], alpha, 1, log(size[i])
            one_row(site, binomial, centre[i] + offset, precision[i], level, row)
            for j in range(5):
                out[j, i] = row[j]
    return moments
