"""The precision M = F′DF + diag(τ), factored for any parameters, D and τ on one analysis.

F is a polynomial in a few parameters, whose ``values`` are given. D is diagonal: it holds the
``weights`` of F's rows, or ones. Whatever is given at the pattern's entries leaves out the links of
any hubs; a factor and its inverse restore them.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.memory import require_memory
from spldv_py.spatial.cholesky import numeric as cholesky
from spldv_py.spatial.cholesky.analysis import Pattern, analyse, full_pattern
from spldv_py.spatial.gram import Gram, Products
from spldv_py.spatial.hubs import HubUpdate, emptied, without_hubs
from spldv_py.spatial.polynomial import (
    Monomials,
    Terms,
    combined,
    cross_product,
    dense_cross_product,
    filtered,
    is_dense,
)


class Precision:
    """M for F = (I + outer) × terms, two polynomials in ``count`` parameters.

    ``also`` marks more pairs at which the inverse is wanted. ``groups`` labels the columns that
    belong to one place on the map, which helps to order them. Unless ``hubs`` is false, the
    longest rows of F stay out of the sparse factor.
    """

    # The analysis's peak memory for each entry of F′F, and what to do if that is too much.
    _BYTES_PER_ENTRY = 96
    _REMEDY = "Use weights with fewer links, or a model with fewer spatial terms."

    def __init__(
        self,
        terms: Terms,
        count: int,
        also: Sparse | None = None,
        groups: Ints | None = None,
        outer: Terms | None = None,
        hubs: bool = True,
    ) -> None:
        outer = outer or {}
        self._also, self._groups = also, groups
        self.terms, self.hubs = (
            without_hubs(terms, outer) if hubs else (filtered(outer, terms), None)
        )
        self._given = (terms, count, also, groups, outer) if self.hubs else None
        self.monomials = Monomials(self.terms, count)
        self._require_memory()
        products = Products(self.terms)
        self.pattern = self._analyse(products)
        self._gram = Gram(products, self.pattern, count)

    def factor(
        self, values: Floats, tau: Floats | float = 0.0, weights: Floats | None = None
    ) -> "Factor":
        """Factor M."""
        kept, update = cholesky.factor(self.pattern, self.entries(values, tau, weights)), None
        if self.hubs is not None:
            update = HubUpdate(self.hubs, self.terms, self.monomials.at(values), weights, kept)
        return Factor(self, values, weights, kept, update)

    def entries(
        self, values: Floats, tau: Floats | float = 0.0, weights: Floats | None = None
    ) -> Floats:
        """Return the entries of M."""
        pattern = self.pattern
        if common := _common(weights):
            entries = self._gram.combined(common * self._gram.monomials.at(values))
        else:
            assert weights is not None
            F = self._matrix(values, np.sqrt(weights))
            if is_dense(F, F):
                entries = pattern.entries_of(dense_cross_product(dense := F.toarray(), dense).T)
            else:
                entries = pattern.entries_of_product(F.T, F)
        entries[pattern.entry_start[:-1]] += np.take(tau, pattern.order) if np.ndim(tau) else tau
        return entries

    def entry_slopes(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Return their derivatives, with a row for each parameter."""
        if weights is None:
            return np.array([self._gram.combined(c) for c in self._gram.monomials.slopes(values)])
        slopes = (combined(self.terms, c) for c in self.monomials.slopes(values))
        return np.array([np.add(*self.filtered_entries(values, N, weights)) for N in slopes])

    def filtered_entries(
        self, values: Floats, other: Sparse, weights: Floats | None
    ) -> tuple[Floats, Floats]:
        """Return the entries of F′DN, and those of its transpose."""
        F, pattern = self._matrix(values, weights), self.pattern
        if is_dense(F, other):
            product = dense_cross_product(F.toarray(), other.toarray())
            return pattern.entries_of(product), pattern.entries_of(product.T)
        return pattern.entries_of_product(F.T, other), pattern.entries_of_product(other.T, F)

    def slope_traces(
        self, values: Floats, symmetric: Floats, weights: Floats | None = None
    ) -> Floats:
        """Return tr(S ∂M) for each parameter, given the entries of a symmetric S."""
        doubled = 2 * symmetric
        doubled[self.pattern.entry_start[:-1]] /= 2
        if common := _common(weights):
            return common * self._gram.monomials.slopes(values) @ self._gram.dots(doubled)
        return self.entry_slopes(values, weights) @ doubled

    def weight_traces(self, values: Floats, symmetric: Floats) -> Floats:
        """Do the same for the weight of each row, which gives diag(FSF′)."""
        F = self._matrix(values)
        return self.pattern.row_squares(F.toarray() if is_dense(F, F) else F, symmetric)

    def row_traces(self, inverse: "Inverse") -> Floats:
        """Share `Inverse.traces` among the rows of M, as −diag(M⁻¹ ∂M)/2."""
        slopes = self.entry_slopes(inverse.factor.values, inverse.factor.weights)
        rows = np.array([inverse.selected.diagonal_times(slope, slope) / 2 for slope in slopes])
        return -(rows + inverse.hub_terms(symmetric=True)).T

    def for_draws(self, guided: bool) -> tuple["Precision", dict[int, Sparse]]:
        """Return a precision to draw from, and any rows of W that it leaves to their weights."""
        return self if self.hubs is None else self._with_hubs_inside, {}

    @cached_property
    def _with_hubs_inside(self) -> "Precision":
        assert self._given is not None
        return Precision(*self._given, hubs=False)

    def _matrix(self, values: Floats, weights: Floats | None = None) -> Sparse:
        """Return F or DF, without the links of any hubs."""
        F = combined(self.terms, self.monomials.at(values))
        if weights is not None:
            F.data *= np.repeat(weights, np.diff(F.indptr))
        return F

    def _analyse(self, products: Products) -> Pattern:
        for square in products.squares.values():
            if square.all():
                return full_pattern(len(square))
        links = sparse.csr_array(reduce(add, (abs(term) for term in self.terms.values())))
        structure = cross_product(links, links)
        if self._also is not None:
            structure = structure + abs(self._also) + abs(self._also).T
        return analyse(sparse.csr_array(structure), self._groups)

    def _require_memory(self) -> None:
        n = next(iter(self.terms.values())).shape[1]
        reached = np.max([np.diff(term.indptr) for term in self.terms.values()], axis=0) + 1.0
        # Neighbourhoods overlap, so this is nearer the least that F′F can hold than the most.
        entries = min(max(2 * reached.sum(), reached.max() ** 2), float(n) ** 2)
        job = f"Analysing a precision of {n:,} latent values and about {entries:,.0f} entries"
        require_memory(self._BYTES_PER_ENTRY * entries, job, self._REMEDY)


def _common(weights: Floats | None) -> float:
    """Return the weight that all rows have, which needs no new product; zero if they differ."""
    return 1.0 if weights is None else float(weights[0] * (weights == weights[0]).all())


@dataclass(frozen=True, eq=False)
class Factor:
    """M, factored: ``kept`` is the sparse factor, and ``hubs`` what it lacks."""

    precision: Precision
    values: Floats
    weights: Floats | None
    kept: cholesky.Cholesky
    hubs: HubUpdate | None

    @property
    def log_pivots(self) -> Floats:
        """Terms that sum to log|M|, each of them smooth in the parameters."""
        pivots = self.kept.log_pivots
        return pivots if self.hubs is None else np.append(pivots, self.hubs.logdet)

    @property
    def logdet(self) -> float:
        """The logarithm of M's determinant."""
        return float(self.log_pivots.sum())

    def solve(self, b: Floats) -> Floats:
        """Return M⁻¹b, for b of shape (n,) or (n, k)."""
        return (self.hubs or self.kept).solve(b)

    def inverse(self) -> "Inverse":
        """Return what gives variances and traces; it computes them on first use."""
        return Inverse(self)


@dataclass(frozen=True, eq=False)
class Inverse:
    """Diagonals and traces of products with M⁻¹, all from one selected inverse."""

    factor: Factor

    @cached_property
    def selected(self) -> cholesky.SelectedInverse:
        """M⁻¹ at the pattern's entries, but for the little that the links of hubs change."""
        return self.factor.kept.inverse()

    @property
    def diagonal(self) -> Floats:
        """diag(M⁻¹)."""
        hubs = self.factor.hubs
        return self.selected.diagonal if hubs is None else self.selected.diagonal + hubs.diagonal

    def diagonal_alone(self) -> Floats:
        """Return diag(M⁻¹) at half the cost, if M is dense and nothing else has been asked for."""
        factor = self.factor
        if factor.kept.pattern.is_dense and factor.hubs is None and "selected" not in vars(self):
            return factor.kept.dense_inverse_diagonal()
        return self.diagonal

    def traces(self) -> Floats:
        """Return −tr(M⁻¹ ∂M)/2, the slope of −log|M|/2, for each parameter."""
        factor = self.factor
        traces = factor.precision.slope_traces(factor.values, self.selected.values, factor.weights)
        return -traces / 2 - self.hub_terms(symmetric=False).sum(axis=1)

    def row_traces(self) -> Floats:
        """Return each row's term of those, shape (rows of M, parameters)."""
        return self.factor.precision.row_traces(self)

    def row_variances(self) -> Floats:
        """Return diag(FM⁻¹F′), the slope of log|M| in each row's weight."""
        factor = self.factor
        kept = factor.precision.weight_traces(factor.values, self.selected.values)
        return kept if factor.hubs is None else kept + factor.hubs.row_variances()

    def filtered_diagonal(self, other: Sparse) -> Floats:
        """Return diag(M⁻¹F′DN), for an N with no entries where the terms of F have none."""
        factor, precision = self.factor, self.factor.precision
        kept = other if precision.hubs is None else emptied(other, precision.hubs.rows)
        entries = precision.filtered_entries(factor.values, kept, factor.weights)
        diagonal = self.selected.diagonal_times(*entries)
        return diagonal + (factor.hubs.filtered_diagonal(other, kept) if factor.hubs else 0)

    def hub_terms(self, symmetric: bool) -> Floats:
        """Return what any hubs add to diag(M⁻¹F′D ∂F), with a row for each parameter."""
        factor = self.factor
        if factor.hubs is None:
            return np.zeros((len(factor.values), 1))
        slopes = factor.precision.monomials.slopes(factor.values)
        return np.array([factor.hubs.slope_diagonal(c, symmetric) for c in slopes])
