"""Row-standardised weights of the shapes that users bring."""

import math

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from spldv_py.arrays import Floats, Sparse


def nearest(n: int, k: int = 6) -> Sparse:
    """Link each of n uniform points in the unit square to its k nearest."""
    places = points(n)
    neighbours = KDTree(places).query(places, k + 1, workers=-1)[1][:, 1:]
    links = (np.ones(n * k), neighbours.ravel(), np.arange(0, n * k + 1, k))
    return _standardised(sparse.csr_array(links, shape=(n, n)))


def rook(n: int) -> Sparse:
    path = _path(math.isqrt(n))
    return _standardised(sparse.kronsum(path, path))


def queen(n: int) -> Sparse:
    side = math.isqrt(n)
    closed = _path(side) + sparse.eye_array(side)
    return _standardised(sparse.kron(closed, closed) - sparse.eye_array(side**2))


def components(n: int, size: int = 5) -> Sparse:
    """Make groups in which all know each other, and nobody else."""
    return _standardised(sparse.kron(sparse.eye_array(n // size), 1 - np.eye(size)))


def hubs(n: int, count: int = 5, share: float = 0.2) -> Sparse:
    """Tie a few units, in both directions, to a random share of all the others."""
    ties = sparse.random_array((count, n), density=share, random_state=0, format="csr")
    ties.resize((n, n))
    ties = sparse.triu(ties, k=1)
    return _standardised(nearest(n) + ties + ties.T > 0)


def one_hub(n: int) -> Sparse:
    """Tie the first unit to all the others, in both directions."""
    return hubs(n, count=1, share=1.0)


def preferential(n: int, links: int = 3) -> Sparse:
    """Grow a network in which each newcomer links to others in proportion to their links."""
    rng, ends = np.random.default_rng(0), [(links, j) for j in range(links)]
    for newcomer in range(links + 1, n):
        chosen: set[int] = set()
        while len(chosen) < links:
            chosen.add(ends[rng.integers(len(ends))][rng.integers(2)])
        ends += [(newcomer, j) for j in chosen]
    ties = sparse.csr_array((np.ones(len(ends)), np.transpose(ends)), (n, n))
    return _standardised(ties + ties.T)


def inverse_distance(n: int) -> Sparse:
    distances = cdist(points(n), points(n))
    np.fill_diagonal(distances, np.inf)
    return _standardised(1 / distances)


def points(n: int) -> Floats:
    return np.random.default_rng(0).random((n, 2))


def _path(n: int) -> sparse.sparray:
    return sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n))


def _standardised(links: sparse.sparray | Floats) -> Sparse:
    W = sparse.csr_array(links, dtype=float)
    W.eliminate_zeros()
    W.sort_indices()
    W.data /= np.repeat(W.sum(axis=1), np.diff(W.indptr))
    return W
