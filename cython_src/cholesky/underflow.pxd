# Between far-apart units the entries of a factor or an inverse decay past 1e-308, and x86
# processors take a hundred times as long over such subnormal numbers. So a pass counts them as
# zero. The setting belongs to the calling thread, which is also the one that BLAS computes on.

cdef extern from *:
    """
    #if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
    #include <xmmintrin.h>
    static CYTHON_INLINE unsigned int spldv_flush_subnormals(void) {
        unsigned int mode = _mm_getcsr();
        _mm_setcsr(mode | 0x8040);
        return mode;
    }
    #define spldv_restore_mode(mode) _mm_setcsr(mode)
    #else
    #define spldv_flush_subnormals() 0
    #define spldv_restore_mode(mode) ((void) (mode))
    #endif
    """
    # Returns the mode to restore.
    unsigned int flush_subnormals "spldv_flush_subnormals"() noexcept nogil
    void restore_mode "spldv_restore_mode"(unsigned int mode) noexcept nogil
