"""How each alternative's probability, or selection and its outcome, respond to the regressors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from types import SimpleNamespace
from typing import Any

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.inputs.bundle import Inputs
from spldv_py.postestimation.changes import Change, Shift
from spldv_py.postestimation.impacts import Average, Breakdown, Task
from spldv_py.postestimation.single.columns import unit_columns
from spldv_py.postestimation.single.impacts import NeighbourOrders
from spldv_py.postestimation.stacked.model import StackedBatch, StackedIndex
from spldv_py.postestimation.stacked.outcomes import Choices, Joint
from spldv_py.postestimation.uncertainty import ParameterDraws
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.threads import thread_map, worker_count


@dataclass(frozen=True, eq=False)
class StackedEffects(Breakdown):
    """The effects of variables that move in every equation that has them."""

    model: StackedIndex

    @property
    def _sample(self) -> tuple[Inputs, int]:
        count = len(self.model.inputs.loadings) + isinstance(self.model.measure, Choices)
        return self.model.design.inputs, count

    def _over(self, draws: ParameterDraws, task: Task) -> Iterator[Floats]:
        changes, average, work, tol = task
        batches = self.model.batches(draws, changes, tol)
        while some := list(islice(batches, 1 if average is np.asarray else worker_count())):
            yield from thread_map(lambda x: work(StackedResponses(self.model, x, average)), some)

    def _moves_by_order(
        self, last: int
    ) -> Callable[["StackedResponses", Change], Iterator[Floats]]:
        model = self.model
        centres = model.by_equation(self.centre)[: len(model.dependence.sets)]
        orders = [NeighbourOrders(model.equation, each, self.changes, last) for each in centres]

        def moves(responses: StackedResponses, change: Change) -> Iterator[Floats]:
            own: list[Any] = [SimpleNamespace(batch=each) for each in responses.batch.equations]
            parts = [orders[m % len(orders)].moves(each, change) for m, each in enumerate(own)]
            return (np.stack(each, axis=1) for each in zip(*parts, strict=True))

        return moves


class StackedResponses:
    """Total and direct effects at a batch of draws. A move is (2, equations, draws, n)."""

    def __init__(self, model: StackedIndex, batch: StackedBatch, average: Average) -> None:
        self.batch, self._model, self._measure, self._average = batch, model, model.measure, average
        self._base: tuple[Shift, list[tuple[Joint, Floats]]] | None = None

    def to(self, change: Change) -> Floats:
        """Return the effects of the change."""
        return self.to_moves(change, self._moves(change.step))

    def to_moves(self, change: Change, moves: Floats) -> Floats:
        """Return its effects, given the total and the direct move of each row's indices."""
        moves = moves * self.batch.latent.scale
        if change.to_base is None:
            return self._average(np.einsum("kmdn,amdn->akdn", self._slopes, moves))
        pairs = zip(self._at(change.to_base), moves, strict=True)
        effects = [self._measure.expected(base.moved(x)) - before for (base, before), x in pairs]
        return self._average(np.stack(effects))

    def start(self, change: Change) -> Floats:
        """Return the predictions from which the total and the direct effect start."""
        return self._average(np.stack([before for _, before in self._at(change.to_base or ())]))

    def outgoing(self, change: Change) -> Floats:
        """Return the (outcomes, n) sum over the rows of the effects of each row's change."""
        equations, latent = self.batch.equations, self.batch.latent
        if change.to_base is None:
            slopes = (self._slopes * latent.scale).swapaxes(0, 1)
            parts = zip(equations, slopes, strict=True)
            return np.sum([each.outgoing(change.step, own) for each, own in parts], axis=0)

        equation, n = self._model.equation, latent.mean.shape[2]
        multipliers = [each.table.spillovers[0] for each in equations]  # at the one draw

        def moved(start: Joint, shift: Shift, units: Floats) -> Joint:
            right = np.zeros((len(equations), *units.shape))
            for term in shift:
                own, lag = term.own[:, None] * units, equation.weights_of(term)
                sizes = np.array([each.coefficient(term) for each in equations])
                right += sizes * (own if lag is None else lag @ own)
            return start.moved(
                np.array([B.times(x).T for B, x in zip(multipliers, right, strict=True)])
            )

        links = [equation.lag_weights, *(each.W for each in equation.dependence.lags)]
        total = np.zeros((len(self._slopes), n))
        for units, source in unit_columns(links, n, len(total) ** 2):
            base = moved(latent, change.to_base, units)
            after = self._measure.expected(moved(base, change.step, units))
            effects = after - self._measure.expected(base)
            total += [np.bincount(source.T.ravel(), each.ravel(), n) for each in effects]
        return total

    @cached_property
    def _slopes(self) -> Floats:
        return self._measure.slopes(self.batch.latent)

    def _moves(self, shift: Shift) -> Floats:
        moves = [(each.total_move(shift), each.direct_move(shift)) for each in self.batch.equations]
        return np.array(moves).swapaxes(0, 1)

    def _at(self, to_base: Shift) -> list[tuple[Joint, Floats]]:
        """Return y* and the outcomes with all units at the base, then with only each itself."""
        if self._base is None or self._base[0] is not to_base:
            latent = self.batch.latent
            bases = [latent.moved(move * latent.scale) for move in self._moves(to_base)]
            self._base = to_base, [(base, self._measure.expected(base)) for base in bases]
        return self._base[1]
