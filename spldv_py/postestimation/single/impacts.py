"""Total, direct and indirect effects in a single equation: on average, and broken down."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import eye_array

from spldv_py.arrays import Bools, Floats, Sparse
from spldv_py.errors import EstimationError
from spldv_py.postestimation.changes import Change, ColumnChange, Shift, at_means, only_at
from spldv_py.postestimation.options import Groups
from spldv_py.postestimation.single.model import IndexModel
from spldv_py.postestimation.single.reduced_form import DrawBatch, TabulatedIndex
from spldv_py.postestimation.uncertainty import ParameterDraws
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.progress import tick
from spldv_py.runtime.threads import thread_map

_BATCHES_PER_TICK = 16

# Total and direct effects that agree this closely differ by rounding alone.
_ROUNDING = 1e-11

_MOST_ENTRIES = 4_000_000


@dataclass(frozen=True, eq=False)
class MarginalEffects:
    """The effects of some changes. The first axis of a result is total, direct, indirect.

    The breakdowns are means over ``centre``: the estimate, or the posterior draws.
    """

    model: IndexModel
    changes: Sequence[Change]
    groups: Groups
    centre: ParameterDraws

    def averages(self, draws: ParameterDraws, tol: float = 1e-6) -> Floats:
        """Return the average effects at each draw, flattened to (draws, 3 x changes x groups)."""

        def evaluate(batch: DrawBatch) -> Floats:
            responses = ChangeResponses(batch, self.groups.mean)
            return np.stack([responses.to(change) for change in self.changes], axis=2)

        batches = _reduced_form(self.model, draws, self.changes, tol).batches()
        parts = []
        for start in range(0, len(batches), _BATCHES_PER_TICK):
            parts += thread_map(evaluate, batches[start : start + _BATCHES_PER_TICK])
            tick()
        effects = with_indirect(np.concatenate(parts, axis=1))
        return effects.swapaxes(0, 1).reshape(len(draws.draws), -1)

    def by_unit(self, rows: Sequence[int]) -> Floats:
        """Return the (3, rows, n) effects on each observation of the chosen changes."""
        return self._per_unit([self.changes[row] for row in rows])

    def from_unit(self, chosen: Bools, row: int) -> Floats:
        """Return the (n,) effect on each observation when only the chosen ones change."""
        regressors, change = self.model.inputs.regressors, self.changes[row]
        restricted = _reshaped(change, lambda shift: only_at(shift, chosen, regressors))
        return self._per_unit([restricted])[0, 0]

    def by_order(self, last: int) -> Floats:
        """Return the (3, changes, orders, groups) parts of the average effects."""
        self._require_convergent_series()
        orders = NeighbourOrders(self.model, last)

        def evaluate(batch: DrawBatch) -> Floats:
            responses = ChangeResponses(batch, self.groups.mean)
            parts = [orders.split(batch, responses, change) for change in self.changes]
            return np.stack([part.sum(axis=1) for part in parts], axis=1)

        return self._mean_over_centre(evaluate, self.changes)

    def _per_unit(self, changes: Sequence[Change]) -> Floats:
        require_memory(
            8.0 * 12 * len(changes) * len(self.model.Z),
            f"A table of {len(changes):,} effects for every unit",
            "Ask for one variable at a time.",
        )

        def evaluate(batch: DrawBatch) -> Floats:
            responses = ChangeResponses(batch, lambda values: values)
            return np.stack([responses.to(change).sum(axis=1) for change in changes], axis=1)

        return self._mean_over_centre(evaluate, changes)

    def _mean_over_centre(
        self, summed: Callable[[DrawBatch], Floats], changes: Sequence[Change]
    ) -> Floats:
        first, *others = _reduced_form(self.model, self.centre, changes).batches()
        total = summed(first)
        for batch in others:
            total += summed(batch)
            tick()
        return with_indirect(total / len(self.centre.draws))

    def _require_convergent_series(self) -> None:
        model, lam = self.model, float(self.centre.draws[:, -1].mean())
        if model.pw is None and not model.error_model and not model.spatial.admits(-lam):
            raise EstimationError(
                f"At lambda = {lam:.4f} the powers of lambda W do not die out, so the effects are "
                "not a sum over orders of neighbour. Use from_unit() to see how a change spreads."
            )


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


def _reduced_form(
    model: IndexModel, draws: ParameterDraws, changes: Sequence[Change], tol: float = 1e-6
) -> TabulatedIndex:
    shifts = [shift for change in changes for shift in (change.step, change.to_base or ())]
    return TabulatedIndex(model, draws, shifts, tol)


class ChangeResponses:
    """Total and direct effects, each of shape (draws, groups) after ``mean`` is applied.

    What several changes share is computed once: the density, a plain regressor's multipliers,
    and the probabilities at a factor's base level.
    """

    def __init__(self, batch: DrawBatch, mean: Callable[[Floats], Floats]) -> None:
        self._batch, self._mean = batch, mean
        self._link = batch.form.model.link
        self._index = batch.index()
        self._density = self._link.pdf(self._index)
        self._slopes: dict[int, Floats] = {}
        self._base: tuple[Shift, list[tuple[Floats, Floats]]] | None = None

    def to(self, change: Change) -> Floats:
        """Return the (2, draws, groups) total and direct effects of the change."""
        batch, step = self._batch, change.step
        if change.to_base is None and step:
            return np.sum([batch.coefficient(term) * self._slope(term) for term in step], axis=0)
        return self.to_moves(change, batch.total_move(step), batch.direct_move(step))

    def to_moves(self, change: Change, total: Floats, direct: Floats) -> Floats:
        """Return the same effects, given how far the change moves each unit's index."""
        if change.to_base is None:
            return np.stack([self._mean(self._density * move) for move in (total, direct)])
        pairs = zip(self._at_base(change.to_base), (total, direct), strict=True)
        return np.stack([self._mean(self._link.cdf(a + move) - p) for (a, p), move in pairs])

    def _slope(self, term: ColumnChange) -> Floats:
        batch, kind = self._batch, self._batch.form.kind_of[term]
        if kind not in self._slopes:
            moves = batch.spread(term), batch.diagonal(term.lagged) * term.own
            self._slopes[kind] = np.stack([self._mean(self._density * move) for move in moves])
        return self._slopes[kind]

    def _at_base(self, to_base: Shift) -> list[tuple[Floats, Floats]]:
        """Return the index and probability with all units at the base, then with each alone."""
        if self._base is None or self._base[0] is not to_base:
            moves = self._batch.total_move(to_base), self._batch.direct_move(to_base)
            indices = [self._index + move for move in moves]
            self._base = to_base, [(index, self._link.cdf(index)) for index in indices]
        return self._base[1]


def with_indirect(effects: Floats) -> Floats:
    """Append the indirect effect to total and direct effects stacked on the first axis."""
    total, direct = effects
    indirect = total - direct
    indirect[np.abs(indirect) <= _ROUNDING * np.abs(total)] = 0
    return np.stack([total, direct, indirect])


class NeighbourOrders:
    """Order r holds λʳWʳ of B for a plain column, and λʳ⁻¹Wʳ⁻¹ for a lagged one."""

    def __init__(self, model: IndexModel, last: int) -> None:
        self._W, self._last = model.inputs.W, last
        powers = last if model.pw is None else min(last, model.pw)
        self._powers = 0 if model.error_model else powers
        self._diagonals = power_diagonals(self._W, model.lag_weights, self._powers)

    def split(self, batch: DrawBatch, responses: ChangeResponses, change: Change) -> Floats:
        """Return the (2, draws, orders, groups) total and direct effects.

        A contrast is not linear, so an order gets what it adds to the orders before it.
        """
        scale = batch.scale()
        reached = np.zeros((2, *scale.shape))
        so_far = []
        for moves in self._moves(batch, change, scale.shape):
            reached += moves
            so_far.append(responses.to_moves(change, *(reached * scale)))
        return np.diff(np.stack(so_far, axis=2), axis=2, prepend=0)

    def _moves(self, batch: DrawBatch, change: Change, shape: tuple[int, ...]) -> Iterator[Floats]:
        spreads = {term: term.spread for term in change.step}
        for order in range(self._last + 1):
            moves = np.zeros((2, *shape))
            for term, spread in spreads.items():
                power = order - term.lagged
                if 0 <= power <= self._powers:
                    size = batch.coefficient(term) * batch.lam**power
                    moves[0] += size * spread
                    moves[1] += size * (self._diagonals[int(term.lagged), power] * term.own)
                    spreads[term] = self._W @ spread
            yield moves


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
