"""The terms of several equations on the same n units, whose rows are stacked one after another.

A unit's errors have the covariance LL′ across the equations, so the last stage of F is L⁻¹ ⊗ I.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spldv_py.arrays import Bools, Floats, Sparse
from spldv_py.model.parameters import Correlation, LogDeviation
from spldv_py.model.terms.base import Expansion, Stage, Term
from spldv_py.runtime.lazy import cached_property

LEAST_EIGENVALUE = 6e-4
"""A search keeps the correlation matrix this far from singular, as a correlation of 0.9994 is."""
# A central difference of exact slopes then has about ten digits.
_STEP = 1e-5
_MOST_HALVINGS = 30


class OnEquations(Term):
    """A spatial term of one equation, which acts alike on each of the ``chosen`` ones."""

    def __init__(self, term: Term, chosen: Bools) -> None:
        self._term, self._chosen = term, chosen
        self.blocks, self.stage = term.blocks, term.stage

    @cached_property
    def matrices(self) -> list[Sparse]:  # type: ignore[override]
        """Each of the weights, once for every chosen equation."""
        which = sparse.csr_array(np.diag(1.0 * self._chosen))
        return [sparse.csr_array(sparse.kron(which, W, "csr")) for W in self._term.matrices]

    def normaliser(self, phi: Floats) -> Expansion:
        """Return the log-determinant, as often as there are such equations."""
        (value, gradient, hessian), count = self._term.normaliser(phi), int(self._chosen.sum())
        return Expansion(count * value, count * gradient, count * hessian)

    def normaliser_by_row(self, phi: Floats) -> Floats:
        """Return each row's term of its gradient."""
        return np.concatenate([*self._chosen[:, None, None] * self._term.normaliser_by_row(phi)])


@dataclass(frozen=True, eq=False)
class Correlations(Correlation):
    """Those of ``size`` errors, pair by pair along the rows of the upper triangle."""

    size: int
    rule = "The correlations must lie between -1 and 1, and make a positive definite matrix"

    def matrix(self, values: Floats) -> Floats:
        """Return the (..., size, size) matrices of values that lie along the last axis."""
        matrix, (rows, columns) = np.ones((*values.shape[:-1], self.size, self.size)), self.pairs
        matrix[..., rows, columns] = matrix[..., columns, rows] = values
        return matrix

    @property
    def pairs(self) -> tuple[np.ndarray, ...]:
        """The two errors of each."""
        return np.triu_indices(self.size, 1)

    def least_eigenvalue(self, values: Floats) -> float:
        """Return the matrix's distance from a singular one."""
        return float(np.linalg.eigvalsh(self.matrix(values))[0])

    def admits(self, values: Floats) -> bool:
        """Say whether some errors have these correlations."""
        partial = bool(np.isnan(values).any())
        return super().admits(values) and (partial or self.least_eigenvalue(values) > 0)

    def completed(self, given: Floats, usual: Floats) -> Floats:
        """Keep the usual values if they go with those that were given, or else take their mean."""
        if self.admits(values := super().completed(given, usual)):
            return values
        return super().completed(given, np.full(len(given), np.nanmean(given)))

    def limited(self, phi: Floats, move: Floats) -> Floats:
        """Shorten a move that would take more than three quarters of the way to singularity."""
        move = super().limited(phi, move)
        floor = max(self.least_eigenvalue(np.tanh(phi)) / 4, LEAST_EIGENVALUE)
        for _ in range(_MOST_HALVINGS if self.size > 2 else 0):
            if self.least_eigenvalue(np.tanh(phi + move)) >= floor:
                break
            move = move / 2
        return move

    def room(self, phi: Floats) -> Floats:
        """Return 1: on the scale of atanh a move matters alike everywhere."""
        return np.ones(len(phi))


class ErrorCovariance(Term):
    """The stage L⁻¹ ⊗ I. The parameters are the last equations' deviations, and the correlations.

    Any other deviation is 1. Without names, every correlation is the ``usual`` one. The deviations
    are reported times ``unit``, which the response was divided by.
    """

    stage = Stage.COVARIANCE

    def __init__(
        self,
        n: int,
        size: int,
        deviations: Sequence[str] = (),
        correlations: Sequence[str] = (),
        usual: float = 0.0,
        unit: float = 1.0,
    ) -> None:
        self.n, self.size, self.usual, self._count = n, size, usual, len(deviations)
        self.deviations = LogDeviation("covariance", tuple(deviations), unit)
        self.correlations = Correlations("covariance", tuple(correlations), size)
        self.blocks = tuple(each for each in (self.deviations, self.correlations) if each.names)

    def start(self) -> Floats:
        """Return equal deviations, and the usual correlation."""
        counts = self._count, len(self.correlations.names)
        return np.repeat([self.deviations.unit, self.usual], counts)

    def matrix(self, values: Floats) -> Floats:
        """Return the (..., size, size) LL′, for reported values that lie along the last axis."""
        sd = np.ones((*values.shape[:-1], self.size))
        sd[..., self.size - self._count :] = values[..., : self._count]
        given = values[..., self._count :]
        if not self.correlations.names:
            given = np.full((*values.shape[:-1], len(self.correlations.pairs[0])), self.usual)
        return self.correlations.matrix(given) * sd[..., None] * sd[..., None, :]

    def whitening(self, phi: Floats) -> tuple[Floats, Floats]:
        """Return K = L⁻¹, and its derivative in each parameter."""
        logs, atanhs = phi[: self._count], phi[self._count :]
        covariance = self.matrix(np.append(np.exp(logs), np.tanh(atanhs)))
        halves, sd = np.zeros((len(phi), self.size, self.size)), np.sqrt(covariance.diagonal())
        scaled = np.arange(self.size - self._count, self.size)
        halves[np.arange(self._count), scaled] = covariance[scaled]
        rows, columns = (each[: len(atanhs)] for each in self.correlations.pairs)
        by_atanh = sd[rows] * sd[columns] / np.cosh(atanhs) ** 2
        halves[np.arange(self._count, len(phi)), rows, columns] = by_atanh
        K = np.linalg.inv(np.linalg.cholesky(covariance))
        # K(LL′)K′ stays I, and a change in K stays lower triangular.
        moved = K @ (halves + halves.swapaxes(1, 2)) @ K.T
        return K, -(np.tril(moved) - moved * np.eye(self.size) / 2) @ K

    def inverse(self, phi: Floats) -> tuple[Floats, Floats]:
        """Return the inverse of the covariance, and its derivatives."""
        K, slopes = self.whitening(phi)
        halves = K.T @ slopes
        return K.T @ K, halves + halves.swapaxes(1, 2)

    def times(self, phi: Floats, v: Floats, transposed: bool = False) -> Floats:
        """Return what the stage takes away from v."""
        taken = np.eye(self.size) - self.whitening(phi)[0]
        return ((taken.T if transposed else taken) @ v.reshape(self.size, -1)).reshape(v.shape)

    def slopes(self, phi: Floats, v: Floats, transposed: bool = False) -> Floats:
        """Return the derivatives of that."""
        slopes = self.whitening(phi)[1]
        products = (slopes.swapaxes(1, 2) if transposed else slopes) @ v.reshape(self.size, -1)
        return -products.reshape(len(phi), len(v)).T

    def bend(self, phi: Floats, weights: Floats, v: Floats) -> Floats:
        """Return the Hessian of its weighted sum."""
        sums = weights.reshape(self.size, -1) @ v.reshape(self.size, -1).T
        return -_hessian(lambda at: (self.whitening(at)[1] * sums).sum(axis=(1, 2)), phi)

    def normaliser(self, phi: Floats) -> Expansion:
        """Return the stage's log-determinant, −n log|L|."""

        def gradient(at: Floats) -> Floats:
            return self.n * self._log_slopes(at).sum(axis=0)

        value = self.n * np.log(self.whitening(phi)[0].diagonal()).sum()
        return Expansion(float(value), gradient(phi), _hessian(gradient, phi))

    def normaliser_by_row(self, phi: Floats) -> Floats:
        """Return each row's term of its gradient."""
        return np.repeat(self._log_slopes(phi), self.n, axis=0)

    def _log_slopes(self, phi: Floats) -> Floats:
        """Return the (size, parameters) derivatives of the logarithms of K's diagonal."""
        K, slopes = self.whitening(phi)
        return (slopes.diagonal(axis1=1, axis2=2) / K.diagonal()).T


def _hessian(gradient: Callable[[Floats], Floats], phi: Floats) -> Floats:
    changes = [gradient(phi + move) - gradient(phi - move) for move in _STEP * np.eye(len(phi))]
    hessian = np.reshape(changes, (len(phi),) * 2) / (2 * _STEP)
    return (hessian + hessian.T) / 2
