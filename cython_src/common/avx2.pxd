# Whether the processor has AVX2, and how to declare a function that is written in its intrinsics.
#
# SPLDV_AVX2 marks such a function, and SPLDV_AVX2_INLINE its helpers. Call it only if
# spldv_has_avx2(). Neither is defined on other processors, nor for MinGW, which misaligns vectors
# on the stack.
#
# MSVC cannot compile one function for a wider instruction set, as vectorised.pxd has the others
# do, but it accepts intrinsics anywhere. So the hottest loops have a second version in
# intrinsics, under SPLDV_MSVC_AVX2. MSVC may give anything else in such a function the old
# encoding, and to alternate is slow: do no scalar arithmetic on doubles there, and end with
# _mm256_zeroupper().

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GNUC__) && !defined(_WIN32)
    #include <immintrin.h>
    #define SPLDV_AVX2 __attribute__((target("avx2,fma"))) static
    #define SPLDV_AVX2_INLINE __attribute__((target("avx2,fma"), always_inline)) static inline
    #define spldv_has_avx2() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))

    #elif defined(_MSC_VER) && defined(_M_X64) && !defined(_M_ARM64EC)
    #define SPLDV_MSVC_AVX2
    #include <immintrin.h>
    #include <intrin.h>
    #if defined(__clang__)
    /* Posing as MSVC, Clang still needs the target, and its immintrin.h may leave these out. */
    #include <smmintrin.h>
    #include <avxintrin.h>
    #include <avx2intrin.h>
    #include <fmaintrin.h>
    #define SPLDV_TARGET __attribute__((target("avx2,fma")))
    #else
    #define SPLDV_TARGET
    #endif
    /* Inlined, an instruction could be moved ahead of the check that the processor has it. */
    #define SPLDV_AVX2 SPLDV_TARGET static __declspec(noinline)
    #define SPLDV_AVX2_INLINE SPLDV_TARGET static __forceinline

    /* The processor must have AVX2 and FMA, and the system must save their registers. */
    static int spldv_ask_for_avx2(void) {
        const int fma_xgetbv_avx = (1 << 12) | (1 << 27) | (1 << 28);
        int registers[4];
        __cpuidex(registers, 0, 0);
        if (registers[0] < 7) return 0;
        __cpuidex(registers, 1, 0);
        if ((registers[2] & fma_xgetbv_avx) != fma_xgetbv_avx) return 0;
        if ((_xgetbv(0) & 6) != 6) return 0;
        __cpuidex(registers, 7, 0);
        return (registers[1] >> 5) & 1;
    }

    /* Asking is slow. Threads that ask at once all store the same answer. */
    static CYTHON_INLINE int spldv_has_avx2(void) {
        static int answer = -1;
        if (answer < 0) answer = spldv_ask_for_avx2();
        return answer;
    }

    #else
    #define spldv_has_avx2() 0
    #endif
    """
    bint has_avx2 "spldv_has_avx2"() noexcept nogil
