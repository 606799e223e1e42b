# The functions of tails.pxd over arrays. `out` may be `x` itself.
#
# GCC and Clang vectorise the plain loops. For MSVC each function is written again in intrinsics,
# step for step; see avx2.pxd.

from libc.math cimport fabs

cimport vector_polynomials
from tails cimport (
    mills_ratio, normal_cdf, plain_exp, plain_expm1, plain_log, plain_log1p, tail_point, tail_ratio
)

# Does as many values as the intrinsics can take, which may be none, and returns their number.
ctypedef Py_ssize_t (*Start)(const double* x, double* out, Py_ssize_t size) noexcept nogil


cdef extern from *:
    """
    #if defined(SPLDV_MSVC_AVX2)
    #define SPLDV_ALL(x) _mm256_set1_pd(x)
    #define SPLDV_BITS(x) _mm256_castpd_si256(x)
    #define SPLDV_FROM_BITS(bits) _mm256_castsi256_pd(bits)
    #define SPLDV_ABS(x) _mm256_andnot_pd(SPLDV_ALL(-0.0), x)
    /* x < limit ? yes : no */
    #define SPLDV_IF_BELOW(x, limit, yes, no) \\
        _mm256_blendv_pd(no, yes, _mm256_cmp_pd(x, SPLDV_ALL(limit), _CMP_LT_OQ))
    /* In this order, a missing x stays missing. */
    #define SPLDV_AT_MOST(x, limit) _mm256_min_pd(SPLDV_ALL(limit), x)

    SPLDV_AVX2_INLINE __m256d spldv_plain_exp(__m256d x) {
        __m256d rounder = SPLDV_ALL(6755399441055744.0);
        __m256d shifted = _mm256_fmadd_pd(x, SPLDV_ALL(1.4426950408889634), rounder);
        __m256d twos = _mm256_sub_pd(shifted, rounder);
        __m256d rough = _mm256_fnmadd_pd(twos, SPLDV_ALL(0.693145751953125), x);
        __m256d rest = _mm256_fnmadd_pd(twos, SPLDV_ALL(1.4286068203094173e-06), rough);
        __m256i exponent = _mm256_add_epi64(SPLDV_BITS(shifted), _mm256_set1_epi64x(1023));
        __m256d value = _mm256_fmadd_pd(rest, spldv_exp_polynomial(rest), SPLDV_ALL(1.0));
        value = _mm256_mul_pd(value, SPLDV_FROM_BITS(_mm256_slli_epi64(exponent, 52)));
        return SPLDV_IF_BELOW(x, -708.0, _mm256_setzero_pd(), value);
    }

    SPLDV_AVX2_INLINE __m256d spldv_plain_expm1(__m256d x) {
        __m256d series = _mm256_mul_pd(x, spldv_exp_polynomial(x)), size = SPLDV_ABS(x);
        __m256d direct = _mm256_sub_pd(spldv_plain_exp(x), SPLDV_ALL(1.0));
        return SPLDV_IF_BELOW(size, 0.34, series, direct);
    }

    SPLDV_AVX2_INLINE __m256d spldv_plain_log(__m256d x) {
        __m256d one = SPLDV_ALL(1.0), raised = _mm256_mul_pd(x, SPLDV_ALL(1.4142135623730951));
        __m256i exponent = _mm256_srli_epi64(SPLDV_BITS(raised), 52);
        __m256i power = _mm256_slli_epi64(_mm256_sub_epi64(exponent, _mm256_set1_epi64x(1023)), 52);
        __m256d shifted = _mm256_or_pd(SPLDV_FROM_BITS(exponent), SPLDV_ALL(4503599627370496.0));
        __m256d twos = _mm256_sub_pd(shifted, SPLDV_ALL(4503599627371519.0));
        __m256d mantissa = SPLDV_FROM_BITS(_mm256_sub_epi64(SPLDV_BITS(x), power));
        __m256d s = _mm256_div_pd(_mm256_sub_pd(mantissa, one), _mm256_add_pd(mantissa, one));
        __m256d rest = _mm256_mul_pd(s, spldv_log_polynomial(_mm256_mul_pd(s, s)));
        return _mm256_fmadd_pd(twos, SPLDV_ALL(0.6931471805599453), rest);
    }

    SPLDV_AVX2_INLINE __m256d spldv_plain_log1p(__m256d x) {
        __m256d one = SPLDV_ALL(1.0), whole = _mm256_add_pd(one, x);
        __m256d lost = _mm256_sub_pd(x, _mm256_sub_pd(whole, one));
        return _mm256_add_pd(spldv_plain_log(whole), _mm256_div_pd(lost, whole));
    }

    SPLDV_AVX2_INLINE __m256d spldv_tail_ratio(__m256d z) {
        __m256d t = SPLDV_ABS(z), held = SPLDV_AT_MOST(t, 1e25);
        __m256d denominator = spldv_excess_denominator(held);
        return _mm256_div_pd(
            _mm256_mul_pd(SPLDV_ALL(0.3989422804014327), denominator),
            _mm256_fmadd_pd(held, denominator, spldv_excess_numerator(held))
        );
    }

    SPLDV_AVX2_INLINE __m256d spldv_bell(__m256d z) {
        return spldv_plain_exp(_mm256_mul_pd(_mm256_mul_pd(SPLDV_ALL(-0.5), z), z));
    }

    SPLDV_AVX2_INLINE __m256d spldv_normal_cdf(__m256d z) {
        __m256d tail = _mm256_mul_pd(spldv_tail_ratio(z), spldv_bell(z));
        return SPLDV_IF_BELOW(z, 0.0, tail, _mm256_sub_pd(SPLDV_ALL(1.0), tail));
    }

    SPLDV_AVX2_INLINE __m256d spldv_mills_ratio(__m256d z) {
        __m256d t = SPLDV_ABS(z), held = SPLDV_AT_MOST(t, 1e25);
        __m256d hazard = _mm256_add_pd(
            t, _mm256_div_pd(spldv_excess_numerator(held), spldv_excess_denominator(held))
        );
        __m256d density = _mm256_mul_pd(SPLDV_ALL(0.3989422804014327), spldv_bell(z));
        __m256d body = _mm256_sub_pd(SPLDV_ALL(1.0), _mm256_div_pd(density, hazard));
        return SPLDV_IF_BELOW(z, 0.0, hazard, _mm256_div_pd(density, body));
    }

    SPLDV_AVX2_INLINE __m256d spldv_tail_point(__m256d log_mass) {
        __m256d radius = _mm256_sqrt_pd(_mm256_mul_pd(SPLDV_ALL(-2.0), log_mass));
        __m256d held = SPLDV_AT_MOST(radius, 1e9);
        __m256d gap = _mm256_div_pd(spldv_gap_numerator(held), spldv_gap_denominator(held));
        return _mm256_sub_pd(radius, gap);
    }

    #define SPLDV_LOOP(function) \\
        SPLDV_AVX2 Py_ssize_t function##_loop(const double *x, double *out, Py_ssize_t size) { \\
            Py_ssize_t i; \\
            for (i = 0; i + 4 <= size; i += 4) \\
                _mm256_storeu_pd(out + i, function(_mm256_loadu_pd(x + i))); \\
            _mm256_zeroupper(); \\
            return i; \\
        }
    SPLDV_LOOP(spldv_plain_exp)
    SPLDV_LOOP(spldv_plain_expm1)
    SPLDV_LOOP(spldv_plain_log)
    SPLDV_LOOP(spldv_plain_log1p)
    SPLDV_LOOP(spldv_tail_ratio)
    SPLDV_LOOP(spldv_normal_cdf)
    SPLDV_LOOP(spldv_mills_ratio)
    SPLDV_LOOP(spldv_tail_point)
    #define SPLDV_START(function) (spldv_has_avx2() ? function##_loop : spldv_no_loop)
    #else
    #define SPLDV_START(function) spldv_no_loop
    #endif

    static CYTHON_INLINE Py_ssize_t spldv_no_loop(const double *x, double *out, Py_ssize_t size) {
        (void) x, (void) out, (void) size;
        return 0;
    }
    """
    Start _start_exp "SPLDV_START(spldv_plain_exp)"
    Start _start_expm1 "SPLDV_START(spldv_plain_expm1)"
    Start _start_log "SPLDV_START(spldv_plain_log)"
    Start _start_log1p "SPLDV_START(spldv_plain_log1p)"
    Start _start_tail_ratio "SPLDV_START(spldv_tail_ratio)"
    Start _start_tail_point "SPLDV_START(spldv_tail_point)"
    Start _start_cdf "SPLDV_START(spldv_normal_cdf)"
    Start _start_mills "SPLDV_START(spldv_mills_ratio)"


cdef inline void exp_each(const double* x, double* out, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(_start_exp(x, out, size), size):
        out[i] = plain_exp(x[i])


cdef inline void expm1_each(const double* x, double* out, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(_start_expm1(x, out, size), size):
        out[i] = plain_expm1(x[i])


cdef inline void log_each(const double* x, double* out, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(_start_log(x, out, size), size):
        out[i] = plain_log(x[i])


cdef inline void log1p_each(const double* x, double* out, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(_start_log1p(x, out, size), size):
        out[i] = plain_log1p(x[i])


cdef inline void tail_ratio_each(const double* x, double* out, Py_ssize_t size) noexcept nogil:
    """That of the nearer tail, on either side."""
    cdef Py_ssize_t i
    for i in range(_start_tail_ratio(x, out, size), size):
        out[i] = tail_ratio(fabs(x[i]))


cdef inline void tail_point_each(const double* x, double* out, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(_start_tail_point(x, out, size), size):
        out[i] = tail_point(x[i])


cdef inline void cdf_each(const double* x, double* out, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(_start_cdf(x, out, size), size):
        out[i] = normal_cdf(x[i])


cdef inline void mills_each(const double* x, double* out, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(_start_mills(x, out, size), size):
        out[i] = mills_ratio(x[i])
