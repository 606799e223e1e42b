"""One minimisation of the GMM objective: safeguarded Newton steps in λ on its profile.

The profile is the minimum over the coefficients at a fixed λ, which needs no new factor.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError
from spldv_py.estimators.gmm.reduced_form import ACCURATE, ROUGH, IndexDesign, StandardisedIndex
from spldv_py.estimators.plain import Moments, fit_plain, moments_at, weighted_gram
from spldv_py.model.links import Link
from spldv_py.runtime.progress import tick

# A step is measured by the Euclidean norm of the change that it makes to the index. That exceeds
# its length in standard errors, and depends on neither the weighting nor the units.
# Below this size, rounding can hide the fall in the objective, so a step is taken on trust.
_NEGLIGIBLE = 1e-3

_MOST_STEPS = 50
_HALVINGS = 15
_DIFFERENCE = 1e-5
Limits = tuple[float, float]

# How near the search goes to a singular I − λW, as a share of the bound.
_MARGIN = 1e-3
# The last step follows a tangent, which is exact to 1e-10 within this share of σ's length scale.
_TANGENT_REACH = 1e-5
# A minimum can lie just short of where the coefficients diverge, so a few such trials are normal.
_MOST_FAILURES = 8
_NO_LIMITS = (-math.inf, math.inf)


@dataclass(frozen=True, eq=False)
class GMMIterate:
    """The objective J = r′r at one value of the parameters."""

    lam: float
    coef: Floats
    node: IndexDesign
    moments: Moments
    r: Floats

    @property
    def value(self) -> float:
        """J."""
        return float(self.r @ self.r)


class ProfileSlope(NamedTuple):
    """How the best coefficients, and half the objective at them, change with λ."""

    coef: Floats
    gradient: float
    curvature: float  # by Gauss-Newton
    index_rate: float  # how far the index moves, in Euclidean norm, for a unit step in λ


@dataclass(frozen=True, eq=False)
class GMMObjective:
    """J = g′Ψg for g = Q′v/n, as the sum of squares of r = root·Q′v."""

    y: Floats
    Q: Floats
    form: StandardisedIndex
    link: Link
    root: Floats
    free: int  # the number of coefficients, from the first, that may move
    analytic: bool = True

    def at(self, node: IndexDesign, coef: Floats, step: float = 0.0) -> GMMIterate:
        """Evaluate the objective at a node, or a very short step in λ from it."""
        X = self.form.along_tangent(node, step) if step else node.X
        moments = moments_at(self.y, X, coef, self.Q, self.link)
        return GMMIterate(node.lam + step, coef, node, moments, self.root @ moments.sums)

    def profiled(self, point: GMMIterate, tol: float) -> GMMIterate | None:
        """Minimise over the coefficients; ``None`` if they have no finite minimum from here."""
        if self.free == 0:
            return point
        for _ in range(_MOST_STEPS):
            step = self._coefficient_step(point)
            if step is None:
                return None
            size = float(np.linalg.norm(point.node.X @ step))
            if (better := self._line_search(point, step, size)) is None:
                return None
            # Newton's method squares the error, but an ill-scaled weighting magnifies the rest.
            if size < tol or (
                size**2 < tol and abs(better.value - point.value) < tol * point.value
            ):
                return better
            point = better
            tick(0)
        return None

    def tangent(self, point: GMMIterate, error: float) -> ProfileSlope:
        """Differentiate the profile, with at most about this error in the slope of σ."""
        index_slope, column = self._in_lambda(point, error)
        basis, to_coef = _decompose(self._jacobian(point), len(point.coef))
        along = column @ basis
        rest, coef = column - basis @ along, -to_coef @ along
        index_rate = float(np.linalg.norm(index_slope + point.node.X @ coef))
        return ProfileSlope(coef, float(rest @ point.r), float(rest @ rest), index_rate)

    def whole_jacobian(self, point: GMMIterate, error: float) -> Floats:
        """Return the derivative of r in the free coefficients and λ."""
        return np.column_stack([self._jacobian(point), self._in_lambda(point, error)[1]])

    def _line_search(self, point: GMMIterate, step: Floats, size: float) -> GMMIterate | None:
        # Cap the step: a long one lands in the link's flat tails, where Newton's method is slow.
        longest = np.sqrt(len(self.y)) + np.linalg.norm(point.moments.a)
        share = longest / max(size, longest)
        for _ in range(_HALVINGS):
            trial = self.at(point.node, point.coef + share * step)
            if trial.value <= point.value or size < _NEGLIGIBLE:
                return trial
            share /= 2
        return None

    def _coefficient_step(self, point: GMMIterate) -> Floats | None:
        """Take Gauss-Newton's step from afar; nearby Newton's, which is faster there."""
        jacobian = self._jacobian(point)
        if not np.isfinite(jacobian).all() or not np.isfinite(point.value):
            return None
        basis, to_coef = _decompose(jacobian, len(point.coef))
        if basis.shape[1] < self.free:
            return None
        gradient = point.r @ basis
        step = -to_coef @ gradient
        if np.linalg.norm(point.node.X @ step) > 0.3 * np.sqrt(len(self.y)):
            return step
        # Use the residuals that the step will leave: under an ill-scaled weighting, the part that
        # it removes would swamp the curvature.
        weights = point.moments.bend * (self.Q @ ((point.r - basis @ gradient) @ self.root))
        values, vectors = np.linalg.eigh(to_coef.T @ weighted_gram(point.node.X, weights) @ to_coef)
        return -to_coef @ vectors @ (gradient @ vectors / np.maximum(abs(1 + values), 1e-3))

    def _jacobian(self, point: GMMIterate) -> Floats:
        if self.analytic or self.free == 0:
            return self.root @ point.moments.jacobian[:, : self.free]
        columns = [
            self._sums(point.node.X, point.coef + shift)
            - self._sums(point.node.X, point.coef - shift)
            for shift in _DIFFERENCE * np.eye(self.free, len(point.coef))
        ]
        return self.root @ np.column_stack(columns) / (2 * _DIFFERENCE)

    def _in_lambda(self, point: GMMIterate, error: float) -> tuple[Floats, Floats]:
        """Return the derivatives in λ of the index, and of r."""
        index_slope = self.form.index_slope(point.node, point.coef, error)
        if self.analytic:
            return index_slope, self.root @ ((point.moments.slope * index_slope) @ self.Q)
        step = 5 * _DIFFERENCE * self.form.length(point.node)
        above, below = (self.form.node(point.node.lam + h).X for h in (step, -step))
        change = self._sums(above, point.coef) - self._sums(below, point.coef)
        return index_slope, self.root @ (change / (2 * step))

    def _sums(self, X: Floats, coef: Floats) -> Floats:
        return moments_at(self.y, X, coef, self.Q, self.link).sums


def _decompose(jacobian: Floats, k: int) -> tuple[Floats, Floats]:
    """Return an orthonormal basis of the columns, and the move in all k coefficients for each."""
    basis, values, directions = np.linalg.svd(jacobian, full_matrices=False)
    kept = values > max(1e-15 * values.max(initial=0), 1e-100)
    moves = np.zeros((k, np.count_nonzero(kept)))
    moves[: len(values)] = directions[kept].T / values[kept]
    return basis[:, kept], moves


class Stop(Enum):
    """Why a search stopped, in a fit's words."""

    CONVERGED = "the last step was below the tolerance"
    AT_LIMIT = "lambda stopped at the edge of its admissible interval"
    EXHAUSTED = "the iteration limit was reached"
    DIVERGED = "the objective keeps falling as the coefficients grow without limit"
    UNSEARCHED = "maxiter=0 evaluates the model at its starting values"


@dataclass(frozen=True)
class ProfileResult:
    """Where a search stopped, and why."""

    point: GMMIterate
    iterations: int
    stop: Stop

    @property
    def converged(self) -> bool:
        """Whether this is a minimum, be it on the boundary."""
        return self.stop in (Stop.CONVERGED, Stop.AT_LIMIT)


@dataclass(frozen=True)
class ProfileSearch:
    """One minimisation of the objective. A node ``beside`` the start gives the first secant."""

    objective: GMMObjective
    free_lambda: bool
    constrained: bool
    maxiter: int
    tol: float
    report: Callable[[int, GMMIterate], None]
    beside: IndexDesign | None = None

    def run(self, start: GMMIterate) -> ProfileResult:
        """Find a minimum, an admissible one if the objective has one on the way from ``start``."""
        if self.maxiter == 0:
            return ProfileResult(start, 0, Stop.UNSEARCHED)
        if not self.free_lambda:
            found = self._concentrate(start)
            self.report(0, found or start)
            return ProfileResult(found or start, 0, Stop.CONVERGED if found else Stop.DIVERGED)
        result = self._by_profile(start)
        if result.stop is Stop.DIVERGED:
            again = self._by_profile(self._jointly(start))
            return again if again.converged else result
        return result

    def _jointly(self, start: GMMIterate) -> GMMIterate:
        """Move λ and the coefficients together, at the cost of a factorisation for every step.

        A badly scaled weighting can leave the coefficients with no finite minimum at the starting
        λ, though there is one close by.
        """
        objective, edge = self.objective, (1 - _MARGIN) * self.objective.form.unit
        if not (abs(start.lam) < edge and start.value > 0):
            return start

        @lru_cache(maxsize=1)
        def point(*values: float) -> GMMIterate:
            *coef, lam = values
            return objective.at(objective.form.node(float(lam)), _with_free(start.coef, coef))

        def residuals(values: Floats) -> Floats:
            inside = abs(values[objective.free]) < edge
            return point(*values).r if inside else np.full_like(start.r, np.inf)

        def jacobian(values: Floats) -> Floats:
            return objective.whole_jacobian(point(*values), ACCURATE)

        first = np.append(start.coef[: objective.free], start.lam)
        # If the coefficients diverge after all, the Jacobian underflows on the way.
        with np.errstate(all="ignore"):
            found = least_squares(
                residuals, first, jacobian, x_scale="jac", gtol=None, max_nfev=self.maxiter
            )
        return point(*found.x)

    def _by_profile(self, start: GMMIterate) -> ProfileResult:
        form = self.objective.form
        point = self._concentrate(start) or self._profile_at(0.0, start.coef)
        if point is None:
            return ProfileResult(start, 0, Stop.DIVERGED)
        self.report(0, point)
        has_poles = form.pw is None
        if not self.constrained and not (has_poles and form.spatial.admits(point.lam)):
            return self._newton(point, _NO_LIMITS, 0)
        result = self._within_bounds(point)
        if result.stop is Stop.AT_LIMIT and not self.constrained:
            return self._past_bound(result)
        return result

    def _within_bounds(self, point: GMMIterate) -> ProfileResult:
        """Search the interval that needs no eigenvalue, and widen it only if it binds."""
        spatial, keep = self.objective.form.spatial, 1 - _MARGIN
        low, high = (keep * bound for bound in spatial.safe_bounds)
        result = ProfileResult(point, 0, Stop.AT_LIMIT)
        if low < point.lam < high:
            result = self._newton(point, (low, high), 0)
        if result.stop is not Stop.AT_LIMIT:
            return result
        if result.point.lam > 0:
            high = keep * spatial.upper_bound
        else:
            low = keep * spatial.lower_bound
        return self._newton(result.point, (low, high), result.iterations)

    def _past_bound(self, result: ProfileResult) -> ProfileResult:
        edge = result.point
        flipped = _with_free(edge.coef, -edge.coef[: self.objective.free])
        across = self._profile_at(edge.lam * (1 + 2 * _MARGIN), flipped)
        if across is None or across.value >= edge.value:
            return result
        beyond = self._newton(across, _NO_LIMITS, result.iterations)
        return beyond if beyond.converged else result

    def _newton(self, point: GMMIterate, limits: Limits, done: int) -> ProfileResult:
        other, error, failures = None, ROUGH, 0
        if self.beside is not None:
            other = self._concentrate(self.objective.at(self.beside, point.coef))
        radius = 0.5 * max(self.objective.form.unit, abs(point.lam))
        for iteration in range(done, self.maxiter + 1):
            step, tangent = self._newton_step(point, other, error)
            if error > ACCURATE and self._stopping(point, step, tangent, limits, iteration):
                error = ACCURATE
                step, tangent = self._newton_step(point, other, error)
            if result := self._stopping(point, step, tangent, limits, iteration):
                return result
            if iteration == self.maxiter:
                break
            target = _trial_lambda(point.lam, step, radius, limits)
            moved = target - point.lam
            trial = self._profile_at(target, point.coef + moved * tangent.coef)
            negligible = abs(moved) * tangent.index_rate < _NEGLIGIBLE
            if trial is not None and (trial.value <= point.value or negligible):
                point, other, radius = trial, point, max(radius, 2 * abs(moved))
            else:
                other, radius, error = trial, abs(moved) / 3, ACCURATE
            self.report(iteration + 1, point)
            if (failures := failures + (trial is None)) == _MOST_FAILURES:
                return ProfileResult(point, iteration + 1, Stop.DIVERGED)
        return ProfileResult(point, self.maxiter, Stop.EXHAUSTED)

    def _stopping(
        self, point: GMMIterate, step: float, tangent: ProfileSlope, limits: Limits, iteration: int
    ) -> ProfileResult | None:
        if abs(step) * tangent.index_rate < self.tol:
            return ProfileResult(point, iteration, Stop.CONVERGED)
        if (limits[int(step > 0)] - point.lam) * step <= 0:
            return ProfileResult(point, iteration, Stop.AT_LIMIT)
        if abs(step) < min(_TANGENT_REACH, 10 * self.tol) * self.objective.form.length(point.node):
            last = self.objective.at(point.node, point.coef + step * tangent.coef, step)
            return ProfileResult(last, iteration, Stop.CONVERGED)
        return None

    def _newton_step(
        self, point: GMMIterate, other: GMMIterate | None, error: float
    ) -> tuple[float, ProfileSlope]:
        """Correct Gauss-Newton's curvature by the secant to ``other``, if that point is near."""
        here = self.objective.tangent(point, error)
        curvature = here.curvature
        if other is not None and 0 < abs(point.lam - other.lam) * here.index_rate < 5:
            there = self.objective.tangent(other, math.inf)
            secant = (here.gradient - there.gradient) / (point.lam - other.lam)
            curvature = max(secant + (here.curvature - there.curvature) / 2, 1e-3 * curvature)
        return (-here.gradient / curvature if curvature > 0 else 0.0), here

    def _profile_at(self, lam: float, coef: Floats) -> GMMIterate | None:
        try:
            node = self.objective.form.node(lam)
        except EstimationError:
            return None  # I − λW is singular here
        return self._concentrate(self.objective.at(node, coef))

    def _concentrate(self, point: GMMIterate) -> GMMIterate | None:
        """Profile from the given coefficients, or else from the plain fit to the same index."""
        objective, tol = self.objective, min(self.tol, _NEGLIGIBLE**2)
        if (found := objective.profiled(point, tol)) is not None:
            return found
        if not np.isfinite(point.node.X).all():
            return None
        coef = fit_plain(objective.y, point.node.X[:, : objective.free], objective.link).coef
        return objective.profiled(objective.at(point.node, _with_free(point.coef, coef)), tol)


def _with_free(coef: Floats, free: Floats | list[float]) -> Floats:
    """Replace the free coefficients, and keep the fixed ones that follow them."""
    return np.concatenate([free, coef[len(free) :]])


def _trial_lambda(lam: float, step: float, radius: float, limits: Limits) -> float:
    """Take Newton's step in the log of the distance to the upper limit.

    The profile is much nearer to a parabola on that scale. Either limit is reached in stages.
    """
    limit = limits[int(step > 0)]
    to_limit, to_upper = abs(limit - lam), limits[1] - lam
    if min(abs(step), radius) > to_limit and to_limit < 10 * _MARGIN * abs(limit):
        return limit
    if 10 * _MARGIN * limits[1] < to_upper < math.inf:
        step = -to_upper * math.expm1(min(-step / to_upper, 2))
    return lam + math.copysign(min(abs(step), radius, 0.8 * to_limit), step)
