"""Vecchia's (1988) approximation to normal frailties with an exponential correlation.

The sites are put in a max-min order (Guinness 2018), and each depends on the earlier ones only
through a few nearby. That is a normal distribution in its own right, with precision T′T for a
sparse, lower-triangular T. Points here are Cartesian: those on a sphere have three coordinates.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from spldv_py._kernels import hazard as kernel
from spldv_py.arrays import Floats, Ints
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.progress import tick

NEIGHBOURS, _BATCH = kernel.SIZES
_LATER, _EARLIER = np.tril_indices(NEIGHBOURS + 1, -1)
_CHUNK = 16 * _BATCH
_CANDIDATES = 3 * NEIGHBOURS
_NUGGET = 1e-10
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
    """Return each point's neighbours among the earlier ones, and then itself to fill the row."""
    sites = np.arange(len(points))
    columns = np.minimum(np.arange(NEIGHBOURS + 1), sites[:, None])
    if (later := sites[NEIGHBOURS + 1 :]).size:
        chosen = _most_informative(points, points[later], _nearest_earlier(points)[later])
        columns[later] = np.column_stack([chosen, later])
    return columns


def around(known: Floats, new: Floats, measure: ChordToDistance) -> Neighbourhoods:
    """Give each new point neighbours among the known ones, and a number after all of theirs."""
    nearest = np.asarray(KDTree(known).query(new, min(_CANDIDATES, len(known)))[1])
    own = len(known) + np.arange(len(new))
    columns = np.column_stack([_most_informative(known, new, nearest), own])
    return Neighbourhoods.of(np.vstack([known, new]), columns, measure)


def _nearest_earlier(points: Floats) -> Ints:
    """Return the candidates to be each point's neighbours; the first few rows repeat one."""
    nearest = np.minimum(np.arange(_CANDIDATES), np.arange(len(points))[:, None] - 1)
    first = _CANDIDATES + 1
    while first < len(points):
        # At least half of the points in this tree come before any of those that it serves.
        stop = min(2 * first, first + 100_000, len(points))
        tree, left, asked = KDTree(points[:stop]), np.arange(first, stop), 2 * _CANDIDATES
        while left.size:
            near = np.asarray(tree.query(points[left], min(asked, stop))[1])
            earlier = near < left[:, None]
            done = earlier.sum(axis=1) >= _CANDIDATES
            wanted = earlier & (earlier.cumsum(axis=1) <= _CANDIDATES) & done[:, None]
            nearest[left[done]] = near[wanted].reshape(-1, _CANDIDATES)
            left, asked = left[~done], 2 * asked
        first = stop
    return nearest


def _most_informative(points: Floats, targets: Floats, candidates: Ints) -> Ints:
    """Choose, one by one, the candidate that most lowers each target's conditional variance.

    The nearest points often lie on one side, and screen each other. Choosing among three times as
    many halves the error of the baseline's estimate, at no cost per iteration. The choice hardly
    depends on the range once that is well above the spacing, so one range serves for all.
    """
    phi = np.linalg.norm(np.ptp(points, axis=0)) / 5
    chosen = np.empty((len(targets), NEIGHBOURS), np.intp)
    for first in range(0, len(targets), _CHUNK):
        part = slice(first, first + _CHUNK)
        offsets = (points[candidates[part]] - targets[part, None]) / phi
        chosen[part] = _pivots(np.moveaxis(offsets, 2, 0).copy(), candidates[part])
        tick(0)
    return np.sort(chosen, axis=1)


def _pivots(offsets: Floats, candidates: Ints) -> Ints:
    """Run a pivoted Cholesky on each row's candidates, at these (axes, rows, count) offsets."""

    def correlation(gaps: Floats) -> Floats:
        return np.exp(-np.sqrt(np.einsum("arc,arc->rc", gaps, gaps)))

    rows, chosen = np.arange(len(candidates)), np.empty((len(candidates), NEIGHBOURS), np.intp)
    # Given those chosen so far: each candidate's covariance with the target, and its variance.
    covariance, variance = correlation(offsets), np.full(candidates.shape, 1 + _NUGGET)
    factor, taken = np.empty((NEIGHBOURS, *candidates.shape)), np.zeros(candidates.shape, bool)
    for step in range(NEIGHBOURS):
        best = np.where(taken, -1, covariance**2 / variance).argmax(axis=1)
        chosen[:, step], sd = candidates[rows, best], np.sqrt(variance[rows, best])[:, None]
        taken |= candidates == chosen[:, [step]]
        explained = np.einsum("src,sr->rc", factor[:step], factor[:step, rows, best])
        factor[step] = (correlation(offsets - offsets[:, rows, best, None]) - explained) / sd
        covariance -= factor[step] * covariance[rows, best, None] / sd
        variance = np.maximum(variance - factor[step] ** 2, _NUGGET)
    return chosen
