"""log|I − Σ λⱼWⱼ|, with its gradient and Hessian in the λⱼ.

The filter links only neighbours, whereas A′A links their neighbours too, so its own LU factors are
several times cheaper. Without row exchanges they are stable if the filter is diagonally dominant,
an M-matrix or positive definite, which covers all but strongly negative λ on asymmetric weights.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import combinations
from operator import add

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from spldv_py.arrays import Floats, Sparse
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.cholesky.analysis import Pattern, analyse
from spldv_py.spatial.cholesky.numeric import NotPositiveDefiniteError, lu_pivots
from spldv_py.spatial.interpolation import newton_terms
from spldv_py.spatial.spectrum import extreme_real_part, radius_bound

# The step of the central differences, as a share of the distance to a singular filter.
_RELATIVE_STEP = 1e-4
# Where row sums promise less room than this, the pivots' own curvature measures it.
_KNOWN_DISTANCE = 0.05
_MOST_TRIALS = 4

# Dense weights mostly have one large eigenvalue. Without its factor, and without the first two
# terms of the power series, the log-determinant over λ³ is nearly a low polynomial. These are its
# nodes, as shares of the largest safe λ, in the order of their use.
_DENSE_NODES = (0.6, 0.95, 0.25, 0.8, 0.42, 0.99, 0.12, 0.7, 0.88, 0.33)
_DENSE_TOLERANCE = 3e-7
# Under this size a factorisation costs too little to be worth sharing between values of λ.
_DEFLATED_UNITS = 2000
# Nearer a bound than this share, A′A loses too many digits to be differenced or interpolated.
_DENSE_REACH = 0.99

Expansion = tuple[float, Floats, Floats]


class FilterDeterminant:
    """log|I − Σ λⱼWⱼ| for admissible λ; where it is singular, `NotPositiveDefiniteError`.

    The matrices stand for so many ``copies`` of themselves. For one matrix, ``log_pivots`` may give
    terms that sum to log|A′A| at a λ. It is used where LU would be unstable or, for dense weights,
    slower. No result depends on earlier calls.
    """

    def __init__(
        self,
        matrices: Sequence[Sparse],
        copies: int = 1,
        log_pivots: Callable[[float], Floats] | None = None,
    ) -> None:
        self._matrices, self._copies, self._gram_pivots = matrices, copies, log_pivots
        n = matrices[0].shape[0]
        self._dense = log_pivots is not None and copies == 1 and matrices[0].nnz > n * n / 2
        self._deflates = self._dense and n >= _DEFLATED_UNITS
        self._known: dict[float, float] = {}

    def prepare(self) -> None:
        """Do now the analysis that the first value would wait for."""
        if not self._dense:
            _ = self._layout

    def value(self, lams: ArrayLike) -> float:
        """Return the log-determinant."""
        lams = self._vector(lams)
        return self._copies * float(self._method(lams[None])(lams).sum()) if lams.any() else 0.0

    def expansion(self, lams: ArrayLike) -> Expansion:
        """Return the value, the gradient, shape (m,), and the Hessian, shape (m, m)."""
        value, gradient, hessian = self._of_one_copy(self._vector(lams))
        return self._copies * value, self._copies * gradient, self._copies * hessian

    def _of_one_copy(self, lams: Floats) -> Expansion:
        if not lams.any():
            return 0.0, *self._at_zero
        reach = float(np.abs(lams) @ self._radii)
        if self._deflates and reach < _DENSE_REACH and (found := self._deflated(float(lams[0]))):
            return found
        distance = max(1 - reach, _KNOWN_DISTANCE * reach)
        for _ in range(_MOST_TRIALS):
            try:
                expansion, room = self._differences(lams, _RELATIVE_STEP * distance / self._radii)
            except NotPositiveDefiniteError:
                # A step may have crossed a bound that λ itself has not.
                distance /= 30
                continue
            measured = min(distance * room, reach)
            if 1 - reach >= _KNOWN_DISTANCE or 0.7 < measured / distance < 8:
                return expansion
            distance = measured
        return self._differences(lams, _RELATIVE_STEP * distance / self._radii)[0]

    @cached_property
    def _at_zero(self) -> tuple[Floats, Floats]:
        """The gradient and the Hessian at zero: traces of the Wⱼ and of their products."""
        matrices = [W.toarray() if self._dense else W for W in self._matrices]
        gradient = np.array([W.trace() for W in matrices])
        hessian = np.array([[(V * W.T).sum() for V in matrices] for W in matrices])
        return -gradient, -hessian

    def _deflated(self, lam: float) -> Expansion | None:
        """Interpolate what the largest eigenvalue leaves, until a node changes nothing."""
        root, (slope, bend) = self._largest_eigenvalue, (part.item() for part in self._at_zero)
        linear, square = slope + root, (bend + root**2) / 2

        def known(x: float) -> Floats:
            """Return the value, slope and bend of the pole's term and the power series' two."""
            near = root / (1 - x * root)
            pole = [math.log1p(-x * root), -near, -(near**2)]
            return np.add(pole, [x * (linear + x * square), linear + 2 * x * square, 2 * square])

        def rest(node: float) -> tuple[float, float]:
            if node not in self._known:
                self._known[node] = (self.value(node) - known(node)[0]) / node**3
            return node, self._known[node]

        total, changes = known(lam), []
        nodes = np.copysign(_DENSE_NODES, lam) / self._radii[0]
        for basis, difference in newton_terms(map(rest, nodes), lam, power=3):
            term = basis * difference
            value, slope, bend = total = total + term
            # With its bend, since the term's slope can pass through zero by chance.
            change = abs(term[1]) + abs(term[2]) / self._radii[0] / 20
            changes.append(change / (abs(slope) + abs(bend) / self._radii[0]))
            if len(changes) < 4:
                continue
            rate = max(changes[-1] / changes[-2], math.sqrt(changes[-1] / changes[-3]))
            if changes[-1] * min(max(rate, 0.1), 1) < _DENSE_TOLERANCE:
                return float(value), np.array([slope]), np.array([[bend]])
            if changes[-1] * 0.1 ** (len(_DENSE_NODES) - len(changes) + 1) > _DENSE_TOLERANCE:
                break
        return None

    def _differences(self, lams: Floats, steps: Floats) -> tuple[Expansion, float]:
        """Return the expansion, and the distance to a singularity as a share of that assumed."""
        m, steps = len(lams), (lams + steps) - lams
        axes, pairs = np.diag(steps), list(combinations(range(m), 2))
        moves = np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)])
        terms_at = self._method(np.vstack([lams + moves, lams - moves]))
        terms = terms_at(lams)
        rises, bends, sharpest = [], [], np.finfo(float).tiny
        for move in moves:
            # Term by term, since the sums are too large to subtract accurately.
            ahead, behind = terms_at(lams + move) - terms, terms_at(lams - move) - terms
            rises.append(ahead.sum() - behind.sum())
            ahead += behind
            bends.append(ahead.sum())
            sharpest = max(sharpest, np.abs(ahead).max())
        hessian = np.diag(bends[:m])
        for bend, (i, j) in zip(bends[m:], pairs, strict=True):
            hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
        expansion = float(terms.sum()), rises[:m] / (2 * steps), hessian / np.outer(steps, steps)
        return expansion, _RELATIVE_STEP / math.sqrt(sharpest)

    def _vector(self, lams: ArrayLike) -> Floats:
        return np.asarray(lams, dtype=float).reshape(len(self._matrices))

    def _method(self, points: Floats) -> Callable[[Floats], Floats]:
        """Choose one way to find terms that sum to the log-determinant, at all these points."""
        reach = (np.abs(points) @ self._radii).max()
        if self._dense and len(points) > 1 and reach > _DENSE_REACH:
            return self._with_exchanges
        if not self._dense and (
            reach <= 1
            or (points.min() >= 0 and all(W.data.min(initial=0) >= 0 for W in self._matrices))
            or self._symmetric
        ):
            return self._without_exchanges
        if (log_pivots := self._gram_pivots) is not None:
            return lambda lams: log_pivots(float(lams[0])) / 2
        return self._with_exchanges

    def _without_exchanges(self, lams: Floats) -> Floats:
        pattern, parts = self._layout
        lower, upper = parts[0] * -lams[0]
        for lam, part in zip(lams[1:], parts[1:], strict=True):
            lower, upper = lower - lam * part[0], upper - lam * part[1]
        upper[pattern.entry_start[:-1]] += 1
        return np.log(lu_pivots(pattern, lower, upper))

    def _with_exchanges(self, lams: Floats) -> Floats:
        A = sparse.eye_array(self._matrices[0].shape[0], format="csr")
        for lam, W in zip(lams, self._matrices, strict=True):
            A = A - lam * W
        if self._dense:
            sign, value = np.linalg.slogdet(A.toarray())
        else:
            try:
                sign, value = 1, np.log(np.abs(splu(sparse.csc_array(A)).U.diagonal())).sum()
            except RuntimeError:
                sign = 0
        if sign <= 0:
            raise NotPositiveDefiniteError
        # The rows exchanged can differ from one λ to the next, so only the sum is smooth.
        return np.array([value])

    @cached_property
    def _radii(self) -> Floats:
        return np.array([radius_bound(W) or 1.0 for W in self._matrices])

    @cached_property
    def _largest_eigenvalue(self) -> float:
        return extreme_real_part(self._matrices[0], 1)

    @cached_property
    def _symmetric(self) -> bool:
        return all((W - W.T).count_nonzero() == 0 for W in self._matrices)

    @cached_property
    def _layout(self) -> tuple[Pattern, list[Floats]]:
        """The pattern of the links in both directions, and the entries of each Wⱼ and Wⱼ′."""
        columns = [W.tocsc() for W in self._matrices]
        both = [*self._matrices, *(W.T for W in columns)]
        pattern = analyse(reduce(add, (abs(W) if W.data.min(initial=0) < 0 else W for W in both)))
        pairs = zip(columns, self._matrices, strict=True)
        return pattern, [
            np.array([pattern.entries_of(V), pattern.entries_of(W.T)]) for V, W in pairs
        ]
