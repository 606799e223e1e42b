# A large front is mapped afresh for every pass, and Linux hands it over 4 kB at a time unless it is
# asked for huge pages, as NumPy asks for its own arrays.

cdef extern from *:
    """
    #include <stdint.h>
    #include <stdlib.h>
    #ifdef __linux__
    #include <sys/mman.h>
    #endif
    static CYTHON_INLINE double* spldv_allocate(size_t count) {
        size_t bytes = count * sizeof(double);
        char* block = (char*) malloc(bytes);
    #ifdef MADV_HUGEPAGE
        if (block != NULL && bytes >= (1 << 22)) {
            size_t to_page = -(uintptr_t) block & 4095;
            madvise(block + to_page, bytes - to_page, MADV_HUGEPAGE);
        }
    #endif
        return (double*) block;
    }
    """
    # To be freed by ``free``; NULL if there is no room.
    double* allocate "spldv_allocate"(size_t count) noexcept nogil
