"""Functions of λ from a few exact values, for Monte Carlo impacts and for the samplers.

Everything made from (I − λW)⁻¹ is smooth in λ, but singular at the ends of the admissible
interval. On the log-odds scale of that interval the ends are infinitely far away, and polynomials
through Chebyshev points converge fast.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import Chebyshev, chebvander
from numpy.typing import ArrayLike
from scipy.special import expit

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError
from spldv_py.runtime.progress import tick
from spldv_py.runtime.threads import thread_map
from spldv_py.spatial.filter import SpatialFilter

# Each level's points include those of the level before.
_LEVELS = (3, 5, 9, 17, 33, 65, 129)
_SAFETY = 6.0
# Below these sizes threads cost more than they save. Above them one factorisation uses every
# thread, and several at once would multiply the memory.
_THREADED_SIZES = range(2_000, 300_000)
# In log-odds. Mirroring a wider range could put a node where A is nearly singular.
_NARROW = 1.0
# An array that passes through zero is judged against this share of its largest size.
_SMALLEST_SIZE = 1e-3
# One that is zero but for rounding is judged against this share of the largest beside it.
_VANISHING_SIZE = 1e-5
# log|A| is fitted to within e^-11 of the interval's ends, and is linear in log-odds past that. A
# repeated eigenvalue at an end can make A′A singular sooner; then the fit stops further away.
_LOG_ODDS_REACHES = (11.0, 7.0, 4.0)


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


@dataclass(frozen=True, eq=False)
class Curve:
    """An array that depends on λ, known at ``nodes``; ``values`` has one row for each."""

    scale: LogOdds
    centre: float
    radius: float
    nodes: Floats
    values: Floats

    def weights(self, lams: ArrayLike) -> Floats:
        """Return the weights, shape (len(lams), len(nodes)), that blend the nodes' values."""
        count = len(self.nodes)
        x = np.clip((self.scale(lams) - self.centre) / self.radius, -1, 1)
        return chebvander(x, count - 1) @ _chebyshev_coefficients(np.eye(count))

    def __call__(self, lam: float) -> Floats:
        """Return the array at λ."""
        return np.tensordot(self.weights([lam])[0], self.values, axes=1)


@dataclass(frozen=True, eq=False)
class LogDeterminantCurve:
    """log|I − λW| over the whole admissible interval, and −∞ outside it."""

    scale: LogOdds
    series: Chebyshev

    def __call__(self, lam: ArrayLike) -> Floats:
        """Return the log-determinant at each λ."""
        lam = np.asarray(lam, dtype=float)
        inside = (self.scale.low < lam) & (lam < self.scale.high)
        t = self.scale(np.where(inside, lam, 0.0))
        near = np.clip(t, *self.series.domain)
        return np.where(inside, self.series(near) + self.series.deriv()(near) * (t - near), -np.inf)


def interpolate(
    spatial: SpatialFilter,
    function: Callable[[float], Floats],
    lams: ArrayLike,
    tol: float = 1e-6,
    through: float | None = None,
) -> Curve:
    """Stand in for ``function`` over the range of the admissible ``lams``.

    Nodes are added until the estimated error is under ``tol`` times the array's size, taken along
    its last axis, at the node where that is least. A narrow range is widened so that
    ``through``, one of the ``lams``, is its middle node.
    """
    low, high = float(np.min(lams)), float(np.max(lams))
    scale = _scale_around(spatial, low, high)
    start, stop = float(scale(low)), float(scale(high))
    if stop - start < 1e-12:
        return Curve(scale, start, 1.0, np.array([low]), np.array([function(low)], dtype=float))
    if through is not None and stop - start < _NARROW:
        middle = float(scale(through))
        start, stop = min(start, 2 * middle - stop), max(stop, 2 * middle - start)
    return _fit(partial(at_each, spatial, function), scale, (start, stop), tol, _SMALLEST_SIZE)


def at_each(
    spatial: SpatialFilter, function: Callable[[float], Floats], lams: Floats
) -> list[Floats]:
    """Evaluate ``function`` at each λ, on several threads where that pays."""
    if spatial.n in _THREADED_SIZES:
        return thread_map(function, lams.tolist())
    values = []
    for lam in lams.tolist():
        values.append(function(lam))
        tick(0)
    return values


def log_determinant(spatial: SpatialFilter, tol: float = 1e-7) -> LogDeterminantCurve:
    """Prepare log|I − λW| once, for evaluation at any number of λ."""
    low, high = spatial.bounds
    if not np.isfinite(high - low):
        raise EstimationError(
            "These weights put no bound on the spatial parameter, since no chain of links returns "
            "to its start. Use weights with links in both directions, or fix the parameter."
        )
    for reach in _LOG_ODDS_REACHES[:-1]:
        with suppress(EstimationError):
            return _log_determinant_within(spatial, reach, tol)
    return _log_determinant_within(spatial, _LOG_ODDS_REACHES[-1], tol)


def _log_determinant_within(
    spatial: SpatialFilter, reach: float, tol: float
) -> LogDeterminantCurve:
    scale, ends = LogOdds(*spatial.bounds), (-reach, reach)
    exact = partial(at_each, spatial, lambda lam: np.array([spatial.determinant.value(lam)]))
    curve = _fit(exact, scale, ends, tol, floor=1.0)
    return LogDeterminantCurve(scale, Chebyshev(_chebyshev_coefficients(curve.values)[:, 0], ends))


def _scale_around(spatial: SpatialFilter, low: float, high: float) -> LogOdds:
    """Use the cheap bounds, unless the range comes near them."""
    limit = spatial.safe_bounds[1]
    below = -limit if low > -0.95 * limit else spatial.lower_bound
    above = limit if high < 0.95 * limit else spatial.upper_bound
    far = 10 * max(abs(low), abs(high), limit if np.isfinite(limit) else 1.0)
    return LogOdds(max(below, -far), min(above, far))


def _fit(
    exact: Callable[[Floats], list[Floats]],
    scale: LogOdds,
    ends: tuple[float, float],
    tol: float,
    floor: float,
) -> Curve:
    centre, radius = (ends[1] + ends[0]) / 2, (ends[1] - ends[0]) / 2
    known: dict[float, Floats] = {}
    for count in _LEVELS:
        angles = np.arange(count) / (count - 1)
        nodes = scale.inverse(centre + radius * np.cos(np.pi * angles))
        new = [angle not in known for angle in angles]
        known.update(zip(angles[new], exact(nodes[new]), strict=True))
        values = np.array([known[angle] for angle in angles], dtype=float)
        if _relative_error(values, floor) <= tol:
            return Curve(scale, centre, radius, nodes, values)
    raise EstimationError(
        f"Results vary too sharply with the spatial parameter between {nodes[-1]:.6g} and "
        f"{nodes[0]:.6g} to be interpolated: I - lambda W is close to singular there. Check the "
        "scale of the weights."
    )


def _chebyshev_coefficients(values: Floats) -> Floats:
    """Transform values at the Chebyshev extreme points, along the first axis."""
    degree = len(values) - 1
    if degree == 0:
        return values
    k = np.arange(degree + 1)
    halved = np.where(k % degree, 1.0, 0.5)
    transform = np.cos(np.pi * np.outer(k, k) / degree) * np.outer(halved, halved) * 2 / degree
    return np.tensordot(transform, values, axes=1)


def _relative_error(values: Floats, floor: float) -> float:
    """Estimate the terms left out, from the last two and the rate at which they fall."""
    rows = values.reshape(len(values), -1, values.shape[-1] if values.ndim > 1 else 1)
    sizes = np.abs(rows).max(axis=2)
    size = np.maximum(sizes.min(axis=0), floor * sizes.max(axis=0))
    size = np.maximum(size, _VANISHING_SIZE * sizes.max(axis=1).min()) + np.finfo(float).tiny
    terms = (np.abs(_chebyshev_coefficients(rows)).max(axis=2) / size).max(axis=1)
    envelope, half = np.maximum.accumulate(terms[::-1])[::-1], len(terms) // 2
    if envelope[-2] == 0:
        return 0.0
    rate = (envelope[-2] / envelope[half - 1]) ** (1 / half)
    rate = min(max(rate, envelope[-1] / envelope[-2]), 1.0)
    return float(_SAFETY * envelope[-2] * rate**2)
