"""The precision A′A + diag(τ), with A = I − λW, factored for any λ and τ on one analysis."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats, Sparse
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.memory import require_memory
from spldv_py.spatial.cholesky import numeric as cholesky
from spldv_py.spatial.cholesky.analysis import analyse

# Peak memory of the analysis, per stored entry of A′A.
_BYTES_PER_ENTRY = 64


class Precision:
    """The parts of A′A = I − λ(W + W′) + λ²W′W, laid out for the factorisation."""

    def __init__(self, W: Sparse) -> None:
        _require_memory_for(W)
        gram = cross_product(W, W)
        links = abs(W)
        # With weights of both signs, an entry of W′W could cancel and leave the pattern.
        shared = gram if W.data.min(initial=0) >= 0 else cross_product(links, links)
        self.W = W
        self.pattern = analyse(shared + (links + links.T))
        self.lower = self.pattern.entries_of(W)
        self.upper = self.pattern.entries_of(W.T)
        self.gram = self.pattern.entries_of(gram.T)

    def factor(self, lam: float, tau: Floats | float = 0.0) -> "PrecisionFactor":
        """Factor A′A + diag(τ)."""
        entries = lam * self.gram
        entries -= self.lower
        entries -= self.upper
        entries *= lam
        entries[self.pattern.diagonal_entries] += 1 + tau
        return PrecisionFactor(self, lam, cholesky.factor(self.pattern, entries))


@dataclass(frozen=True, eq=False)
class PrecisionFactor:
    """M = A′A + diag(τ), factored."""

    precision: Precision
    lam: float
    supernodal: cholesky.Cholesky

    @property
    def log_pivots(self) -> Floats:
        """One term of log|M| per unit; those of an independent block sum to the block's."""
        return self.supernodal.log_pivots

    @property
    def logdet(self) -> float:
        """The logarithm of M's determinant."""
        return float(self.log_pivots.sum())

    def solve(self, b: Floats) -> Floats:
        """Return M⁻¹b, for b of shape (n,) or (n, k)."""
        return self.supernodal.solve(b)

    def inverse(self) -> "PrecisionInverse":
        """Find the entries of M⁻¹ that variances and traces need."""
        return PrecisionInverse(self.precision, self.lam, self.supernodal.inverse())


@dataclass(frozen=True, eq=False)
class PrecisionInverse:
    """Diagonals of products with M⁻¹."""

    precision: Precision
    lam: float
    selected: cholesky.SelectedInverse

    @property
    def diagonal(self) -> Floats:
        """diag(M⁻¹)."""
        return self.selected.diagonal

    @cached_property
    def lag_diagonal(self) -> Floats:
        """diag(M⁻¹A′W)."""
        parts, times = self.precision, self.selected.diagonal_times
        return times(parts.lower, parts.upper) - self.lam * times(parts.gram, parts.gram)

    def filtered_diagonal(self, other: Sparse) -> Floats:
        """Return diag(M⁻¹A′N), for a matrix N whose entries lie on the diagonal or among W's."""
        product = other - self.lam * cross_product(self.precision.W, other)
        entries_of = self.precision.pattern.entries_of
        return self.selected.diagonal_times(entries_of(product), entries_of(product.T))


def cross_product(left: Sparse, right: Sparse) -> Sparse:
    """Return left′ right, by BLAS where the weights are so dense that it is faster."""
    n = left.shape[0]
    if float(np.diff(left.indptr).astype(float) @ np.diff(right.indptr)) > n**3 / 50:
        dense = left.toarray()
        return sparse.csr_array(dense.T @ (dense if right is left else right.toarray()))
    return sparse.csr_array(left.T) @ right


def _require_memory_for(W: Sparse) -> None:
    n, neighbours = W.shape[0], np.diff(W.indptr) + 1.0
    # Neighbourhoods overlap, so this is nearer the least that A′A can hold than the most.
    entries = min(max(2 * neighbours.sum(), neighbours.max() ** 2), float(n) ** 2)
    require_memory(
        _BYTES_PER_ENTRY * entries,
        f"Analysing weights with {n:,} units and {W.nnz:,} links",
        "Use weights with fewer links, or sbinary_lgmm, which needs no factor.",
    )


Factor = PrecisionFactor
