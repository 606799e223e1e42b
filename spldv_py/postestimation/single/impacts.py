"""Total, direct and indirect effects in a single equation: on average, and broken down."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array, eye_array

from spldv_py.arrays import Bools, Floats, Sparse
from spldv_py.errors import EstimationError, InputError
from spldv_py.postestimation.changes import Change, ColumnChange, Shift, at_means, only_at
from spldv_py.postestimation.options import Groups
from spldv_py.postestimation.single.model import IndexModel, LatentMoments
from spldv_py.postestimation.single.one_by_one import MultiplierColumns
from spldv_py.postestimation.single.reduced_form import DrawBatch, tabulate
from spldv_py.postestimation.uncertainty import ParameterDraws
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.progress import tick
from spldv_py.runtime.threads import thread_map

_BATCHES_PER_TICK = 16

# Total and direct effects that agree this closely differ by rounding alone.
_ROUNDING = 1e-11

_MOST_ENTRIES = 4_000_000

Average = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class MarginalEffects:
    """The effects of some changes. The first axis of a result is total, direct, indirect.

    The table has a row for each change, or for each category and change. The breakdowns are means
    over ``centre``: the estimate, or the posterior draws.
    """

    model: IndexModel
    changes: Sequence[Change]
    groups: Groups
    centre: ParameterDraws

    def averages(self, draws: ParameterDraws, tol: float = 1e-6) -> Floats:
        """Return the average effects at each draw, flattened to (draws, 3 x rows x groups)."""

        def evaluate(responses: ChangeResponses) -> Floats:
            return np.stack([responses.to(change) for change in self.changes], axis=3)

        parts = self._over(draws, self.changes, self.groups.mean, evaluate, tol, _BATCHES_PER_TICK)
        effects = with_indirect(np.concatenate(list(parts), axis=2))
        return np.moveaxis(effects, 2, 0).reshape(len(draws.draws), -1)

    def by_unit(self, rows: Sequence[int]) -> Floats:
        """Return the (3, rows, n) effects on each observation."""
        categories, positions = np.divmod(rows, len(self.changes))
        wanted, which = np.unique(positions, return_inverse=True)
        return self._per_unit([self.changes[j] for j in wanted])[:, categories, which]

    def from_unit(self, chosen: Bools, row: int) -> Floats:
        """Return the (n,) effect on each observation when only the chosen ones change."""
        category, change = self._restricted(chosen, row)
        return self._per_unit([change])[0, category, 0]

    def from_unit_draws(
        self, chosen: Bools, row: int, draws: ParameterDraws | None = None, tol: float = 1e-6
    ) -> Floats:
        """Return the same at each draw, by default those of ``centre``, as (draws, n)."""
        draws, (category, change) = draws or self.centre, self._restricted(chosen, row)
        require_memory(
            8.0 * 3 * len(draws.draws) * len(self.model.Z),
            f"Keeping every row's effect at {len(draws.draws):,} draws",
            'Leave se out, or compute the impacts with type="delta".',
        )

        def evaluate(responses: ChangeResponses) -> Floats:
            return responses.to(change)[0, category].copy()

        return np.vstack(list(self._over(draws, [change], _each_row, evaluate, tol)))

    def by_order(self, last: int) -> Floats:
        """Return the (3, rows, orders, groups) parts of the average effects."""
        if any(change.one_by_one for change in self.changes):
            raise InputError('by_order() does not apply to contrast="spldv". Leave contrast out.')
        orders = NeighbourOrders(self.model, self.centre, self.changes, last)

        def evaluate(responses: ChangeResponses) -> Floats:
            parts = [orders.split(responses, change).sum(axis=2) for change in self.changes]
            return np.stack(parts, axis=2)

        effects = self._mean_over_centre(self.changes, self.groups.mean, evaluate)
        return effects.reshape(3, -1, *effects.shape[3:])

    def _restricted(self, chosen: Bools, row: int) -> tuple[int, Change]:
        category, position = divmod(row, len(self.changes))
        change, regressors = self.changes[position], self.model.inputs.regressors
        restrict = partial(only_at, chosen=chosen, regressors=regressors)
        if change.one_by_one:
            return category, replace(change, step=restrict(change.step), one_by_one=False)
        return category, _reshaped(change, restrict)

    def _per_unit(self, changes: Sequence[Change]) -> Floats:
        count = len(changes) * len(self.model.outcome.categories or [None])
        require_memory(
            8.0 * 12 * count * len(self.model.Z),
            f"A table of {count:,} effects for every unit",
            "Ask for one variable at a time.",
        )

        def evaluate(responses: ChangeResponses) -> Floats:
            return np.stack([responses.to(change).sum(axis=2) for change in changes], axis=2)

        return self._mean_over_centre(changes, _each_row, evaluate)

    def _mean_over_centre(
        self,
        changes: Sequence[Change],
        average: Average,
        summed: Callable[["ChangeResponses"], Floats],
    ) -> Floats:
        parts = self._over(self.centre, changes, average, summed)
        total = next(parts)
        for part in parts:
            total += part
        return with_indirect(total / len(self.centre.draws))

    def _over(
        self,
        draws: ParameterDraws,
        changes: Sequence[Change],
        average: Average,
        evaluate: Callable[["ChangeResponses"], Floats],
        tol: float = 1e-6,
        at_once: int = 1,
    ) -> Iterator[Floats]:
        """Yield ``evaluate`` for each batch of the draws, giving ``at_once`` to the threads."""

        def work(columns: MultiplierColumns | None, batch: DrawBatch) -> Floats:
            return evaluate(ChangeResponses(batch, average, columns))

        shifts = [shift for change in changes for shift in (change.step, change.to_base or ())]
        single = [change.step for change in changes if change.one_by_one and change.step]
        for table in tabulate(self.model, draws, shifts, tol):
            columns, batches = MultiplierColumns(table, single) if single else None, table.batches()
            for start in range(0, len(batches), at_once):
                yield from thread_map(partial(work, columns), batches[start : start + at_once])
                tick()


def _each_row(values: Floats) -> Floats:
    return values


def contrasts_at_means(changes: Sequence[Change]) -> list[Change]:
    """Make contrasts move the column means of Z. A slope only needs the density at the means."""
    moved: dict[Shift, Shift] = {}

    def once(shift: Shift) -> Shift:
        # The levels of a factor must go on sharing one shift to their base.
        if shift not in moved:
            moved[shift] = at_means(shift)
        return moved[shift]

    return [change if change.to_base is None else _reshaped(change, once) for change in changes]


def _reshaped(change: Change, reshape: Callable[[Shift], Shift]) -> Change:
    to_base = None if change.to_base is None else reshape(change.to_base)
    return replace(change, step=reshape(change.step), to_base=to_base)


class ChangeResponses:
    """Total and direct effects at a batch of draws: (2, categories, draws, groups) once averaged.

    What several changes share is computed once: the outcome's slope, a plain regressor's
    multipliers, and the outcome at a factor's base level.
    """

    def __init__(
        self, batch: DrawBatch, average: Average, columns: MultiplierColumns | None = None
    ) -> None:
        self.batch, self._model, self._average, self._columns = batch, batch.model, average, columns
        self._deviation = 1 / batch.scale()
        self._latent = batch.model.moments(batch.index(), self._deviation, batch.draws)
        self._slope_in_index = batch.model.slope(self._latent) * self._deviation
        self._slopes: dict[int, Floats] = {}
        self._base: tuple[Shift, list[tuple[LatentMoments, Floats]]] | None = None

    def to(self, change: Change) -> Floats:
        """Return the total and direct effects of the change."""
        batch, step = self.batch, change.step
        if change.to_base is None and step:
            return np.sum([batch.coefficient(term) * self._slope(term) for term in step], axis=0)
        if change.one_by_one and change.to_base is not None and self._columns is not None:
            base, before = self._at_base(change.to_base)[0]
            total = self._columns.summed_effects(batch, step, base)
            direct = self._model.expected(self._moved(base, batch.direct_move(step))) - before
            return np.stack([self._average(total), self._average(direct)])
        return self.to_moves(change, batch.total_move(step), batch.direct_move(step))

    def to_moves(self, change: Change, *moves: Floats) -> Floats:
        """Return the same effects, given the total and the direct move of each unit's index."""
        if change.to_base is None:
            return self._linear(*moves)
        effects = (
            self._model.expected(self._moved(base, move)) - before
            for (base, before), move in zip(self._at_base(change.to_base), moves, strict=True)
        )
        return np.stack([self._average(each) for each in effects])

    def _linear(self, *moves: Floats) -> Floats:
        return np.stack([self._average(self._slope_in_index * move) for move in moves])

    def _moved(self, latent: LatentMoments, move: Floats) -> LatentMoments:
        return latent._replace(mean=latent.mean + self._deviation * move)

    def _slope(self, term: ColumnChange) -> Floats:
        kind = self.batch.table.vectors.kind_of[term]
        if kind not in self._slopes:
            self._slopes[kind] = self._linear(self.batch.spread(term), self.batch.feedback(term))
        return self._slopes[kind]

    def _at_base(self, to_base: Shift) -> list[tuple[LatentMoments, Floats]]:
        """Return y* and the outcome with all units at the base, then with only each itself."""
        if self._base is None or self._base[0] is not to_base:
            moves = self.batch.total_move(to_base), self.batch.direct_move(to_base)
            bases = [self._moved(self._latent, move) for move in moves]
            self._base = to_base, [(base, self._model.expected(base)) for base in bases]
        return self._base[1]


def with_indirect(effects: Floats) -> Floats:
    """Append the indirect effect to total and direct effects stacked on the first axis."""
    total, direct = effects
    indirect = total - direct
    indirect[np.abs(indirect) <= _ROUNDING * np.abs(total)] = 0
    return np.stack([total, direct, indirect])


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
            first, *others = (lam * each.W for lam, each in zip(spatial[0], lags, strict=False))
            self._W = csr_array(sum(others, first))
        elif lags:
            self._W = lags[0].W
        terms = {id(term.weights): term for change in changes for term in change.step}
        self._diagonals = {
            key: power_diagonals(
                self._W, model.lag_weights if term.weights is None else term.weights, self._powers
            )
            for key, term in terms.items()
        }

    def split(self, responses: ChangeResponses, change: Change) -> Floats:
        """Return the (2, categories, draws, orders, groups) total and direct effects.

        A contrast is not linear, so an order gets what it adds to the orders before it.
        """
        scale = responses.batch.scale()
        reached = np.zeros((2, *scale.shape))
        so_far = []
        for moves in self._moves(responses.batch, change, scale.shape):
            reached += moves
            so_far.append(responses.to_moves(change, *(reached * scale)))
        return np.diff(np.stack(so_far, axis=3), axis=3, prepend=0)

    def _moves(self, batch: DrawBatch, change: Change, shape: tuple[int, ...]) -> Iterator[Floats]:
        spreads = {term: term.spread for term in change.step}
        spatial = batch.draws.draws[:, self._model.parameters.spatial]
        lam = spatial[:, :1] if len(self._model.dependence.lags) == 1 else 1.0
        for order in range(self._last + 1):
            moves = np.zeros((2, *shape))
            for term, spread in spreads.items():
                power = order - term.lagged
                if 0 <= power <= self._powers:
                    size = batch.coefficient(term) * lam**power
                    diagonal = self._diagonals[id(term.weights)][int(term.lagged), power]
                    moves[0] += size * spread
                    moves[1] += size * (diagonal * term.own)
                    spreads[term] = self._W @ spread
            yield moves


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
