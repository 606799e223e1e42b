"""A stand-in for the index that needs no factorisation, to tell the search where to spend them.

BZ comes from Arnoldi's process, whose basis serves every λ. σ is interpolated through the
factorisations made so far, and is 1 before the first.
"""

import numpy as np
from numpy.polynomial import polynomial

from spldv_py.arrays import Floats, Sparse
from spldv_py.estimators.gmm.reduced_form import IndexDesign, StandardisedIndex
from spldv_py.runtime.progress import tick

_NODES = 3
_RESIDUAL, _MOST_STEPS = 1e-8, 60


class KrylovSolver:
    """Solve (I − λW)x = z for each column z of Z, in the span of z, Wz, W²z, ... (FOM)."""

    def __init__(self, W: Sparse, Z: Floats) -> None:
        self._W, self._steps = W, 0
        self._norms = np.linalg.norm(Z, axis=0)
        self._basis = np.empty((Z.shape[1], _MOST_STEPS + 1, len(Z)))
        self._basis[:, 0] = (Z / self._norms).T
        self._hessenberg = np.zeros((Z.shape[1], _MOST_STEPS + 1, _MOST_STEPS))
        self._extend()

    def solve(self, lam: float) -> tuple[Floats, Floats, bool]:
        """Return BZ, its slope in λ, and whether the residual met the tolerance."""
        while True:
            m = self._steps
            H = self._hessenberg[:, :m, :m]
            inverse = np.linalg.inv(np.eye(m) - lam * H)
            residual = abs(lam * self._hessenberg[:, m, m - 1] * inverse[:, -1, 0]).max()
            if residual < _RESIDUAL or m == _MOST_STEPS:
                break
            self._extend()
        value = inverse[:, :, :1] * self._norms[:, None, None]
        weights = np.concatenate([value, inverse @ H @ value], axis=2)
        mean, slope = (weights.transpose(0, 2, 1) @ self._basis[:, :m]).transpose(1, 2, 0)
        return mean, slope, bool(residual < _RESIDUAL)

    def _extend(self) -> None:
        m = self._steps
        lags = self._W @ self._basis[:, m].T
        for basis, column, lag in zip(self._basis, self._hessenberg[:, :, m], lags.T, strict=True):
            column[: m + 1] = basis[: m + 1] @ lag
            rest = lag - column[: m + 1] @ basis[: m + 1]
            length = np.linalg.norm(rest)
            # Nothing is left of a lagged constant, for one: its space is then complete.
            column[m + 1] = length if length > 1e-12 * np.linalg.norm(column) else 0
            basis[m + 1] = rest / length if column[m + 1] else 0
        self._steps += 1
        tick(0)


class SurrogateIndex(StandardisedIndex):
    """The approximate twin of an exact index, which improves as that one is evaluated."""

    def __init__(self, exact: StandardisedIndex) -> None:
        super().__init__(exact.spatial, exact.Z, None, exact.rows)
        self._exact, self._log_sigma, self.unit = exact, exact._log_sigma, exact.unit
        self._solver = KrylovSolver(exact.spatial.W, exact.Z)

    def node(self, lam: float) -> IndexDesign:
        """Approximate BZ/σ, and its whole slope."""
        mean, slope, _ = self._solver.solve(lam)
        mean, slope = mean[self.rows], slope[self.rows]
        if nodes := self._nodes_near(lam):
            log_sigma, sigma_slope = self._fitted(lam, nodes)
            scale = np.exp(-log_sigma)[:, None]
            mean, slope = mean * scale, (slope - mean * sigma_slope[:, None]) * scale
        return IndexDesign(lam, np.ascontiguousarray(mean), slope)

    def exact_node(self, lam: float) -> IndexDesign:
        """Factorise at λ, for σ alone if Arnoldi's process has BZ."""
        mean, slope, accurate = self._solver.solve(lam)
        if not accurate or lam == 0:
            return self._exact.node(lam)
        return self._exact.standardised(self.multiplier(lam), mean, slope)

    def error(self, lam: float) -> float:
        """Estimate the root mean square error in log σ, from what the farthest node adds."""
        nodes = self._nodes_near(lam)
        if len(nodes) < 2 or not self._solver.solve(lam)[2]:
            return np.inf
        gap = self._fitted(lam, nodes)[0] - self._fitted(lam, nodes[:-1])[0]
        return float(np.sqrt(np.mean(gap**2)))

    def length(self, node: IndexDesign) -> float:
        """Return the size of a large λ."""
        return self.unit

    def _sigma_slope(self, lam: float, wanted: float) -> Floats:
        return self._log_sigma[0.0]  # all zero, since `node` has allowed for it

    def _nodes_near(self, lam: float) -> list[float]:
        return [node for node in self._nodes_around(lam) if node != 0][:_NODES]

    def _fitted(self, lam: float, nodes: list[float]) -> tuple[Floats, Floats]:
        """Return log σ and its slope. It vanishes as λ² does, so the ratio is interpolated."""
        ratios = np.array([self._log_sigma[node] / node**2 for node in nodes])
        offsets = np.subtract(nodes, lam)
        lagrange = np.zeros((len(nodes), _NODES))
        for j, offset in enumerate(offsets):
            others = np.delete(offsets, j)
            lagrange[j, : len(nodes)] = polynomial.polyfromroots(others) / (offset - others).prod()
        ratio, ratio_slope = lagrange.T[:2] @ ratios
        return lam**2 * ratio, lam * (2 * ratio + lam * ratio_slope)
