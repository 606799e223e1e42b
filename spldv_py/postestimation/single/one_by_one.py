"""The total effect of a contrast as R's spldv defines it: units leave the base level one by one.

The outcome is not linear in a move, so this needs every column of B, and time in proportion to n².
Memory does not grow so: most entries are tiny, and for those the outcome's slope is enough.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats
from spldv_py.postestimation.changes import Shift
from spldv_py.postestimation.single.model import LatentMoments
from spldv_py.postestimation.single.reduced_form import DrawBatch, TabulatedIndex
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.progress import tick

# The slope errs by about the square of this, as a share of a column's largest entry.
_SMALL_ENTRY = 1e-5
_BLOCK_VALUES = 2**22


class MultiplierColumns:
    """The entries of BN/s at each node, for each matrix N that lags a column of the shifts."""

    def __init__(self, table: TabulatedIndex, shifts: Iterable[Shift]) -> None:
        self._lag_of, n = table.vectors.lag_of, table.values.shape[2]
        identity = sparse.eye_array(n, format="csc")
        lags = [identity if each is None else each.tocsc() for each in table.vectors.lags]
        self._small = {term: np.zeros(table.scales.shape) for shift in shifts for term in shift}
        width, blocks = max(_BLOCK_VALUES // (n * len(table.nodes) * len(lags)), 1), []
        for start in range(0, n, width):
            part = slice(start, start + width)
            right = [each[:, part].toarray() for each in lags]
            entries = np.array([[B.times(each) for B in table.spillovers] for each in right])
            entries *= table.scales[:, :, None]
            sizes = np.abs(entries).max(axis=1)
            large = sizes > _SMALL_ENTRY * sizes.max(axis=1, keepdims=True)
            rows, columns = np.nonzero(large.any(axis=0))
            blocks.append((rows, start + columns, entries[:, :, rows, columns]))
            if not start:
                _require_memory_for(blocks[0][2].size * n / min(width, n))
            entries[:, :, rows, columns] = 0
            for term, sums in self._small.items():
                sums += entries[self._lag_of[term]] @ term.own[part]
            tick()
        self._rows, self._columns, self._large = (
            np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True)
        )

    def summed_effects(self, batch: DrawBatch, step: Shift, base: LatentMoments) -> Floats:
        """Return the (categories, draws, n) sums over j of the effect when only j moves."""
        model, rows, deviation = batch.model, self._rows, batch.deviation
        outcome, before = model.outcome.among(rows), model.expected(base)
        small = sum(batch.coefficient(term) * (batch.weights @ self._small[term]) for term in step)
        effects = model.slope(base) * deviation * small
        coefficients = {term: batch.coefficient(term) for term in step}
        for d, weights in enumerate(batch.weights):
            move = sum(
                size[d] * term.own[self._columns] * (weights @ self._large[self._lag_of[term]])
                for term, size in coefficients.items()
            )
            mean = base.mean[d, rows] + deviation[d, rows] * move
            after = outcome.expected(mean, base.total_sd[d, rows], base.values[d], model.on)
            for k, changed in enumerate(after - before[:, d, rows]):
                effects[k, d] += np.bincount(rows, changed, deviation.shape[1])
            tick(0)
        return effects


def _require_memory_for(entries: float) -> None:
    require_memory(
        8.0 * 3 * entries,
        'Following every unit\'s change to every other, as contrast="spldv" does,',
        "Leave contrast out.",
    )
