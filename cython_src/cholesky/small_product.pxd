# Products of small column-major matrices, read in place.
#
# Without AVX-512, OpenBLAS copies both operands of every product, and on the small fronts of a map
# that takes as long as the arithmetic. This kernel needs AVX2.

cimport avx2


cdef extern from *:
    """
    #if defined(SPLDV_AVX2)
    #include <stddef.h>

    /* Loops written out, so that every compiler keeps the tile in registers. */
    #define SPLDV_EACH_VECTOR(step) { \\
        { enum { i = 0 }; step; } \\
        if (vectors > 1) { enum { i = 1 }; step; } \\
        if (vectors > 2) { enum { i = 2 }; step; } }
    #define SPLDV_EACH_COLUMN(step) { \\
        { enum { j = 0 }; step; } \\
        if (columns > 1) { enum { j = 1 }; step; } \\
        if (columns > 2) { enum { j = 2 }; step; } \\
        if (columns > 3) { enum { j = 3 }; step; } }

    /* B's entry in row t and column j is B[t * b_row + j * b_column]. */
    typedef struct { ptrdiff_t k, lda, b_row, b_column, ldc, keep; double sign; } spldv_shape;

    /* Four rows, or else the 1 to 3 "odd" rows that are left at the end. */
    SPLDV_AVX2_INLINE __m256d spldv_load_rows(const double *place, const int odd, __m256i mask) {
        if (odd) return _mm256_maskload_pd(place, mask);
        return _mm256_loadu_pd(place);
    }

    SPLDV_AVX2_INLINE void spldv_store_rows(double *place, const int odd, __m256i mask, __m256d x) {
        if (!odd) { _mm256_storeu_pd(place, x); return; }
    #if defined(SPLDV_MSVC_AVX2)
        _mm256_maskstore_pd(place, mask, x);
    #else
        /* A masked store is slow on AMD's processors. */
        (void) mask;
        place[0] = x[0];
        if (odd > 1) place[1] = x[1];
        if (odd > 2) place[2] = x[2];
    #endif
    }

    /* A tile of C held in registers: up to 3 vectors of rows, by up to 4 columns. */
    SPLDV_AVX2_INLINE void spldv_tile(
        const int vectors, const int columns, const int odd, const spldv_shape *s,
        const double *A, const double *B, double *C
    ) {
        const __m256i mask = _mm256_set_epi64x(0, -(odd > 2), -(odd > 1), -1);
        const ptrdiff_t lda = s->lda, b_row = s->b_row, b_column = s->b_column, ldc = s->ldc;
        const ptrdiff_t keep = s->keep;
        __m256d sum[4][3], a[3], b, x, sign;
        ptrdiff_t t;
        SPLDV_EACH_COLUMN(SPLDV_EACH_VECTOR(sum[j][i] = _mm256_setzero_pd()))
        for (t = s->k; t > 0; t--, A += lda, B += b_row) {
            SPLDV_EACH_VECTOR(a[i] = spldv_load_rows(A + 4 * i, odd, mask))
            SPLDV_EACH_COLUMN(
                b = _mm256_broadcast_sd(B + j * b_column);
                SPLDV_EACH_VECTOR(sum[j][i] = _mm256_fmadd_pd(a[i], b, sum[j][i]))
            )
        }
        sign = _mm256_broadcast_sd(&s->sign);
        SPLDV_EACH_COLUMN(SPLDV_EACH_VECTOR(
            x = _mm256_mul_pd(sign, sum[j][i]);
            if (keep) x = _mm256_add_pd(x, spldv_load_rows(C + j * ldc + 4 * i, odd, mask));
            spldv_store_rows(C + j * ldc + 4 * i, odd, mask, x)
        ))
    }

    SPLDV_AVX2_INLINE void spldv_rows(
        const int vectors, const int odd, int n, const spldv_shape *s,
        const double *A, const double *B, double *C
    ) {
        for (; n >= 4; n -= 4, B += 4 * s->b_column, C += 4 * s->ldc)
            spldv_tile(vectors, 4, odd, s, A, B, C);
        if (n == 3) spldv_tile(vectors, 3, odd, s, A, B, C);
        if (n == 2) spldv_tile(vectors, 2, odd, s, A, B, C);
        if (n == 1) spldv_tile(vectors, 1, odd, s, A, B, C);
    }

    SPLDV_AVX2 void spldv_tiles(
        int m, int n, const spldv_shape *s, const double *A, const double *B, double *C
    ) {
        for (; m >= 12; m -= 12, A += 12, C += 12) spldv_rows(3, 0, n, s, A, B, C);
        if (m >= 8) spldv_rows(2, 0, n, s, A, B, C);
        else if (m >= 4) spldv_rows(1, 0, n, s, A, B, C);
        if (m % 4) spldv_rows(1, m % 4, n, s, A + m / 4 * 4, B, C + m / 4 * 4);
        _mm256_zeroupper();
    }

    static CYTHON_INLINE void spldv_small_product(
        int m, int n, int k, double sign, const double *A, int lda, const double *B, int b_row,
        int b_column, double keep, double *C, int ldc
    ) {
        const spldv_shape s = {k, lda, b_row, b_column, ldc, keep != 0, sign};
        spldv_tiles(m, n, &s, A, B, C);
    }
    #else
    #define spldv_small_product(...) ((void) 0)
    #endif
    """
    # C = sign A B + keep C, where C is m by n and keep is 0 or 1.
    void small_product "spldv_small_product"(
        int m, int n, int k, double sign, const double* A, int lda, const double* B, int b_row,
        int b_column, double keep, double* C, int ldc,
    ) noexcept nogil
