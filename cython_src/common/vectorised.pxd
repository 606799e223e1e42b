# Compile a loop once per instruction set, and choose among the copies at run time.
#
# Give a `cdef inline void loop "NAME"(void* job) noexcept nogil` its C name, and write
# `SPLDV_VECTORISED(NAME)` in a verbatim C block: that defines `NAME_on(level, job)`. Only GCC and
# Clang on x86-64 get the wider copies; elsewhere the one copy uses the platform's own vectors.
# For MSVC, see avx2.pxd.

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GNUC__) && !defined(_WIN32)
    static int spldv_widest_level(void) {
        if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
        return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 2 : 1;
    }
    #define SPLDV_COPY(name, level, features) \\
        __attribute__((target(features), flatten)) \\
        static void name##_##level(void *job) { name(job); }
    #define SPLDV_VECTORISED(name) \\
        static CYTHON_INLINE void name(void *); \\
        SPLDV_COPY(name, 0, "sse2") \\
        SPLDV_COPY(name, 1, "avx2,fma") \\
        SPLDV_COPY(name, 2, "avx2,fma,avx512f,avx512dq") \\
        static void name##_on(int level, void *job) { \\
            (level == 2 ? name##_2 : level == 1 ? name##_1 : name##_0)(job); \\
        }
    #else
    static int spldv_widest_level(void) { return 0; }
    #define SPLDV_VECTORISED(name) \\
        static CYTHON_INLINE void name(void *); \\
        static void name##_on(int level, void *job) { (void) level; name(job); }
    #endif
    """
    # 0: the baseline; 1: AVX2 with FMA; 2: AVX-512.
    int widest_level "spldv_widest_level"() noexcept nogil
