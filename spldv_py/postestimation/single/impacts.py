"""How the outcome of a single equation responds to changes in its regressors."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice

import numpy as np
from scipy.sparse import eye_array

from spldv_py.arrays import Floats, Sparse
from spldv_py.errors import EstimationError, InputError, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.postestimation.impacts import Average, Breakdown, Task
from spldv_py.postestimation.shifts import Change, ColumnChange, Shift
from spldv_py.postestimation.single.model import IndexModel, LatentMoments, rescalings
from spldv_py.postestimation.single.reduced_form import (
    DrawBatch,
    MultiplierColumns,
    TabulatedIndex,
    tabulate,
)
from spldv_py.postestimation.uncertainty import ParameterDraws
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.progress import tick
from spldv_py.runtime.threads import thread_map, worker_count
from spldv_py.spatial.interpolation import chebyshev_coefficients

# Rows of a power of W are followed in blocks of up to this many entries, or about 50 MB.
_MOST_ENTRIES = 4_000_000
# The numbers of nodes that are tried for a `LevelCurve`, as long as the levels are twice as many.
_NODES = (8, 11, 15, 20, 28, 40)
# The last two terms' share of the largest. Those left out are smaller by a further digit or two.
_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class MarginalEffects(Breakdown):
    """The effects on a single equation's outcome, or on each of its categories."""

    model: IndexModel

    @property
    def _sample(self) -> tuple[Inputs, int]:
        return self.model.inputs, len(self.model.outcome.categories or [None])

    def _over(self, draws: ParameterDraws, task: Task) -> Iterator[Floats]:
        changes, average, work, tol = task
        single = [change.step for change in changes if change.one_by_one]
        _refuse_rescaling([x for x in changes if x.one_by_one], 'contrast="spldv"')
        by_row = average is np.asarray
        at_once = 1 if by_row else 2 * worker_count()  # results by row are large
        for table in tabulate(self.model, draws, changes, tol):
            columns, batches = cache(partial(MultiplierColumns, table, single)), table.batches()
            if any(single):
                columns()  # once, before the threads ask for them
            responses = partial(ChangeResponses, average=average, columns=columns)
            curves = {} if by_row else level_curves(table, changes, responses)
            while some := list(islice(batches, at_once)):
                yield from thread_map(work, [responses(batch, curves=curves) for batch in some])
                tick()

    def by_source(self, row: int) -> Floats:
        """Follow a change in the scale from one row at a time: its variances have no transpose."""
        change, rows = self.changes[row % len(self.changes)], np.arange(len(self.model.inputs.y))
        if not change.rescales or change.reported != "effect":
            return super().by_source(row)
        total = np.array([self.from_unit(rows == j, row).sum() for j in rows])
        direct = self.by_unit([row])[1, 0]
        return np.stack([total, direct, total - direct])

    def _moves_by_order(self, last: int) -> Callable[["ChangeResponses", Change], Iterator[Floats]]:
        if any(change.one_by_one for change in self.changes):
            raise InputError('by_order() does not apply to contrast="spldv". Leave contrast out.')
        _refuse_rescaling(self.changes, "by_order()")
        return NeighbourOrders(self.model, self.centre, self.changes, last).moves


def _refuse_rescaling(changes: Sequence[Change], subject: str) -> None:
    if names := list(dict.fromkeys(change.variable for change in changes if change.rescales)):
        raise InputError(
            f"{subject} follows a change in the mean of y*, and {listing(names)} moves its "
            "deviation too. Choose other variables=, or use from_unit()."
        )


class ChangeResponses:
    """Total and direct effects at a batch of draws: (2, categories, draws, groups) once averaged.

    What several changes share is computed once: the outcome's slope, a plain regressor's
    multipliers, and the outcome at a factor's base level.
    """

    def __init__(
        self,
        batch: DrawBatch,
        average: Average,
        columns: Callable[[], MultiplierColumns],
        curves: Mapping[Change, "LevelCurve"] | None = None,
    ) -> None:
        self._curves = curves or {}
        self._terms: dict[LevelCurve, Floats] = {}
        self.batch, self._model, self._average, self._columns = batch, batch.model, average, columns
        self._slopes: dict[int, Floats] = {}
        self._base: tuple[Shift, list[tuple[LatentMoments, Floats]]] | None = None

    def to(self, change: Change) -> Floats:
        """Return the total and direct effects of the change."""
        batch, step = self.batch, change.step
        if change.to_base is None and step:
            effects = np.sum([batch.coefficient(term) * self._slope(term) for term in step], axis=0)
            if change.rescales:
                growths = batch.growth(rescalings(change)[1])
                effects += [self._average(self._slope_in_variance * each) for each in growths]
            return effects
        if change.one_by_one and change.to_base is not None and step:
            base, before = self._at_base(change)[0]
            total = self._columns().summed_effects(batch, step, base)
            direct = self._model.expected(batch.moved(base, batch.direct_move(step))) - before
            return np.stack([self._average(total), self._average(direct)])
        if curve := self._curves.get(change):
            if curve not in self._terms:
                self._terms[curve] = curve.terms(self, change)
            return curve.at(self._terms[curve], batch.coefficient(step[0]))
        return self.to_moves(change, (batch.total_move(step), batch.direct_move(step)))

    def at_coefficients(self, change: Change, values: Floats) -> Floats:
        """Return the effects of a contrast in one column, at each of these coefficients."""
        (term,) = change.step
        total, direct = self.batch.spread(term), self.batch.feedback(term)
        return np.array([self.to_moves(change, (x * total, x * direct)) for x in values])

    def to_moves(self, change: Change, moves: Iterable[Floats]) -> Floats:
        """Return the same effects, given the total and the direct move of each unit's index."""
        if change.to_base is None:
            return self._linear(*moves)
        batch, end, effects = self.batch, rescalings(change)[1], []
        for kind, ((base, before), move) in enumerate(
            zip(self._at_base(change), moves, strict=True)
        ):
            after = self._model.expected(batch.rescaled(batch.moved(base, move), end, kind))
            effects.append(self._average(after - before))
        return np.stack(effects)

    def start(self, change: Change) -> Floats:
        """Return the predictions from which the total and the direct effect start."""
        if change.to_base is None:
            return self._observed
        return np.stack([self._average(before) for _, before in self._at_base(change)])

    def outgoing(self, change: Change) -> Floats:
        """Return the (categories, n) sum, over rows and draws, of each row's change's effects."""
        batch = self.batch
        summed = batch.outgoing(change.step, self._slope_in_index)
        if change.to_base is not None and change.step:
            summed += self._columns().beyond_slope(batch, change)
        return summed

    @cached_property
    def _observed(self) -> Floats:
        return self._average(self._model.expected(self.batch.latent))[None]

    @cached_property
    def _slope_in_index(self) -> Floats:
        return self._model.slope(self.batch.latent) * self.batch.deviation

    @cached_property
    def _slope_in_variance(self) -> Floats:
        return self._model.slope_in_variance(self.batch.latent)

    def _linear(self, *moves: Floats) -> Floats:
        return np.stack([self._average(self._slope_in_index * move) for move in moves])

    def _slope(self, term: ColumnChange) -> Floats:
        kind = self.batch.table.vectors.kind_of[term]
        if kind not in self._slopes:
            self._slopes[kind] = self._linear(self.batch.spread(term), self.batch.feedback(term))
        return self._slopes[kind]

    def _at_base(self, change: Change) -> list[tuple[LatentMoments, Floats]]:
        """Return y* and the outcome with all units at the base, then with only each itself."""
        batch, to_base = self.batch, change.to_base or ()
        if self._base is None or self._base[0] is not to_base:
            moves = enumerate((batch.total_move(to_base), batch.direct_move(to_base)))
            start = rescalings(change)[0]
            bases = [batch.rescaled(batch.moved(batch.latent, x), start, kind) for kind, x in moves]
            self._base = to_base, [(base, self._model.expected(base)) for base in bases]
        return self._base[1]


class NeighbourOrders:
    """Order r holds λʳWʳ of B for a plain column, and λʳ⁻¹Wʳ⁻¹ for a lagged one.

    With several lags, Σ λⱼWⱼ at the estimate stands for λW.
    """

    def __init__(
        self, model: IndexModel, centre: ParameterDraws, changes: Sequence[Change], last: int
    ) -> None:
        lags, spatial = model.dependence.lags, centre.draws[:, model.parameters.spatial]
        self._model, self._last, self._W = model, last, model.inputs.W
        self._powers = min(last, last if model.pw is None else model.pw) if lags else 0
        if model.pw is None:
            _require_convergent_series(model, spatial.mean(axis=0))
        if len(lags) > 1:
            self._W = model.dependence.lag_matrix(spatial[0])
        elif lags:
            self._W = lags[0].W
        weights = {id(term.weights): term.weights for change in changes for term in change.step}
        self._diagonals = {
            key: power_diagonals(self._W, model.lag_weights if lag is None else lag, self._powers)
            for key, lag in weights.items()
        }

    def moves(self, responses: ChangeResponses, change: Change) -> Iterator[Floats]:
        """Yield each order's (2, draws, n) part of the total and of the direct move."""
        batch = responses.batch
        spreads = {term: term.spread for term in change.step}
        spatial = batch.draws.draws[:, self._model.parameters.spatial]
        lam = spatial[:, :1] if len(self._model.dependence.lags) == 1 else 1.0
        for order in range(self._last + 1):
            moves = np.zeros((2, *batch.deviation.shape))
            for term, spread in spreads.items():
                power = order - term.lagged
                if 0 <= power <= self._powers:
                    size = batch.coefficient(term) * lam**power
                    diagonal = self._diagonals[id(term.weights)][int(term.lagged), power]
                    moves[0] += size * spread
                    moves[1] += size * (diagonal * term.own)
                    spreads[term] = self._W @ spread
            yield moves / batch.deviation


def _require_convergent_series(model: IndexModel, spatial: Floats) -> None:
    dependence = model.dependence
    lams, mirrored = dependence.split(spatial)[0], np.zeros(len(spatial))
    mirrored[: len(lams)] = -lams
    if not dependence.admits(mirrored):
        pairs = zip(dependence.names, lams, strict=False)
        raise EstimationError(
            f"At {', '.join(f'{name} = {lam:.4f}' for name, lam in pairs)} the powers of lambda W "
            "do not die out, so the effects are not a sum over orders of neighbour. Use "
            "from_unit() to see how a change spreads."
        )


def power_diagonals(W: Sparse, lag: Sparse, last: int) -> Floats:
    """Return diag(Wʳ) and diag(Wʳ lag) for r = 0, ..., last, with the shape (2, last + 1, n).

    Powers of W fill in, so rows are followed in blocks, and a block that grows is halved.
    """
    n = W.shape[0]
    diagonals = np.zeros((2, last + 1, n))
    columns, growth = lag.T.tocsr(), W.nnz / n
    blocks = [(0, 0, eye_array(n, format="csr"))]
    while blocks:
        power, start, rows = blocks.pop()
        count = rows.shape[0]
        if count > 1 and min(rows.nnz * growth, count * n) > _MOST_ENTRIES:
            half = count // 2
            blocks += [(power, start, rows[:half]), (power, start + half, rows[half:])]
            continue
        block = slice(start, start + count)
        diagonals[0, power, block] = rows.diagonal(start)
        diagonals[1, power, block] = rows.multiply(columns[block]).sum(axis=1)
        if power < last:
            blocks.append((power + 1, start, rows @ W))
        tick()
    return diagonals


@dataclass(frozen=True, eq=False)
class LevelCurve:
    """The contrasts of a factor with many levels, as points on one curve.

    Every level moves the index along the same vector from the same base, by its own coefficient.
    So at each draw its average effect is one smooth function of that coefficient, which a few
    Chebyshev points fix. They span the coefficients of all levels, at all draws.
    """

    ends: tuple[float, float]
    count: int

    def terms(self, effects: ChangeResponses, change: Change) -> Floats:
        """Return the Chebyshev coefficients of the effects, along a first axis."""
        shares = (1 + np.cos(np.linspace(0, np.pi, self.count))) / 2
        nodes = self.ends[0] + (self.ends[1] - self.ends[0]) * shares
        return chebyshev_coefficients(effects.at_coefficients(change, nodes))

    def at(self, terms: Floats, coefficients: Floats) -> Floats:
        """Return the effects at each draw's coefficient. That of zero is exactly none."""
        (low, high), orders = self.ends, np.arange(self.count)
        places = (2 * np.append(coefficients, 0) - low - high) / (high - low)
        basis = np.cos(np.arccos(places.clip(-1, 1))[:, None] * orders)
        return np.einsum("dk,ktcdg->tcdg", basis[:-1] - basis[-1], terms)


def level_curves(
    table: TabulatedIndex, changes: Sequence[Change], at: Callable[[DrawBatch], ChangeResponses]
) -> dict[Change, LevelCurve]:
    """Give a curve to each contrast that shares one with enough others."""
    families = defaultdict(list)
    curves: dict[Change, LevelCurve] = {}
    for change in changes:
        plain = change.reported == "effect" and not (change.one_by_one or change.rescales)
        if plain and change.to_base is not None and len(change.step) == 1:
            families[id(change.to_base), table.vectors.kind_of[change.step[0]]].append(change)
    every = DrawBatch(table, table.draws, table.weights)
    effects = at(DrawBatch(table, table.draws.take(slice(1)), table.weights[:1]))
    for levels in families.values():
        values = np.append([every.coefficient(level.step[0]) for level in levels], 0)
        for count in (count for count in _NODES if 2 * count <= len(levels) and values.any()):
            curve = LevelCurve((values.min(), values.max()), count)
            terms = np.abs(curve.terms(effects, levels[0]))
            if (terms[-2:] <= _TOLERANCE * terms.max(axis=0)).all():
                curves |= dict.fromkeys(levels, curve)
                break
    return curves
