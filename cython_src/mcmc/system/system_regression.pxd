# One equation's parameters, given the latent values and the other equations.
#
# That is a regression with random effects. Its response is z_m less what the others' errors
# predict of e_m, and its columns are Z_m, the others' unit effects and the lags. The lags are drawn
# with coefficients and effects integrated out, the rest with only the effects integrated out. What
# is integrated out comes back over-relaxed from where it stood in its conditional beforehand.

from libc.math cimport exp, log, sqrt
from slicing cimport slice_step
from system_chain cimport (
    Chain, back_substitute, channel, eliminate, fill, is_free, other, overrelaxed, regress,
    set_regression, slice_is_overrelaxed, uncorrelated_effects
)
from system_covariance cimport row_is_held
from system_lags cimport draw_lags
from variates cimport uniform
from vectors cimport add_multiple, dot


cdef struct _Regression:
    Chain* chain
    Py_ssize_t m
    Py_ssize_t k, slopes, size  # columns of Z_m; with the others' effects; with lags and response
    Py_ssize_t drawn  # of the slopes: those on effects stay if their covariances are restricted
    double noise, effect_variance  # the variances of the error and of the effect, given the others'
    double explained  # the rest of the effect's variance, while those slopes stay
    double* response  # (n,)
    double* means  # (size, N) every column's mean in each unit
    double* residual  # (N,) each unit's mean residual, its own effect left in
    double* place  # (N,) where each effect stood in its conditional
    double* by_class  # (2, classes)
    double* b  # (size,) the coefficients, and -1 for the response
    double* gram  # (size, size)
    double* work


cdef inline int draw_regression(Chain* c, Py_ssize_t m) except -1 nogil:
    """Update equation m's coefficients, lags and effects, their covariances, and e_m."""
    cdef _Regression r = _set_up(c, m)
    if c.N:
        _average_by_unit(&r)
        _note_effects(&r)
    _cross_products(&r)
    _draw_slopes(&r)
    if c.N:
        _unit_residuals(&r)
        if is_free(c, c.fixed_covariance, m, m):
            _draw_effect_variance(&r)
        _draw_effects(&r)
        if r.drawn == r.slopes:
            set_regression(c.covariance, c.M, m, r.b + r.k, r.effect_variance)
        elif is_free(c, c.fixed_covariance, m, m):
            c.covariance[m * c.M + m] = r.explained + r.effect_variance
    find_errors(c, m)
    return 0


cdef inline void find_errors(Chain* c, Py_ssize_t m) noexcept nogil:
    cdef Py_ssize_t n = c.n, i, j
    cdef double* e = c.e + m * n
    for i in range(n):
        e[i] = c.z[m * n + i] - (c.effect[m * c.N + c.unit[i]] if c.N else 0)
    if c.offset != NULL:
        add_multiple(n, -1, c.offset + m * n, e)
    for j in range(c.first[m], c.first[m + 1]):
        add_multiple(n, -c.coef[j], c.Z + j * n, e)
    for j in range(c.M):
        add_multiple(n, -c.lam[m * c.M + j], c.lagged + channel(c, m, j) * n, e)


cdef inline _Regression _set_up(Chain* c, Py_ssize_t m) noexcept nogil:
    cdef Py_ssize_t M = c.M, j
    cdef _Regression r
    r.chain, r.m, r.k = c, m, c.first[m + 1] - c.first[m]
    r.slopes = r.k + (M - 1 if c.N else 0)
    r.drawn = r.k if row_is_held(c, m) else r.slopes
    r.size = r.slopes + (M if c.cross else 1) + 1
    r.response = c.rows
    r.residual, r.place = c.units, c.units + c.N
    r.by_class, r.means = c.units + 2 * c.N, c.units + 4 * c.N
    r.b, r.gram, r.work = c.small, c.small + r.size, c.small + r.size * (r.size + 1)
    regress(c.correlation, M, m, r.work + M, r.work)
    r.noise = r.work[M + M * M - 1]
    for j in range(c.n):
        r.response[j] = c.z[m * c.n + j]
    if c.offset != NULL:
        add_multiple(c.n, -1, c.offset + m * c.n, r.response)
    for j in range(M - 1):
        add_multiple(c.n, -r.work[j], c.e + other(j, m) * c.n, r.response)
    for j in range(r.k):
        r.b[j] = c.coef[c.first[m] + j]
    r.effect_variance = r.explained = 0
    if c.N:
        regress(c.covariance, M, m, r.work, r.b + r.k)
        r.effect_variance = r.work[M * M - 1]
        r.explained = c.covariance[m * M + m] - r.effect_variance
    _read_lags(&r)
    r.b[r.size - 1] = -1
    return r


cdef inline void _read_lags(_Regression* r) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(r.slopes, r.size - 1):
        r.b[j] = r.chain.lam[r.m * r.chain.M + _lagged_outcome(r, j)]


cdef inline Py_ssize_t _lagged_outcome(const _Regression* r, Py_ssize_t j) noexcept nogil:
    return j - r.slopes if r.chain.cross else r.m


cdef inline const double* _column(const _Regression* r, Py_ssize_t j) noexcept nogil:
    """Column j row by row, or NULL for an effect, which is constant within a unit."""
    cdef Chain* c = r.chain
    if j < r.k:
        return c.Z + (c.first[r.m] + j) * c.n
    if j < r.slopes:
        return NULL
    if j < r.size - 1:
        return c.lagged + channel(c, r.m, _lagged_outcome(r, j)) * c.n
    return r.response


cdef inline void _average_by_unit(_Regression* r) noexcept nogil:
    cdef Chain* c = r.chain
    cdef Py_ssize_t N = c.N, i, j
    cdef const double* column
    cdef double* mean
    fill(r.means, 0, r.size * N)
    add_multiple(r.k * N, 1, c.Z_means + c.first[r.m] * N, r.means)
    for j in range(c.M - 1):
        add_multiple(N, 1, c.effect + other(j, r.m) * N, r.means + (r.k + j) * N)
    for j in range(r.slopes, r.size):
        column, mean = _column(r, j), r.means + j * N
        for i in range(c.n):
            mean[c.unit[i]] += column[i]
        for i in range(N):
            mean[i] /= c.class_size[c.unit_class[i]]


cdef inline void _cross_products(_Regression* r) noexcept nogil:
    """Those of generalised least squares: the parts within units, and the part between them."""
    cdef Chain* c = r.chain
    cdef Py_ssize_t N = c.N, first = c.first[r.m], i, j
    cdef double* entry
    for i in range(r.size):
        for j in range(i, r.size):
            entry = r.gram + i * r.size + j
            if j < r.k:
                entry[0] = c.gram[(first + i) * c.K + first + j] / r.noise
            elif _column(r, i) != NULL and _column(r, j) != NULL:
                entry[0] = dot(c.n, _column(r, i), _column(r, j)) / r.noise
            else:
                entry[0] = 0
    if N:
        _add_between_units(r)
    _add_prior(r)


cdef inline void _add_between_units(_Regression* r) noexcept nogil:
    cdef Chain* c = r.chain
    cdef Py_ssize_t N = c.N, i, j, u
    cdef double* between = c.rows + c.n
    cdef double* net = between + N
    cdef bint both_vary
    for j in range(c.classes):
        r.by_class[j] = 1 / (r.effect_variance + r.noise / c.class_size[j])
        r.by_class[c.classes + j] = r.by_class[j] - c.class_size[j] / r.noise
    for i in range(r.size):
        for u in range(N):
            between[u] = r.by_class[c.unit_class[u]] * r.means[i * N + u]
            net[u] = r.by_class[c.classes + c.unit_class[u]] * r.means[i * N + u]
        for j in range(i, r.size):
            both_vary = _column(r, i) != NULL and _column(r, j) != NULL
            r.gram[i * r.size + j] += dot(N, net if both_vary else between, r.means + j * N)


cdef inline void _add_prior(_Regression* r) noexcept nogil:
    cdef Chain* c = r.chain
    cdef Py_ssize_t first = c.first[r.m], i
    cdef const double* precision
    for i in range(r.k):
        precision = c.prior_precision + (first + i) * c.K + first
        add_multiple(r.k - i, 1, precision + i, r.gram + i * r.size + i)
        r.gram[(i + 1) * r.size - 1] += dot(r.k, precision, c.prior_mean + first)
    # Under the inverse Wishart, a slope on another's effect is N(0, effect_variance / scale).
    for i in range(r.k, r.slopes):
        r.gram[i * r.size + i] += c.wishart_scale / r.effect_variance


cdef inline int _draw_slopes(_Regression* r) except -1 nogil:
    """Row i of the factor times ``b`` is standard normal, whatever the lags."""
    cdef Chain* c = r.chain
    cdef Py_ssize_t size = r.size, slopes = r.slopes, drawn = r.drawn, i, j
    if not eliminate(r.gram, size, drawn):
        return 0
    # For the lags, a slope that stays is part of the response.
    for i in range(drawn, slopes):
        for j in range(slopes, size - 1):
            r.gram[(j + 1) * size - 1] -= r.gram[i * size + j] * r.b[i]
    for i in range(drawn):
        r.b[i] = overrelaxed(c, dot(size - i, r.gram + i * size + i, r.b + i))
    if c.lags_move:
        draw_lags(c, r.m, r.gram + slopes * (size + 1), size, r.work)
    _read_lags(r)
    for i in range(drawn):
        r.b[i] -= dot(size - drawn, r.gram + i * size + drawn, r.b + drawn)
    back_substitute(r.gram, size, drawn, r.b)
    for i in range(r.k):
        c.coef[c.first[r.m] + i] = r.b[i]
    return 0


cdef inline void _unit_residuals(_Regression* r) noexcept nogil:
    cdef Py_ssize_t N = r.chain.N, j
    fill(r.residual, 0, N)
    for j in range(r.size):
        add_multiple(N, -r.b[j], r.means + j * N, r.residual)


cdef inline void _shrinkage(_Regression* r) noexcept nogil:
    """An effect's conditional, for each size of unit: its share of the residual, and its sd."""
    cdef Chain* c = r.chain
    cdef Py_ssize_t j
    cdef double mean_noise
    for j in range(c.classes):
        mean_noise = r.noise / c.class_size[j]
        r.by_class[j] = r.effect_variance / (r.effect_variance + mean_noise)
        r.by_class[c.classes + j] = sqrt(r.by_class[j] * mean_noise)


cdef inline void _note_effects(_Regression* r) noexcept nogil:
    cdef Chain* c = r.chain
    cdef Py_ssize_t N = c.N, u, j
    _unit_residuals(r)
    _shrinkage(r)
    for u in range(N):
        r.place[u] = c.effect[r.m * N + u] - r.by_class[c.unit_class[u]] * r.residual[u]
    for j in range(r.k, r.slopes):
        add_multiple(N, -r.b[j], r.means + j * N, r.place)
    for u in range(N):
        r.place[u] /= r.by_class[c.classes + c.unit_class[u]]


cdef inline void _draw_effects(_Regression* r) noexcept nogil:
    cdef Chain* c = r.chain
    cdef Py_ssize_t N = c.N, u, j
    cdef double* effect = c.effect + r.m * N
    _shrinkage(r)
    for u in range(N):
        j = c.unit_class[u]
        effect[u] = r.by_class[c.classes + j] * overrelaxed(c, r.place[u])
        effect[u] += r.by_class[j] * r.residual[u]
    for j in range(r.k, r.slopes):
        add_multiple(N, r.b[j], r.means + j * N, effect)


cdef inline void _draw_effect_variance(_Regression* r) noexcept nogil:
    cdef Chain* c = r.chain
    cdef Py_ssize_t u
    cdef double now = log(r.effect_variance), low
    fill(r.by_class, 0, 2 * c.classes)
    for u in range(c.N):
        r.by_class[c.unit_class[u]] += 1
        r.by_class[c.classes + c.unit_class[u]] += r.residual[u] * r.residual[u]
    low = now - 6 * uniform(c.bits)
    r.effect_variance = exp(
        slice_step(c.bits, _effect_variance_density, r, now, low, low + 6, slice_is_overrelaxed(c))
    )


cdef inline double _effect_variance_density(double x, void* context) noexcept nogil:
    cdef _Regression* r = <_Regression*> context
    cdef Chain* c = r.chain
    cdef Py_ssize_t j
    cdef double effect_variance = exp(x), variance
    cdef double squares = 1 + dot(c.M - 1, r.b + r.k, r.b + r.k)
    cdef double total = (c.wishart_df + c.M - 1) * x + c.wishart_scale * squares / effect_variance
    if r.drawn < r.slopes:
        total -= 2 * uncorrelated_effects(c, r.m) * log(r.explained + effect_variance)
    for j in range(c.classes):
        variance = effect_variance + r.noise / c.class_size[j]
        total += r.by_class[j] * log(variance) + r.by_class[c.classes + j] / variance
    return -total / 2
