"""Derive the polynomials behind ``cython_src/normal/tails.pxd``, in 80-digit arithmetic.

Run ``python tools/fit_tail_polynomials.py`` to rewrite ``tail_polynomials.pxd`` beside it, and
``vector_polynomials.pxd``, which has the same polynomials in intrinsics for MSVC. Each function
gets one formula over its whole range, so that loops over it need no branch.
"""

from collections.abc import Callable
from pathlib import Path

import mpmath as mp

Function = Callable[[mp.mpf], mp.mpf]

FOLDER = Path(__file__).parents[1] / "cython_src" / "normal"
HEADER = "# Written by tools/fit_tail_polynomials.py; edit that script, not this file.\n"
VECTOR_FILE = '''
cimport avx2


cdef extern from *:
    """
    #if defined(SPLDV_MSVC_AVX2){functions}
    #endif
    """
'''
NODES = 90
REWEIGHTINGS = 4


def chebyshev_nodes(low: float, high: float, count: int = NODES) -> list[mp.mpf]:
    """Return points that crowd toward both ends of an interval."""
    angles = (mp.pi * (i + 0.5) / count for i in range(count))
    return [low + (high - low) * (1 - mp.cos(angle)) / 2 for angle in angles]


def fit_rational(
    function: Function, scale: Function, points: list[mp.mpf], top: int, bottom: int
) -> tuple[list[mp.mpf], list[mp.mpf], float]:
    """Fit P/Q by reweighted least squares; return P, Q and the largest error over ``scale``."""
    values, scales = [function(x) for x in points], [scale(x) for x in points]
    Q = [mp.binomial(bottom, j) for j in range(bottom + 1)]
    for _ in range(REWEIGHTINGS if bottom else 1):
        rows, right = [], []
        for x, value, size in zip(points, values, scales, strict=True):
            weight = 1 / (size * mp.polyval(Q[::-1], x))
            powers = [weight * x**j for j in range(max(top, bottom) + 1)]
            rows.append(powers[: top + 1] + [-value * power for power in powers[1 : bottom + 1]])
            right.append(weight * value)
        design = mp.matrix(rows)
        solution = list(mp.lu_solve(design.T * design, design.T * mp.matrix(right)))
        P, Q = solution[: top + 1], [mp.mpf(1), *solution[top + 1 :]]
    fitted = (mp.polyval(P[::-1], x) / mp.polyval(Q[::-1], x) for x in points)
    error = max(abs(f - v) / s for f, v, s in zip(fitted, values, scales, strict=True))
    return P, Q, float(error)


def mean_excess(t: mp.mpf) -> mp.mpf:
    """Return E[X − t | X > t] for a standard normal X."""
    return mp.npdf(t) / mp.ncdf(-t) - t


def quantile_gap(w: mp.mpf) -> mp.mpf:
    """Return w − t, where the tail beyond t has mass exp(−w²/2)."""
    t = w
    for _ in range(12):
        t += (mp.log(mp.ncdf(-t)) + w * w / 2) / (t + mean_excess(t))
    return w - t


def exp_remainder(r: mp.mpf) -> mp.mpf:
    """Return (exp(r) − 1)/r."""
    return mp.expm1(r) / r


def log_remainder(square: mp.mpf) -> mp.mpf:
    """Return log((1 + s)/(1 − s))/s as a function of s²."""
    return 2 * mp.atanh(mp.sqrt(square)) / mp.sqrt(square)


def horner(name: str, coefficients: list[mp.mpf]) -> str:
    """Write the statements that leave a polynomial in ``square`` in the variable ``name``."""
    last, *rest = (float(coefficient) for coefficient in reversed(coefficients))
    steps = (f"    {name} = {name} * square + {coefficient!r}\n" for coefficient in rest)
    return f"    cdef double {name} = {last!r}\n{''.join(steps)}"


def inline_function(name: str, coefficients: list[mp.mpf], remark: str) -> str:
    """Write a polynomial as Cython. Its even and odd halves run side by side in the pipeline."""
    return (
        f"\n\ncdef inline double {name}(double x) noexcept nogil:\n    # {remark}\n"
        f"    cdef double square = x * x\n{horner('even', coefficients[::2])}"
        f"{horner('odd', coefficients[1::2])}    return even + x * odd\n"
    )


def vector_function(name: str, coefficients: list[mp.mpf]) -> str:
    """Write the same steps as C, on four values at once."""
    lines = ["__m256d square = _mm256_mul_pd(x, x);"]
    for half, own in ("even", coefficients[::2]), ("odd", coefficients[1::2]):
        last, *rest = (f"_mm256_set1_pd({float(each)!r})" for each in reversed(own))
        lines.append(f"__m256d {half} = {last};")
        lines += [f"{half} = _mm256_fmadd_pd({half}, square, {each});" for each in rest]
    body = "\n        ".join([*lines, "return _mm256_fmadd_pd(x, odd, even);"])
    return f"\n    SPLDV_AVX2_INLINE __m256d spldv_{name}(__m256d x) {{\n        {body}\n    }}"


def main() -> None:
    """Fit every function, and write both files."""
    mp.mp.dps = 80
    half_line = [4 * u / (1 - u) for u in chebyshev_nodes(0, 1)]
    radii = [mp.sqrt(2 * mp.log(2)) * mp.exp(u) for u in chebyshev_nodes(0, 16, 2 * NODES)]
    fits = {
        "exp": (exp_remainder, exp_remainder, chebyshev_nodes(-0.3466, 0.3466), 10, 0),
        "log": (log_remainder, log_remainder, chebyshev_nodes(0, 0.02944), 7, 0),
        "excess": (mean_excess, mean_excess, half_line, 10, 11),
        "gap": (quantile_gap, mp.mpf, radii, 15, 16),
    }
    polynomials = []
    for name, arguments in fits.items():
        P, Q, error = fit_rational(*arguments)
        remark = f"Approximates {arguments[0].__name__} to {error:.0e}"
        if len(Q) == 1:
            polynomials.append((f"{name}_polynomial", P, f"{remark}."))
        else:
            polynomials.append((f"{name}_numerator", P, f"{remark}, over the next function."))
            polynomials.append((f"{name}_denominator", Q, "Positive on the whole range."))
    scalars = "".join(inline_function(*polynomial) for polynomial in polynomials)
    vectors = "".join(vector_function(*polynomial[:2]) for polynomial in polynomials)
    (FOLDER / "tail_polynomials.pxd").write_text(HEADER + scalars)
    (FOLDER / "vector_polynomials.pxd").write_text(HEADER + VECTOR_FILE.format(functions=vectors))


if __name__ == "__main__":
    main()
