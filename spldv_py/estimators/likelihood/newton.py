"""Newton's method with a line search, for any of the likelihoods.

Lengths are in standard errors, √(step′ · information · step), so no tolerance depends on the
units of the regressors or on the size of the sample.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import EstimationError
from spldv_py.estimators.likelihood.interval import limited_step
from spldv_py.spatial.filter import SpatialFilter

_MOST_HALVINGS = 16

Monitor = Callable[[int, float, float, Floats], None]
"""Is told the iteration, the log-likelihood, the distance to the optimum and θ."""


class Point(Protocol):
    """A log-likelihood at one θ. ``slack`` is how far its value may be off."""

    theta: Floats
    value: float
    slack: float

    @property
    def gradient(self) -> Floats:
        """The first derivatives."""

    @property
    def information(self) -> Floats:
        """Minus the Hessian, or a stand-in for it."""

    def moved(self, theta: Floats, stride: float) -> Self:
        """Evaluate another θ, ``stride`` standard errors away."""


AnyPoint = TypeVar("AnyPoint", bound=Point)


@dataclass(frozen=True)
class Search:
    """Which parameters move, and when to stop."""

    spatial: SpatialFilter
    free: Bools
    maxiter: int
    tol: float
    monitor: Monitor | None = None


@dataclass(frozen=True, eq=False)
class Step:
    """The move to the top of a quadratic model; ``held`` if λ's interval cut it short."""

    move: Floats
    length: float
    gain: float
    held: bool


@dataclass(frozen=True, eq=False)
class Summit(Generic[AnyPoint]):
    """Where a search ended, and the step it would have taken next."""

    point: AnyPoint
    step: Step
    iterations: int
    converged: bool
    message: str


def climb(
    point: AnyPoint, search: Search, iterations: int = 0, secant: bool = False
) -> Summit[AnyPoint]:
    """Maximise from ``point``, with ``iterations`` already spent.

    With ``secant``, BFGS updates improve on a stand-in for the Hessian.
    """
    information = point.information
    while True:
        _require_finite(point, information)
        step = newton_step(point.theta, point.gradient, information, search)
        if search.monitor:
            search.monitor(iterations, point.value, step.length, point.theta)
        # The gradient's correction for unsettled sites leaves a tenth of their error, or less.
        if step.length <= search.tol and point.slack <= max(100 * search.tol**2, _noise(point)):
            message = "The step fell below the tolerance" + step.held * ", at the boundary"
            return Summit(point, step, iterations, True, message)
        if iterations == search.maxiter:
            return Summit(point, step, iterations, False, "The iteration limit was reached")
        better = _line_search(point, step)
        if better is None:
            return Summit(point, step, iterations, False, "No step raised the likelihood")
        near = secant and step.length < 2
        information = _updated(information, point, better) if near else better.information
        point, iterations = better, iterations + 1


def _require_finite(point: Point, information: Floats) -> None:
    if not np.isfinite(point.value + point.gradient.sum() + information.sum()):
        raise EstimationError(
            "The log-likelihood or its derivatives are not finite at the parameters reached. Try "
            "other values for start."
        )


def newton_step(theta: Floats, gradient: Floats, information: Floats, search: Search) -> Step:
    """Find the best move of the free parameters that λ's interval allows."""
    free, move, held = search.free, np.zeros(len(theta)), False
    scale, curvature = _concave(information[np.ix_(free, free)])
    slope = scale * gradient[free]
    scaled = np.linalg.solve(curvature, slope)
    if free[-1]:
        wanted = scale[-1] * scaled[-1]
        allowed = limited_step(search.spatial, theta[-1], wanted)
        if held := allowed != wanted:
            scaled[-1] = allowed / scale[-1]
            rest = slope[:-1] - curvature[:-1, -1] * scaled[-1]
            scaled[:-1] = np.linalg.solve(curvature[:-1, :-1], rest)
    move[free] = scale * scaled
    square = float(scaled @ curvature @ scaled)
    return Step(move, max(square, 0) ** 0.5, float(slope @ scaled) - square / 2, bool(held))


def invert_concave(information: Floats) -> Floats:
    """Invert as `newton_step` does, which never fails."""
    scale, curvature = _concave(information)
    return np.linalg.inv(curvature) * np.outer(scale, scale)


def _concave(information: Floats) -> tuple[Floats, Floats]:
    """Scale to a unit diagonal, and turn any upward curvature downward."""
    diagonal = np.abs(np.diag(information))
    scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    return scale, (vectors * np.maximum(np.abs(values), 1e-13)) @ vectors.T


def _line_search(point: AnyPoint, step: Step) -> AnyPoint | None:
    for share in 0.5 ** np.arange(_MOST_HALVINGS):
        try:
            trial = point.moved(point.theta + share * step.move, share * step.length)
        except EstimationError:
            continue
        doubt = 2 * (point.slack + trial.slack) + _noise(point)
        if trial.value >= point.value + 0.1 * share * step.gain - doubt:
            return trial
    return None


def _noise(point: Point) -> float:
    """Bound the rounding error of a value, with room for a nearly singular A."""
    return 1e-10 * (1 + abs(point.value))


def _updated(information: Floats, old: Point, new: Point) -> Floats:
    """Apply the BFGS update, with Powell's damping to keep the curvature positive."""
    move, change = new.theta - old.theta, old.gradient - new.gradient
    expected = information @ move
    modelled, seen = move @ expected, move @ change
    if modelled <= 0:
        return information
    if seen < 0.2 * modelled:
        change = expected + 0.8 * modelled / (modelled - seen) * (change - expected)
    learned = np.outer(change, change) / (move @ change)
    return information + learned - np.outer(expected, expected) / modelled
