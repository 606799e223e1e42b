"""The search over λ: safeguarded Newton steps on the profile of the GMM objective."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError
from spldv_py.estimators.gmm.profile import NEGLIGIBLE, GMMIterate, GMMObjective, ProfileSlope
from spldv_py.estimators.gmm.reduced_form import ACCURATE, ROUGH, IndexDesign
from spldv_py.estimators.plain import fit_plain

Limits = tuple[float, float]

# How near the search goes to a singular I − λW, as a share of the bound.
_MARGIN = 1e-3
# The last step follows a tangent, which is exact to 1e-10 within this share of σ's length scale.
_TANGENT_REACH = 1e-5
# A minimum can lie just short of where the coefficients diverge, so a few such trials are normal.
_MOST_FAILURES = 8
_NO_LIMITS = (-math.inf, math.inf)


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
            negligible = abs(moved) * tangent.index_rate < NEGLIGIBLE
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
        objective, tol = self.objective, min(self.tol, NEGLIGIBLE**2)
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
