"""Contrasts that are made in one unit at a time: those of `by_source`, and of R's spldv.

The outcome is not linear in such a move, so they need every column of B. Time grows as n times the
size of the largest connected part of the weights. Memory does not: most entries are tiny, and for
those the outcome's slope is enough.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.postestimation.shifts import Change, Shift
from spldv_py.postestimation.single.model import LatentMoments
from spldv_py.postestimation.single.reduced_form import DrawBatch, TabulatedIndex
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.progress import tick

# The slope errs by about the square of this, as a share of a column's largest entry.
_SMALL_ENTRY = 1e-5
# So many values are solved for at a time: 32 MB.
_BLOCK_VALUES = 2**22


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
    """The entries of BN/s at each node, for each matrix N that lags a changed column."""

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
