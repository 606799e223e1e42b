# BLAS on contiguous vectors. The compiler may not reorder a sum, so its own loops are far slower.

from scipy.linalg.cython_blas cimport daxpy, ddot, dscal


cdef inline double dot(int n, const double* x, const double* y) noexcept nogil:
    cdef int one = 1
    return ddot(&n, <double*> x, &one, <double*> y, &one)


cdef inline void add_multiple(int n, double times, const double* x, double* y) noexcept nogil:
    cdef int one = 1
    daxpy(&n, &times, <double*> x, &one, y, &one)


cdef inline void multiply(int n, double times, double* x) noexcept nogil:
    cdef int one = 1
    dscal(&n, &times, x, &one)


cdef inline void combine(
    Py_ssize_t n, const double* x, double times, const double* y, double* out
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = x[i] + times * y[i]
