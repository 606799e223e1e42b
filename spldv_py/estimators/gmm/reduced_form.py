"""The index a = BZδ/σ as a function of λ, from as few factorisations as possible.

Each new λ costs a factorisation and a selected inverse. These give all of ∂a/∂λ except the slope
of σ, which comes from interpolation through the values of λ that the search has seen anyway.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.progress import tick
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.interpolation import newton_terms
from spldv_py.spatial.multiplier import Multiplier

# Where to look when the known values do not fix the slope of σ, as a share of the distance over
# which σ changes. Nodes closer than the second share would add only rounding error.
_PROBE, _DISTINCT = 1e-4, 1e-9
_NODES = 6
_ALL = slice(None)

ROUGH, ACCURATE = 0.3, 1e-6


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
        return self.standardised(B, mean, X_slope)

    def standardised(self, B: Multiplier, mean: Floats, slope: Floats) -> IndexDesign:
        """Divide BZ and its slope by σ."""
        scale = np.exp(-self._record(B))[:, None]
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
        return nodes[:_NODES]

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
