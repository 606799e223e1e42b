"""Effects split by the number of links that a change travels: the powers of W."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import eye_array

from spldv_py.arrays import Floats, Sparse
from spldv_py.effects.changes import Change
from spldv_py.effects.model import IndexModel
from spldv_py.effects.reduced_form import Batch
from spldv_py.effects.responses import Responses
from spldv_py.runtime.progress import tick

_MOST_ENTRIES = 4_000_000


class Orders:
    """Order r holds λʳWʳ of B for a plain column, and λʳ⁻¹Wʳ⁻¹ for a lagged one."""

    def __init__(self, model: IndexModel, last: int) -> None:
        self._W, self._last = model.inputs.W, last
        powers = last if model.pw is None else min(last, model.pw)
        self._powers = 0 if model.error_model else powers
        self._diagonals = power_diagonals(self._W, model.lag_weights, self._powers)

    def split(self, batch: Batch, responses: Responses, change: Change) -> Floats:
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

    def _moves(self, batch: Batch, change: Change, shape: tuple[int, ...]) -> Iterator[Floats]:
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
