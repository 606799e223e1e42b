"""Units with very many neighbours, kept out of the sparse factor.

A row of W with d links puts a dense d × d block into A′A. So a few such rows are left out of the
factor, and come back through Woodbury's identity. With W̃ for W less those rows, H for the same
rows of A, and E for those of I:

    A′A = Ã′Ã + H′H − E′E
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.cholesky import numeric as cholesky
from spldv_py.spatial.precision import Precision, PrecisionFactor, PrecisionInverse

# Each hub costs two right-hand sides a factorisation.
_MOST_HUBS = 64


def find_hubs(W: Sparse) -> Ints:
    """Return the units whose block of A′A would cost more than their two solves."""
    links = np.diff(W.indptr)
    hubs = np.flatnonzero(links > max(2 * np.sqrt(W.shape[0]), 10 * np.median(links), 100))
    return np.sort(hubs[np.argsort(-links[hubs], kind="stable")[:_MOST_HUBS]])


class HubPrecision:
    """Does what `Precision` does, for weights with hubs."""

    def __init__(self, W: Sparse, hubs: Ints) -> None:
        self.W, self.hubs = W, hubs
        self.ordinary = Precision(self.without_hubs(W))
        self.own = sparse.eye_array(W.shape[0], format="csr")[hubs].T.toarray()
        self.links = W[hubs].T.toarray()

    @cached_property
    def whole(self) -> Precision:
        """The precision with its dense blocks."""
        return Precision(self.W)

    def without_hubs(self, matrix: Sparse) -> Sparse:
        """Empty the hubs' rows of a matrix."""
        kept = np.ones(matrix.shape[0])
        kept[self.hubs] = 0
        return sparse.diags_array(kept, format="csr") @ matrix

    def factor(self, lam: float, tau: Floats | float = 0.0) -> "HubFactor":
        """Factor A′A + diag(τ)."""
        ordinary = self.ordinary.factor(lam, tau)
        rows = self.own - lam * self.links
        solved_rows, solved_own = np.hsplit(ordinary.solve(np.hstack([rows, self.own])), 2)
        added, added_pivots = _rank_update(rows, solved_rows, +1)
        solved_own = solved_own - added @ added[self.hubs].T
        removed, removed_pivots = _rank_update(self.own, solved_own, -1)
        log_pivots = ordinary.log_pivots.copy()
        log_pivots[self.hubs] += added_pivots + removed_pivots
        return HubFactor(self, lam, ordinary, rows, added, removed, log_pivots)


@dataclass(frozen=True, eq=False)
class HubFactor:
    """M⁻¹ = M̃⁻¹ − added added′ + removed removed′; ``rows`` is H′."""

    precision: HubPrecision
    lam: float
    ordinary: PrecisionFactor
    rows: Floats
    added: Floats
    removed: Floats
    log_pivots: Floats

    @property
    def logdet(self) -> float:
        """The logarithm of M's determinant."""
        return float(self.log_pivots.sum())

    def solve(self, b: Floats) -> Floats:
        """Return M⁻¹b, for b of shape (n,) or (n, k)."""
        correction = self.removed @ (self.removed.T @ b) - self.added @ (self.added.T @ b)
        return self.ordinary.solve(b) + correction

    def inverse(self) -> "HubInverse":
        """Find the entries of M⁻¹ that variances and traces need."""
        return HubInverse(self, self.ordinary.inverse())


@dataclass(frozen=True, eq=False)
class HubInverse:
    """Diagonals of products with M⁻¹."""

    factor: HubFactor
    ordinary: PrecisionInverse

    @property
    def selected(self) -> cholesky.SelectedInverse:
        """The entries of M̃⁻¹, which differ little from those of M⁻¹."""
        return self.ordinary.selected

    @cached_property
    def diagonal(self) -> Floats:
        """diag(M⁻¹)."""
        added, removed = self.factor.added, self.factor.removed
        return self.ordinary.diagonal + _row_dots(removed, removed) - _row_dots(added, added)

    @cached_property
    def lag_diagonal(self) -> Floats:
        """diag(M⁻¹A′W)."""
        precision = self.factor.precision
        return self.ordinary.lag_diagonal + self._correction(precision.ordinary.W, precision.links)

    @property
    def lag_trace(self) -> float:
        """tr(M⁻¹A′W)."""
        return float(self.lag_diagonal.sum())

    def filtered_diagonal(self, other: Sparse) -> Floats:
        """Return diag(M⁻¹A′N), for a matrix N whose entries lie on the diagonal or among W's."""
        precision = self.factor.precision
        rest, hub_rows = precision.without_hubs(other), other[precision.hubs].T.toarray()
        return self.ordinary.filtered_diagonal(rest) + self._correction(rest, hub_rows)

    def _correction(self, rest: Sparse, hub_rows: Floats) -> Floats:
        factor, W = self.factor, self.factor.precision.ordinary.W
        added, removed = (
            _row_dots(V, rest.T @ (V - factor.lam * (W @ V)))
            for V in (factor.added, factor.removed)
        )
        return removed - added + _row_dots(factor.solve(factor.rows), hub_rows)


def _rank_update(columns: Floats, solved: Floats, sign: int) -> tuple[Floats, Floats]:
    """For M ± UU′, given U and M⁻¹U: return V in M⁻¹ ∓ VV′, and the terms that log|M| gains."""
    try:
        root = np.linalg.cholesky(np.eye(columns.shape[1]) + sign * columns.T @ solved)
    except np.linalg.LinAlgError:
        raise cholesky.NotPositiveDefiniteError from None
    return solved @ linalg.inv(root, check_finite=False).T, 2 * np.log(root.diagonal())


def _row_dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)
