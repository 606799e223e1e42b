"""The index a = BZδ/σ as a function of λ, from as few factorisations as possible.

Each new λ costs a factorisation and a selected inverse. These give all of ∂a/∂λ except the slope
of σ, which comes from interpolation through the values of λ that the search has seen anyway. As
those close in, they give σ itself too. A surrogate that needs no factorisation tells the search
where to spend them.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from spldv_py.arrays import Bools, Floats, Sparse
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.progress import tick
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.interpolation import newton_terms
from spldv_py.spatial.multiplier import Multiplier

# Where to look when the known values do not fix the slope of σ, as a share of the distance over
# which σ changes. Nodes closer than the second share would add only rounding error.
_PROBE, _DISTINCT = 1e-4, 1e-9
_ALL = slice(None)

ROUGH, ACCURATE = 0.3, 1e-6
_RESIDUAL, _MOST_STEPS = 1e-8, 60
_POWER_STEPS = 25
# λ is clear of a bound by this factor.
_CLEAR = 0.99


@dataclass(frozen=True, eq=False)
class IndexDesign:
    """The design matrix of the index at one node λ, and its slope were σ constant."""

    lam: float
    X: Floats  # (n, k) BZ/σ
    X_slope: Floats  # (n, k) (dB/dλ)Z/σ


class StandardisedIndex:
    """BZ/σ and its slope in λ. With ``pw``, B is its power series. No factor is kept.

    Every unit spills over to the others, but the results are for ``rows`` only.
    """

    _MOST_NODES = 6

    def __init__(
        self,
        spatial: SpatialFilter,
        Z: Floats,
        pw: int | None = None,
        rows: Bools | slice = _ALL,
    ) -> None:
        self.spatial, self.Z, self.pw, self.rows = spatial, Z, pw, rows
        self._log_sigma = {0.0: np.zeros(len(Z))[rows]}
        self._slopes: dict[float, tuple[Floats, float]] = {}

    @cached_property
    def unit(self) -> float:
        """The size of a large λ for these weights."""
        return self.spatial.safe_bounds[1]

    def multiplier(self, lam: float) -> Multiplier:
        """Return B."""
        return self.spatial.at(lam) if self.pw is None else self.spatial.series(lam, self.pw)

    def node(self, lam: float) -> IndexDesign:
        """Factorise at λ."""
        if lam == 0:
            return IndexDesign(0.0, self.Z[self.rows], (self.spatial.W @ self.Z)[self.rows])
        B = self.multiplier(lam)
        mean = B.times(self.Z)
        X_slope = B.times(self.spatial.W @ mean) if self.pw is None else B.slope_times(self.Z)
        return self.standardised(B, mean, X_slope, self._between_nodes(lam))

    def standardised(
        self, B: Multiplier, mean: Floats, slope: Floats, log_sigma: Floats | None = None
    ) -> IndexDesign:
        """Divide BZ and its slope by σ."""
        scale = np.exp(-(self._record(B) if log_sigma is None else log_sigma))[:, None]
        X = np.multiply(mean[self.rows], scale, order="C")
        return IndexDesign(B.lam, X, slope[self.rows] * scale)

    def along_tangent(self, node: IndexDesign, step: float) -> Floats:
        """Return BZ/σ a very short step from a node, with no factorisation."""
        tangent = node.X_slope - node.X * self._sigma_slope(node.lam, ACCURATE)[:, None]
        return node.X + step * tangent

    def index_slope(self, node: IndexDesign, coef: Floats, error: float) -> Floats:
        """Return ∂a/∂λ, with at most about this relative error in the slope of σ."""
        return node.X_slope @ coef - (node.X @ coef) * self._sigma_slope(node.lam, error)

    def length(self, node: IndexDesign) -> float:
        """Return the change in λ over which σ changes by about its own size."""
        return self._length(self._interpolated(node.lam)[0])

    def _length(self, slope: Floats) -> float:
        return 1 / max(float(np.abs(slope).max()), 1 / self.unit)

    def _record(self, B: Multiplier) -> Floats:
        self._log_sigma[B.lam] = 0.5 * np.log(B.variance[self.rows])
        self._slopes.clear()
        tick()
        return self._log_sigma[B.lam]

    def _between_nodes(self, lam: float) -> Floats | None:
        """Interpolate log σ where the nodes are so near that they give it to ten digits."""
        nodes = self._nodes_around(lam)
        if len(nodes) < 3 or abs(lam - nodes[0]) > _PROBE * self.unit:
            return None
        slope, error = self._interpolated(lam)
        if error > ACCURATE or abs(lam - nodes[0]) > _PROBE * self._length(slope):
            return None
        mean_slope = (slope + self._interpolated(nodes[0])[0]) / 2
        return self._log_sigma[nodes[0]] + (lam - nodes[0]) * mean_slope

    def _sigma_slope(self, lam: float, wanted: float) -> Floats:
        """Return the derivative of log σ, after at most two more factorisations close by."""
        slope, error = self._interpolated(lam)
        for side in (-1, 1):
            step = _PROBE * self._length(slope)
            probe = lam + side * np.copysign(step, lam)
            if error > wanted and all(abs(probe - seen) > step / 4 for seen in self._log_sigma):
                self._record(self.multiplier(probe))
                slope, error = self._interpolated(lam)
        return slope

    def _interpolated(self, lam: float) -> tuple[Floats, float]:
        if lam not in self._slopes:
            self._slopes[lam] = self._newton_slope(lam)
        return self._slopes[lam]

    def _nodes_around(self, lam: float) -> list[float]:
        nodes: list[float] = []
        for seen in sorted(self._log_sigma, key=lambda seen: abs(seen - lam)):
            if all(abs(seen - node) > _DISTINCT * self.unit for node in nodes):
                nodes.append(seen)
        return nodes[: self._MOST_NODES]

    def _newton_slope(self, lam: float) -> tuple[Floats, float]:
        """Differentiate Newton's polynomial, nearest node first, for as long as its terms shrink.

        The last term stands for the relative error. But nodes as far away as a pole can give a
        small term by chance, so the error is at least what it would be for a logarithm.
        """
        nodes = self._nodes_around(lam)
        if len(nodes) == 1 or lam == 0:
            return self._log_sigma[0.0], 0.0  # W has no diagonal, so σ is flat at zero
        if nodes == [lam, 0.0]:
            return 2 * self._log_sigma[lam] / lam, abs(lam / self.unit) / 3
        terms = newton_terms(((node, self._log_sigma[node]) for node in nodes), lam)
        slope, size = self._log_sigma[0.0], np.inf
        for order, (basis, difference) in enumerate(islice(terms, 1, None), start=1):
            term = basis[1] * difference
            if (next_size := float(np.abs(term).max())) > size and order > 2:
                size = next_size
                break
            slope, size = slope + term, next_size
        length = self._length(slope)
        distances = np.minimum(np.abs(np.subtract(nodes[1:], lam)) / length, 1)
        return slope, max(size * length, float(distances.prod()) / len(nodes))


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
    """The approximate twin of an exact index, which improves as that one is evaluated.

    BZ comes from Arnoldi's process, whose basis serves every λ. σ is interpolated through the
    factorisations made so far, and starts from its power series.

    σ has a pole at the upper bound of λ, which no polynomial follows. But if v is the unit left
    eigenvector behind it, σ² = (Bv)² + ρ, where ρ has no such pole. So only ρ is interpolated.
    """

    _MOST_NODES = 4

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
        log_rest, rest_slope = self._fitted(lam, self._nodes_around(lam))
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
        nodes = self._nodes_around(lam)
        if len(nodes) < 3 or not self._solver.solve(lam)[2]:
            return np.inf
        gap = self._fitted(lam, nodes)[0] - self._fitted(lam, nodes[:-1])[0]
        return float(np.sqrt(np.mean(gap**2))) / 2

    def length(self, node: IndexDesign) -> float:
        """Return the size of a large λ, or less near the pole."""
        return min(self.unit, max(abs(self.unit - node.lam), 1e-3 * self.unit))

    def _sigma_slope(self, lam: float, wanted: float) -> Floats:
        return self._log_sigma[0.0]  # all zero, since `node` has allowed for it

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
