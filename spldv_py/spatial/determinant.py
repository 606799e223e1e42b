"""log|I − Σ λⱼWⱼ|, with its gradient and Hessian in the λⱼ."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from spldv_py.arrays import Floats, Sparse
from spldv_py.runtime.threads import thread_map
from spldv_py.spatial.cholesky.numeric import NotPositiveDefiniteError
from spldv_py.spatial.spectrum import radius_bound

# The step of the central differences, as a share of the distance to a singular filter.
_RELATIVE_STEP = 1e-4
_SHORTEST_DISTANCE = 0.02


class FilterDeterminant:
    """log|I − Σ λⱼWⱼ| for any λ. ``by_cholesky`` gives the same number from a factor of A′A."""

    def __init__(
        self, matrices: Sequence[Sparse], by_cholesky: Callable[[float], float] | None = None
    ) -> None:
        self._matrices, self._by_cholesky = list(matrices), by_cholesky
        self._radii = np.array([radius_bound(W) or 1.0 for W in matrices])

    def value(self, lams: ArrayLike) -> float:
        """Return the log-determinant; raise `NotPositiveDefiniteError` if it is singular."""
        lams = np.asarray(lams, dtype=float).reshape(len(self._matrices))
        if self._by_cholesky is not None:
            return self._by_cholesky(float(lams[0]))
        A = sparse.eye_array(self._matrices[0].shape[0], format="csr")
        for lam, W in zip(lams, self._matrices, strict=True):
            A = A - lam * W
        try:
            return float(np.log(np.abs(splu(sparse.csc_array(A)).U.diagonal())).sum())
        except RuntimeError:
            raise NotPositiveDefiniteError from None

    def expansion(self, lams: ArrayLike) -> tuple[float, Floats, Floats]:
        """Return the value, the gradient, shape (m,), and the Hessian, shape (m, m)."""
        lams = np.asarray(lams, dtype=float).reshape(len(self._matrices))
        distance = abs(1 - np.abs(lams) @ self._radii)
        steps = _RELATIVE_STEP * max(distance, _SHORTEST_DISTANCE) / self._radii
        axes, pairs = np.diag(steps), list(combinations(range(len(lams)), 2))
        moves = np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)])
        value, *others = thread_map(self.value, [lams, *(lams + moves), *(lams - moves)])
        ahead, behind = np.reshape(others, (2, -1)) - value
        bends = ahead + behind
        hessian = np.diag(bends[: len(lams)])
        for bend, (i, j) in zip(bends[len(lams) :], pairs, strict=True):
            hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
        return value, (ahead - behind)[: len(lams)] / (2 * steps), hessian / np.outer(steps, steps)
