"""Functions of λ from a few exact values.

Everything made from (I − λW)⁻¹ is smooth in λ, but singular at the ends of the admissible
interval. On the log-odds scale of that interval the ends are infinitely far away, and polynomials
through Chebyshev points converge fast: they serve a whole range of λ. Near one λ, Newton's form
serves a search, with whatever nodes it has.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import ArrayLike
from scipy.special import expit

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError
from spldv_py.runtime.progress import tick
from spldv_py.runtime.threads import thread_map

# Each level's points include those of the level before.
_LEVELS = (3, 5, 9, 17, 33, 65, 129)
_SAFETY = 6.0
# Below these sizes threads cost more than they save. Above them one factorisation uses every
# thread, and several at once would multiply the memory.
_THREADED_SIZES = range(2_000, 300_000)
_VALUES_AT_ONCE = 2**16
# An array that is zero but for rounding is judged against this share of the largest beside it.
VANISHING_SIZE = 1e-5


@dataclass(frozen=True)
class LogOdds:
    """The map from an interval of λ onto the real line."""

    low: float
    high: float

    def __call__(self, lam: ArrayLike) -> Floats:
        """Return the log-odds of λ's place in the interval."""
        return np.log(np.subtract(lam, self.low) / np.subtract(self.high, lam))

    def inverse(self, t: ArrayLike) -> Floats:
        """Return the λ with these log-odds."""
        return self.low + (self.high - self.low) * expit(np.asarray(t, dtype=float))


def newton_terms(
    known: Iterable[tuple[float, Any]], lam: float, power: int = 0
) -> Iterator[tuple[Floats, Any]]:
    """Yield the terms of λ^power times the polynomial through (node, value) pairs, one a node.

    A term is a divided difference, times the value, the slope and the bend at λ of a polynomial
    that vanishes at the earlier nodes. The values may be arrays.
    """

    def widened(basis: Floats, root: float) -> Floats:
        return (lam - root) * basis + np.array([0, basis[0], 2 * basis[1]])

    basis = reduce(widened, [0.0] * power, np.array([1.0, 0, 0]))
    earlier: list[tuple[float, Any]] = []
    for node, value in known:
        difference = value
        for other, lower in earlier:
            difference = (difference - lower) / (node - other)
        yield basis, difference
        earlier.append((node, difference))
        basis = widened(basis, node)


def at_each(n: int, function: Callable[[Any], Floats], lams: Floats) -> list[Floats]:
    """Evaluate ``function``, which factors n units, at each λ; on threads where that pays."""
    if n in _THREADED_SIZES:
        return thread_map(function, lams.tolist())
    values = []
    for lam in lams.tolist():
        values.append(function(lam))
        tick(0)
    return values


def chebyshev_nodes(
    exact: Callable[[Floats], list[Floats]],
    scale: LogOdds,
    ends: tuple[float, float],
    tol: float,
    floor: float,
) -> tuple[Floats, Floats]:
    """Return nodes between these log-odds, and a row of ``exact`` values for each.

    Nodes are added until the estimated error is under ``tol`` times the array's size. That is taken
    along its last axis, at the node where it is least, but is at least ``floor`` times its largest.
    """
    centre, radius = (ends[1] + ends[0]) / 2, (ends[1] - ends[0]) / 2
    known: dict[float, Floats] = {}
    for count in _LEVELS:
        angles = np.arange(count) / (count - 1)
        nodes = scale.inverse(centre + radius * np.cos(np.pi * angles))
        new = [angle not in known for angle in angles]
        known.update(zip(angles[new], exact(nodes[new]), strict=True))
        values = np.array([known[angle] for angle in angles], dtype=float)
        if _relative_error(values, floor) <= tol:
            return nodes, values
    raise EstimationError(
        f"Results vary too sharply with the spatial parameter between {nodes[-1]:.6g} and "
        f"{nodes[0]:.6g} to be interpolated: I - lambda W is close to singular there. Check the "
        "scale of the weights."
    )


def chebyshev_weights(log_odds: Floats, ends: tuple[float, float], count: int) -> Floats:
    """Return the weights that blend the values at so many nodes, with a row for each point."""
    x = np.clip((2 * log_odds - ends[0] - ends[1]) / (ends[1] - ends[0]), -1, 1)
    return chebvander(x, count - 1) @ chebyshev_coefficients(np.eye(count))


def chebyshev_coefficients(values: Floats) -> Floats:
    """Transform values at the Chebyshev extreme points, along the first axis."""
    degree = len(values) - 1
    k = np.arange(degree + 1)
    halved = np.where(k % degree, 1.0, 0.5)
    transform = np.cos(np.pi * np.outer(k, k) / degree) * np.outer(halved, halved) * 2 / degree
    return np.tensordot(transform, values, axes=1)


def _relative_error(values: Floats, floor: float) -> float:
    """Estimate the terms left out, from the last two and the rate at which they fall."""
    rows = values.reshape(len(values), -1, values.shape[-1] if values.ndim > 1 else 1)
    sizes = _largest(rows)
    size = np.maximum(sizes.min(axis=0), floor * sizes.max(axis=0))
    size = np.maximum(size, VANISHING_SIZE * sizes.max(axis=1).min()) + np.finfo(float).tiny
    # A few arrays at a time, whose coefficients then stay in the cache.
    parts = np.array_split(rows, min(rows.shape[1], rows.size // _VALUES_AT_ONCE + 1), axis=1)
    terms = (np.hstack([_largest(chebyshev_coefficients(x)) for x in parts]) / size).max(axis=1)
    envelope, half = np.maximum.accumulate(terms[::-1])[::-1], len(terms) // 2
    if envelope[-2] == 0:
        return 0.0
    rate = (envelope[-2] / envelope[half - 1]) ** (1 / half)
    rate = min(max(rate, envelope[-1] / envelope[-2]), 1.0)
    return float(_SAFETY * envelope[-2] * rate**2)


def _largest(values: Floats) -> Floats:
    """Return the largest size along the last axis, without a copy."""
    return np.maximum(values.max(axis=-1), -values.min(axis=-1))
