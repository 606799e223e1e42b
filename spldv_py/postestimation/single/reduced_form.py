"""The index, and what a change does to it, at many values of the parameters at once.

For a given λ both are linear in δ, so all the sparse work goes into a few vectors: BZ/σ, B applied
to each change, and diagonals of B. These are computed at a few nodes in λ. A draw is then a
weighted sum over the nodes, and a batch of draws one matrix product.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from spldv_py.arrays import Floats
from spldv_py.postestimation.changes import ColumnChange, Shift
from spldv_py.postestimation.single.model import IndexModel
from spldv_py.postestimation.uncertainty import ParameterDraws, column_sizes
from spldv_py.runtime.memory import require_memory
from spldv_py.spatial.interpolation import at_each, interpolate
from spldv_py.spatial.multiplier import Multiplier

# The first vectors at each node: 1/σ, diag(B)/σ and diag(BW)/σ. The solved columns follow.
_SCALE, _DIAGONAL, _LAG_DIAGONAL, _SOLVED = range(4)

_EXACT_NODES = 3
_ON_A_NODE = 1e-11
_TYPICAL_NODES = 8
_BATCH_VALUES = 2**17


class TabulatedIndex:
    """The vectors that the index and the given shifts need, at nodes that cover the draws.

    ``tol`` is the relative error allowed in interpolating between the nodes. The first draw is
    always on a node, so an estimate placed there is exact.
    """

    def __init__(
        self,
        model: IndexModel,
        draws: ParameterDraws,
        shifts: Iterable[Shift] = (),
        tol: float = 1e-6,
    ) -> None:
        self.model, self.draws = model, draws
        terms = [term for shift in shifts for term in shift]
        self._wants_diagonal = bool(terms)
        self._wants_lag_diagonal = any(term.lagged for term in terms)
        spreads, self.kind_of = _kinds(terms)
        self.first_spread = _SOLVED + model.Z.shape[1]
        self._require_memory(self.first_spread + len(spreads))
        columns = np.column_stack([model.Z, *spreads])
        # On one scale, so that the check on the interpolation's error sees every column.
        self.sizes = np.append(np.ones(_SOLVED), column_sizes(columns))
        self.sizes[_LAG_DIAGONAL] = model.spatial.W.data.max(initial=0) or 1.0
        self._columns = columns / self.sizes[_SOLVED:]
        self.nodes, self.values, self.weights = self._tabulate(draws.draws[:, -1], tol)

    def batches(self) -> list["DrawBatch"]:
        """Split the draws so that memory does not grow with their number."""
        count, n = len(self.weights), len(self._columns)
        # A few draws at once even when n is large: one alone is held up by reading the nodes.
        size = max(_BATCH_VALUES // n, min(8, 32 * _BATCH_VALUES // n), 1)
        parts = (slice(start, start + size) for start in range(0, count, size))
        return [DrawBatch(self, self.draws.take(part), self.weights[part]) for part in parts]

    @cached_property
    def multipliers(self) -> list[Multiplier]:
        """B at each node, for unit effects: they are too many to solve for beforehand."""
        return [self.model.multiplier(node) for node in self.nodes]

    def _tabulate(self, lams: Floats, tol: float) -> tuple[Floats, Floats, Floats]:
        spatial, (nodes, which) = self.model.spatial, np.unique(lams, return_inverse=True)
        if len(nodes) <= _EXACT_NODES:
            values = np.stack(at_each(spatial, self._vectors, nodes))
            return nodes, values, np.eye(len(nodes))[which]
        curve = interpolate(spatial, self._vectors, lams, tol, through=lams[0])
        weights = curve.weights(lams)
        if np.abs(weights[0] - weights[0].round()).max() < _ON_A_NODE:
            return curve.nodes, curve.values, weights
        weights = block_diag([1.0], weights[1:])
        values = np.concatenate([[self._vectors(lams[0])], curve.values])
        return np.append(lams[0], curve.nodes), values, weights

    def _vectors(self, lam: float) -> Floats:
        model, B = self.model, self.model.multiplier(lam)
        vectors = np.zeros((len(self.sizes), len(self._columns)))
        vectors[[_SCALE, _DIAGONAL]] = 1
        if model.error_model:
            vectors[_SOLVED:] = self._columns.T
        else:
            vectors[_SOLVED:] = B.times(self._columns).T
            if self._wants_diagonal:
                vectors[_DIAGONAL] = B.diagonal
            if self._wants_lag_diagonal:
                vectors[_LAG_DIAGONAL] = B.diagonal_times(model.lag_weights)
                vectors[_LAG_DIAGONAL] /= self.sizes[_LAG_DIAGONAL]
        if model.het:
            vectors /= np.sqrt(B.variance)
        return vectors

    def _require_memory(self, vectors: int) -> None:
        nodes = min(len(self.draws.draws), _TYPICAL_NODES)
        require_memory(
            8.0 * (2 * nodes + 2) * vectors * len(self.model.Z),
            f"Evaluating {vectors:,} vectors at {nodes} values of the spatial parameter",
            'Ask for fewer variables=, or use type="delta".',
        )


@dataclass(frozen=True, eq=False)
class DrawBatch:
    """Some of the draws. Every array returned is (draws, n), on the scale of the index a."""

    form: TabulatedIndex
    draws: ParameterDraws
    weights: Floats

    @property
    def lam(self) -> Floats:
        """The spatial parameter of each draw, as a column."""
        return self.draws.draws[:, -1:]

    def coefficient(self, term: ColumnChange) -> Floats:
        """Return the coefficient of the term in each draw, as a column."""
        return self.draws.draws[:, term.column, None]

    def index(self) -> Floats:
        """Return a."""
        values, delta = self.form.values, self.draws.draws[:, :-1]
        mix = np.zeros((len(delta), values.shape[1]))
        mix[:, _SOLVED : _SOLVED + delta.shape[1]] = delta
        mix = self.weights[:, :, None] * (mix * self.form.sizes)[:, None, :]
        index = mix.reshape(len(delta), -1) @ values.reshape(-1, values.shape[2])
        if self.draws.unit_effects is not None:
            index += self._spread_offsets(self.form.model.offsets(self.draws.unit_effects))
        return index

    def scale(self) -> Floats:
        """Return 1/σ."""
        return self._vector(_SCALE)

    def spread(self, term: ColumnChange, factor: Floats | float = 1.0) -> Floats:
        """Return B times the term's change, times a factor for each draw."""
        return self._vector(self.form.first_spread + self.form.kind_of[term], factor)

    def diagonal(self, lagged: bool, factor: Floats | float = 1.0) -> Floats:
        """Return the response of a unit's index to its own value of a plain or lagged column."""
        return self._vector(_LAG_DIAGONAL if lagged else _DIAGONAL, factor)

    def total_move(self, shift: Shift) -> Floats:
        """Return the change in each unit's index when all units shift."""
        return self._sum(self.spread(term, self.coefficient(term)) for term in shift)

    def direct_move(self, shift: Shift) -> Floats:
        """Return the change in each unit's index when it alone shifts."""
        parts = (self.diagonal(term.lagged, self.coefficient(term)) * term.own for term in shift)
        return self._sum(parts)

    def _vector(self, position: int, factor: Floats | float = 1.0) -> Floats:
        return (self.weights * (factor * self.form.sizes[position])) @ self.form.values[:, position]

    def _sum(self, parts: Iterable[Floats]) -> Floats:
        total = np.zeros((len(self.weights), self.form.values.shape[2]))
        for part in parts:
            total += part
        return total

    def _spread_offsets(self, offsets: Floats) -> Floats:
        if self.form.model.error_model:
            return offsets * self.scale()
        columns = np.ascontiguousarray(offsets.T)
        nodes = zip(self.form.multipliers, self.form.values[:, _SCALE], self.weights.T, strict=True)
        return self._sum(
            B.times(columns).T * scale * w[:, None] for B, scale, w in nodes if w.any()
        )


def _kinds(terms: list[ColumnChange]) -> tuple[list[Floats], dict[ColumnChange, int]]:
    """Give one number to terms that change their columns alike, and list the changes.

    Every plain regressor changes by a vector of ones, so twenty cost no more than one.
    """
    numbers: dict[tuple[bool, bytes, bytes], int] = {}
    kind_of = {}
    for term in dict.fromkeys(terms):
        content = term.lagged, term.spread.tobytes(), term.own.tobytes() if term.lagged else b""
        kind_of[term] = numbers.setdefault(content, len(numbers))
    return [np.frombuffer(spread) for _, spread, _ in numbers], kind_of
