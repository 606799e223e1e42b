"""Arrays that cost a factorisation, at many values of the spatial parameters, from a few nodes."""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from spldv_py.arrays import Floats
from spldv_py.model.dependence import Dependence
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.interpolation import at_each, interpolate

Vectors = Callable[[Floats], Floats]

_ON_A_NODE = 1e-11
_MOST_NODES = 60
# A vector that is zero but for rounding is judged against this share of the largest.
_VANISHING_SIZE = 1e-5


class Interpolant(NamedTuple):
    """Exact values at some nodes, and the weights that blend them at each point."""

    nodes: Floats  # (nodes, spatial parameters)
    values: Floats  # (nodes, vectors, n)
    weights: Floats  # (points, nodes)


def exactly(dependence: Dependence, function: Vectors, points: Floats) -> Interpolant:
    """Make every distinct point a node."""
    numbers: dict[tuple[float, ...], int] = {}
    which = [numbers.setdefault(tuple(point), len(numbers)) for point in points.tolist()]
    nodes = np.array(list(numbers))
    return Interpolant(nodes, _at_nodes(dependence, function, nodes), np.eye(len(nodes))[which])


def interpolated(
    dependence: Dependence, function: Vectors, points: Floats, tol: float
) -> Interpolant | None:
    """Cover the points with few nodes, the first point among them; None if few will not do."""
    # So few are what the delta method asks for.
    if len(set(map(tuple, points.tolist()))) <= 2 * points.shape[1] + 1:
        return exactly(dependence, function, points)
    if dependence.only is not None:
        return _along_line(dependence.only, function, points[:, 0], tol)
    return _over_cloud(dependence, function, points, tol)


def _at_nodes(dependence: Dependence, function: Vectors, nodes: Floats) -> Floats:
    return np.stack(at_each(dependence.filters[0], lambda node: function(np.array(node)), nodes))


def _along_line(spatial: SpatialFilter, function: Vectors, lams: Floats, tol: float) -> Interpolant:
    curve = interpolate(spatial, lambda lam: function(np.array([lam])), lams, tol, through=lams[0])
    weights = curve.weights(lams)
    if np.abs(weights[0] - weights[0].round()).max() < _ON_A_NODE:
        return Interpolant(curve.nodes[:, None], curve.values, weights)
    values = np.concatenate([[function(lams[:1])], curve.values])
    nodes = np.append(lams[0], curve.nodes)[:, None]
    return Interpolant(nodes, values, block_diag([1.0], weights[1:]))


def _over_cloud(
    dependence: Dependence, function: Vectors, points: Floats, tol: float
) -> Interpolant | None:
    """Raise the degree of a polynomial until it is accurate enough.

    Its nodes are some of the points, so they are admissible whatever the shape of the region. Each
    degree's new nodes are where the last was weakest, so they also measure its error.
    """
    values, weights = function(points[0])[None], np.ones((len(points), 1))
    sizes = np.abs(values[0]).max(axis=1)
    sizes, last_error = np.maximum(sizes, _VANISHING_SIZE * sizes.max()), 0.0
    for chosen, next_weights in _leja_points(points, min(_MOST_NODES, len(points) // 2)):
        new = chosen[len(values) :]
        exact = _at_nodes(dependence, function, points[new])
        misses = np.abs(exact - np.tensordot(weights[new], values, axes=1))
        error = (misses.max(axis=(0, 2)) / sizes).max()
        values, weights = np.concatenate([values, exact]), next_weights
        # The new degree should improve on this error as this did on the last.
        if error * min(error / (last_error or error or 1), 1) <= tol:
            return Interpolant(points[chosen], values, weights)
        last_error = error
    return None


def _leja_points(points: Floats, most: int) -> Iterator[tuple[list[int], Floats]]:
    """Yield nested nodes, and their weights at every point, for the degrees 1, 2, and so on.

    They are the pivots of Gaussian elimination on the monomials: the discrete Leja points of Bos,
    De Marchi, Sommariva and Vianello (2010).
    """
    moves = (points - points[0])[:, np.ptp(points, axis=0) > 0]
    axes, spread, _ = np.linalg.svd(moves / np.abs(moves).max(axis=0), full_matrices=False)
    axes = axes[:, spread > 1e-10 * spread[0]]
    axes /= np.abs(axes).max(axis=0)
    chosen, basis = [0], [np.ones(len(points))]
    for degree in range(1, most):
        for factors in combinations_with_replacement(axes.T, degree):
            column = np.prod(factors, axis=0)
            for node, earlier in zip(chosen, basis, strict=True):
                column -= column[node] * earlier
            pivot = int(np.abs(column).argmax())
            if len(chosen) == most or abs(column[pivot]) < 1e-12:
                return
            chosen.append(pivot)
            basis.append(column / column[pivot])
        newton = np.array(basis)
        yield list(chosen), solve_triangular(newton[:, chosen], newton).T
