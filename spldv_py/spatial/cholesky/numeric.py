"""Sparse Cholesky factors, their solves and their selected inverses."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spldv_py._kernels import cholesky as kernel
from spldv_py._kernels import symbolic
from spldv_py.arrays import Floats, Ints
from spldv_py.errors import EstimationError, SizeError
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.threads import thread_map
from spldv_py.spatial.cholesky.analysis import Pattern


class NotPositiveDefiniteError(EstimationError):
    """A matrix has no Cholesky factor; a search can catch this and step back."""

    def __str__(self) -> str:
        return (
            "I - lambda W is singular to working precision. Keep the spatial parameter further "
            "inside its admissible interval, and check the scale of the weights."
        )


@dataclass(frozen=True, eq=False)
class SelectedInverse:
    """The inverse of a factored matrix, at that matrix's own entries."""

    pattern: Pattern
    values: Floats

    @cached_property
    def diagonal(self) -> Floats:
        """The inverse's diagonal."""
        return self.values[self.pattern.diagonal_entries]

    def diagonal_times(self, lower: Floats, upper: Floats) -> Floats:
        """Return diag(M⁻¹N), given the entries of N and of its transpose."""
        pattern = self.pattern
        ordered = symbolic.product_diagonal(
            pattern.entry_start, pattern.entry_row, self.values, lower, upper
        )
        return ordered[pattern.rank]

    def entries(self, rows: Ints, columns: Ints) -> Floats:
        """Return the inverse at pairs that were stored in the analysed matrix."""
        pattern, n = self.pattern, len(self.pattern.order)
        i, j = pattern.rank[rows], pattern.rank[columns]
        by_column = sparse.csr_array((self.values, pattern.entry_row, pattern.entry_start), (n, n))
        return np.asarray(by_column[np.minimum(i, j), np.maximum(i, j)]).ravel()


@dataclass(frozen=True, eq=False)
class Cholesky:
    """The factor L of a matrix M; ``log_pivots`` holds log L_jj² for each unit."""

    pattern: Pattern
    values: Floats
    log_pivots: Floats

    @property
    def logdet(self) -> float:
        """The logarithm of M's determinant."""
        return float(self.log_pivots.sum())

    def solve(self, b: Floats) -> Floats:
        """Return M⁻¹b, for b of shape (n,) or (n, k)."""
        b = np.asarray(b, dtype=float)
        if len(b) != len(self.log_pivots):
            raise ValueError("the right-hand side needs one row per unit")
        x = np.ascontiguousarray(b.take(self.pattern.order, axis=0))
        _check(kernel.solve(kernel.Tree(self.pattern), self.values, x.reshape(len(x), -1)))
        return x.take(self.pattern.rank, axis=0)

    def inverse(self) -> SelectedInverse:
        """Run the Takahashi recursion, at about twice the cost of factoring."""
        fronts, entries = kernel.Fronts(self.pattern), np.empty(len(self.pattern.entry_row))
        _run(lambda nodes: fronts.invert(nodes, self.values, entries), self.pattern.waves[::-1])
        return SelectedInverse(self.pattern, entries)


def factor(pattern: Pattern, entries: Floats) -> Cholesky:
    """Factor the matrix with these values at the pattern's entries."""
    fronts = kernel.Fronts(pattern)
    values, log_pivots = np.empty(pattern.value_start[-1]), np.empty(len(pattern.order))
    _run(lambda nodes: fronts.factor(nodes, entries, values, log_pivots), pattern.waves)
    return Cholesky(pattern, values, log_pivots)


def _run(task: Callable[[Ints], kernel.Status], waves: Iterable[list[Ints]]) -> None:
    for wave in waves:
        _check(max(thread_map(task, wave)))


def _check(status: kernel.Status) -> None:
    if status == kernel.Status.NOT_POSITIVE:
        raise NotPositiveDefiniteError
    if status == kernel.Status.NO_MEMORY:
        raise SizeError(
            "Memory ran out in the sparse factorisation. Use n_jobs=1, or weights with fewer links."
        )
