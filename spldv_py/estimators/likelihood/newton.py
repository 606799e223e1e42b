"""Newton's method with an Armijo line search, for any of the likelihoods.

Lengths are in standard errors, √(step′ · information · step), so no tolerance depends on the
units of the regressors or on the size of the sample.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError

_MOST_HALVINGS = 16
# A step closes no more than this share of the gap to an edge, and stops this far short of it.
_SHARE_OF_GAP, _MARGIN = 0.75, 1e-3
# What may be added to a curvature of 1 in every direction.
_LEAST_DAMPING, _MOST_DAMPING = 0.01, 10.0


class Point(Protocol):
    """A log-likelihood at the working parameters φ. Its value may be off by ``value_error``."""

    phi: Floats
    value: float
    value_error: float

    @property
    def gradient(self) -> Floats:
        """The first derivatives."""

    @property
    def information(self) -> Floats:
        """Minus the Hessian, or a stand-in for it."""

    def moved(self, phi: Floats, distance: float) -> Self:
        """Evaluate another φ, ``distance`` standard errors away."""


AnyPoint = TypeVar("AnyPoint", bound=Point)


@dataclass(frozen=True, eq=False)
class Search:
    """Along which ``directions`` φ moves, how ``limited`` cuts a move short, and when to stop."""

    directions: Floats  # (p, free parameters)
    limited: Callable[[Floats, Floats], Floats]
    maxiter: int
    tol: float
    monitor: Callable[[int, float, float, Floats], None] | None = None
    """Is told the iteration, the log-likelihood, the distance to the optimum and φ."""
    value_tol: float = np.inf
    settled: Callable[[Any], Any] = lambda point: point
    """Improves each trial point, as by maximising over some of the parameters."""
    edges: Floats | None = None
    """A matrix E, where Eφ must stay under 1."""

    def covariance(self, information: Floats) -> Floats:
        """Invert within the free directions, as `newton_step` does, which never fails."""
        directions, curvature = _concave(self.directions, information)
        return directions @ np.linalg.solve(curvature, directions.T)


@dataclass(frozen=True, eq=False)
class Step:
    """The move to the top of a quadratic model; ``held`` if a limit cut it short."""

    move: Floats
    length: float
    gain: float
    held: bool


@dataclass(frozen=True, eq=False)
class SearchResult(Generic[AnyPoint]):
    """Where a search ended, and the step it would have taken next."""

    point: AnyPoint
    step: Step
    iterations: int
    converged: bool
    message: str


def newton_search(
    point: AnyPoint, search: Search, iterations: int = 0, bfgs: bool = False
) -> SearchResult[AnyPoint]:
    """Maximise from ``point``, with ``iterations`` already spent.

    With ``bfgs``, secant updates improve on a stand-in for the Hessian.
    """
    information = point.information
    while True:
        _require_finite(point, information)
        step = newton_step(point.phi, point.gradient, information, search)
        if search.monitor:
            search.monitor(iterations, point.value, step.length, point.phi)
        # EP's gradient allows for sites short of their fixed point, and so errs far less than
        # its value does.
        accurate = point.value_error <= max(
            min(100 * search.tol**2, search.value_tol), _rounding_error(point)
        )
        if step.length <= search.tol and accurate:
            where = ", at the boundary" if step.held else ""
            message = f"The step fell below the tolerance{where}"
            return SearchResult(point, step, iterations, True, message)
        if iterations >= search.maxiter:
            return SearchResult(point, step, iterations, False, "The iteration limit was reached")
        better = _line_search(point, step, search)
        if better is None:
            return SearchResult(point, step, iterations, False, "No step raised the likelihood")
        updated = _bfgs_update(information, point, better) if bfgs and step.length < 2 else None
        # The old point's factor is freed before the new Hessian makes another.
        point, iterations = better, iterations + 1
        information = point.information if updated is None else updated


def _require_finite(point: Point, information: Floats) -> None:
    if not np.isfinite(point.value + point.gradient.sum() + information.sum()):
        raise EstimationError(
            "The log-likelihood or its derivatives are not finite at the parameters reached. Try "
            "other values for start."
        )


def newton_step(
    phi: Floats, gradient: Floats, information: Floats, search: Search, damping: float = 0.0
) -> Step:
    """Find the best move that the limits allow. A parameter that meets its limit is held there."""
    directions, curvature = _concave(search.directions, information)
    slope, curvature = gradient @ directions, curvature + damping * np.eye(len(curvature))
    scaled = unlimited = np.linalg.solve(curvature, slope)
    held, targets = np.zeros(len(phi), bool), np.zeros(len(phi))
    movable = np.abs(search.directions).max(axis=1, initial=0) > 1e-8
    edges = np.empty((0, len(phi))) if search.edges is None else search.edges
    gap, met = 1 - edges @ phi, np.zeros(len(edges), bool)
    room = np.minimum(_SHARE_OF_GAP * gap, gap - _MARGIN).clip(0)
    while True:
        wanted = np.where(held, targets, np.where(movable, directions @ scaled, 0))
        allowed, excess = search.limited(phi, wanted), np.where(met, 0, edges @ wanted - room)
        # A limit on several parameters at once may shorten the move of one that is held already.
        if (cut := (allowed != wanted) & movable & (~held | (abs(allowed) < abs(wanted)))).any():
            held, targets = held | cut, np.where(cut, allowed, targets)
        elif (excess > 0).any():
            met[excess.argmax()] = True
        else:
            break
        bound = np.vstack([directions[held], edges[met] @ directions])
        responses = np.linalg.solve(curvature, bound.T)
        gaps = np.append(targets[held], room[met]) - bound @ unlimited
        if met.any():  # an edge may repeat a limit, or contradict it
            scaled = unlimited + responses @ np.linalg.lstsq(bound @ responses, gaps)[0]
        else:
            scaled = unlimited + responses @ np.linalg.solve(bound @ responses, gaps)
    if (over := edges @ wanted > room + 1e-9).any():
        share = (room / (edges @ wanted).clip(1e-300))[over].min()
        wanted, scaled = share * wanted, share * scaled
    square = float(scaled @ curvature @ scaled)
    if slope @ scaled < 0 and square > search.tol**2 and damping < _MOST_DAMPING:
        # Holding several parameters turned the step downhill. One nearer the gradient is not.
        return newton_step(phi, gradient, information, search, max(10 * damping, _LEAST_DAMPING))
    gain = float(slope @ scaled) - square / 2
    return Step(wanted, max(square, 0) ** 0.5, gain, bool(held.any() or met.any()))


def _concave(directions: Floats, information: Floats) -> tuple[Floats, Floats]:
    """Scale the directions to unit curvature, and turn any upward curvature downward."""
    within = directions.T @ information @ directions
    diagonal = np.abs(np.diag(within))
    scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    values, vectors = np.linalg.eigh(within * np.outer(scale, scale))
    return directions * scale, (vectors * np.maximum(np.abs(values), 1e-13)) @ vectors.T


def _line_search(point: AnyPoint, step: Step, search: Search) -> AnyPoint | None:
    for share in 0.5 ** np.arange(_MOST_HALVINGS):
        try:
            trial = search.settled(point.moved(point.phi + share * step.move, share * step.length))
        except EstimationError:
            continue
        doubt = 2 * (point.value_error + trial.value_error) + _rounding_error(point)
        if trial.value >= point.value + 0.1 * share * step.gain - doubt:
            return trial
    return None


def _rounding_error(point: Point) -> float:
    """Bound the rounding error of a value, with room for a nearly singular A."""
    return 1e-10 * (1 + abs(point.value))


def _bfgs_update(information: Floats, old: Point, new: Point) -> Floats:
    """Apply the BFGS update, with Powell's damping to keep the curvature positive."""
    move, change = new.phi - old.phi, old.gradient - new.gradient
    expected = information @ move
    modelled, seen = move @ expected, move @ change
    if modelled <= 0:
        return information
    if seen < 0.2 * modelled:
        change = expected + 0.8 * modelled / (modelled - seen) * (change - expected)
    learned = np.outer(change, change) / (move @ change)
    return information + learned - np.outer(expected, expected) / modelled
