"""How probabilities respond to a change, in one batch of draws."""

from collections.abc import Callable

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.effects.changes import Change
from spldv_py.effects.reduced_form import Batch
from spldv_py.effects.shifts import Shift, Term

# Total and direct effects that agree this closely differ by rounding alone.
_ROUNDING = 1e-11


class Responses:
    """Total and direct effects, each of shape (draws, groups) after ``mean`` is applied.

    What several changes share is computed once: the density, a plain regressor's multipliers,
    and the probabilities at a factor's base level.
    """

    def __init__(self, batch: Batch, mean: Callable[[Floats], Floats]) -> None:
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
        return self.to_moves(change, batch.everyone(step), batch.alone(step))

    def to_moves(self, change: Change, everyone: Floats, alone: Floats) -> Floats:
        """Return the same effects, given how far the change moves each unit's index."""
        if change.to_base is None:
            return np.stack([self._mean(self._density * move) for move in (everyone, alone)])
        pairs = zip(self._at_base(change.to_base), (everyone, alone), strict=True)
        return np.stack([self._mean(self._link.cdf(a + move) - p) for (a, p), move in pairs])

    def _slope(self, term: Term) -> Floats:
        batch, kind = self._batch, self._batch.form.kind_of[term]
        if kind not in self._slopes:
            moves = batch.spread(term), batch.diagonal(term.lagged) * term.own
            self._slopes[kind] = np.stack([self._mean(self._density * move) for move in moves])
        return self._slopes[kind]

    def _at_base(self, to_base: Shift) -> list[tuple[Floats, Floats]]:
        """Return the index and probability with all units at the base, then with each alone."""
        if self._base is None or self._base[0] is not to_base:
            moves = self._batch.everyone(to_base), self._batch.alone(to_base)
            indices = [self._index + move for move in moves]
            self._base = to_base, [(index, self._link.cdf(index)) for index in indices]
        return self._base[1]


def with_indirect(effects: Floats) -> Floats:
    """Append the indirect effect to total and direct effects stacked on the first axis."""
    total, direct = effects
    indirect = total - direct
    indirect[np.abs(indirect) <= _ROUNDING * np.abs(total)] = 0
    return np.stack([total, direct, indirect])
