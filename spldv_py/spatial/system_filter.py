"""The filter of M equations, S = I − Λ∘W: block (m, l) lags outcome l in equation m.

S is not symmetric, so everything goes through P = S′(Σ⁻¹ ⊗ I)S, the precision of the latent
variables. Each block of P is a combination of the products V_p′V_q of the identity and the weights.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.memory import require_memory
from spldv_py.spatial.cholesky import numeric as cholesky
from spldv_py.spatial.cholesky.analysis import Pattern, analyse
from spldv_py.spatial.periods import DistinctPeriods, content

Terms: TypeAlias = Mapping[tuple[int, int], Sparse]


class SystemFilter:
    """S for any Λ. ``terms`` maps (equation, lagged outcome) to weights.

    Period t has the rows ``offsets[t]:offsets[t + 1]``, and periods with the same weights are
    factored once. ``lag`` holds the weights behind WX, if effects will need them.
    """

    def __init__(self, terms: Terms, offsets: Ints, lag: Sparse | None = None) -> None:
        self.terms, self.offsets, self.lag = terms, offsets, lag
        self.M, self.n = 1 + max(m for m, _ in terms), int(offsets[-1])
        self.weights, places = _distinct([*terms.values(), *([] if lag is None else [lag])])
        self.place = dict(zip(terms, places[: len(terms)], strict=True))
        self.lag_place = places[-1]

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), (self.terms, self.offsets, self.lag)

    @property
    def cross(self) -> bool:
        """Whether any equation lags another's outcome."""
        return len(self.terms) > self.M

    @cached_property
    def periods(self) -> DistinctPeriods:
        """The periods, grouped by their weights."""
        return DistinctPeriods.of(self.weights, self.offsets)

    @cached_property
    def layout(self) -> "_BlockPattern":
        """The analysis that every factorisation reuses."""
        rows = self.periods.rows
        return _BlockPattern([W[rows][:, rows] for W in self.weights], self.M)

    def loadings(self, lam: Floats) -> Floats:
        """Return s with S_ml = Σ_p s[m, l, p] V_p, where V_0 = I and the weights follow."""
        loadings = np.zeros((self.M, self.M, 1 + len(self.weights)))
        loadings[:, :, 0] = np.eye(self.M)
        for (m, l), place in self.place.items():
            loadings[m, l, 1 + place] = -lam[m, l]
        return loadings

    def lagged(self, lam: Floats, z: Floats) -> Floats:
        """Return (Λ∘W)z, for z of shape (M, n, ...)."""
        out = np.zeros_like(z)
        for (m, l), W in self.terms.items():
            out[m] += lam[m, l] * (W @ z[l])
        return out

    def at(self, lam: Floats, correlation: Floats) -> "SystemMultiplier":
        """Return S⁻¹, and the covariance that errors with this correlation then have."""
        loadings = self.loadings(lam)
        weighted = np.tensordot(np.linalg.inv(correlation), loadings, axes=1)
        return SystemMultiplier(self, weighted, self.layout.factor(loadings, weighted))

    def gaussian(
        self, lam: Floats, correlation: Floats, index: Floats
    ) -> tuple[Callable[[Floats], Any], Floats]:
        """Return what factors P + diag(τ), and PS⁻¹ times the (M, n) ``index``, flattened."""
        loadings, layout = self.loadings(lam), self._full_layout
        weighted = np.tensordot(np.linalg.inv(correlation), loadings, axes=1)
        linear = layout.transpose_times(weighted, index).ravel()
        return partial(layout.factor, loadings, weighted), linear

    @cached_property
    def _full_layout(self) -> "_BlockPattern":
        """With a diagonal of their own, no two periods are alike."""
        return _BlockPattern(self.weights, self.M) if self.periods.copy.any() else self.layout

    def log_det(self, lam: Floats) -> float:
        """Return log|S|, from one factorisation."""
        loadings = self.loadings(lam)
        try:
            pivots = self.layout.factor(loadings, loadings).log_pivots
        except cholesky.NotPositiveDefiniteError:
            return -np.inf
        return float(pivots.reshape(self.M, -1).sum(axis=0) @ self.periods.repeats) / 2


class _BlockPattern:
    """The pattern that all blocks of P share, and each V_p′V_q on it."""

    def __init__(self, weights: Sequence[Sparse], M: int) -> None:
        self.V = [sparse.eye_array(weights[0].shape[0], format="csr"), *weights]
        self._transposes = [W.T for W in weights]
        reach = _reach(self.V, M)
        i, j = reach.nonzero()
        self.row_start, self.diagonal = reach.indptr[:-1], np.flatnonzero(i == j)
        products = [sparse.csr_array(p.T @ q)[i, j] for p, q in product(self.V, repeat=2)]
        self.products = np.reshape(products, (len(self.V), len(self.V), reach.nnz))
        self.pattern = analyse(sparse.csr_array(sparse.kron(np.ones((M, M)), reach, format="csr")))
        first = reach.shape[0] * np.arange(M)
        # (M, M, nnz) where each entry of each block lies among the pattern's, and the way back.
        self.entry = _entry_numbers(self.pattern, first[:, None, None] + i, first[:, None] + j)
        self.source = np.unique(self.entry, return_index=True)[1]

    def factor(
        self, loadings: Floats, weighted: Floats, tau: Floats | float = 0.0
    ) -> cholesky.Cholesky:
        """Factor S′T + diag(τ), given the loadings of S and of T."""
        M, count = loadings.shape[1:]
        mixture = np.einsum("kap,kbq->abpq", loadings, weighted).reshape(M * M, count * count)
        entries = (mixture @ self.products.reshape(count * count, -1)).take(self.source)
        entries[self.pattern.diagonal_entries] += tau
        return cholesky.factor(self.pattern, entries)

    def transpose_times(self, weighted: Floats, x: Floats) -> Floats:
        """Return T′x, for x of shape (M, rows, ...)."""
        by_row = np.ascontiguousarray(x.swapaxes(0, 1))
        flat = by_row.reshape(len(by_row), -1)
        moved = np.stack([flat, *(V @ flat for V in self._transposes)]).reshape(-1, *by_row.shape)
        return np.tensordot(weighted, moved, axes=((0, 2), (2, 0)))


@dataclass(frozen=True, eq=False)
class SystemMultiplier:
    """S⁻¹ = P⁻¹T′, where T = (Σ⁻¹ ⊗ I)S has the loadings ``weighted``."""

    spatial: SystemFilter
    weighted: Floats
    factor: cholesky.Cholesky

    def times(self, x: Floats) -> Floats:
        """Return S⁻¹x, for x of shape (M, n, k). Like periods are solved side by side."""
        right = self.spatial.layout.transpose_times(self.weighted, self._side_by_side(x))
        return self._solved(right)[:, self.spatial.periods.twin, self.spatial.periods.copy]

    def transposed_times(self, x: Floats) -> Floats:
        """Return the same for the transpose, TP⁻¹."""
        solved = self._solved(self._side_by_side(x))
        flat, V = solved.reshape(*solved.shape[:2], -1), self.spatial.layout.V
        product = np.tensordot(self.weighted, [[each @ z for each in V] for z in flat], axes=2)
        periods = self.spatial.periods
        return product.reshape(solved.shape)[:, periods.twin, periods.copy]

    def _side_by_side(self, x: Floats) -> Floats:
        periods = self.spatial.periods
        stacked = np.zeros((len(x), len(periods.rows), periods.repeats.max(), x.shape[2]))
        stacked[:, periods.twin, periods.copy] = x
        return stacked

    def _solved(self, right: Floats) -> Floats:
        flat = right.reshape(len(right) * right.shape[1], -1)
        return self.factor.solve(flat).reshape(right.shape)

    @cached_property
    def covariance(self) -> Floats:
        """(M, M, n): the covariance of each row's own latent variables."""
        return self._inverse[:, :, self.spatial.layout.diagonal[self.spatial.periods.twin]]

    @cached_property
    def diagonal(self) -> Floats:
        """(M, M, n): the diagonal of each block of S⁻¹."""
        return self._diagonal_times(0)

    @cached_property
    def lag_diagonal(self) -> Floats:
        """The same for each block times the weights behind WX."""
        return self._diagonal_times(1 + self.spatial.lag_place)

    @cached_property
    def _inverse(self) -> Floats:
        return self.factor.inverse().values[self.spatial.layout.entry]

    def _diagonal_times(self, p: int) -> Floats:
        layout = self.spatial.layout
        entries = np.einsum("mae,lae->mle", self._inverse, self.weighted @ layout.products[p])
        return np.add.reduceat(entries, layout.row_start, axis=2)[:, :, self.spatial.periods.twin]


def _reach(matrices: Sequence[Sparse], M: int) -> Sparse:
    """Mark the pairs of units that are in one row of the matrices taken together."""
    union = sum(map(abs, matrices[1:]), start=matrices[0])
    union.data[:] = 1
    degrees = np.diff(union.indptr).astype(float)
    # Neighbours share about half of their own neighbours; a hub's all meet, and just once.
    pairs = min(max(degrees @ degrees / 2, degrees.max() ** 2), float(len(degrees)) ** 2)
    require_memory(
        8.0 * pairs * (len(matrices) ** 2 + 12 * M**2),
        f"The precision of {M} equations, with about {pairs * M**2:,.0f} entries,",
        "Use weights with fewer links.",
    )
    return sparse.csr_array(union.T @ union).sorted_indices()


def _entry_numbers(pattern: Pattern, rows: Ints, columns: Ints) -> Ints:
    rows, columns = np.broadcast_arrays(rows, columns)
    numbered = cholesky.SelectedInverse(pattern, np.arange(len(pattern.entry_row), dtype=float))
    return numbered.entries(rows.ravel(), columns.ravel()).astype(np.intp).reshape(rows.shape)


def _distinct(matrices: Sequence[Sparse]) -> tuple[list[Sparse], list[int]]:
    """Return the matrices that differ, and the place of each one given among them."""
    seen: dict[tuple, int] = {}
    places = [seen.setdefault(content(W, 0, W.shape[0]), len(seen)) for W in matrices]
    return [matrices[places.index(place)] for place in range(len(seen))], places
