# Rows of a sparse matrix are visited out of their order in memory, so each is asked for early.

from libc.stdint cimport int64_t


cdef extern from *:
    """
    #if defined(__GNUC__)
    #define spldv_prefetch(address) __builtin_prefetch(address)
    #elif defined(_M_X64)
    #include <xmmintrin.h>
    #define spldv_prefetch(address) _mm_prefetch((const char *) (address), _MM_HINT_T0)
    #else
    #define spldv_prefetch(address) ((void) (address))
    #endif
    """
    void prefetch "spldv_prefetch"(const void* address) noexcept nogil


ctypedef fused Item:
    int
    double


cdef inline void prefetch_row(
    const int64_t[::1] start, const Item[::1] items, const int* coming, Py_ssize_t count
) noexcept nogil:
    """Of the ``count`` rows to come, fetch where a late one starts and what an earlier holds."""
    if count > 16:
        prefetch(&start[coming[16]])
        if start[coming[8]] < start[coming[8] + 1]:
            prefetch(&items[start[coming[8]]])
            prefetch(&items[start[coming[8] + 1] - 1])
