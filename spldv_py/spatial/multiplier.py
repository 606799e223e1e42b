"""The spatial multiplier B = (I − λW)⁻¹ at one λ, through a sparse factor of A′A."""

from typing import TYPE_CHECKING, Protocol

import numpy as np

from spldv_py.arrays import Floats, Sparse
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.precision import Factor, Inverse

if TYPE_CHECKING:
    from spldv_py.spatial.filter import SpatialFilter


class Multiplier(Protocol):
    """B, exact or as a power series. Each x has the shape (n,) or (n, k)."""

    lam: float

    def times(self, x: Floats) -> Floats:
        """Return Bx."""

    def transposed_times(self, x: Floats) -> Floats:
        """Return B′x."""

    def slope_times(self, x: Floats) -> Floats:
        """Return (dB/dλ)x."""

    def diagonal_times(self, other: Sparse) -> Floats:
        """Return diag(BN), for a matrix N whose entries lie on the diagonal or among W's."""

    @property
    def variance(self) -> Floats:
        """σ² = diag(BB′)."""

    @property
    def diagonal(self) -> Floats:
        """diag(B)."""

    @property
    def lag_diagonal(self) -> Floats:
        """diag(BW)."""


class ExactMultiplier:
    """A `Multiplier` that factors on first use, and inverts only if a diagonal is asked for."""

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
        """Return diag(BN)."""
        return self.lag_diagonal if self._is_W(other) else self._inverse.filtered_diagonal(other)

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

    def _is_W(self, other: Sparse) -> bool:
        W = self._spatial.W
        pairs = (W.indptr, other.indptr), (W.indices, other.indices), (W.data, other.data)
        return other is W or all(np.array_equal(*pair) for pair in pairs)
