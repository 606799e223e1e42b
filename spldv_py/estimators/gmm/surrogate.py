"""A stand-in for the index that needs no factorisation, to tell the search where to spend them.

BZ comes from Arnoldi's process, whose basis serves every λ. σ is interpolated through the
factorisations made so far, and starts from its power series.

σ has a pole at the upper bound of λ, which no polynomial follows. But if v is the unit left
eigenvector behind it, σ² = (Bv)² + ρ, where ρ has no such pole. So only ρ is interpolated.
"""

import numpy as np

from spldv_py.arrays import Floats, Sparse
from spldv_py.estimators.gmm.reduced_form import IndexDesign, StandardisedIndex
from spldv_py.runtime.progress import tick
from spldv_py.spatial.interpolation import newton_terms

_NODES = 4
_RESIDUAL, _MOST_STEPS = 1e-8, 60
_POWER_STEPS = 25
# λ is clear of a bound by this factor.
_CLEAR = 0.99


class KrylovSolver:
    """Solve (I − λW)x = z for each column z of Z, in the span of z, Wz, W²z, ... (FOM)."""

    def __init__(self, W: Sparse | Floats, Z: Floats) -> None:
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
        W = exact.spatial.operator
        v = _dominant_direction(W)
        self._solver = KrylovSolver(W, np.column_stack([exact.Z, v]))
        level, slope, half_bend = (term[self.rows] for term in _series_of_rest(W, v))
        self._origin, self._ratios = (level, slope), {0.0: half_bend}

    def node(self, lam: float) -> IndexDesign:
        """Approximate BZ/σ, and its whole slope."""
        mean, slope = (part[self.rows] for part in self._solver.solve(lam)[:2])
        log_rest, rest_slope = self._fitted(lam, self._nodes_near(lam))
        rest, along = np.exp(log_rest), mean[:, -1]
        variance = rest + along**2
        sigma_slope = (rest * rest_slope / 2 + along * slope[:, -1]) / variance
        scale, mean, slope = variance[:, None] ** -0.5, mean[:, :-1], slope[:, :-1]
        X = np.multiply(mean, scale, order="C")
        return IndexDesign(lam, X, slope * scale - X * sigma_slope[:, None])

    def exact_node(self, lam: float) -> IndexDesign:
        """Factorise at λ, for σ alone if Arnoldi's process has BZ."""
        mean, slope, accurate = self._solver.solve(lam)
        if not accurate or lam == 0:
            return self._exact.node(lam)
        return self._exact.standardised(self.multiplier(lam), mean[:, :-1], slope[:, :-1])

    def serves(self, lam: float) -> bool:
        """Say whether λ is clear of the poles, and past a bound only if Arnoldi's process copes."""
        if self.spatial.admits(lam / _CLEAR):
            return True
        return not self.spatial.admits(lam * _CLEAR) and self._solver.solve(lam)[2]

    def error(self, lam: float) -> float:
        """Estimate the root mean square error in log σ, from what the farthest node adds."""
        nodes = self._nodes_near(lam)
        if len(nodes) < 3 or not self._solver.solve(lam)[2]:
            return np.inf
        gap = self._fitted(lam, nodes)[0] - self._fitted(lam, nodes[:-1])[0]
        return float(np.sqrt(np.mean(gap**2))) / 2

    def length(self, node: IndexDesign) -> float:
        """Return the size of a large λ, or less near the pole."""
        return min(self.unit, max(abs(self.unit - node.lam), 1e-3 * self.unit))

    def _sigma_slope(self, lam: float, wanted: float) -> Floats:
        return self._log_sigma[0.0]  # all zero, since `node` has allowed for it

    def _nodes_near(self, lam: float) -> list[float]:
        return self._nodes_around(lam)[:_NODES]

    def _fitted(self, lam: float, nodes: list[float]) -> tuple[Floats, Floats]:
        """Return log ρ and its slope. Its gap from the tangent at zero is interpolated over λ²."""
        level, slope = self._origin
        # Each node's weight is the polynomial through a one there, and zeros at the others.
        terms = newton_terms(zip(nodes, np.eye(len(nodes)), strict=True), lam, power=2)
        weights = sum(np.outer(basis[:2], difference) for basis, difference in terms)
        gap, gap_slope = weights @ np.array([self._ratio(node) for node in nodes])
        return level + lam * slope + gap, slope + gap_slope

    def _ratio(self, node: float) -> Floats:
        if node not in self._ratios:
            (level, slope), along = self._origin, self._solver.solve(node)[0][self.rows, -1]
            rest = np.exp(2 * self._log_sigma[node]) - along**2
            log_rest = np.log(np.maximum(rest, _RESIDUAL))  # positive, if Bv is accurate
            self._ratios[node] = (log_rest - level - node * slope) / node**2
        return self._ratios[node]


def _series_of_rest(W: Sparse | Floats, v: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the first three coefficients of log ρ as a power series in λ."""
    lagged, level, ones = W @ v, 1 - v**2, np.ones(len(v))
    second = (W * W) @ ones + 2 * ((W * W.T) @ ones) - lagged**2 - 2 * v * (W @ lagged)
    slope = -2 * v * lagged / level
    return np.log(level), slope, second / level - slope**2 / 2


def _dominant_direction(W: Sparse | Floats) -> Floats:
    """Approach the left eigenvector by power iteration. The split of σ² holds for any unit v."""
    v = flat = np.full(W.shape[0], W.shape[0] ** -0.5)
    for _ in range(_POWER_STEPS):
        lagged = W.T @ v
        if not (length := np.linalg.norm(lagged)) > 0:
            break
        v, last = lagged / length, v
        if np.linalg.norm(v - last) < _RESIDUAL:
            return v if np.abs(v).max() < 0.7 else flat  # or else ρ would vanish for one unit
    return flat
