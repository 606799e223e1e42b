# Written by tools/fit_tail_polynomials.py; edit that script, not this file.


cdef inline double exp_polynomial(double x) noexcept nogil:
    # Approximates exp_remainder to 2e-17.
    cdef double square = x * x
    cdef double even = 2.5047274023232536e-08
    even = even * square + 2.755742927698914e-06
    even = even * square + 0.00019841269692242165
    even = even * square + 0.00833333333340436
    even = even * square + 0.16666666666666555
    even = even * square + 1.0
    cdef double odd = 2.7626258893933733e-07
    odd = odd * square + 2.480150461584708e-05
    odd = odd * square + 0.0013888888932243693
    odd = odd * square + 0.04166666666657397
    odd = odd * square + 0.5000000000000006
    return even + x * odd


cdef inline double log_polynomial(double x) noexcept nogil:
    # Approximates log_remainder to 1e-18.
    cdef double square = x * x
    cdef double even = 0.15312496892686697
    even = even * square + 0.22222197033122945
    even = even * square + 0.39999999999301233
    even = even * square + 2.0
    cdef double odd = 0.14810024373743014
    odd = odd * square + 0.1818363290083849
    odd = odd * square + 0.28571428760875606
    odd = odd * square + 0.6666666666666765
    return even + x * odd


cdef inline double excess_numerator(double x) noexcept nogil:
    # Approximates mean_excess to 3e-17, over the next function.
    cdef double square = x * x
    cdef double even = 1.8073811386155692e-07
    even = even * square + 8.662981405530075e-05
    even = even * square + 0.006261126388039855
    even = even * square + 0.1329554287930839
    even = even * square + 0.8324678586467108
    even = even * square + 0.7978845608028654
    cdef double odd = 5.586027394990899e-06
    odd = odd * square + 0.000872383528383215
    odd = odd * square + 0.03331577338018349
    odd = odd * square + 0.3937077316488501
    odd = odd * square + 1.1469605692692737
    return even + x * odd


cdef inline double excess_denominator(double x) noexcept nogil:
    # Positive on the whole range.
    cdef double square = x * x
    cdef double even = 5.58602739499092e-06
    even = even * square + 0.0008835555831756459
    even = even * square + 0.03502702429148896
    even = even * square + 0.4553396180291765
    even = even * square + 1.7688209428149417
    even = even * square + 1.0
    cdef double odd = 1.807381138615569e-07
    odd = odd * square + 8.69912902830126e-05
    odd = odd * square + 0.006433301587190632
    odd = odd * square + 0.14496549282666663
    odd = odd * square + 1.0643749250836587
    odd = odd * square + 1.8929314729212539
    return even + x * odd


cdef inline double gap_numerator(double x) noexcept nogil:
    # Approximates quantile_gap to 2e-13, over the next function.
    cdef double square = x * x
    cdef double even = 5.116779797180275e-23
    even = even * square + 1.3431732360417776e-14
    even = even * square + 2.161258765417637e-08
    even = even * square + 0.0006803653312513068
    even = even * square + 0.6703698907444919
    even = even * square + 25.964957074643134
    even = even * square + 83.47287109226963
    even = even * square + 3.715776913599647
    cdef double odd = 1.733342694713651e-28
    odd = odd * square + 1.776988464274628e-18
    odd = odd * square + 2.9245349576208663e-11
    odd = odd * square + 6.02756756420562e-06
    odd = odd * square + 0.03246418924857338
    odd = odd * square + 6.096947665558611
    odd = odd * square + 61.52599385573317
    odd = odd * square + 39.93060344391212
    return even + x * odd


cdef inline double gap_denominator(double x) noexcept nogil:
    # Positive on the whole range.
    cdef double square = x * x
    cdef double even = 1.1319699856253703e-29
    even = even * square + 1.661993610239068e-19
    even = even * square + 3.5776041920180787e-12
    even = even * square + 9.672867058603983e-07
    even = even * square + 0.007146555248499557
    even = even * square + 2.0377077543266373
    even = even * square + 32.703098280006046
    even = even * square + 52.415851916531246
    even = even * square + 1.0
    cdef double odd = 4.107807018071403e-24
    odd = odd * square + 1.440233691502474e-15
    odd = odd * square + 3.019472526983912e-09
    odd = odd * square + 0.00012677722438861477
    odd = odd * square + 0.17887507751220974
    odd = odd * square + 11.091879104207129
    odd = odd * square + 58.46234160539369
    odd = odd * square + 16.402553581423213
    return even + x * odd
