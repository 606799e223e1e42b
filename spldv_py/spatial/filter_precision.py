"""The precision of one filter, F = A = I − λW, and the short cuts that this simplest case has."""

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats, Sparse
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.cholesky.analysis import (
    Pattern,
    analyse,
    analyse_by_superlu,
    analyse_filter,
    full_pattern,
)
from spldv_py.spatial.cholesky.numeric import NotPositiveDefiniteError
from spldv_py.spatial.gram import Products
from spldv_py.spatial.polynomial import cross_product
from spldv_py.spatial.precision import Factor, Inverse, Precision

# A seeded simulation gives its uniforms to the units in the factor's order, and its results get
# published. So samples small enough to be simulated by default keep one order for good: SuperLU's,
# which leaves a full matrix alone from the second of these sizes on.
_SIMULATED_UNITS = 5000
_REORDERED_FULL_UNITS = 100
# A pivot is what elimination leaves of a diagonal entry of 1 or more. Below this it is the rounding
# error of a zero, whose sign is a matter of chance.
_LEAST_LOG_PIVOT = np.log(1e-12)


class FilterPrecision(Precision):
    """A′DA + diag(τ). ``simulated`` says that seeded draws may be made in the factor's order."""

    _BYTES_PER_ENTRY = 64
    _REMEDY = "Use weights with fewer links, or sbinary_lgmm, which needs no factor."

    def __init__(self, W: Sparse, simulated: bool = True, hubs: bool = True) -> None:
        self.W, self._by_superlu = W, simulated and W.shape[0] < _SIMULATED_UNITS
        super().__init__({(): sparse.eye_array(W.shape[0], format="csr"), (0,): -W}, 1, hubs=hubs)

    def factor(
        self, values: Floats, tau: Floats | float = 0.0, weights: Floats | None = None
    ) -> Factor:
        """Factor M, unless A is singular to working precision."""
        factor = super().factor(values, tau, weights)
        if factor.kept.log_pivots.min() < _LEAST_LOG_PIVOT:
            raise NotPositiveDefiniteError
        return factor

    def row_traces(self, inverse: Inverse) -> Floats:
        """Return diag(M⁻¹A′DW) as a column. Without sites it cancels log|A|'s terms, row by row."""
        factor = inverse.factor
        if factor.weights is not None:
            return inverse.filtered_diagonal(self.W)[:, None]
        times, square = inverse.selected.diagonal_times, self._gram.combined(np.eye(3)[2])
        rows = times(*self._links) + factor.values[0] * times(square, square)
        return -(rows + inverse.hub_terms(symmetric=False)).T

    def for_draws(self, guided: bool) -> tuple[Precision, dict[int, Sparse]]:
        """Leave the links of any hubs to the weights of guided draws.

        A hub averages so many neighbours that its links hardly move those weights.
        """
        if guided and self.hubs is not None:
            return self, {hub: self.W[[hub]] for hub in self.hubs.rows}
        return super().for_draws(guided)

    @cached_property
    def _with_hubs_inside(self) -> Precision:
        return FilterPrecision(self.W, hubs=False)

    @cached_property
    def _links(self) -> tuple[Floats, Floats]:
        """The entries of −W and of its transpose."""
        links = self.terms[0,]
        return self.pattern.entries_of(links), self.pattern.entries_of(links.T)

    def _analyse(self, products: Products) -> Pattern:
        W, square = self.terms[0,], products.squares.get((0,))
        if square is None and not self._by_superlu:
            return analyse_filter(W, products.columns[0,].T)
        if square is not None and len(square) > _REORDERED_FULL_UNITS and square.all():
            return full_pattern(len(square))
        gram = cross_product(W, W) if square is None else sparse.csr_array(square)
        links = abs(W)
        # With weights of both signs, an entry of W′W could cancel and leave the pattern.
        if self.W.data.min(initial=0) < 0:
            gram = cross_product(links, links)
        return (analyse_by_superlu if self._by_superlu else analyse)(gram + (links + links.T))
