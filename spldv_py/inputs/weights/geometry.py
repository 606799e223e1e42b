"""A frame's geometry as evidence of its rows' order: true neighbours lie close together."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints, Sparse

_SAMPLE = 2_000  # of links and of pairs, which gives a closeness within about 0.03
_FEWEST_UNITS = 12  # among fewer, any two are about as near as neighbours are

# Contiguity and nearest neighbours have a closeness above 0.8, and scrambled rows one of about 0.
NEAR, FAR = 0.6, 0.25


def closeness(data: pd.DataFrame, W: Sparse, pairings: Sequence[Ints]) -> Floats | None:
    """Say how near the linked rows are under each pairing, or None if the frame cannot tell.

    It is 1 if the weight is on the nearest pairs of rows, and 0 if on pairs like any other.
    """
    n, kinds = W.shape[0], [dtype.name for dtype in data.dtypes]
    if "geometry" not in kinds or len(data) != n or n < _FEWEST_UNITS:
        return None
    shapes, rng = np.asarray(data.iloc[:, kinds.index("geometry")].array), np.random.default_rng(0)
    links = np.arange(W.nnz) if W.nnz <= _SAMPLE else rng.integers(W.nnz, size=_SAMPLE)
    ends = np.array([np.searchsorted(W.indptr, links, side="right") - 1, W.indices[links]])
    weight = abs(W.data[links])
    # The mean rank of a link's length among all pairs', at best: near-uniform weights show nothing.
    density = W.nnz / (n * (n - 1))
    best = density * np.average((np.arange(len(links)) + 0.5) / len(links), None, -np.sort(-weight))
    first = rng.integers(n, size=_SAMPLE)
    any_two = _lengths(shapes, np.array([first, (first + rng.integers(1, n, _SAMPLE)) % n]))
    any_two = np.sort(any_two[np.isfinite(any_two)])
    if best > 0.35 or len(any_two) < _SAMPLE / 2 or not any_two[len(any_two) // 2]:
        return None
    found = np.zeros(len(pairings))
    for i, positions in enumerate(pairings):
        row = np.full(n + 1, -1)  # the last place takes the rows that have no position
        row[positions] = np.arange(n)
        lengths = _lengths(shapes, row[ends])
        if (known := np.isfinite(lengths) & (row[ends] >= 0).all(axis=0)).any():
            ranks = np.searchsorted(any_two, lengths[known]) / len(any_two)
            found[i] = (0.5 - np.average(ranks, None, weight[known])) / (0.5 - best)
    return found


def _lengths(shapes: np.ndarray, ends: Ints) -> Floats:
    """Return the distances between the centres of pairs of shapes, or NaN for a missing one."""
    import shapely  # it is slow to import, and a frame with geometry has done so

    boxes = shapely.bounds(shapes[ends])
    centres = (boxes[..., :2] + boxes[..., 2:]) / 2
    return np.hypot(*(centres[0] - centres[1]).T)
