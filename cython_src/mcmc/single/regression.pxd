# The spatial parameter and coefficients of a regression with unit variance, from cross products.
#
# With the response as the last of k + 1 columns, and the prior counted as data, the cross products
# of the filtered columns are M = own - lam * mixed + lam^2 * lagged. Let L be the Cholesky factor
# of the regressors' block and f = inv(L) M[:k, k]. Then L'coef - f is standard normal at any lam:
# so lam moves with the coefficients integrated out, and that score is moved on its own.

from libc.math cimport log, sqrt
from numpy.random cimport bitgen_t
from slicing cimport LogDetTable, log_determinant, slice_step
from variates cimport relax_normal


cdef struct Regression:
    # Each matrix is (k + 1, k + 1), by rows, and only its lower triangle is read.
    Py_ssize_t k
    double* own
    double* mixed
    double* lagged
    double* factor
    double* score
    bint filters_regressors
    LogDetTable table  # of size zero if lam is held fixed


cdef inline double regress(
    bitgen_t* bits, Regression* fit, double lam, double* coef, double keep
) noexcept nogil:
    """Move ``coef`` in place, and return the new lam. A negative ``keep`` over-relaxes both."""
    cdef Py_ssize_t i, j, k = fit.k, m = k + 1
    cdef double* L = fit.factor
    cdef double total
    _factor_rows(fit, lam, 0)
    for j in range(k):
        total = -L[k * m + j]
        for i in range(j, k):
            total += L[i * m + j] * coef[i]
        fit.score[j] = relax_normal(bits, total, keep)
    if fit.table.size:
        lam = slice_step(bits, _log_marginal, fit, lam, fit.table.low, fit.table.high, keep < 0)
    for j in range(k - 1, -1, -1):
        total = fit.score[j] + L[k * m + j]
        for i in range(j + 1, k):
            total -= L[i * m + j] * coef[i]
        coef[j] = total / L[j * m + j]
    return lam


cdef inline double _log_marginal(double lam, void* context) noexcept nogil:
    cdef Regression* fit = <Regression*> context
    cdef Py_ssize_t j, k = fit.k
    _factor_rows(fit, lam, 0 if fit.filters_regressors else k)
    cdef double value = log_determinant(&fit.table, lam) - fit.factor[k * (k + 2)] / 2
    if fit.filters_regressors:
        for j in range(k):
            value -= log(fit.factor[j * (k + 2)])
    return value


cdef inline void _factor_rows(Regression* fit, double lam, Py_ssize_t first) noexcept nogil:
    """Redo the factor from row ``first``. Its last entry is left as the residual sum of squares."""
    cdef Py_ssize_t i, j, c, at, m = fit.k + 1
    cdef double* L = fit.factor
    cdef double total
    for i in range(first, m):
        for j in range(i + 1):
            at = i * m + j
            total = fit.own[at] + lam * (lam * fit.lagged[at] - fit.mixed[at])
            for c in range(j):
                total -= L[i * m + c] * L[j * m + c]
            if j < i:
                L[at] = total / L[j * m + j]
            else:
                L[at] = sqrt(total) if i < fit.k else total
