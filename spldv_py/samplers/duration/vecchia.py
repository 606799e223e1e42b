"""Vecchia's (1988) approximation to normal frailties with an exponential correlation.

The sites are put in a max-min order (Guinness 2018), and each depends on the earlier ones only
through its nearest few. That is a normal distribution in its own right, with precision T′T for a
sparse, lower-triangular T. Points here are Cartesian: those on a sphere have three coordinates.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from spldv_py._kernels import vecchia as kernel
from spldv_py.arrays import Floats, Ints
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.progress import tick

NEIGHBOURS, _BATCH = kernel.SIZES
_LATER, _EARLIER = np.tril_indices(NEIGHBOURS + 1, -1)
_CHUNK = 64 * _BATCH
# From the straight line between two points to their distance.
ChordToDistance = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """Each of some sites with its neighbours, laid out as ``sparse_root.pxd`` describes."""

    columns: Ints  # (sites, NEIGHBOURS + 1) the neighbours, and last the site itself
    distance: Floats  # (batches, pairs, batch)

    @classmethod
    def of(cls, points: Floats, columns: Ints, measure: ChordToDistance) -> Self:
        """Measure the distances within each neighbourhood."""
        distance = np.empty((-(-len(columns) // _BATCH), len(_LATER), _BATCH))
        filled = columns[np.minimum(np.arange(len(distance) * _BATCH), len(columns) - 1)]
        for first in range(0, len(filled), _CHUNK):
            part = filled[first : first + _CHUNK]
            chords = np.sqrt(sum((x[:, _LATER] - x[:, _EARLIER]) ** 2 for x in points.T[:, part]))
            unused = part == part[:, -1:]
            unused[:, -1] = False
            apart = np.where(unused[:, _LATER] | unused[:, _EARLIER], np.inf, measure(chords))
            batches = apart.reshape(-1, _BATCH, len(_LATER)).swapaxes(1, 2)
            distance[first // _BATCH : (first + _CHUNK) // _BATCH] = batches
        return cls(np.ascontiguousarray(columns, np.intc), distance)

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def spacing(self) -> float:
        """The typical distance to the second-nearest neighbour, in the later half of the order."""
        own = self.distance[len(self.distance) // 2 :, -NEIGHBOURS:]
        return float(np.median(np.partition(own, 1, axis=1)[:, 1]))

    def root(self, phi: float) -> Floats:
        """Return T's values at `columns`, for a variance of 1 and the range ``phi``."""
        return kernel.root_rows(self.distance, phi)[: len(self)]

    def solve(self, rows: Floats, x: Floats) -> Floats:
        """Multiply each row of ``x`` by the inverse of the matrix with these values."""
        solved = np.array(x, order="C")
        kernel.solve_rows(self.columns, np.ascontiguousarray(rows), solved)
        return solved

    @cached_property
    def slots(self) -> Ints:
        """Where, in the row of the later of each pair of columns, the earlier one is."""
        slots = np.empty((len(self), len(_LATER)), np.uint8)
        for first in range(0, len(self), _CHUNK):
            part = self.columns[first : first + _CHUNK]
            found = self.columns[part[:, _LATER]] == part[:, _EARLIER, None]
            found[:, :, -1] = True
            slots[first : first + _CHUNK] = found.argmax(axis=2)
        return slots


def max_min_order(points: Floats) -> Ints:
    """Start in the middle, and always take the point farthest from all those taken so far.

    >>> max_min_order(np.array([[0, 0], [1, 0], [4, 0], [6, 0], [9, 0]])).tolist()
    [2, 4, 0, 3, 1]
    """
    tree, start = KDTree(points), int(np.linalg.norm(points - points.mean(axis=0), axis=1).argmin())
    gap, order = np.linalg.norm(points - points[start], axis=1), [start]
    # Gaps only shrink, so an entry of the heap is brought up to date when it reaches the top.
    heap = [(-width, point) for point, width in enumerate(gap.tolist()) if point != start]
    heapq.heapify(heap)
    while heap:
        stored, point = heap[0]
        if gap[point] < -stored:
            heapq.heapreplace(heap, (-gap.item(point), point))
            continue
        order.append(heapq.heappop(heap)[1])
        near = np.array(tree.query_ball_point(points[point], -stored))
        squares = ((points[near] - points[point]) ** 2).sum(axis=1)
        gap[near] = np.minimum(gap[near], np.sqrt(squares))
    return np.array(order)


def earlier_neighbours(points: Floats) -> Ints:
    """Return each point's nearest earlier ones, ascending, and then itself to fill the row."""
    columns = np.minimum(np.arange(NEIGHBOURS + 1), np.arange(len(points))[:, None])
    first = NEIGHBOURS + 1
    columns[first:, -1] = np.arange(first, len(points))
    while first < len(points):
        # At least half of the points in this tree come before any of those that it serves.
        stop = min(2 * first, len(points))
        tree, left, asked = KDTree(points[:stop]), np.arange(first, stop), 2 * NEIGHBOURS
        while left.size:
            near = tree.query(points[left], min(asked, stop))[1]
            earlier = near < left[:, None]
            done = earlier.sum(axis=1) >= NEIGHBOURS
            chosen = earlier & (earlier.cumsum(axis=1) <= NEIGHBOURS) & done[:, None]
            columns[left[done], :-1] = np.sort(near[chosen].reshape(-1, NEIGHBOURS), axis=1)
            left, asked = left[~done], 2 * asked
            tick(0)
        first = stop
    return columns


def around(known: Floats, new: Floats, measure: ChordToDistance) -> Neighbourhoods:
    """Return the nearest known points to each new one, which is numbered after all of those."""
    columns = np.column_stack(
        [KDTree(known).query(new, NEIGHBOURS)[1], len(known) + np.arange(len(new))]
    )
    return Neighbourhoods.of(np.vstack([known, new]), columns, measure)
