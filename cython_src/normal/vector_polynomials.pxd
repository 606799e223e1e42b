# Written by tools/fit_tail_polynomials.py; edit that script, not this file.

cimport avx2


cdef extern from *:
    """
    #if defined(SPLDV_MSVC_AVX2)
    SPLDV_AVX2_INLINE __m256d spldv_exp_polynomial(__m256d x) {
        __m256d square = _mm256_mul_pd(x, x);
        __m256d even = _mm256_set1_pd(2.5047274023232536e-08);
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(2.755742927698914e-06));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(0.00019841269692242165));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(0.00833333333340436));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(0.16666666666666555));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(1.0));
        __m256d odd = _mm256_set1_pd(2.7626258893933733e-07);
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(2.480150461584708e-05));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(0.0013888888932243693));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(0.04166666666657397));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(0.5000000000000006));
        return _mm256_fmadd_pd(x, odd, even);
    }
    SPLDV_AVX2_INLINE __m256d spldv_log_polynomial(__m256d x) {
        __m256d square = _mm256_mul_pd(x, x);
        __m256d even = _mm256_set1_pd(0.15312496892686697);
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(0.22222197033122945));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(0.39999999999301233));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(2.0));
        __m256d odd = _mm256_set1_pd(0.14810024373743014);
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(0.1818363290083849));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(0.28571428760875606));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(0.6666666666666765));
        return _mm256_fmadd_pd(x, odd, even);
    }
    SPLDV_AVX2_INLINE __m256d spldv_excess_numerator(__m256d x) {
        __m256d square = _mm256_mul_pd(x, x);
        __m256d even = _mm256_set1_pd(1.8073811386155692e-07);
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(8.662981405530075e-05));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(0.006261126388039855));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(0.1329554287930839));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(0.8324678586467108));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(0.7978845608028654));
        __m256d odd = _mm256_set1_pd(5.586027394990899e-06);
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(0.000872383528383215));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(0.03331577338018349));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(0.3937077316488501));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(1.1469605692692737));
        return _mm256_fmadd_pd(x, odd, even);
    }
    SPLDV_AVX2_INLINE __m256d spldv_excess_denominator(__m256d x) {
        __m256d square = _mm256_mul_pd(x, x);
        __m256d even = _mm256_set1_pd(5.58602739499092e-06);
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(0.0008835555831756459));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(0.03502702429148896));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(0.4553396180291765));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(1.7688209428149417));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(1.0));
        __m256d odd = _mm256_set1_pd(1.807381138615569e-07);
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(8.69912902830126e-05));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(0.006433301587190632));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(0.14496549282666663));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(1.0643749250836587));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(1.8929314729212539));
        return _mm256_fmadd_pd(x, odd, even);
    }
    SPLDV_AVX2_INLINE __m256d spldv_gap_numerator(__m256d x) {
        __m256d square = _mm256_mul_pd(x, x);
        __m256d even = _mm256_set1_pd(5.116779797180275e-23);
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(1.3431732360417776e-14));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(2.161258765417637e-08));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(0.0006803653312513068));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(0.6703698907444919));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(25.964957074643134));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(83.47287109226963));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(3.715776913599647));
        __m256d odd = _mm256_set1_pd(1.733342694713651e-28);
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(1.776988464274628e-18));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(2.9245349576208663e-11));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(6.02756756420562e-06));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(0.03246418924857338));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(6.096947665558611));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(61.52599385573317));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(39.93060344391212));
        return _mm256_fmadd_pd(x, odd, even);
    }
    SPLDV_AVX2_INLINE __m256d spldv_gap_denominator(__m256d x) {
        __m256d square = _mm256_mul_pd(x, x);
        __m256d even = _mm256_set1_pd(1.1319699856253703e-29);
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(1.661993610239068e-19));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(3.5776041920180787e-12));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(9.672867058603983e-07));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(0.007146555248499557));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(2.0377077543266373));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(32.703098280006046));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(52.415851916531246));
        even = _mm256_fmadd_pd(even, square, _mm256_set1_pd(1.0));
        __m256d odd = _mm256_set1_pd(4.107807018071403e-24);
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(1.440233691502474e-15));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(3.019472526983912e-09));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(0.00012677722438861477));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(0.17887507751220974));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(11.091879104207129));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(58.46234160539369));
        odd = _mm256_fmadd_pd(odd, square, _mm256_set1_pd(16.402553581423213));
        return _mm256_fmadd_pd(x, odd, even);
    }
    #endif
    """
