# A Gaussian approximation to the joint posterior of frailties U and coefficients θ.
#
# U = L a, with LL' = σ²H(φ) and a ~ N(0, I). When a quadratic stands in for the log-likelihood,
# x = (a, θ) has precision CC' and mean C⁻ᵀb, where C = [[own, 0], [cross', joint]]. Nothing here
# inverts H, so locations may lie as close together as they like.
#
# With many locations the prior is Vecchia's, TU ~ N(0, I) for a sparse T. Then x = (U, θ), and
# `own` is an incomplete factor on T's pattern, which keeps every step linear in the locations.

from libc.math cimport INFINITY, log, sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm, dgemv, dtrmm, dtrmv, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dlauum, dpotrf

from sparse_root cimport (
    WIDTH, Sparsity, add_diagonal, inverse_root, solve, solve_transposed, subtract_gram
)
from tail_loops cimport exp_each
from vectorised cimport widest_level
from vectors cimport dot


cdef extern from *:
    """
    SPLDV_VECTORISED(spldv_exponentiate)
    """
    void _exponentiate_on "spldv_exponentiate_on"(int level, void* job) noexcept nogil


cdef struct Span:
    double* values
    Py_ssize_t size

# Matrices are in Fortran order. `cross` and `joint` have one more column, which holds b. Given
# a `distance`, `root` is L. Given a `pattern`, `root` is T, and it and `own` are stored as
# sparse_root.pxd describes. Given neither, frailties are independent, and both are diagonals.
cdef struct Gaussian:
    int sites, k
    const double* distance
    const Sparsity* pattern
    double* root
    double* own
    double* cross
    double* joint
    double* work  # twice the size of `cross`, given a `pattern`
    double log_determinant  # of the map from x to w, less that of T


cdef inline void _exponentiate "spldv_exponentiate"(void* pointer) noexcept nogil:
    cdef Span span = (<Span*> pointer)[0]
    cdef Py_ssize_t i
    for i in range(span.size):
        span.values[i] = 700 if span.values[i] > 700 else span.values[i]
    exp_each(span.values, span.values, span.size)


cdef inline void exponentiate(double* values, Py_ssize_t size) noexcept nogil:
    cdef Span span = Span(values, size)
    _exponentiate_on(widest_level(), &span)


cdef inline bint factorise(
    Gaussian* g, const double* quadratic, double sd, double phi
) noexcept nogil:
    """``quadratic`` packs the sites' curvatures, then what ``cross`` and ``joint`` start from."""
    cdef int m = g.sites, k = g.k, wide = k + 1, one = 1, info, j
    cdef double plus = 1, minus = -1
    cdef Py_ssize_t crossed = <Py_ssize_t> m * wide
    memcpy(g.cross, quadratic + m, crossed * sizeof(double))
    memcpy(g.joint, quadratic + m + crossed, <Py_ssize_t> k * wide * sizeof(double))
    g.log_determinant = 0
    if g.pattern != NULL:
        _eliminate_sparse(g, quadratic, sd, phi)
    elif g.distance == NULL:
        _eliminate_independent(g, quadratic, sd)
    elif not (_covariance_root(g, sd, phi) and _eliminate_spatial(g, quadratic)):
        return False
    if m:
        dgemm("T", "N", &k, &wide, &m, &minus, g.cross, &m, g.cross, &m, &plus, g.joint, &k)
    dpotrf("L", &k, g.joint, &k, &info)
    if info:
        return False
    dtrsv("L", "N", "N", &k, g.joint, &k, g.joint + <Py_ssize_t> k * k, &one)
    for j in range(k):
        g.log_determinant += log(g.joint[<Py_ssize_t> j * wide])
    return g.log_determinant < INFINITY


cdef inline void _eliminate_independent(
    Gaussian* g, const double* curvature, double sd
) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(g.sites):
        g.root[i], g.own[i] = sd, sqrt(1 + sd * sd * curvature[i])
        g.log_determinant += log(g.own[i])
    for j in range(g.k + 1):
        for i in range(g.sites):
            g.cross[j * g.sites + i] *= sd / g.own[i]


cdef inline bint _covariance_root(Gaussian* g, double sd, double phi) noexcept nogil:
    cdef int m = g.sites, info
    cdef double decay = -1 / phi, log_variance = 2 * log(sd), exponent
    cdef Py_ssize_t i, j
    for j in range(m):
        for i in range(j * m + j, j * m + m):
            # The floor keeps products of entries clear of subnormal numbers, which are slow.
            exponent = decay * g.distance[i]
            g.root[i] = log_variance + (-50 if exponent < -50 else exponent)
        exponentiate(g.root + j * m + j, m - j)
        g.root[j * m + j] *= 1 + 1e-10  # for locations that all but coincide
    dpotrf("L", &m, g.root, &m, &info)
    return info == 0


cdef inline bint _eliminate_spatial(Gaussian* g, const double* curvature) noexcept nogil:
    cdef int m = g.sites, wide = g.k + 1, info
    cdef double plus = 1
    cdef Py_ssize_t i, j
    # The first column holds the curvatures' roots until its own turn, which comes last.
    for i in range(m):
        g.own[i] = sqrt(curvature[i])
    for j in range(m - 1, -1, -1):
        for i in range(j, m):
            g.own[j * m + i] = g.own[i] * g.root[j * m + i]
    dlauum("L", &m, g.own, &m, &info)
    for j in range(m):
        g.own[j * m + j] += 1
    dpotrf("L", &m, g.own, &m, &info)
    if info:
        return False
    dtrmm("L", "L", "T", "N", &m, &wide, &plus, g.root, &m, g.cross, &m)
    dtrsm("L", "L", "N", "N", &m, &wide, &plus, g.own, &m, g.cross, &m)
    for j in range(m):
        g.log_determinant += log(g.own[j * m + j])
    return True


cdef inline void _eliminate_sparse(
    Gaussian* g, const double* curvature, double sd, double phi
) noexcept nogil:
    cdef int m = g.sites, k = g.k, wide = k + 1
    cdef double plus = 1, minus = -1
    cdef double* slopes = g.work
    cdef double* residuals = g.work + <Py_ssize_t> m * wide
    cdef Py_ssize_t i, j
    inverse_root(g.pattern.distance, m, sd, phi, g.root)
    add_diagonal(g.pattern, g.root, curvature, g.own, g.work)
    for i in range(m):
        g.log_determinant += log(g.own[(i + 1) * WIDTH - 1] / g.root[(i + 1) * WIDTH - 1])
    for j in range(wide):
        memcpy(residuals + j * m, g.cross + j * m, m * sizeof(double))
        solve_transposed(g.pattern, g.own, g.cross + j * m)
        memcpy(slopes + j * m, g.cross + j * m, m * sizeof(double))
        solve(g.pattern, g.own, slopes + j * m)
        subtract_gram(g.pattern, g.root, slopes + j * m, residuals + j * m)
        for i in range(m):
            residuals[j * m + i] -= curvature[i] * slopes[j * m + i]
    # θ's precision is a small difference of large terms, which an incomplete factor could turn
    # negative. With this term it is the true curvature along the slopes, and so always positive.
    dgemm("T", "N", &k, &wide, &m, &minus, slopes, &m, residuals, &m, &plus, g.joint, &k)


cdef inline void colour(Gaussian* g, double* x, double* frailty) noexcept nogil:
    """Turn w = C'x − b into x in place, and set the frailties."""
    cdef int m = g.sites, k = g.k, one = 1, i
    cdef double plus = 1, minus = -1
    for i in range(k):
        x[m + i] += g.joint[<Py_ssize_t> k * k + i]
    dtrsv("L", "T", "N", &k, g.joint, &k, x + m, &one)
    if m == 0:
        return
    for i in range(m):
        x[i] += g.cross[<Py_ssize_t> k * m + i]
    dgemv("N", &m, &k, &minus, g.cross, &m, x + m, &one, &plus, x, &one)
    _solve_own(g, "T", x)
    memcpy(frailty, x, m * sizeof(double))
    if g.pattern == NULL:
        _times_root(g, "N", frailty)


cdef inline double add_frailty_prior(Gaussian* g, const double* x, double* gradient) noexcept nogil:
    """Return the log prior at x. Turn a gradient in U into one in x, and add the prior's."""
    cdef int i
    if g.pattern != NULL:
        return -subtract_gram(g.pattern, g.root, x, gradient) / 2
    _times_root(g, "T", gradient)
    for i in range(g.sites):
        gradient[i] -= x[i]
    return -dot(g.sites, x, x) / 2


cdef inline void pull_back(Gaussian* g, double* gradient) noexcept nogil:
    """Turn a gradient in x into one in w."""
    cdef int m = g.sites, k = g.k, one = 1
    cdef double plus = 1, minus = -1
    if m:
        _solve_own(g, "N", gradient)
        dgemv("T", &m, &k, &minus, g.cross, &m, gradient, &one, &plus, gradient + m, &one)
    dtrsv("L", "N", "N", &k, g.joint, &k, gradient + m, &one)


cdef inline void _times_root(Gaussian* g, char* transposed, double* x) noexcept nogil:
    cdef int one = 1, i
    if g.distance != NULL:
        dtrmv("L", transposed, "N", &g.sites, g.root, &g.sites, x, &one)
    else:
        for i in range(g.sites):
            x[i] *= g.root[i]


cdef inline void _solve_own(Gaussian* g, char* transposed, double* x) noexcept nogil:
    cdef int one = 1, i
    if g.pattern != NULL and transposed[0] == b"T":
        solve(g.pattern, g.own, x)  # the stored rows are those of own'
    elif g.pattern != NULL:
        solve_transposed(g.pattern, g.own, x)
    elif g.distance != NULL:
        dtrsv("L", transposed, "N", &g.sites, g.own, &g.sites, x, &one)
    else:
        for i in range(g.sites):
            x[i] /= g.own[i]
