"""What a lasting change does to y* under latent dynamics, if each period's weights last too.

With C = φI + θW, that is Σ (BC)ᵏB over k up to the horizon, and (A − C)⁻¹ in the long run.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.model.dependence import Dependence
from spldv_py.model.timeline import Rates, Timeline, period_slices
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.progress import tick
from spldv_py.spatial.periods import content

# A diagonal is exact in a period of up to so many units. In a larger one, units that lie far apart
# share a column of the identity, with random signs, so what they do to each other averages out.
_COLUMNS = 2048
# So many tell how the diagonal moves from the estimate to a draw of the parameters.
_COLUMNS_AT_DRAW = 32
_COLUMNS_AT_ONCE = 256
# Up to here a dense factor takes less time than setting up a sparse one.
_FEW_UNITS = 150


class _Kind(NamedTuple):
    """The periods that have the same weights."""

    rows: Ints  # (units, periods)
    identity: Any  # this and the weights are arrays if the units are few
    W: Any
    lags: list[Any]
    place: Ints  # each unit's, in an order that keeps neighbours close
    signs: Floats


class Multipliers:
    """The multiplier at one horizon, for any values of the spatial parameters, φ and θ."""

    def __init__(
        self, timeline: Timeline, dependence: Dependence, horizon: float, estimate: Floats
    ) -> None:
        self.horizon, self.spatial, self._estimate = horizon, len(dependence.names), estimate
        matrices = [timeline.W, *(each.W for each in dependence.lags)]
        alike: dict[tuple, list[slice]] = {}
        for rows in period_slices(timeline.period):
            key = tuple(content(W, rows.start, rows.stop) for W in matrices)
            alike.setdefault(key, []).append(rows)
        self.kinds, rng = [], np.random.default_rng(0)  # so that a call always gives one result
        for periods in alike.values():
            W, *lags = (each[periods[0], periods[0]] for each in matrices)
            place, signs = np.argsort(reverse_cuthill_mckee(W)), rng.choice([-1.0, 1], W.shape[0])
            forms: list[Any] = [sparse.eye_array(len(place), format="csr"), W, *lags]
            identity, W, *lags = [x.toarray() for x in forms] if len(place) <= _FEW_UNITS else forms
            members = np.transpose([np.r_[x] for x in periods])
            self.kinds.append(_Kind(members, identity, W, lags, place, signs))
        self._corrections: dict[int, Floats] = {}

    def at(self, node: Floats) -> "Multiplier":
        """Return the multiplier at these values."""
        return Multiplier(self, node)

    def correction(self, other: Sparse | None) -> Floats:
        """Return what a few columns miss of the diagonal, at the estimate."""
        if id(other) not in self._corrections:
            own = self.at(self._estimate)
            many, few = (own.probed(other, count) for count in (_COLUMNS, _COLUMNS_AT_DRAW))
            self._corrections[id(other)] = many - few
        return self._corrections[id(other)]


class Multiplier:
    """Does what `Spillovers` does for B."""

    def __init__(self, family: Multipliers, node: Floats) -> None:
        self._family, self._lams, self._rates = family, node, Rates(*node[family.spatial :])

    def times(self, x: Floats, trans: str = "N") -> Floats:
        """Return Mx, for x of shape (n,) or (n, k)."""
        product = np.empty(x.shape)
        for kind, apply in zip(self._family.kinds, self._products if x.size else (), strict=False):
            given = x[kind.rows]
            product[kind.rows] = apply(given.reshape(len(given), -1), trans).reshape(given.shape)
        return product

    def transposed_times(self, x: Floats) -> Floats:
        """Return M′x."""
        return self.times(x, "T")

    @property
    def diagonal(self) -> Floats:
        """diag(M)."""
        return self.diagonal_times(None)

    def diagonal_times(self, other: Sparse | None) -> Floats:
        """Return diag(MN), for an N that is alike in the periods whose W is."""
        return self.probed(other, _COLUMNS_AT_DRAW) + self._family.correction(other)

    def probed(self, other: Sparse | None, count: int) -> Floats:
        """Find that from so many signed sums of the identity's columns."""
        diagonal = np.empty(sum(kind.rows.size for kind in self._family.kinds))
        for kind, apply in zip(self._family.kinds, self._products, strict=True):
            own, column = slice(kind.rows[0, 0], kind.rows[-1, 0] + 1), kind.place % count
            found = np.zeros(len(column))
            for first in range(0, column.max() + 1, _COLUMNS_AT_ONCE):
                chosen = np.arange(first, min(first + _COLUMNS_AT_ONCE, column.max() + 1))
                probes = (column[:, None] == chosen) * kind.signs[:, None]
                moved = apply(probes if other is None else other[own, own] @ probes, "N")
                found += np.einsum("ij,ij->i", probes, moved)
                tick(0)
            diagonal[kind.rows] = found[:, None]
        return diagonal

    @cached_property
    def _products(self) -> list[Callable[[Floats, str], Floats]]:
        return [self._product(kind) for kind in self._family.kinds]

    def _product(self, kind: _Kind) -> Callable[[Floats, str], Floats]:
        identity, horizon = kind.identity, self._family.horizon
        A = identity - sum(lam * W for lam, W in zip(self._lams, kind.lags, strict=False))
        C = self._rates.persistence * identity + self._rates.diffusion * kind.W
        is_long = math.isinf(horizon)
        solve = _solver(A - C if is_long else A)

        def product(x: Floats, trans: str) -> Floats:
            moved, carried = solve(x, trans), C.T if trans == "T" else C
            for _ in range(0 if is_long else int(horizon)):
                moved = solve(x + carried @ moved, trans)
            return moved

        return product


def _solver(matrix: Sparse | Floats) -> Callable[[Floats, str], Floats]:
    if isinstance(matrix, np.ndarray):
        factor = linalg.lu_factor(matrix, check_finite=False)
        return lambda x, trans: linalg.lu_solve(factor, x, int(trans == "T"), check_finite=False)
    return splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A").solve
