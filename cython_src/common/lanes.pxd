# Rows of LANES draws: the two sparse products that the GHK recursion spends its time in.
#
# Left to itself, GCC interleaves passes of these loops and then gathers each lane, at ten times
# the cost. So they are spelled out in vectors of four, where the compiler has such a type, and
# in intrinsics for MSVC.

from libc.stdint cimport int64_t

cimport avx2


cdef enum:
    PAIRS = 16
    LANES = 32


cdef extern from *:
    """
    #if defined(__GNUC__)
    typedef double spldv_part __attribute__((vector_size(32), aligned(8), may_alias));
    #define SPLDV_PARTS 8
    #define SPLDV_EACH_PART(step) { \\
        int p = 0; step; p++; step; p++; step; p++; step; \\
        p++; step; p++; step; p++; step; p++; step; }
    #else
    typedef double spldv_part;
    #define SPLDV_PARTS 32
    #define SPLDV_EACH_PART(step) { int p; for (p = 0; p < 32; p++) step; }
    #endif

    static CYTHON_INLINE void spldv_gather(
        const double *values, const int *rows, int64_t count, int64_t first,
        const double *work, double *out
    ) {
        spldv_part total[SPLDV_PARTS], zero = {0};
        int64_t k;
        SPLDV_EACH_PART(total[p] = zero)
        for (k = 0; k < count; k++) {
            const spldv_part *row = (const spldv_part *) (work + 32 * (rows[k] - first));
            double value = values[k];
            SPLDV_EACH_PART(total[p] += value * row[p])
        }
        SPLDV_EACH_PART(((spldv_part *) out)[p] = total[p])
    }

    static CYTHON_INLINE void spldv_scatter(
        const double *values, const int *rows, int64_t count, int64_t first,
        const double *amounts, double *work
    ) {
        spldv_part held[SPLDV_PARTS];
        int64_t k;
        SPLDV_EACH_PART(held[p] = ((const spldv_part *) amounts)[p])
        for (k = 0; k < count; k++) {
            spldv_part *row = (spldv_part *) (work + 32 * (rows[k] - first));
            double value = values[k];
            SPLDV_EACH_PART(row[p] += value * held[p])
        }
    }

    #if defined(SPLDV_MSVC_AVX2)
    #define SPLDV_EACH_EIGHTH(step) \\
        { enum { p = 0 }; step; } { enum { p = 1 }; step; } { enum { p = 2 }; step; } \\
        { enum { p = 3 }; step; } { enum { p = 4 }; step; } { enum { p = 5 }; step; } \\
        { enum { p = 6 }; step; } { enum { p = 7 }; step; }

    SPLDV_AVX2 void spldv_gather_avx2(
        const double *values, const int *rows, int64_t count, int64_t first,
        const double *work, double *out
    ) {
        __m256d total[8];
        int64_t k;
        SPLDV_EACH_EIGHTH(total[p] = _mm256_setzero_pd())
        for (k = 0; k < count; k++) {
            const double *row = work + 32 * (rows[k] - first);
            __m256d value = _mm256_broadcast_sd(values + k);
            SPLDV_EACH_EIGHTH(
                total[p] = _mm256_fmadd_pd(value, _mm256_loadu_pd(row + 4 * p), total[p])
            )
        }
        SPLDV_EACH_EIGHTH(_mm256_storeu_pd(out + 4 * p, total[p]))
        _mm256_zeroupper();
    }

    SPLDV_AVX2 void spldv_scatter_avx2(
        const double *values, const int *rows, int64_t count, int64_t first,
        const double *amounts, double *work
    ) {
        __m256d held[8];
        int64_t k;
        SPLDV_EACH_EIGHTH(held[p] = _mm256_loadu_pd(amounts + 4 * p))
        for (k = 0; k < count; k++) {
            double *row = work + 32 * (rows[k] - first);
            __m256d value = _mm256_broadcast_sd(values + k);
            SPLDV_EACH_EIGHTH(_mm256_storeu_pd(
                row + 4 * p, _mm256_fmadd_pd(value, held[p], _mm256_loadu_pd(row + 4 * p))
            ))
        }
        _mm256_zeroupper();
    }
    #define SPLDV_BEST(name) (spldv_has_avx2() ? name##_avx2 : name)
    #else
    #define SPLDV_BEST(name) name
    #endif
    """
    # out = the sum over k of values[k] times row number rows[k] - first of work.
    void gather "SPLDV_BEST(spldv_gather)"(
        const double* values, const int* rows, int64_t count, int64_t first,
        const double* work, double* out,
    ) noexcept nogil
    # The transpose: add values[k] times amounts to each of those rows.
    void scatter "SPLDV_BEST(spldv_scatter)"(
        const double* values, const int* rows, int64_t count, int64_t first,
        const double* amounts, double* work,
    ) noexcept nogil


cdef inline void store(const double* row, double* place) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(LANES):
        place[i] = row[i]


cdef inline double lane_total(const double* x) noexcept nogil:
    """Sum in a fixed order, with four accumulators that the processor can add to at once."""
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef Py_ssize_t i
    for i in range(LANES // 4):
        a, b, c, d = a + x[4 * i], b + x[4 * i + 1], c + x[4 * i + 2], d + x[4 * i + 3]
    return (a + c) + (b + d)
