"""The diagonal blocks that repeat in a panel's weights, so that each kind is worked on once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from spldv_py.arrays import Ints, Sparse
from spldv_py.runtime.lazy import cached_property

# Blocks with fewer links than this, on average, take longer to compare than to factor.
_FEWEST_LINKS = 100


@dataclass(frozen=True, eq=False)
class DistinctPeriods:
    """One period of each kind, which stands for all that have the same weights."""

    rows: Ints  # those of the periods that stand for the rest
    sizes: Ints  # how many rows each of these has
    twin: Ints  # (n,) each row's counterpart, as a position in `rows`
    copy: Ints  # (n,) how many earlier periods are of its kind

    @classmethod
    def of(cls, weights: Sequence[Sparse], offsets: Ints) -> "DistinctPeriods":
        """Compare the matrices' blocks. Period t has the rows ``offsets[t]:offsets[t + 1]``."""
        seen: dict[tuple, list[int]] = {}
        kept: list[Ints] = []
        twin, copy, count = *np.empty((2, offsets[-1]), dtype=np.intp), 0
        for start, stop in pairwise(offsets):
            block = tuple(content(W, start, stop) for W in weights)
            kind = seen.setdefault(block, [count, 0])
            if not kind[1]:
                kept.append(np.arange(start, stop))
                count += stop - start
            twin[start:stop], copy[start:stop] = kind[0] + np.arange(stop - start), kind[1]
            kind[1] += 1
        return cls(np.concatenate(kept), np.array([len(rows) for rows in kept]), twin, copy)

    @cached_property
    def repeats(self) -> Ints:
        """How many rows each of ``rows`` stands for."""
        return np.bincount(self.twin)


def repeated_part(weights: Sequence[Sparse]) -> tuple[Sequence[Sparse], int]:
    """Return the smallest part that the matrices consist of, and the number of its copies."""
    n, links = weights[0].shape[0], sum(W.nnz for W in weights)
    if math.gcd(n, links) == 1 or not 2 < len(offsets := _offsets(weights)) < links / _FEWEST_LINKS:
        return weights, 1
    periods = DistinctPeriods.of(weights, offsets)
    if (copies := int(np.gcd.reduce(periods.repeats))) == 1:
        return weights, 1
    rows = np.flatnonzero(periods.copy < periods.repeats[periods.twin] // copies)
    return [W[rows][:, rows] for W in weights], copies


def content(W: Sparse, start: int, stop: int) -> tuple[bytes, ...]:
    """Return a key that is the same for equal diagonal blocks."""
    ends = W.indptr[start : stop + 1]
    own = slice(ends[0], ends[-1])
    structure = (part.astype(np.int64) for part in (ends - ends[0], W.indices[own] - start))
    return *(part.tobytes() for part in structure), W.data[own].tobytes()


def _offsets(weights: Sequence[Sparse]) -> Ints:
    """Return the places on the diagonal that no link crosses."""
    rows = np.arange(weights[0].shape[0])
    low, high = rows.copy(), rows.copy()
    for W in weights:
        linked = np.flatnonzero(np.diff(W.indptr))
        for ends, extreme in (low, np.minimum), (high, np.maximum):
            ends[linked] = extreme(ends[linked], extreme.reduceat(W.indices, W.indptr[linked]))
    starts = np.minimum.accumulate(low[::-1])[::-1] == rows
    starts[1:] &= np.maximum.accumulate(high)[:-1] == rows[:-1]
    return np.append(np.flatnonzero(starts), len(rows))
