"""The index, and what a change does to it, at many values of the parameters at once.

The index is y*'s mean over s. For given spatial parameters it is linear in δ, and so is a change in
it, so all the sparse work goes into a few vectors: BZ/s, B applied to each change, and diagonals of
B. These are computed at a few nodes. A draw is then a weighted sum over the nodes, and a batch of
draws one matrix product.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.model.dependence import Spillovers
from spldv_py.postestimation.shifts import Change, ColumnChange, Shift
from spldv_py.postestimation.single.model import IndexModel, LatentMoments, Rescaling, rescalings
from spldv_py.postestimation.single.nodes import exactly, interpolated
from spldv_py.postestimation.uncertainty import ParameterDraws, column_sizes
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.progress import tick

_TYPICAL_NODES = 8
_BATCH_VALUES = 2**17
# From so many changed columns on, one matrix product is faster than a pass for each.
_MANY_TERMS = 8
# The slope errs by about the square of this, as a share of a column's largest entry.
_SMALL_ENTRY = 1e-5
# So many values are solved for at a time: 32 MB.
_BLOCK_VALUES = 2**22


def tabulate(
    model: IndexModel, draws: ParameterDraws, changes: Sequence[Change] = (), tol: float = 1e-6
) -> Iterator["TabulatedIndex"]:
    """Yield tables that cover the draws in order: one, unless each draw needs a node of its own.

    ``tol`` is the relative error allowed in interpolating between the nodes. The first draw is
    always on a node, so an estimate placed there is exact.
    """
    vectors = NodeVectors(model, changes)
    vectors.require_memory(min(len(draws.draws), _TYPICAL_NODES))
    spatial, table = model.nodes(draws.draws), partial(TabulatedIndex, vectors)
    if (found := interpolated(model.dependence, vectors.at, spatial, tol)) is not None:
        yield table(draws, *found)
        return
    for start in range(0, len(spatial), _TYPICAL_NODES):
        part = slice(start, start + _TYPICAL_NODES)
        yield table(draws.take(part), *exactly(model.dependence, vectors.at, spatial[part]))


class NodeVectors:
    """The vectors wanted at each node, all over s.

    They are: ones; diag(BN) for each matrix N that lags a changed column, N being I for a plain
    one; B times the model's columns; and B times each kind of change. Last, and not over s, come
    the total and the direct growth of s² under each change in S.
    """

    def __init__(self, model: IndexModel, changes: Sequence[Change]) -> None:
        shifts = dict.fromkeys(x for change in changes for x in (change.step, change.to_base or ()))
        terms = [term for shift in shifts for term in shift]
        self.model, columns = model, model.columns
        lags = {id(weights): weights for weights in map(model.weights_of, terms)}
        self.lags = list(lags.values())
        self.lag_of = {term: list(lags).index(id(model.weights_of(term))) for term in terms}
        self.kind_of, self.first_column = _kinds(self.lag_of), 1 + len(lags)
        columns, self._spread_at = _with_spreads(columns, self.kind_of)
        self.own_changes = cache(lambda terms: np.array([term.own for term in terms]))
        # On one scale, so that the check on the interpolation's error sees every vector.
        self.sizes = np.concatenate([[1, *map(_largest_weight, self.lags)], column_sizes(columns)])
        self._columns = columns / self.sizes[self.first_column :]
        wanted = dict.fromkeys(x for change in changes for x in rescalings(change) if x.terms)
        self.growth_at = {each: len(self.sizes) + 2 * k for k, each in enumerate(wanted)}
        self.sizes = np.append(self.sizes, np.ones(2 * len(wanted)))
        # Last period's weights may link rows that this period's do not.
        self._wider = {
            id(term.weights): model.dependence.reaching(term.weights)
            for term in {id(term.weights): term for term in terms}.values()
            if term.weights is not None and model.pw is None
        }

    def at(self, node: Floats) -> Floats:
        """Return the (vectors, n) values at one of the model's nodes."""
        B, errors = self.model.spillovers(node), self.model.scaled_errors(node)
        vectors, width = np.ones((len(self.sizes), len(self._columns))), self._columns.shape[1]
        vectors[self.first_column :][:width] = B.times(self._columns).T
        for position, weights in enumerate(self.lags, start=1):
            vectors[position] = self._diagonal(B, node, weights) / self.sizes[position]
        vectors /= np.sqrt(self.model.variance(B, errors))
        for rescaling, position in self.growth_at.items():
            assert errors is not None
            vectors[position : position + 2] = errors.growth(rescaling)
        return vectors

    def spread_at(self, term: ColumnChange) -> tuple[int, float]:
        """Return the position of the vector that is B times a change, and the sign to give it."""
        column, sign = self._spread_at[self.kind_of[term]]
        return self.first_column + column, sign

    def require_memory(self, nodes: int) -> None:
        """Refuse a table that the machine cannot hold."""
        require_memory(
            8.0 * (2 * nodes + 2) * len(self.sizes) * len(self._columns),
            f"Evaluating {len(self.sizes):,} vectors at {nodes} values of the spatial parameter",
            'For impacts, ask for fewer variables=, or use type="delta".',
        )

    def _diagonal(self, B: Spillovers, node: Floats, weights: Sparse | None) -> Floats:
        if weights is None:
            return B.diagonal
        if (wider := self._wider.get(id(weights))) is not None:
            B = wider.at(np.append(node[: len(self.model.dependence.lags)], 0))
        return B.diagonal_times(weights)


@dataclass(frozen=True, eq=False)
class TabulatedIndex:
    """The vectors' values at some nodes, and the weights that blend them at each of the draws."""

    vectors: NodeVectors
    draws: ParameterDraws
    nodes: Floats
    values: Floats
    weights: Floats

    def batches(self) -> Iterator["DrawBatch"]:
        """Split the draws so that memory does not grow with their number."""
        count, n = len(self.weights), self.values.shape[2]
        # A few draws at once even when n is large: one alone is held up by reading the nodes.
        size = max(_BATCH_VALUES // n, min(8, 32 * _BATCH_VALUES // n), 1)
        parts = (slice(start, start + size) for start in range(0, count, size))
        return (DrawBatch(self, self.draws.take(part), self.weights[part]) for part in parts)

    @cached_property
    def spillovers(self) -> list[Spillovers]:
        """B at each node, for columns that are too many to solve for beforehand."""
        return [self.vectors.model.spillovers(node) for node in self.nodes]

    @property
    def scales(self) -> Floats:
        """1/s at each node."""
        return self.values[:, 0]


@dataclass(frozen=True, eq=False)
class DrawBatch:
    """The distribution of y* at some of the draws, and how changes move it.

    Every array is (draws, n). A move is in the index, which is y*'s mean over s.
    """

    table: TabulatedIndex
    draws: ParameterDraws
    weights: Floats

    @property
    def model(self) -> IndexModel:
        """The model that is evaluated."""
        return self.table.vectors.model

    def coefficient(self, term: ColumnChange) -> Floats:
        """Return the changed column's coefficient in the mean at each draw, as a column."""
        if term.in_scale:
            return np.zeros((len(self.weights), 1))
        return self.draws.draws[:, self.model.parameters.coef][:, term.column, None]

    @cached_property
    def deviation(self) -> Floats:
        """S."""
        return 1 / self._vector(0)

    @cached_property
    def latent(self) -> LatentMoments:
        """The distribution of y*, in its own units."""
        first, coefficients = self.table.vectors.first_column, self.model.coefficients(self.draws)
        mix = np.zeros((len(self.weights), self.table.values.shape[1]))
        mix[:, first : first + coefficients.shape[1]] = coefficients
        index = self._combined(mix)
        if (effects := self.model.drawn_effects(self.draws)) is not None:
            index += self._spread_by_draw(effects)
        return self.model.moments(index, self.deviation, self.draws)

    def moved(self, latent: LatentMoments, move: Floats) -> LatentMoments:
        """Return a distribution of y* after a move."""
        return latent._replace(mean=latent.mean + self.deviation * move)

    def growth(self, rescaling: Rescaling) -> list[Floats]:
        """Return the total and the direct change in s², over s²."""
        return [self._vector(self.table.vectors.growth_at[rescaling] + k) for k in range(2)]

    def rescaled(self, latent: LatentMoments, rescaling: Rescaling, kind: int) -> LatentMoments:
        """Return a distribution with the deviation after a total (0) or direct (1) change in S."""
        if not rescaling.terms:
            return latent
        before = self.latent
        sd = before.sd * np.sqrt(np.maximum(1 + self.growth(rescaling)[kind], np.finfo(float).eps))
        return latent._replace(sd=sd, total_sd=np.sqrt(sd**2 + (before.total_sd**2 - before.sd**2)))

    def spread(self, term: ColumnChange, factor: Floats | float = 1.0) -> Floats:
        """Return B times the column's change, times a factor for each draw."""
        position, sign = self.table.vectors.spread_at(term)
        return self._vector(position, sign * factor)

    def feedback(self, term: ColumnChange, factor: Floats | float = 1.0) -> Floats:
        """Return what each unit's own part of the column's change does to its own index."""
        return self._vector(1 + self.table.vectors.lag_of[term], factor) * term.own

    def total_move(self, shift: Shift) -> Floats:
        """Return the change in each unit's index when all units shift."""
        if len(shift) < _MANY_TERMS:
            return self._sum(self.spread(term, self.coefficient(term)) for term in shift)
        mix = np.zeros((len(self.weights), self.table.values.shape[1]))
        for term in shift:
            position, sign = self.table.vectors.spread_at(term)
            mix[:, position : position + 1] += sign * self.coefficient(term)
        return self._combined(mix)

    def direct_move(self, shift: Shift) -> Floats:
        """Return the change in each unit's index when no other unit shifts."""
        vectors, by_lag = self.table.vectors, defaultdict(list)
        for term in shift:
            by_lag[vectors.lag_of[term]].append(term)
        return self._sum(
            self._vector(1 + lag)
            * np.hstack([self.coefficient(x) for x in terms]).dot(vectors.own_changes(tuple(terms)))
            for lag, terms in by_lag.items()
        )

    def outgoing(self, shift: Shift, slopes: Floats) -> Floats:
        """Return the (m, n) sums, over the rows and draws, of each unit's move times the slopes.

        ``slopes`` is (m, draws, n). The columns of B are summed by one solve with its transpose.
        """
        total, table = np.zeros_like(slopes[:, 0]), self.table
        for term in shift:
            by_node = (self.weights * self.coefficient(term)).T @ slopes * table.scales
            nodes = enumerate(table.spillovers)
            solved = np.sum([B.transposed_times(by_node[:, k].T) for k, B in nodes], axis=0)
            lag = self.model.weights_of(term)
            total += np.transpose(solved if lag is None else lag.T @ solved) * term.own
        return total

    def _vector(self, position: int, factor: Floats | float = 1.0) -> Floats:
        size = self.table.vectors.sizes[position]
        return (self.weights * (factor * size)) @ self.table.values[:, position]

    def _combined(self, mix: Floats) -> Floats:
        """Return a sum of the vectors, with a row of weights for each draw."""
        values, used = self.table.values, np.flatnonzero(mix.any(axis=0))
        span = slice(used[0], used[-1] + 1) if used.size else slice(0)
        mix = (mix * self.table.vectors.sizes)[:, span]
        nodes = zip(self.weights.T, values, strict=True)
        return self._sum((w[:, None] * mix) @ at_node[span] for w, at_node in nodes if w.any())

    def _sum(self, parts: Iterable[Floats]) -> Floats:
        total = np.zeros((len(self.weights), self.table.values.shape[2]))
        for part in parts:
            total += part
        return total

    def _spread_by_draw(self, offsets: Floats) -> Floats:
        """Return B/s times a column that differs from draw to draw."""
        if not self.model.dependence.lags:
            return offsets / self.deviation
        columns = np.ascontiguousarray(offsets.T)
        nodes = zip(self.table.spillovers, self.table.scales, self.weights.T, strict=True)
        return self._sum(
            B.times(columns).T * scale * w[:, None] for B, scale, w in nodes if w.any()
        )


def _largest_weight(weights: Sparse | None) -> float:
    return 1.0 if weights is None else float(weights.data.max(initial=0)) or 1.0


def _kinds(lag_of: dict[ColumnChange, int]) -> dict[ColumnChange, int]:
    """Give one number to columns that change alike.

    Every plain regressor changes by a vector of ones, so twenty cost no more than one.
    """
    numbers: dict[tuple[int, bytes, bytes], int] = {}
    kind_of = {}
    for term, lag in lag_of.items():
        content = lag, term.spread.tobytes(), term.own.tobytes() if term.lagged else b""
        kind_of[term] = numbers.setdefault(content, len(numbers))
    return kind_of


def _with_spreads(
    columns: Floats, kind_of: dict[ColumnChange, int]
) -> tuple[Floats, dict[int, tuple[int, float]]]:
    """Append each kind of change to the columns, and return its column and sign.

    A change that only empties its own column, as the way to a factor's base does, needs no other.
    """
    spreads: list[Floats] = []
    places = {}
    for kind, term in {kind: term for term, kind in kind_of.items()}.items():
        if term.column < columns.shape[1] and np.array_equal(-term.spread, columns[:, term.column]):
            places[kind] = term.column, -1.0
        else:
            places[kind] = columns.shape[1] + len(spreads), 1.0
            spreads.append(term.spread)
    return np.column_stack([columns, *spreads]), places


def unit_columns(links: Sequence[Sparse], n: int, copies: int) -> Iterator[tuple[Floats, Ints]]:
    """Yield the identity's columns in blocks, where units that nothing links share a column.

    With each block comes the unit that each of its entries can be reached from. ``copies`` is how
    many such blocks the caller holds at once.
    """
    part = connected_components(sum(map(abs, links), sparse.csr_array((n, n))), directed=False)[1]
    order, sizes = np.argsort(part, kind="stable"), np.bincount(part)
    first, last = ((np.cumsum(sizes) - less)[part, None] for less in (sizes, 1))
    width, place = max(_BLOCK_VALUES // (n * copies), 1), np.argsort(order)[:, None] - first
    for start in range(0, sizes.max(), width):
        places = np.arange(start, min(start + width, sizes.max()))
        yield 1.0 * (place == places), order[np.minimum(first + places, last)]
        tick()


class MultiplierColumns:
    """The entries of BN/s at each node, for each matrix N that lags a changed column.

    `by_source` and R's spldv make a contrast in one unit at a time. The outcome is not linear in
    such a move, so they need every column of B. Time grows as n times the size of the largest
    connected part of the weights. Memory does not: for most entries the outcome's slope is enough.
    """

    def __init__(self, table: TabulatedIndex, summed: Iterable[Shift]) -> None:
        vectors, n = table.vectors, table.values.shape[2]
        self._lag_of = vectors.lag_of
        self._small = {term: np.zeros(table.scales.shape) for shift in summed for term in shift}
        links = [each.W for each in vectors.model.dependence.lags]
        links += [each for each in vectors.lags if each is not None]
        links += [line.W] if (line := vectors.model.inputs.timeline) else []
        blocks = []
        for units, source in unit_columns(links, n, len(table.nodes) * len(vectors.lags)):
            right = [units if each is None else each @ units for each in vectors.lags]
            entries = np.array([[B.times(each) for B in table.spillovers] for each in right])
            entries *= table.scales[:, :, None]
            sizes = np.abs(entries).max(axis=1)
            large = sizes > _SMALL_ENTRY * sizes.max(axis=1, keepdims=True)
            rows, columns = np.nonzero(large.any(axis=0))
            blocks.append((rows, source[rows, columns], entries[:, :, rows, columns]))
            if len(blocks) == 1:
                _require_memory_for(blocks[0][2].size * n / units.sum())
            entries[:, :, rows, columns] = 0
            for term, sums in self._small.items():
                sums += np.einsum("kij,ij->ki", entries[self._lag_of[term]], term.own[source])
        self._rows, self._columns, self._large = (
            np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True)
        )

    def summed_effects(self, batch: DrawBatch, step: Shift, base: LatentMoments) -> Floats:
        """Return the (categories, draws, n) sums over j of the effect when only j moves."""
        model, rows, before = batch.model, self._rows, batch.model.expected(base)
        small = sum(batch.coefficient(term) * (batch.weights @ self._small[term]) for term in step)
        effects = model.slope(base) * batch.deviation * small
        for d in range(len(batch.weights)):
            after = self._expected(batch, base, d, self._moves(batch, step, d))
            effects[:, d] += [
                np.bincount(rows, x, before.shape[2]) for x in after - before[:, d, rows]
            ]
        return effects

    def beyond_slope(self, batch: DrawBatch, change: Change) -> Floats:
        """Return what the slope misses of each j's contrast, summed over the rows and draws."""
        latent, slope = batch.latent, batch.model.slope(batch.latent)
        total = np.zeros_like(slope[:, 0])
        for d in range(len(batch.weights)):
            base, step = (self._moves(batch, shift, d) for shift in (change.to_base, change.step))
            before, after = (self._expected(batch, latent, d, x) for x in (base, base + step))
            missed = after - before - slope[:, d, self._rows] * step
            total += [np.bincount(self._columns, each, total.shape[1]) for each in missed]
        return total

    def _moves(self, batch: DrawBatch, shift: Shift | None, d: int) -> Floats:
        """Return how far row i's mean moves when only j shifts, for each large entry (i, j)."""
        total = np.zeros(len(self._rows))
        for term in shift or ():
            entries = batch.weights[d] @ self._large[self._lag_of[term]]
            total += batch.coefficient(term)[d] * term.own[self._columns] * entries
        return batch.deviation[d, self._rows] * total

    def _expected(self, batch: DrawBatch, latent: LatentMoments, d: int, move: Floats) -> Floats:
        tick(0)
        rows, model = self._rows, batch.model
        moments = latent.mean[d, rows] + move, latent.total_sd[d, rows], latent.values[d]
        return model.outcome.among(rows).expected(*moments, model.on)


def _require_memory_for(entries: float) -> None:
    require_memory(
        8.0 * 3 * entries,
        "Following every unit's contrast to every other unit",
        'Leave contrast="spldv" out; for by_source(), code the variable as a number.',
    )
