"""The extreme real parts of W's eigenvalues, which bound the spatial parameter."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, eigs

from spldv_py.arrays import Floats, Ints, Sparse

_LARGEST_DENSE_BLOCK = 150
_ITERATION_TOLERANCE = 1e-7
_FEW_LINKS = 10_000


def fastest_form(W: Sparse) -> Sparse | Floats:
    """Return W as an array if that takes no more memory, since BLAS then multiplies faster."""
    return W.toarray() if W.nnz > max(W.shape[0] ** 2 * 2 / 3, _FEW_LINKS) else W


def link_sums(W: Sparse) -> tuple[Floats, Floats]:
    """Return the weight that each unit gives, and that it receives, ignoring signs."""
    links, n = W if W.data.min(initial=0) >= 0 else abs(W), W.shape[0]
    return links @ np.ones(n), np.asarray(np.bincount(links.indices, links.data, n), float)


def radius_bound(W: Sparse) -> float:
    """Return a number that no eigenvalue exceeds in modulus, from one pass over W."""
    bound = float(min(sums.max() for sums in link_sums(W)))
    return 1.0 if abs(bound - 1) < 1e-12 else bound


def extreme_real_part(W: Sparse, sign: int) -> float:
    """Return the largest (``sign=1``) or the smallest (``sign=-1``) real part of an eigenvalue."""
    if (
        sign > 0
        and W.data.min(initial=0) >= 0
        and np.ptp(W.sum(axis=1)) < 1e-12 * W.data.max(initial=0)
    ):
        return radius_bound(W)
    # The eigenvalues are those of the groups of units that can all reach each other.
    labels = connected_components(W, connection="strong")[1]
    sizes = np.bincount(labels)
    members = np.lexsort((labels, sizes[labels]))
    member_sizes = sizes[labels[members]]
    ceiling, best = radius_bound(W), 0.0
    for size in np.unique(sizes[sizes > 1]):
        groups = members[member_sizes == size].reshape(-1, size)
        if size <= _LARGEST_DENSE_BLOCK:
            best = max(best, _dense_extreme(sign * W, groups))
        else:
            blocks = (W if size == W.shape[0] else W[g][:, g] for g in groups)
            best = max(best, *(_iterated_extreme(sign * fastest_form(b), ceiling) for b in blocks))
        if best > ceiling * (1 - 1e-12):
            return sign * ceiling
    return sign * best


def _dense_extreme(W: Sparse, groups: Ints) -> float:
    size, best = groups.shape[1], 0.0
    for batch in np.array_split(groups, 1 + groups.size * size // 4_000_000):
        links = sparse.coo_array(W[batch.ravel()][:, batch.ravel()])
        inside = links.row // size == links.col // size
        rows, columns = links.row[inside], links.col[inside]
        blocks = np.zeros((len(batch), size, size))
        blocks[rows // size, rows % size, columns % size] = links.data[inside]
        best = max(best, float(np.linalg.eigvals(blocks).real.max()))
    return best


def _iterated_extreme(W: Sparse | Floats, ceiling: float) -> float:
    """Run Arnoldi's iteration, and err outward so that the interval for λ is never too wide."""
    start: Floats = np.random.default_rng(0).random(int(W.shape[0]))
    for tolerance in (_ITERATION_TOLERANCE, 1e-3):
        try:
            values, vectors = eigs(W, k=1, which="LR", v0=start, ncv=30, tol=tolerance, maxiter=40)
        except ArpackError:
            continue
        residual = np.linalg.norm(W @ vectors[:, 0] - values[0] * vectors[:, 0])
        return min(float(values[0].real + residual), ceiling)
    return ceiling
