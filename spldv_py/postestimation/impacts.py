"""Total, direct and indirect effects, on average and broken down, for any kind of model.

A model only says how its outcomes respond to a change, at some draws of its parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence, Sized
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import InputError
from spldv_py.inputs.bundle import Inputs
from spldv_py.postestimation.options import Groups
from spldv_py.postestimation.shifts import Change, only_at
from spldv_py.runtime.memory import require_memory

# Total and direct effects that agree this closely differ by rounding alone.
_ROUNDING = 1e-11
# The relative error allowed where the sparse work is interpolated between draws.
TOLERANCE = 1e-6

Average: TypeAlias = Callable[[Floats], Floats]
"""Reduces the last axis, which has a value for each row of the data."""


class Responses(Protocol):
    """A model at a batch of draws. Results are (2, outcomes, draws, groups): total and direct."""

    def to(self, change: Change) -> Floats:
        """Return the effects of the change."""

    def to_moves(self, change: Change, moves: Floats) -> Floats:
        """Return its effects, given the total and the direct move of each row's index."""

    def start(self, change: Change) -> Floats:
        """Return the predictions from which it starts: at a contrast's base, or as observed."""

    def outgoing(self, change: Change) -> Floats:
        """Return the (outcomes, n) sum over rows and draws of the effects of each row's change."""


class Task(NamedTuple):
    """The ``work`` to do on the responses to some changes, and the error allowed in them."""

    changes: Sequence[Change]
    average: Average
    work: Callable[[Any], Floats]  # from a model's `Responses` to whatever is wanted of them
    tol: float = TOLERANCE


@dataclass(frozen=True, eq=False)
class Breakdown(ABC):
    """The effects of some changes. The first axis of a result is total, direct, indirect.

    The table has a row for each outcome and change. An outcome is one of the things that the model
    predicts for a row, such as a category's probability. All but `averages` and `from_unit_draws`
    are means over ``centre``: the estimate, or the posterior draws.
    """

    changes: Sequence[Change]
    groups: Groups
    centre: Any

    @property
    @abstractmethod
    def _sample(self) -> tuple[Inputs, int]:
        """The inputs that the changes refer to, and the number of outcomes."""

    @abstractmethod
    def _over(self, draws: Any, task: Task) -> Iterator[Floats]:
        """Yield the task's ``work`` of the `Responses`, for each batch of the draws in turn."""

    @abstractmethod
    def _moves_by_order(self, last: int) -> Callable[[Any, Change], Iterator[Floats]]:
        """Return what yields the parts of a change's moves that travel 0, ..., last links."""

    @property
    def outcomes(self) -> int:
        """The number of outcomes."""
        return self._sample[1]

    @property
    def size(self) -> int:
        """The number of average effects."""
        groups = 1 if self.groups.labels is None else len(self.groups.labels)
        return 3 * self.outcomes * len(self.changes) * groups

    def averages(self, draws: Sized, tol: float = TOLERANCE) -> Floats:
        """Return the average effects at each draw, flattened to (draws, 3 x rows x groups)."""

        def work(responses: Responses) -> Floats:
            return np.stack([_effect(responses, change) for change in self.changes], axis=3)

        parts = self._over(draws, Task(self.changes, self.groups.mean, work, tol))
        effects = _with_indirect(np.concatenate(list(parts), axis=2))
        return np.moveaxis(effects, 2, 0).reshape(len(draws), -1)

    def by_unit(self, rows: Sequence[int]) -> Floats:
        """Return the (3, rows, n) effects on each observation."""
        outcomes, positions = np.divmod(rows, len(self.changes))
        wanted, which = np.unique(positions, return_inverse=True)
        return self._per_unit([self.changes[j] for j in wanted])[:, outcomes, which]

    def by_source(self, row: int) -> Floats:
        """Return the (3, n) effects of a change in each observation alone, summed over all."""
        outcome, position = divmod(row, len(self.changes))
        change = self.changes[position]
        if change.one_by_one or change.reported != "effect":
            option = "contrast" if change.one_by_one else "elasticity"
            raise InputError(f"by_source() adds up plain effects. Leave {option} out of impacts().")

        def work(responses: Responses) -> Floats:
            return np.stack([responses.outgoing(change), responses.to(change)[1].sum(axis=1)])

        total = sum(self._over(self.centre, Task([change], np.asarray, work)))
        return _with_indirect(np.divide(total, len(self.centre)))[:, outcome]

    def from_unit(self, chosen: Bools, row: int) -> Floats:
        """Return the (n,) effect on each observation when only the chosen ones change."""
        outcome, change = self._restricted(chosen, row)
        return self._per_unit([change])[0, outcome, 0]

    def from_unit_draws(
        self, chosen: Bools, row: int, draws: Sized, tol: float = TOLERANCE
    ) -> Floats:
        """Return the same at each draw, as (draws, n)."""
        outcome, change = self._restricted(chosen, row)
        require_memory(
            8.0 * 6 * len(draws) * len(chosen),
            f"Keeping every row's effect at {len(draws):,} draws",
            'Leave se out, or compute the impacts with type="delta".',
        )

        def work(responses: Responses) -> Floats:
            return _effect(responses, change)[0, outcome].copy()

        return np.vstack(list(self._over(draws, Task([change], np.asarray, work, tol))))

    def by_order(self, last: int) -> Floats:
        """Return the (3, rows, orders, groups) parts of the average effects.

        A contrast is not linear, so an order gets what it adds to the orders before it.
        """
        moves = self._moves_by_order(last)

        def split(responses: Responses, change: Change) -> Floats:
            so_far = [_effect(responses, change, x) for x in accumulate(moves(responses, change))]
            return np.diff(np.stack(so_far, axis=3), axis=3, prepend=0)

        effects = self._mean(self.changes, self.groups.mean, split)
        return effects.reshape(3, -1, *effects.shape[3:])

    def _restricted(self, chosen: Bools, row: int) -> tuple[int, Change]:
        outcome, position = divmod(row, len(self.changes))
        change = self.changes[position]
        restrict = partial(only_at, chosen=chosen, regressors=self._sample[0].regressors)
        if change.one_by_one:
            return outcome, replace(change, step=restrict(change.step), one_by_one=False)
        return outcome, change.reshaped(restrict)

    def _per_unit(self, changes: Sequence[Change]) -> Floats:
        inputs, outcomes = self._sample
        require_memory(
            8.0 * 12 * outcomes * len(changes) * len(inputs.y),
            f"A table of {outcomes * len(changes):,} effects for every unit",
            "Ask for one variable at a time.",
        )
        return self._mean(changes, np.asarray, _effect)

    def _mean(
        self, changes: Sequence[Change], average: Average, effect: Callable[[Any, Change], Floats]
    ) -> Floats:
        """Return the (3, outcomes, changes, ...) mean of each change's ``effect``."""

        def work(responses: Responses) -> Floats:
            return np.stack([effect(responses, each).sum(axis=2) for each in changes], axis=2)

        total = sum(self._over(self.centre, Task(changes, average, work)))
        return _with_indirect(np.divide(total, len(self.centre)))


def _effect(responses: Responses, change: Change, moves: Floats | None = None) -> Floats:
    """Return the total and direct effects, on the scale that the change asks for."""
    if change.reported == "level":
        return responses.start(change)
    effects = responses.to(change) if moves is None else responses.to_moves(change, moves)
    if change.reported == "effect":
        return effects
    if ((start := responses.start(change)) < 0).any():
        raise InputError(
            "An elasticity is an effect on the logarithm of the mean prediction, which here can be "
            "negative. Leave elasticity out."
        )
    with np.errstate(divide="ignore", invalid="ignore"):  # a single row's may round to zero
        return effects / start if change.to_base is None else np.log1p(effects / start)


def _with_indirect(effects: Floats) -> Floats:
    """Append the indirect effect to total and direct effects stacked on the first axis."""
    total, direct = effects
    indirect = total - direct
    indirect[np.abs(indirect) <= _ROUNDING * np.abs(total)] = 0
    return np.stack([total, direct, indirect])
