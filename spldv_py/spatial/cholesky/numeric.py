"""Sparse Cholesky factors, their solves and their selected inverses."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spldv_py._kernels import cholesky as kernel
from spldv_py._kernels.entries import product_diagonal
from spldv_py.arrays import Floats, Ints
from spldv_py.errors import EstimationError, SizeError
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.cholesky.analysis import Pattern
from spldv_py.spatial.cholesky.schedule import TaskGraph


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
        ordered = product_diagonal(
            pattern.entry_start, pattern.entry_row, self.values, lower, upper
        )
        return ordered[pattern.rank]

    def correlations(self, chosen: Ints) -> Floats:
        """Return some of the entries, each over the roots of its two diagonal ones."""
        rows, columns = self.pattern.places_of(chosen)
        return self.values[chosen] / np.sqrt(self.diagonal[rows] * self.diagonal[columns])

    def entries(self, rows: Ints, columns: Ints) -> Floats:
        """Return the inverse at pairs that were stored in the analysed matrix."""
        pattern, n = self.pattern, len(self.pattern.order)
        i, j = pattern.rank[rows], pattern.rank[columns]
        by_column = sparse.csr_array((self.values, pattern.entry_row, pattern.entry_start), (n, n))
        return np.asarray(by_column[np.minimum(i, j), np.maximum(i, j)]).ravel()


@dataclass(eq=False)
class Cholesky:
    """The factor L of a matrix M; ``log_pivots`` holds log L_jj² for each unit."""

    pattern: Pattern
    values: Floats
    log_pivots: Floats

    @property
    def logdet(self) -> float:
        """The logarithm of M's determinant."""
        return float(self.log_pivots.sum())

    def free(self) -> None:
        """Give back the memory of L. Only the determinant is left."""
        self.values = np.empty(0)

    def solve(self, b: Floats) -> Floats:
        """Return M⁻¹b, for b of shape (n,) or (n, k)."""
        b, pattern = np.ascontiguousarray(b, dtype=float), self.pattern
        if len(b) != len(self.log_pivots):
            raise ValueError("the right-hand side needs one row per unit")
        columns = b.reshape(len(b), -1)
        x, schedule = np.empty(columns.shape), pattern.solve_schedule
        if x.size:
            _run(schedule, kernel.ForwardSolve(pattern, self.values, columns, x))
            _run(schedule, kernel.BackwardSolve(pattern, self.values, x))
        return x.take(pattern.rank, axis=0).reshape(b.shape)

    def inverse(self) -> SelectedInverse:
        """Find the selected inverse, at about twice the arithmetic of factoring."""
        pattern, entries = self.pattern, np.empty(len(self.pattern.entry_row))
        if pattern.is_dense:
            self._invert_dense(entries)
        else:
            _run(pattern.schedule, kernel.Inversion(pattern, self.values, entries))
        return SelectedInverse(pattern, entries)

    def dense_inverse_diagonal(self) -> Floats:
        """Return diag(M⁻¹) at half the cost of `inverse`, if the pattern `is_dense`."""
        return self._invert_dense(None)

    def _invert_dense(self, entries: Floats | None) -> Floats:
        pattern, diagonal = self.pattern, np.empty(len(self.log_pivots))
        _run(pattern.schedule, kernel.DenseInversion(pattern, self.values, diagonal, entries))
        return diagonal[pattern.rank]


def factor(pattern: Pattern, entries: Floats) -> Cholesky:
    """Factor the matrix with these values at the pattern's entries."""
    values, log_pivots = np.empty(pattern.value_start[-1]), np.empty(len(pattern.order))
    _run(pattern.schedule, kernel.Factorisation(pattern, entries, values, log_pivots))
    return Cholesky(pattern, values, log_pivots)


def lu_pivots(pattern: Pattern, lower: Floats, upper: Floats) -> Floats:
    """Return the pivots of an asymmetric matrix, given its entries and those of its transpose.

    No rows are exchanged, so the caller must know that to be stable. The pivots must be positive.
    """
    pivots = np.empty(len(pattern.order))
    _run(pattern.schedule, kernel.LUPivots(pattern, lower, upper, pivots))
    return pivots


def _run(schedule: TaskGraph, tree_pass: kernel.TreePass) -> None:
    schedule.run(tree_pass)
    if tree_pass.status == kernel.Status.NOT_POSITIVE:
        raise NotPositiveDefiniteError
    if tree_pass.status == kernel.Status.NO_MEMORY:
        raise SizeError(
            "Memory ran out in the sparse factorisation. Use n_jobs=1, or weights with fewer links."
        )
