# Sweeps over latent values z whose residuals, e = (I - lam W) z - mean, are standard normal.
#
# Moving z[i] changes only e[i] and the residuals of the units that list i as a neighbour, so its
# conditional needs one column of W and no precision matrix.

from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset
from numpy.random cimport bitgen_t
from variates cimport exponential, mirror_in_slice, normal, normal_step, positive_normal


cdef enum:
    BATCH = 128


cdef struct SparseColumns:
    # W by columns, and each column's sum of squares.
    Py_ssize_t n
    const int64_t* start
    const int32_t* row
    const double* weight
    const double* squares


cdef inline double filtered_residual(
    const SparseColumns* W, Py_ssize_t i, double lam, const double* e
) noexcept nogil:
    """Entry i of A'e: minus the slope of the log density in z[i]."""
    cdef double total = 0
    cdef int64_t at
    for at in range(W.start[i], W.start[i + 1]):
        total += W.weight[at] * e[W.row[at]]
    return e[i] - lam * total


cdef inline void add_column(
    const SparseColumns* W, Py_ssize_t i, double times, double* out
) noexcept nogil:
    cdef int64_t at
    for at in range(W.start[i], W.start[i + 1]):
        out[W.row[at]] += times * W.weight[at]


cdef inline void spatial_lag(const SparseColumns* W, const double* x, double* out) noexcept nogil:
    cdef Py_ssize_t i
    memset(out, 0, W.n * sizeof(double))
    for i in range(W.n):
        add_column(W, i, x[i], out)


cdef inline Py_ssize_t find_batches(
    const SparseColumns* W, int32_t* ends, int32_t* seen
) noexcept nogil:
    """Cut the units into runs that share no residual, and return their number.

    ``ends`` receives where each run stops. It and the scratch ``seen`` have n entries.
    """
    cdef Py_ssize_t i, first = 0, batch = 0
    cdef int64_t at
    cdef bint clashes
    memset(seen, -1, W.n * sizeof(int32_t))
    for i in range(W.n):
        clashes = seen[i] == batch or i - first == BATCH
        for at in range(W.start[i], W.start[i + 1]):
            clashes |= seen[W.row[at]] == batch
        if clashes:
            first, batch = i, batch + 1
        seen[i], ends[batch] = batch, i + 1
        for at in range(W.start[i], W.start[i + 1]):
            seen[W.row[at]] = batch
    return batch + 1


cdef inline void sweep_batch(
    bitgen_t* bits, const SparseColumns* W, Py_ssize_t first, Py_ssize_t size, double lam,
    const double* sign, double* z, double* e, double* lag, double keep
) noexcept nogil:
    """Draw each z of a run given the rest, or over-relax it; update e, and add its share of Wz.

    A negative ``keep`` over-relaxes. A sign of zero marks an unseen outcome, whose z is not cut.
    One unit's arithmetic is a long chain of dependent steps. Taking each step for the whole run,
    whose units are independent given the rest, lets the processor overlap the chains.
    """
    cdef double slope[BATCH]
    cdef double mean[BATCH]
    cdef double variance[BATCH]
    cdef double x[BATCH]
    cdef double moved
    cdef Py_ssize_t b
    for b in range(size):
        slope[b] = -filtered_residual(W, first + b, lam, e)
    for b in range(size):
        variance[b] = 1 / (1 + lam * lam * W.squares[first + b])
        x[b] = sign[first + b] * z[first + b]
        mean[b] = x[b] + sign[first + b] * variance[b] * slope[b]
    if keep < 0:
        _reflect_all(bits, size, mean, variance, x)
    else:
        _draw_all(bits, size, mean, variance, x)
    for b in range(size):
        moved = sign[first + b] * x[b]
        if sign[first + b] == 0:
            moved = z[first + b] + normal_step(bits, slope[b], 1 / variance[b], keep)
        _place(W, first + b, moved, lam, z, e, lag)


cdef inline void _reflect_all(
    bitgen_t* bits, Py_ssize_t size, const double* mean, const double* variance, double* x
) noexcept nogil:
    cdef double depth[BATCH]
    cdef Py_ssize_t b
    for b in range(size):
        depth[b] = exponential(bits)
    for b in range(size):
        x[b] = mirror_in_slice(x[b], mean[b], variance[b], depth[b])


cdef inline void _draw_all(
    bitgen_t* bits, Py_ssize_t size, const double* mean, const double* variance, double* x
) noexcept nogil:
    """Try an untruncated draw for all, which needs no branch, and redo those that are negative."""
    cdef Py_ssize_t redo[BATCH]
    cdef Py_ssize_t b, count = 0
    cdef double sd
    for b in range(size):
        x[b] = normal(bits)
    for b in range(size):
        x[b] = mean[b] + sqrt(variance[b]) * x[b]
    for b in range(size):
        redo[count] = b
        count += x[b] <= 0
    for b in redo[:count]:
        sd = sqrt(variance[b])
        x[b] = sd * positive_normal(bits, mean[b] / sd)


cdef inline void _place(
    const SparseColumns* W, Py_ssize_t i, double moved, double lam, double* z, double* e,
    double* lag
) noexcept nogil:
    cdef double change = moved - z[i], weight
    cdef int64_t at
    cdef int32_t row
    z[i] = moved
    e[i] += change
    change *= lam
    for at in range(W.start[i], W.start[i + 1]):
        row, weight = W.row[at], W.weight[at]
        e[row] -= weight * change
        lag[row] += weight * moved
