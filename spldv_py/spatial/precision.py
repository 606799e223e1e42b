"""The precision A′A + diag(τ), with A = I − λW, factored for any λ and τ on one analysis."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import call

import numpy as np
from scipy import sparse

from spldv_py._kernels.entries import combine
from spldv_py.arrays import Floats, Sparse
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.threads import thread_map
from spldv_py.spatial.cholesky import numeric as cholesky
from spldv_py.spatial.cholesky.analysis import (
    Pattern,
    analyse,
    analyse_by_superlu,
    analyse_filter,
    full_pattern,
)

# Peak memory of the analysis, per stored entry of A′A.
_BYTES_PER_ENTRY = 64
# A seeded simulation gives its uniforms to the units in the factor's order, and its results get
# published. So samples small enough to be simulated by default keep one order for good: SuperLU's,
# which leaves a full matrix alone from the second of these sizes on.
_SIMULATED_UNITS = 5000
_REORDERED_FULL_UNITS = 100
# A pivot is what elimination leaves of a diagonal entry of 1 or more. Below this it is the rounding
# error of a zero, whose sign is a matter of chance.
_LEAST_LOG_PIVOT = np.log(1e-12)
_THREADED_LINKS = 100_000
# The rows of a dense product that a thread takes at once.
_STRIP = 256

Readers = list[Callable[[], Floats]]
"""Calls that read W′W, W and W′ at a pattern's entries."""


class Precision:
    """The parts of A′A = I − λ(W + W′) + λ²W′W, laid out for the factorisation.

    ``simulated`` says that seeded draws may be made in the order of the factor.
    """

    def __init__(self, W: Sparse, simulated: bool = True) -> None:
        _require_memory_for(W)
        self.W = W
        analysis = _analyse_dense if is_dense(W, W) else _analyse_sparse
        self.pattern, readers = analysis(W, simulated and W.shape[0] < _SIMULATED_UNITS)
        threaded = W.nnz > _THREADED_LINKS
        parts = thread_map(call, readers) if threaded else map(call, readers)
        self.gram, self.lower, self.upper = parts

    def entries(self, lam: float, tau: Floats | float = 0.0) -> Floats:
        """Return the entries of A′A + diag(τ)."""
        entries = combine(-lam, self.lower, self.upper, lam * lam, self.gram)
        entries[self.pattern.entry_start[:-1]] += 1 + (
            tau if np.ndim(tau) == 0 else np.take(tau, self.pattern.order)
        )
        return entries

    def entry_slopes(self, lam: float) -> Floats:
        """Return the derivatives of those entries in λ."""
        return combine(-1, self.lower, self.upper, 2 * lam, self.gram)

    def factor(self, lam: float, tau: Floats | float = 0.0) -> "PrecisionFactor":
        """Factor A′A + diag(τ)."""
        supernodal = cholesky.factor(self.pattern, self.entries(lam, tau))
        if supernodal.log_pivots.min() < _LEAST_LOG_PIVOT:
            raise cholesky.NotPositiveDefiniteError
        return PrecisionFactor(self, lam, supernodal)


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

    @property
    def lag_trace(self) -> float:
        """tr(M⁻¹A′W)."""
        return -self.selected.trace_times(self.precision.entry_slopes(self.lam)) / 2

    def filtered_diagonal(self, other: Sparse) -> Floats:
        """Return diag(M⁻¹A′N), for a matrix N whose entries lie on the diagonal or among W's."""
        W, pattern = self.precision.W, self.precision.pattern
        if _same(other, W):
            return self.lag_diagonal
        if is_dense(W, other):
            dense = other.toarray()
            dense -= self.lam * _dense_cross_product(W.toarray(), dense)
            return self.selected.diagonal_times(*map(pattern.entries_of, (dense, dense.T)))
        A = sparse.eye_array(W.shape[0], format="csr") - self.lam * W
        return self.selected.diagonal_times(
            pattern.entries_of_product(A.T, other), pattern.entries_of_product(other.T, A)
        )


def is_dense(left: Sparse, right: Sparse) -> bool:
    """Say whether left′ right is found faster by BLAS."""
    products = float(np.diff(left.indptr).astype(float) @ np.diff(right.indptr))
    return bool(products > left.shape[0] ** 3 / 50)


def cross_product(left: Sparse, right: Sparse) -> Sparse:
    """Return left′ right, by BLAS where the weights are so dense that it is faster."""
    if not is_dense(left, right):
        return sparse.csr_array(left.T) @ right
    dense = left.toarray()
    other = dense if right is left else right.toarray()
    return sparse.csr_array(_dense_cross_product(dense, other))


def _dense_cross_product(left: Floats, right: Floats) -> Floats:
    product = np.empty((left.shape[1], right.shape[1]))

    def fill(start: int) -> None:
        stop = start + _STRIP
        strip = left[:, start:stop]
        if right is not left:
            np.matmul(strip.T, right, out=product[start:stop])
            return
        product[start:stop, start:stop] = strip.T @ strip
        np.matmul(strip.T, left[:, stop:], out=product[start:stop, stop:])
        product[stop:, start:stop] = product[start:stop, stop:].T

    thread_map(fill, range(0, len(product), _STRIP))
    return product


def _analyse_sparse(W: Sparse, by_superlu: bool) -> tuple[Pattern, Readers]:
    columns = W.tocsc()
    if by_superlu:
        pattern = analyse_by_superlu(_structure(W, cross_product(W, W)))
    else:
        pattern = analyse_filter(W, columns.T)
    return pattern, [
        partial(pattern.entries_of_product, W.T, columns),
        partial(pattern.entries_of, columns),
        partial(pattern.entries_of, W.T),
    ]


def _analyse_dense(W: Sparse, by_superlu: bool) -> tuple[Pattern, Readers]:
    n, dense = W.shape[0], W.toarray()
    gram = _dense_cross_product(dense, dense)
    if n > _REORDERED_FULL_UNITS and np.count_nonzero(gram) == n * n:
        pattern = full_pattern(n)
    else:
        structure = _structure(W, sparse.csr_array(gram))
        pattern = analyse_by_superlu(structure) if by_superlu else analyse(structure)
    return pattern, [partial(pattern.entries_of, part) for part in (gram.T, dense, dense.T)]


def _structure(W: Sparse, gram: Sparse) -> Sparse:
    """Return a matrix with the entries of A′A, given W′W."""
    links = abs(W)
    # With weights of both signs, an entry of W′W could cancel and leave the pattern.
    if W.data.min(initial=0) < 0:
        gram = cross_product(links, links)
    return gram + (links + links.T)


def _same(a: Sparse, b: Sparse) -> bool:
    pairs = (a.indptr, b.indptr), (a.indices, b.indices), (a.data, b.data)
    return a is b or all(np.array_equal(*pair) for pair in pairs)


def _require_memory_for(W: Sparse) -> None:
    n, neighbours = W.shape[0], np.diff(W.indptr) + 1.0
    # Neighbourhoods overlap, so this is nearer the least that A′A can hold than the most.
    entries = min(max(2 * neighbours.sum(), neighbours.max() ** 2), float(n) ** 2)
    require_memory(
        _BYTES_PER_ENTRY * entries,
        f"Analysing weights with {n:,} units and {W.nnz:,} links",
        "Use weights with fewer links, or sbinary_lgmm, which needs no factor.",
    )
