"""The precision of several latent values for each unit, whose errors are correlated.

A value p moves the equations' errors along a vector tₚ, and through one column of a filter G. With
Ω for the inverse of the errors' covariance, the precision's entry is then (G′G)ₚᵩ tₚ′Ωtᵩ. So only
G′G needs laying out, however many parameters Ω has.
"""

from collections.abc import Callable

import numpy as np

from spldv_py.arrays import Floats, Ints
from spldv_py.spatial.polynomial import Terms
from spldv_py.spatial.precision import Precision


class CorrelatedPrecision(Precision):
    """G is the polynomial ``terms`` in the first ``count`` parameters; the others are Ω's.

    tₚ is the column ``kind[p]`` of ``directions``. ``inverse`` gives Ω and its derivatives.
    """

    def __init__(
        self,
        terms: Terms,
        count: int,
        directions: Floats,
        kind: Ints,
        inverse: Callable[[Floats], tuple[Floats, Floats]],
    ) -> None:
        super().__init__(terms, count, hubs=False)
        self._count, self._directions, self._inverse = count, directions, inverse
        rows, columns = self.pattern.places_of(np.arange(len(self.pattern.entry_row)))
        self._cell = kind[rows] * directions.shape[1] + kind[columns]

    def entries(
        self, values: Floats, tau: Floats | float = 0.0, weights: Floats | None = None
    ) -> Floats:
        """Return the entries of M."""
        entries = super().entries(values[: self._count]) * self._tables(values)[0][self._cell]
        entries[self.pattern.diagonal_entries] += tau
        return entries

    def entry_slopes(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Return their derivatives, with a row for each parameter."""
        spatial, (table, slopes) = values[: self._count], self._tables(values)
        by_spatial = super().entry_slopes(spatial) * table[self._cell]
        return np.vstack([by_spatial, super().entries(spatial) * slopes.take(self._cell, axis=1)])

    def slope_traces(
        self, values: Floats, symmetric: Floats, weights: Floats | None = None
    ) -> Floats:
        """Return tr(S ∂M) for each parameter, given the entries of a symmetric S."""
        spatial, (table, slopes) = values[: self._count], self._tables(values)
        by_spatial = super().slope_traces(spatial, symmetric * table[self._cell])
        if not len(slopes):
            return by_spatial
        products = 2 * symmetric * super().entries(spatial)
        products[self.pattern.diagonal_entries] /= 2
        return np.append(by_spatial, slopes @ np.bincount(self._cell, products, len(table)))

    def _tables(self, values: Floats) -> tuple[Floats, Floats]:
        """Return t′Ωt for each pair of kinds, and a row of its derivatives for each parameter."""
        t = self._directions
        table, slopes = (t.T @ each @ t for each in self._inverse(values[self._count :]))
        return table.ravel(), slopes.reshape(len(slopes), table.size)
