/* What Microsoft's C headers declare and Wine's leave out, as far as Cython, NumPy and the
   kernels use it. The functions themselves are in the C library. */

#include <complex.h>
#include <intrin.h>
#include <stdlib.h>

#define _abs64 llabs

struct timeval;
typedef struct { long double _Val[2]; } _Lcomplex;

double creal(_Dcomplex), cimag(_Dcomplex);
float crealf(_Fcomplex), cimagf(_Fcomplex);
long double creall(_Lcomplex), cimagl(_Lcomplex);

double erfc(double);
long double cosl(long double), sinl(long double), atan2l(long double, long double);
long double expl(long double), logl(long double), powl(long double, long double);
long double fabsl(long double), sqrtl(long double), hypotl(long double, long double);

unsigned __int64 _xgetbv(unsigned int);

/* So that one processor can test both paths, SPLDV_HIDE_AVX2 hides that feature from the kernels. */
static inline void cpuidex_for_tests(int registers[4], int leaf, int subleaf) {
    __cpuidex(registers, leaf, subleaf);
    if (leaf == 7 && getenv("SPLDV_HIDE_AVX2")) registers[1] &= ~(1 << 5);
}
#define __cpuidex cpuidex_for_tests
