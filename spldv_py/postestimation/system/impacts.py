"""The effects of the variables on every outcome of a system, through all of its equations."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from spldv_py.arrays import Bools, Floats
from spldv_py.postestimation.changes import Change, Shift, only_at
from spldv_py.postestimation.options import Groups
from spldv_py.postestimation.single.impacts import power_diagonals, with_indirect
from spldv_py.postestimation.system.model import SystemAtDraw, SystemDraw, SystemModel
from spldv_py.postestimation.system.probabilities import PROBABILITIES, Probabilities
from spldv_py.runtime.memory import require_memory
from spldv_py.spatial.system_filter import SystemFilter


@dataclass(frozen=True, eq=False)
class SystemEffects:
    """A result's first axis is total, direct, indirect. A row is a probability, then a change."""

    model: SystemModel
    changes: Sequence[Change]
    groups: Groups
    draws: Sequence[SystemDraw]
    on: str = "response"  # which of `PROBABILITIES`

    def averages(self) -> Floats:
        """Return the average effects at each draw, flattened to (draws, 3 x rows x groups)."""
        effects = self.model.each(
            self.draws, partial(self._effects, self.changes, self._group_means)
        )
        return with_indirect(effects.swapaxes(0, 1)).swapaxes(0, 1).reshape(len(effects), -1)

    def by_unit(self, rows: Sequence[int]) -> Floats:
        """Return the (3, rows, n) effects on each observation."""
        outcomes, numbers = np.divmod(list(rows), len(self.changes))
        wanted, places = np.unique(numbers, return_inverse=True)
        return self._per_unit([self.changes[number] for number in wanted])[:, outcomes, places]

    def from_unit(self, chosen: Bools, row: int) -> Floats:
        """Return the (n,) effect on each observation when only the chosen ones change."""
        return self.model.mean(self.draws, self._from_unit(chosen, row))

    def from_unit_draws(self, chosen: Bools, row: int) -> Floats:
        """Return the same at each draw, as (draws, n)."""
        return self.model.each(self.draws, self._from_unit(chosen, row))

    def by_order(self, last: int) -> Floats:
        """Return the (3, rows, orders, groups) parts of the average effects."""
        diagonals = _order_diagonals(self.model.spatial, last)

        def evaluate(solved: SystemAtDraw) -> Floats:
            powers = diagonals(solved.draw.parameters.lam)
            parts = [self._split(solved, change, powers) for change in self.changes]
            return np.stack(parts, axis=2)

        effects = with_indirect(self.model.mean(self.draws, evaluate))
        return effects.reshape(3, -1, *effects.shape[3:])

    def _from_unit(self, chosen: Bools, row: int) -> Callable[[SystemAtDraw], Floats]:
        outcome, number = divmod(row, len(self.changes))
        change = self.changes[number]
        restrict = partial(only_at, chosen=chosen, regressors=self.model.design.inputs.regressors)
        to_base = None if change.to_base is None else restrict(change.to_base)
        restricted = replace(change, step=restrict(change.step), to_base=to_base)
        return lambda solved: self._effects([restricted], np.asarray, solved)[0, outcome, 0].copy()

    def _split(self, solved: SystemAtDraw, change: Change, powers: Floats) -> Floats:
        """Give an order what it adds to the orders before it, since a contrast is not linear."""
        index, to_base = solved.total_changes([change.to_base or ()])
        starts = index + np.stack([to_base, solved.direct_change(change.to_base or ())])
        reached = np.cumsum(list(_moves_by_order(solved, change, powers)), axis=0)
        probabilities = PROBABILITIES[self.on](solved, index)
        so_far = self._group_means(_response(probabilities, change, starts, reached))
        return np.moveaxis(np.diff(so_far, axis=0, prepend=0), 0, 2)

    def _per_unit(self, changes: Sequence[Change]) -> Floats:
        count = len(PROBABILITIES[self.on].labels([""] * self.model.spatial.M))
        require_memory(
            8.0 * 60 * len(changes) * count * self.model.spatial.n,
            f"A table of {len(changes):,} effects for every unit and outcome",
            "Ask for one variable at a time.",
        )
        return with_indirect(
            self.model.mean(self.draws, partial(self._effects, changes, np.asarray))
        )

    def _group_means(self, values: Floats) -> Floats:
        means = self.groups.mean(values.reshape(-1, values.shape[-1]))
        return means.reshape(*values.shape[:-1], -1)

    def _effects(
        self, changes: Sequence[Change], reduce: Callable[[Floats], Floats], solved: SystemAtDraw
    ) -> Floats:
        """Return the (2, probabilities, changes, ...) total and direct effects at one draw."""
        shifts = [shift for change in changes for shift in (change.step, change.to_base) if shift]
        shifts = list(dict.fromkeys(shifts))
        index, *totals = solved.total_changes(shifts)
        moves: dict[Shift, Floats] = {(): np.zeros((2, *index.shape))}
        for shift, total in zip(shifts, totals, strict=True):
            moves[shift] = np.stack([total, solved.direct_change(shift)])
        probabilities, effects = PROBABILITIES[self.on](solved, index), []
        for change in changes:
            start = index + moves[change.to_base] if change.to_base else index
            effects.append(reduce(_response(probabilities, change, start, moves[change.step])))
        return np.stack(effects, axis=2)


def _response(probabilities: Probabilities, change: Change, start: Floats, move: Floats) -> Floats:
    if change.to_base is None:
        return probabilities.slope(move)
    return probabilities.at(start + move) - probabilities.at(start)


def _moves_by_order(solved: SystemAtDraw, change: Change, powers: Floats) -> Iterator[Floats]:
    """Order r holds the r-th power of Λ∘W for a plain column, and the one before for a lagged."""
    plain, lagged = (tuple(t for t in change.step if t.lagged == kind) for kind in (False, True))
    moved, joining = solved.predictor_change(plain), solved.predictor_change(lagged)
    for order, (own, _) in enumerate(powers):
        blocks = (own, powers[order - 1, 1] * (order > 0))
        yield np.stack(
            [moved * solved.scale, solved.direct_change(change.step, blocks.__getitem__)]
        )
        moved = solved.model.spatial.lagged(solved.draw.parameters.lam, moved) + joining * (
            order == 0
        )


def _order_diagonals(spatial: SystemFilter, last: int) -> Callable[[Floats], Floats]:
    """From Λ to (orders, 2, M, M, n): each block's diagonal in a power of Λ∘W, and in its lag."""
    if len(spatial.weights) > 1:
        return partial(_stacked_diagonals, spatial, last)
    of_weights = power_diagonals(spatial.weights[0], spatial.weights[0], last)

    def diagonals(lam: Floats) -> Floats:
        powers = [np.linalg.matrix_power(lam, order) for order in range(last + 1)]
        return np.einsum("rml,kri->rkmli", powers, of_weights)

    return diagonals


def _stacked_diagonals(spatial: SystemFilter, last: int, lam: Floats) -> Floats:
    """Several weights do not commute, so each draw has its own powers."""
    M, rows = spatial.M, spatial.periods.rows
    V = spatial.layout.V
    loadings = -spatial.loadings(lam)
    first, *rest = (sparse.kron(loadings[:, :, p], V[p], "csr") for p in range(1, len(V)))
    lags = sparse.csr_array(sum(rest, start=first))
    found = np.empty((last + 1, 2, M, M, len(rows)))
    for kind, turn in np.ndindex(2, M):
        # Turning the blocks' columns round brings block (m, m + turn) onto the diagonal.
        turned = np.roll(np.eye(M), turn, axis=0)
        right = sparse.csr_array(sparse.kron(turned, V[kind * (1 + spatial.lag_place)], "csr"))
        diagonals = power_diagonals(lags, right, last)[1].reshape(last + 1, M, -1)
        found[:, kind][:, np.arange(M), (np.arange(M) + turn) % M] = diagonals
    return found[..., spatial.periods.twin]
