"""Dense arithmetic on the column-major blocks of a supernode.

Nearly all of it is cast as plain matrix products. Small ones run in place, whereas BLAS's
triangular and symmetric routines first copy their operands, which costs more than they do.
"""

from libc.math cimport INFINITY, sqrt
from scipy.linalg.cython_blas cimport dgemm, dsyrk

from avx2 cimport has_avx2
from small_product cimport small_product

cdef enum:
    # Columns that the innermost loops take at once.
    STEP = 4
    # A small symmetric product is found in strips of this many columns; A is small up to this size.
    STRIP = 24
    SMALL = 40_000


cdef inline bint fits_cache(int n, int k) noexcept nogil:
    """Say whether B and a few rows of A stay in the first cache, so that copying cannot pay."""
    return k <= 256 and <Py_ssize_t>n * k <= 4096 and has_avx2()


cdef inline void product(
    int m, int n, int k, double sign, const double* A, int lda, const double* B, int ldb,
    double keep, double* C, int ldc,
) noexcept nogil:
    """C = sign A B + keep C, where C is m by n."""
    if fits_cache(n, k):
        small_product(m, n, k, sign, A, lda, B, 1, ldb, keep, C, ldc)
    else:
        dgemm(b"N", b"N", &m, &n, &k, &sign, <double*>A, &lda, <double*>B, &ldb, &keep, C, &ldc)


cdef inline void outer_product(
    int m, int n, int k, double sign, const double* A, int lda, const double* B, int ldb,
    double keep, double* C, int ldc,
) noexcept nogil:
    """C = sign A B' + keep C, where C is m by n."""
    if fits_cache(n, k):
        small_product(m, n, k, sign, A, lda, B, ldb, 1, keep, C, ldc)
    else:
        dgemm(b"N", b"T", &m, &n, &k, &sign, <double*>A, &lda, <double*>B, &ldb, &keep, C, &ldc)


cdef inline void subtract_square(
    int m, int n, int k, const double* A, int lda, double keep, double* C, int ldc
) noexcept nogil:
    """C = keep C - the first n columns of A A'. Spoils what lies above C's diagonal."""
    cdef Py_ssize_t j = 0
    cdef double minus_one = -1
    if <Py_ssize_t>m * k > SMALL:
        dsyrk(b"L", b"N", &n, &k, &minus_one, <double*>A, &lda, &keep, C, &ldc)
        if m > n:
            outer_product(m - n, n, k, -1, A + n, lda, A, lda, keep, C + n, ldc)
        return
    while j < n:
        outer_product(
            m - j, min(STRIP, n - j), k, -1, A + j, lda, A + j, lda, keep, C + j * ldc + j, ldc
        )
        j += STRIP


cdef inline int first_half(int width) noexcept nogil:
    return (width + 2 * STEP - 1) // (2 * STEP) * STEP


cdef inline void divide_few(
    double* X, Py_ssize_t m, Py_ssize_t ldx, const double* L, Py_ssize_t width, Py_ssize_t ld
) noexcept nogil:
    """Do `divide_transposed` for at most STEP columns."""
    cdef Py_ssize_t i, j, t
    cdef double a, b, c, scale
    if width < STEP:
        for j in range(width):
            for t in range(j):
                scale = L[t * ld + j]
                for i in range(m):
                    X[j * ldx + i] -= scale * X[t * ldx + i]
            scale = 1 / L[j * ld + j]
            for i in range(m):
                X[j * ldx + i] *= scale
        return
    cdef double d0 = 1 / L[0], d1 = 1 / L[ld + 1], d2 = 1 / L[2 * ld + 2], d3 = 1 / L[3 * ld + 3]
    cdef double l10 = L[1], l20 = L[2], l30 = L[3]
    cdef double l21 = L[ld + 2], l31 = L[ld + 3], l32 = L[2 * ld + 3]
    for i in range(m):
        a = X[i] * d0
        b = (X[ldx + i] - l10 * a) * d1
        c = (X[2 * ldx + i] - l20 * a - l21 * b) * d2
        X[3 * ldx + i] = (X[3 * ldx + i] - l30 * a - l31 * b - l32 * c) * d3
        X[i], X[ldx + i], X[2 * ldx + i] = a, b, c


cdef inline void divide_transposed(
    double* X, int m, Py_ssize_t ldx, const double* L, int width, Py_ssize_t ld
) noexcept nogil:
    """X = X L'⁻¹, where X has m rows and L is lower triangular."""
    cdef int half = first_half(width)
    if width <= STEP:
        divide_few(X, m, ldx, L, width, ld)
        return
    divide_transposed(X, m, ldx, L, half, ld)
    outer_product(m, width - half, half, -1, X, ldx, L + half, ld, 1, X + half * ldx, ldx)
    divide_transposed(X + half * ldx, m, ldx, L + half * (ld + 1), width - half, ld)


cdef inline void divide(
    double* X, int m, Py_ssize_t ldx, const double* L, int width, Py_ssize_t ld
) noexcept nogil:
    """X = X L⁻¹."""
    cdef int half = first_half(width)
    cdef Py_ssize_t i, j, t
    cdef double total, scale
    if width > STEP:
        divide(X + half * ldx, m, ldx, L + half * (ld + 1), width - half, ld)
        product(m, half, width - half, -1, X + half * ldx, ldx, L + half, ld, 1, X, ldx)
        divide(X, m, ldx, L, half, ld)
        return
    for j in range(width - 1, -1, -1):
        scale = 1 / L[j * ld + j]
        for i in range(m):
            total = X[j * ldx + i]
            for t in range(j + 1, width):
                total -= L[j * ld + t] * X[t * ldx + i]
            X[j * ldx + i] = total * scale


cdef inline bint factor_columns(double* L, int width, int height, Py_ssize_t ld) noexcept nogil:
    """Overwrite columns with their Cholesky factor's; False if a pivot fails.

    Spoils what lies above the diagonal.
    """
    cdef int half = first_half(width)
    cdef Py_ssize_t i, j, t
    cdef double* rest = L + half * (ld + 1)
    cdef double* column
    if width > STEP:
        if not factor_columns(L, half, height, ld):
            return False
        outer_product(
            height - half, width - half, half, -1, L + half, ld, L + half, ld, 1, rest, ld
        )
        return factor_columns(rest, width - half, height - half, ld)
    for j in range(width):
        column = L + j * ld
        if not 0 < column[j] < INFINITY:
            return False
        column[j] = sqrt(column[j])
        for i in range(j + 1, width):
            column[i] /= column[j]
            for t in range(j + 1, i + 1):
                L[t * ld + i] -= column[i] * column[t]
    divide_few(L + width, height - width, ld, L, width, ld)
    return True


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


cdef inline void forward(
    double* X, int k, const double* L, int width, Py_ssize_t height
) noexcept nogil:
    """Take a supernode's step of L⁻¹x; X holds the k right-hand sides of each row together."""
    cdef Py_ssize_t i, j = 0
    cdef const double* a
    cdef double x0, x1, x2, x3
    if k > 1:
        divide_transposed(X, k, k, L, width, height)
        if height > width:
            outer_product(
                k, height - width, width, -1, X, k, L + width, height,
                1, X + <Py_ssize_t>width * k, k,
            )
        return
    while j + STEP <= width:
        a = L + j * height
        divide_few(X + j, 1, 1, a + j, STEP, height)
        x0, x1, x2, x3 = X[j], X[j + 1], X[j + 2], X[j + 3]
        j += STEP
        for i in range(j, height):
            X[i] -= (
                (x0 * a[i] + x1 * a[height + i]) + (x2 * a[2 * height + i] + x3 * a[3 * height + i])
            )
    while j < width:
        a = L + j * height
        x0 = X[j] = X[j] / a[j]
        j += 1
        for i in range(j, height):
            X[i] -= x0 * a[i]


cdef inline void backward(
    double* X, int k, const double* L, int width, Py_ssize_t height
) noexcept nogil:
    """Take a supernode's step of L'⁻¹x."""
    cdef Py_ssize_t j
    cdef const double* diagonal
    if k == 1:
        for j in range(width - 1, -1, -1):
            diagonal = L + j * height + j
            X[j] = (X[j] - dot(diagonal + 1, X + j + 1, height - j - 1)) / diagonal[0]
        return
    if height > width:
        product(
            k, width, height - width, -1, X + <Py_ssize_t>width * k, k, L + width, height, 1, X, k
        )
    divide(X, k, k, L, width, height)
