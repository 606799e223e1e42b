"""Arrays that cost a factorisation, at many values of the spatial parameters, from a few nodes."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from spldv_py.arrays import Floats
from spldv_py.model.dependence import Dependence
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.interpolation import (
    VANISHING_SIZE,
    LogOdds,
    at_each,
    chebyshev_nodes,
    chebyshev_weights,
)

Vectors = Callable[[Floats], Floats]
"""Maps spatial parameters to (vectors, n) values. The first is 1/s, and the others are over s."""

_ON_A_NODE = 1e-11
_MOST_NODES = 60
# Rational functions pay for their own arithmetic from so many links on, and on a range of λ that
# is this wide, as a share of its distance from the nearest possible pole.
_MANY_LINKS, _WIDE = 250_000, 0.5
_MOST_RATIONAL_NODES = 25
# In log-odds. Mirroring a wider range could put a node where A is nearly singular.
_NARROW = 1.0
# A vector that passes through zero is judged against this share of its largest size.
_SMALLEST_SIZE = 1e-3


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
    if (spatial := dependence.only) is None or points.shape[1] > 1:
        return _over_cloud(dependence, function, points, tol)
    lams = points[:, 0]
    wide = np.ptp(lams) > _WIDE * (spatial.safe_bounds[1] - np.abs(lams).max())
    # Without a lag only s² has poles. They are double, which the rational method finds slowly.
    if dependence.lags and wide and spatial.W.nnz > _MANY_LINKS:
        return _by_poles(function, lams, tol) or _along_line(spatial, function, lams, tol)
    return _along_line(spatial, function, lams, tol)


def _at_nodes(dependence: Dependence, function: Vectors, nodes: Floats) -> Floats:
    return np.stack(at_each(dependence.n, lambda node: function(np.array(node)), nodes))


def _along_line(spatial: SpatialFilter, function: Vectors, lams: Floats, tol: float) -> Interpolant:
    """Interpolate at Chebyshev points. A narrow range is widened to make the first λ a node."""
    scale = _scale_around(spatial, float(lams.min()), float(lams.max()))
    log_odds = scale(lams)
    start, stop, first = float(log_odds.min()), float(log_odds.max()), float(log_odds[0])
    if stop - start < 1e-12:
        return Interpolant(lams[:1, None], function(lams[:1])[None], np.ones((len(lams), 1)))
    if stop - start < _NARROW:
        start, stop = min(start, 2 * first - stop), max(stop, 2 * first - start)
    exact = partial(at_each, spatial.n, lambda lam: function(np.array([lam])))
    nodes, values = chebyshev_nodes(exact, scale, (start, stop), tol, _SMALLEST_SIZE)
    weights = chebyshev_weights(log_odds, (start, stop), len(nodes))
    if np.abs(weights[0] - weights[0].round()).max() < _ON_A_NODE:
        return Interpolant(nodes[:, None], values, weights)
    values = np.concatenate([[function(lams[:1])], values])
    return Interpolant(np.append(lams[0], nodes)[:, None], values, block_diag([1.0], weights[1:]))


def _scale_around(spatial: SpatialFilter, low: float, high: float) -> LogOdds:
    """Use the cheap bounds, unless the range comes near them."""
    limit = spatial.safe_bounds[1]
    below = -limit if low > -0.95 * limit else spatial.lower_bound
    above = limit if high < 0.95 * limit else spatial.upper_bound
    far = 10 * max(abs(low), abs(high), limit if np.isfinite(limit) else 1.0)
    return LogOdds(max(below, -far), min(above, far))


def _by_poles(function: Vectors, lams: Floats, tol: float) -> Interpolant | None:
    """Interpolate by rational functions, which need few nodes if a few eigenvalues dominate.

    s² and the vectors times s have only poles, and need the fewest. But draws must be weighted sums
    of the vectors themselves, so those are interpolated in turn, with no more factorisations.
    """

    def undivided(place: int) -> Floats:
        values = function(lams[place : place + 1])
        return np.vstack([values[0] ** -2, values[1:] / values[0]])

    def divided(place: int) -> Floats:
        assert first is not None
        values = np.tensordot(first.weights[place], first.values, axes=1)
        return np.vstack([values[0] ** -0.5, values[1:] * values[0] ** -0.5])

    first = _rational(undivided, lams, tol)
    return first and _rational(divided, lams, tol / 10)


def _rational(exact: Callable[[int], Floats], lams: Floats, tol: float) -> Interpolant | None:
    """Run greedy minimal rational interpolation (Pradovera 2020); ``exact`` takes a place in lams.

    The barycentric weights are those that make the nodes' values cancel best. The next node is
    where the denominator is least, which is about where the error is largest.
    """
    chosen, values = [0], exact(0)[None]
    weights, denominators = np.ones((len(lams), 1)), 1 / (np.abs(lams - lams[0]) + 1e-100)
    while len(chosen) < min(_MOST_RATIONAL_NODES, len(np.unique(lams))):
        chosen.append(int(denominators.argmin()))
        values = np.concatenate([values, exact(chosen[-1])[None]])
        last = np.column_stack([weights, np.zeros(len(lams))])
        flat = (values / _sizes(values[0])[:, None]).reshape(len(values), -1)
        triangle = np.asarray(np.linalg.qr(flat.T, mode="r"))
        weights, denominators = _barycentric(lams, lams[chosen], triangle)
        moved, size = (np.linalg.norm(w @ triangle.T, axis=1) for w in (weights - last, weights))
        worst = np.argsort(moved / size)[-5:]
        change = max(_relative_gap(values, weights[place], last[place]) for place in worst)
        # The change is the error of the last interpolant, and the new one is better still.
        if change <= tol:
            return Interpolant(lams[chosen, None], values, weights)
    return None


def _barycentric(lams: Floats, nodes: Floats, triangle: Floats) -> tuple[Floats, Floats]:
    """Return the weights of the nodes at each λ, and the size of the denominator there.

    ``triangle`` is R in the QR decomposition of the values, with a column for each node.
    """
    lengths = np.linalg.norm(triangle, axis=0)
    cancelling = np.linalg.svd(triangle / lengths)[2][-1] / lengths
    gaps = lams[:, None] - nodes
    on_node = (gaps == 0).any(axis=1)
    terms = np.where(on_node[:, None], gaps == 0, cancelling / np.where(gaps == 0, 1, gaps))
    denominators = terms.sum(axis=1)
    return terms / denominators[:, None], np.where(on_node, np.inf, np.abs(denominators))


def _relative_gap(values: Floats, weights: Floats, other_weights: Floats) -> float:
    blend, other = np.tensordot([weights, other_weights], values, axes=1)
    return float((np.abs(blend - other).max(axis=1) / _sizes(blend)).max())


def _sizes(vectors: Floats) -> Floats:
    sizes = np.abs(vectors).max(axis=1)
    return np.maximum(sizes, VANISHING_SIZE * sizes.max())


def _over_cloud(
    dependence: Dependence, function: Vectors, points: Floats, tol: float
) -> Interpolant | None:
    """Raise the degree of a polynomial until it is accurate enough.

    Its nodes are some of the points, so they are admissible whatever the shape of the region. Each
    degree's new nodes are where the last was weakest, so they also measure its error.
    """
    values, weights = function(points[0])[None], np.ones((len(points), 1))
    sizes, last_error = _sizes(values[0]), 0.0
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
