"""The spatial multiplier B = (I − λW)⁻¹ at one λ: exact, or as spldv's power series.

Each x has the shape (n,) or (n, k).
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike
from scipy import sparse

from spldv_py.arrays import Floats, Sparse, stored_alike
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.progress import tick
from spldv_py.spatial.precision import Factor, Inverse

if TYPE_CHECKING:
    from spldv_py.spatial.filter import SpatialFilter
# The powers fill in, so they are formed for a few rows at a time.
_ENTRIES_AT_ONCE = 2_000_000


class ExactMultiplier:
    """B from a sparse factor of A′A, made on first use and inverted only for a diagonal."""

    def __init__(self, spatial: "SpatialFilter", lam: float) -> None:
        self._spatial, self.W, self.lam = spatial, spatial.operator, lam

    @cached_property
    def _factor(self) -> Factor:
        return self._spatial.factor(self.lam)

    @cached_property
    def _inverse(self) -> Inverse:
        return self._factor.inverse()

    def times(self, x: Floats) -> Floats:
        """Return Bx = (A′A)⁻¹A′x."""
        return self._factor.solve(x - self.lam * (self._spatial.transposed @ x))

    def transposed_times(self, x: Floats) -> Floats:
        """Return B′x = A(A′A)⁻¹x."""
        solved = self._factor.solve(x)
        return solved - self.lam * (self.W @ solved)

    def slope_times(self, x: Floats) -> Floats:
        """Return BWBx."""
        return self.times(self.W @ self.times(x))

    def diagonal_times(self, other: Sparse) -> Floats:
        """Return diag(BN), for a matrix N whose entries lie on the diagonal or among W's."""
        is_W = stored_alike(other, self._spatial.W)
        return self.lag_diagonal if is_W else self._inverse.filtered_diagonal(other)

    @cached_property
    def variance(self) -> Floats:
        """σ² = diag(BB′)."""
        return self._inverse.diagonal_alone()

    @property
    def diagonal(self) -> Floats:
        """diag(B), from B = I + λBW."""
        return 1 + self.lam * self.lag_diagonal

    @cached_property
    def lag_diagonal(self) -> Floats:
        """diag(BW)."""
        return self._inverse.row_traces()[:, 0]


class PowerSeries:
    """Diagonals of the series as polynomials in λ; row m holds the coefficients of λ^m."""

    def __init__(self, W: Sparse, degree: int) -> None:
        self.W, self.degree = W, degree

    @cached_property
    def variance(self) -> Floats:
        """Coefficients of diag(BB′), shape (2 pw + 1, n)."""
        terms = np.zeros((2 * self.degree + 1, self.W.shape[0]))
        for rows, powers in self._row_blocks():
            for a, left in enumerate(powers):
                for b, right in enumerate(powers[: a + 1]):
                    terms[a + b, rows] += (2 - (a == b)) * left.multiply(right).sum(axis=1)
        return terms

    @cached_property
    def lag_diagonal(self) -> Floats:
        """Coefficients of diag(BW), shape (pw + 1, n)."""
        return self.diagonal_times(self.W)

    def diagonal_times(self, other: Sparse) -> Floats:
        """Return the coefficients of diag(BN), shape (pw + 1, n)."""
        terms, transposed = np.zeros((self.degree + 1, self.W.shape[0])), sparse.csr_array(other.T)
        for rows, powers in self._row_blocks():
            columns = transposed[rows]
            terms[:, rows] = [power.multiply(columns).sum(axis=1) for power in powers]
        return terms

    def _row_blocks(self) -> Iterator[tuple[slice, list[Sparse]]]:
        n, start = self.W.shape[0], 0
        size = max(_ENTRIES_AT_ONCE // n, 1)
        while start < n:
            size = min(size, n - start)
            powers = [sparse.eye_array(size, n, k=start, format="csr")]
            for _ in range(self.degree):
                powers.append(powers[-1] @ self.W)
            yield slice(start, start + size), powers
            start += size
            fullest = max(power.nnz for power in powers)
            size = max(min(size * _ENTRIES_AT_ONCE // fullest, 8 * size), 1)
            tick(0)


class SeriesMultiplier:
    """The same, with I + λW + … + λ^pw W^pw for B throughout."""

    def __init__(self, series: PowerSeries, lam: float) -> None:
        self._series, self.lam = series, lam

    def times(self, x: Floats) -> Floats:
        """Return Bx."""
        total = np.array(x, dtype=float)
        for _ in range(self._series.degree):
            total = x + self.lam * (self._series.W @ total)
        return total

    def transposed_times(self, x: Floats) -> Floats:
        """Return B′x."""
        transposed = PowerSeries(sparse.csr_array(self._series.W.T), self._series.degree)
        return SeriesMultiplier(transposed, self.lam).times(x)

    def slope_times(self, x: Floats) -> Floats:
        """Return (dB/dλ)x."""
        total = np.zeros(x.shape)
        for power in range(self._series.degree, 0, -1):
            total = self._series.W @ (power * x + self.lam * total)
        return total

    def diagonal_times(self, other: Sparse) -> Floats:
        """Return diag(BN)."""
        return self._sum(self._series.diagonal_times(other))

    @cached_property
    def variance(self) -> Floats:
        """σ² = diag(BB′)."""
        return self._sum(self._series.variance)

    @cached_property
    def diagonal(self) -> Floats:
        """diag(B): the coefficients of diag(BW), one power later."""
        lagged = self._series.lag_diagonal
        return self._sum(np.vstack([np.ones(lagged.shape[1]), lagged[:-1]]))

    @cached_property
    def lag_diagonal(self) -> Floats:
        """diag(BW)."""
        return self._sum(self._series.lag_diagonal)

    def _sum(self, terms: ArrayLike) -> Floats:
        return np.asarray(polyval(self.lam, np.asarray(terms)), dtype=float)


Multiplier: TypeAlias = ExactMultiplier | SeriesMultiplier
