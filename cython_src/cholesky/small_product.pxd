# Products of small column-major matrices, read in place.
#
# Without AVX-512, OpenBLAS copies both operands of every product, and on the small fronts of a map
# that takes as long as the arithmetic. This kernel serves those processors, and no others.

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GNUC__) && !defined(_WIN32)
    #include <immintrin.h>
    #include <stddef.h>
    #define SPLDV_AVX2 __attribute__((target("avx2,fma")))
    #define SPLDV_UNROLLED _Pragma("GCC unroll 4")

    /* B's entry in row t and column j is B[t * b_row + j * b_column]. */
    typedef struct { ptrdiff_t k, lda, b_row, b_column, ldc; double sign, keep; } spldv_shape;

    /* A tile of C held in registers: up to 3 vectors of 4 rows, or else the 1 to 3 "odd" rows. */
    SPLDV_AVX2 __attribute__((always_inline)) static inline void spldv_tile(
        const int vectors, const int columns, const int odd, const spldv_shape *s,
        const double *A, const double *B, double *C
    ) {
        const __m256i mask = _mm256_set_epi64x(0, -(odd > 2), -(odd > 1), -1);
        const __m256d sign = _mm256_set1_pd(s->sign);
        const ptrdiff_t lda = s->lda, b_row = s->b_row, b_column = s->b_column, ldc = s->ldc;
        const int keep = s->keep != 0;
        __m256d sum[4][3], a[3];
        ptrdiff_t t;
        int i, j;
        SPLDV_UNROLLED for (j = 0; j < columns; j++)
            SPLDV_UNROLLED for (i = 0; i < vectors; i++) sum[j][i] = _mm256_setzero_pd();
        for (t = s->k; t > 0; t--, A += lda, B += b_row) {
            SPLDV_UNROLLED for (i = 0; i < vectors; i++)
                a[i] = odd ? _mm256_maskload_pd(A, mask) : _mm256_loadu_pd(A + 4 * i);
            SPLDV_UNROLLED for (j = 0; j < columns; j++) {
                const __m256d b = _mm256_set1_pd(B[j * b_column]);
                SPLDV_UNROLLED for (i = 0; i < vectors; i++)
                    sum[j][i] = _mm256_fmadd_pd(a[i], b, sum[j][i]);
            }
        }
        SPLDV_UNROLLED for (j = 0; j < columns; j++)
            SPLDV_UNROLLED for (i = 0; i < vectors; i++) {
                double *c = C + j * ldc + 4 * i;
                __m256d x = _mm256_mul_pd(sign, sum[j][i]);
                if (keep) x += odd ? _mm256_maskload_pd(c, mask) : _mm256_loadu_pd(c);
                if (!odd) { _mm256_storeu_pd(c, x); continue; }
                c[0] = x[0];
                if (odd > 1) c[1] = x[1];
                if (odd > 2) c[2] = x[2];
            }
    }

    SPLDV_AVX2 __attribute__((always_inline)) static inline void spldv_rows(
        const int vectors, const int odd, int n, const spldv_shape *s,
        const double *A, const double *B, double *C
    ) {
        for (; n >= 4; n -= 4, B += 4 * s->b_column, C += 4 * s->ldc)
            spldv_tile(vectors, 4, odd, s, A, B, C);
        if (n == 3) spldv_tile(vectors, 3, odd, s, A, B, C);
        if (n == 2) spldv_tile(vectors, 2, odd, s, A, B, C);
        if (n == 1) spldv_tile(vectors, 1, odd, s, A, B, C);
    }

    SPLDV_AVX2 static void spldv_small_product(
        int m, int n, int k, double sign, const double *A, int lda, const double *B, int b_row,
        int b_column, double keep, double *C, int ldc
    ) {
        const spldv_shape s = {k, lda, b_row, b_column, ldc, sign, keep};
        for (; m >= 12; m -= 12, A += 12, C += 12) spldv_rows(3, 0, n, &s, A, B, C);
        if (m >= 8) spldv_rows(2, 0, n, &s, A, B, C);
        else if (m >= 4) spldv_rows(1, 0, n, &s, A, B, C);
        if (m % 4) spldv_rows(1, m % 4, n, &s, A + m / 4 * 4, B, C + m / 4 * 4);
    }
    #define spldv_has_small_product() (__builtin_cpu_supports("avx2") \\
        && __builtin_cpu_supports("fma") && !__builtin_cpu_supports("avx512f"))
    #else
    #define spldv_has_small_product() 0
    #define spldv_small_product(...) ((void) 0)
    #endif
    """
    bint has_small_product "spldv_has_small_product"() noexcept nogil
    # C = sign A B + keep C, where C is m by n and keep is 0 or 1.
    void small_product "spldv_small_product"(
        int m, int n, int k, double sign, const double* A, int lda, const double* B, int b_row,
        int b_column, double keep, double* C, int ldc,
    ) noexcept nogil
