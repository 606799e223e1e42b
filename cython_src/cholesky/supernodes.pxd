"""Dense arithmetic on one supernode: a column-major panel [L11; L21] and its lower block.

Narrow panels use plain loops, since a call into LAPACK costs more than they do.
"""

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dsymm, dsyrk, dtrmm, dtrsm
from scipy.linalg.cython_lapack cimport dlauum, dpotrf, dtrtri

cdef enum:
    NARROW = 24


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    cdef double s0 = 0, s1 = 0, s2 = 0, s3 = 0
    cdef Py_ssize_t i = 0
    while i + 4 <= n:
        s0 += a[i] * b[i]
        s1 += a[i + 1] * b[i + 1]
        s2 += a[i + 2] * b[i + 2]
        s3 += a[i + 3] * b[i + 3]
        i += 4
    while i < n:
        s0 += a[i] * b[i]
        i += 1
    return (s0 + s2) + (s1 + s3)


cdef inline void subtract_columns(
    double* y, Py_ssize_t n,
    const double* columns, Py_ssize_t stride, Py_ssize_t count,
    const double* weights, Py_ssize_t step,
) noexcept nogil:
    """y -= columns @ weights, four columns at a time so that y is loaded less often."""
    cdef Py_ssize_t i, j = 0
    cdef const double* a
    cdef double w0, w1, w2, w3
    while j + 4 <= count:
        a = columns + j * stride
        w0, w1 = weights[j * step], weights[(j + 1) * step]
        w2, w3 = weights[(j + 2) * step], weights[(j + 3) * step]
        for i in range(n):
            y[i] -= (
                (w0 * a[i] + w1 * a[stride + i]) + (w2 * a[2 * stride + i] + w3 * a[3 * stride + i])
            )
        j += 4
    while j < count:
        a, w0 = columns + j * stride, weights[j * step]
        for i in range(n):
            y[i] -= w0 * a[i]
        j += 1


cdef inline bint factor_narrow(double* panel, Py_ssize_t width, Py_ssize_t height) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double* column
    cdef double scale
    for j in range(width):
        column = panel + j * height + j
        subtract_columns(column, height - j, panel + j, height, j, panel + j, height)
        if not 0 < column[0] < INFINITY:
            return False
        scale = 1 / sqrt(column[0])
        for i in range(height - j):
            column[i] *= scale
    return True


cdef inline bint factor_panel(double* panel, int width, int height, double* block) noexcept nogil:
    """Factor the panel in place and set the block to -L21 L21'; False if a pivot fails."""
    cdef int below = height - width, info = 0
    cdef Py_ssize_t j
    cdef double one = 1, minus_one = -1, zero = 0
    if width <= NARROW:
        if not factor_narrow(panel, width, height):
            return False
    else:
        dpotrf(b"L", &width, panel, &height, &info)
        for j in range(width):
            if info != 0 or not 0 < panel[j * height + j] < INFINITY:
                return False
        if below:
            dtrsm(
                b"R", b"L", b"T", b"N", &below, &width, &one, panel, &height, panel + width, &height
            )
    if below:
        dsyrk(b"L", b"N", &below, &width, &minus_one, panel + width, &height, &zero, block, &below)
    return True


cdef inline void invert_narrow(
    double* factor, Py_ssize_t width, Py_ssize_t height, double* out
) noexcept nogil:
    """Overwrite the factor with [L11⁻¹; -L21 L11⁻¹], and set out's top to (L11 L11')⁻¹."""
    cdef Py_ssize_t i, j
    cdef double weights[NARROW]
    cdef double* column
    cdef double scale
    for j in range(width - 1, -1, -1):
        column = factor + j * height
        scale = 1 / column[j]
        for i in range(j + 1, width):
            weights[i] = column[i]
            column[i] = 0
        column[j] = 1
        for i in range(width, height):
            column[i] = -column[i]
        subtract_columns(
            column + j + 1, height - j - 1,
            column + height + j + 1, height, width - j - 1, weights + j + 1, 1,
        )
        for i in range(j, height):
            column[i] *= scale
    for j in range(width):
        for i in range(j, width):
            out[j * height + i] = dot(factor + i * height + i, factor + j * height + i, width - i)
            out[i * height + j] = out[j * height + i]


cdef inline void invert_wide(double* factor, int width, int height, double* out) noexcept nogil:
    """Do what `invert_narrow` does, through LAPACK."""
    cdef int below = height - width, info = 0
    cdef Py_ssize_t j
    cdef double minus_one = -1
    dtrtri(b"L", b"N", &width, factor, &height, &info)
    if below:
        dtrmm(
            b"R", b"L", b"N", b"N", &below, &width,
            &minus_one, factor, &height, factor + width, &height,
        )
    for j in range(width):
        memcpy(out + j * height, factor + j * height, width * sizeof(double))
    dlauum(b"L", &width, out, &height, &info)


cdef inline void invert_panel(
    double* factor, int width, int height, double* block, double* out
) noexcept nogil:
    """Takahashi's step: from the inverse on the block, find it on the panel. Spoils ``factor``."""
    cdef int below = height - width
    cdef double one = 1, zero = 0
    if width <= NARROW:
        invert_narrow(factor, width, height, out)
    else:
        invert_wide(factor, width, height, out)
    if below:
        dsymm(
            b"L", b"L", &below, &width, &one, block, &below,
            factor + width, &height, &zero, out + width, &height,
        )
        dgemm(
            b"T", b"N", &width, &width, &below, &one, factor + width, &height,
            out + width, &height, &one, out, &height,
        )


cdef inline void forward_panel(
    const double* panel, int width, int height, const int* rows, double* x, int k, double* work
) noexcept nogil:
    """Take one supernode's step of L⁻¹x, for k right-hand sides stored row by row."""
    cdef int below = height - width
    cdef Py_ssize_t i, j, c
    cdef double* own = x + rows[0] * <Py_ssize_t>k
    cdef double minus_one = -1, one = 1, zero = 0, solved
    cdef double* L = <double*>panel
    if k == 1:
        for j in range(width):
            solved = own[j] = own[j] / panel[j * height + j]
            for i in range(j + 1, width):
                own[i] -= solved * panel[j * height + i]
        memset(work, 0, below * sizeof(double))
        subtract_columns(work, below, panel + width, height, width, own, 1)
        for i in range(below):
            x[rows[width + i]] += work[i]
        return
    dtrsm(b"R", b"L", b"T", b"N", &k, &width, &one, L, &height, own, &k)
    if below:
        dgemm(
            b"N", b"T", &k, &below, &width, &minus_one, own, &k, L + width, &height, &zero, work, &k
        )
    for i in range(below):
        own = x + rows[width + i] * <Py_ssize_t>k
        for c in range(k):
            own[c] += work[i * k + c]


cdef inline void backward_panel(
    const double* panel, int width, int height, const int* rows, double* x, int k, double* work
) noexcept nogil:
    """Take one supernode's step of L'⁻¹x."""
    cdef int below = height - width
    cdef Py_ssize_t i, j, c
    cdef double* own = x + rows[0] * <Py_ssize_t>k
    cdef double minus_one = -1, one = 1
    cdef double* L = <double*>panel
    if k == 1:
        for i in range(width, height):
            work[i] = x[rows[i]]
        for j in range(width - 1, -1, -1):
            own[j] -= dot(panel + j * height + j + 1, work + j + 1, height - j - 1)
            work[j] = own[j] = own[j] / panel[j * height + j]
        return
    for i in range(below):
        for c in range(k):
            work[i * k + c] = x[rows[width + i] * <Py_ssize_t>k + c]
    if below:
        dgemm(
            b"N", b"N", &k, &width, &below, &minus_one, work, &k, L + width, &height, &one, own, &k
        )
    dtrsm(b"R", b"L", b"N", b"N", &k, &width, &one, L, &height, own, &k)
