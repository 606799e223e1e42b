"""The highest maximum of the EP likelihood, from which every other likelihood is finished."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import EstimationError
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.estimators.likelihood.factors import analyse_side_by_side, require_sparse_room
from spldv_py.estimators.likelihood.newton import Search, SearchResult, newton_search
from spldv_py.estimators.likelihood.score_start import has_score_start, mean_field, score_start
from spldv_py.estimators.likelihood.start import pilot_rows, rival_starts
from spldv_py.estimators.likelihood.survey import (
    along_ridge,
    has_extreme_index,
    is_suspect,
    level_start,
    peaks,
)
from spldv_py.model.latent import LatentModel

SLOW_SEARCH = 20
"""An ordinary search takes under ten steps. One that takes this many is on a curved ridge."""

# Tolerances are distances to the optimum, in standard errors.
_PILOT_TOL, _RIVAL_TOL = 1.0, 0.05
_PILOT_STEPS = 10
# From this many rows, a pilot ends so much nearer than the start by the score that it pays its way.
_PILOT_BEATS_SCORE = 200_000
# A pilot counts only if its standard errors in the working parameters are all under a half.
_PILOT_INFORMATION = 4.0
# Its estimate is then about this many standard errors from the whole sample's, per √n.
_PILOT_DISTANCE = 0.3
# A search from another start that comes this near the first maximum would end there.
_SAME_MAXIMUM = 1.0
# A deviation that may vanish is looked at closely when it is this many errors from zero.
_NEAR_ZERO, _AT_ZERO = 2.0, 0.03
# If zero is no maximum, the search restarts from this deviation, in units of σ.
_RESTART = 0.3
# Effects whose deviation is a hundred times the error's.
_VAST_VARIANCE = 1e4


class AtZeroError(Exception):
    """Some variances vanish at the maximum, so a smaller model is the one to fit."""

    def __init__(self, positions: Ints) -> None:
        self.positions = positions


class LowerMaximum(NamedTuple):
    """θ at a second maximum, and how much lower it is."""

    theta: Floats
    gap: float


@dataclass(eq=False)
class EPSearch:
    """A search from θ = ``start``, which notes any second maximum that it meets."""

    model: LatentModel
    start: Floats
    pilot: bool
    other_starts: bool
    by_score: bool = False
    """Whether `score_start` may improve a start that is only a guess."""
    runner_up: LowerMaximum | None = None

    def run(self, search: Search) -> SearchResult[EPPoint]:
        """Maximise, or evaluate the start if no iterations are allowed."""
        model = self.model
        analyse_side_by_side(model)
        require_sparse_room(model)
        if search.maxiter == 0:
            return newton_search(EPPoint.exact(model, model.working(self.start)), search)
        start, distance, rivals = self.start, math.inf, self.other_starts
        by_score = self.pilot and self.by_score and has_score_start(model)
        piloted = self.pilot and (not by_score or model.n >= _PILOT_BEATS_SCORE)
        if found := self._pilot() if piloted else None:
            start, distance = found[0], _PILOT_DISTANCE * math.sqrt(model.n)
            rivals = rivals and found[1] is not None
        phi = model.working(start)
        levelled = self.pilot and bool(model.dependence.lags) and has_extreme_index(model, phi)
        sites = None
        if levelled:
            phi = level_start(model, start)
        elif by_score:
            phi, sites = (phi, mean_field(model, phi)) if found else score_start(model, phi)
        brief = replace(search, maxiter=min(search.maxiter, SLOW_SEARCH))
        # The first point has no name here, so that its factor is freed after the first step.
        result = newton_search(EPPoint.at(model, phi, distance, sites), brief)
        refuse_separation(model, result)
        if not result.converged and result.step.length <= _SAME_MAXIMUM:
            _drop_vanished(result)
        stalled = not result.converged and result.iterations < search.maxiter
        if stalled or (self.other_starts and result.converged and is_suspect(result.point)):
            result = self._surveyed(result, search)
        if rivals and result.converged:
            theta = model.reported(result.point.phi)[0]
            errors = np.sqrt(np.abs(np.diag(search.covariance(result.point.information))))
            result = self._best_of(result, rival_starts(model, theta, errors), search)
        return self._away_from_zero(result, search)

    def _surveyed(self, best: SearchResult[EPPoint], search: Search) -> SearchResult[EPPoint]:
        """Search again from each peak of the profile. One that stalled resumes at the highest."""
        model, starts = self.model, peaks(self.model, self.start, search)
        if not best.converged:
            point = EPPoint.at(model, starts.pop(0), _RIVAL_TOL) if starts else best.point
            higher = point if point.value > best.point.value - 1 else best.point
            best = along_ridge(higher, search, best.iterations)
            refuse_separation(model, best)
        return self._best_of(best, starts, search) if best.converged else best

    def _away_from_zero(
        self, result: SearchResult[EPPoint], search: Search
    ) -> SearchResult[EPPoint]:
        """Decide whether variances near zero vanish, or the likelihood rises again."""
        if not _near_zero(result, _NEAR_ZERO).size:
            return result
        close = replace(search, tol=min(search.tol, _AT_ZERO / 10))
        result = newton_search(result.point, close, result.iterations)
        curvature = search.directions.T @ result.point.information @ search.directions
        if (vanished := _near_zero(result, _AT_ZERO)).size and np.linalg.eigvalsh(curvature)[0] < 0:
            phi = result.point.phi.copy()
            phi[vanished] = _RESTART
            result = newton_search(EPPoint.at(self.model, phi), close, result.iterations)
            vanished = _near_zero(result, _AT_ZERO)
        if vanished.size:
            raise AtZeroError(vanished)
        return result

    def _pilot(self) -> tuple[Floats, LowerMaximum | None] | None:
        """Fit a part of the map; return its θ and any second maximum, if they can be trusted."""
        if (rows := pilot_rows(self.model)) is None:
            return None
        with suppress(EstimationError, AtZeroError):
            part = replace(self, model=(model := self.model.among(rows).holding(self.model.free)))
            directions = model.free_directions(model.working(self.start))
            limited, edges = model.parameters.limited, model.parameters.edges
            found = part.run(Search(directions, limited, _PILOT_STEPS, _PILOT_TOL, edges=edges))
            theta = model.reported(found.point.phi)[0]
            curvatures = np.linalg.eigvalsh(directions.T @ found.point.information @ directions)
            inside = self.model.dependence.admits(1.02 * theta[model.parameters.spatial])
            if found.converged and inside and (curvatures > _PILOT_INFORMATION).all():
                return theta, part.runner_up
        return None

    def _best_of(
        self, best: SearchResult[EPPoint], starts: list[Floats], search: Search
    ) -> SearchResult[EPPoint]:
        """Search again from these values of φ, and keep the highest maximum."""
        model = self.model
        for phi in starts:
            try:
                rival = _other_maximum(EPPoint.at(model, phi, math.inf), best.point, search)
                if rival is None:
                    continue
                if rival.point.value > best.point.value:
                    refined = newton_search(rival.point, search, best.iterations)
                    refuse_separation(model, refined)
                    best, rival = refined, best
            except EstimationError:
                continue
            gap = best.point.value - rival.point.value
            if self.runner_up is None or gap < self.runner_up.gap:
                self.runner_up = LowerMaximum(model.reported(rival.point.phi)[0], gap)
        return best


def _drop_vanished(result: SearchResult[EPPoint]) -> None:
    """Raise if a search has stalled beside zero, where the derivatives lose their digits."""
    if (vanished := _near_zero(replace(result, converged=True), _AT_ZERO)).size:
        raise AtZeroError(vanished)


def _near_zero(result: SearchResult[EPPoint], errors: float) -> Ints:
    """Find the deviations that may vanish and lie this near zero, in errors with all else held."""
    point, model = result.point, result.point.model
    near = point.phi * np.sqrt(np.abs(point.information.diagonal())) <= errors
    return np.flatnonzero(
        near & model.parameters.marked("may_vanish") & model.free & result.converged
    )


def _other_maximum(point: EPPoint, known: EPPoint, search: Search) -> SearchResult[EPPoint] | None:
    """Search from a point, a step at a time, and give up on nearing the known maximum."""
    one_step = replace(search, maxiter=1, tol=_RIVAL_TOL, monitor=None)
    spatial = known.model.parameters.spatial
    apart = np.abs(point.phi - known.phi)[spatial]
    for _ in range(search.maxiter):
        result = newton_search(point, one_step)
        ahead = result.point.phi + result.step.move - known.phi
        if abs(ahead @ known.information @ ahead) < _SAME_MAXIMUM**2:
            break
        # On one axis, a search that has come most of the way has no valley left to cross.
        if len(apart) == 1 and abs(ahead[spatial]) < apart / 3:
            break
        if result.converged:
            return result
        if result.point is point:
            break
        point = result.point
    return None


def refuse_separation(model: LatentModel, result: SearchResult) -> None:
    """Refuse an estimate on its way to infinity.

    A probability over a half puts every latent mean within its bounds, and then larger
    coefficients are always better. With effects the likelihood levels off lower down, and the sign
    is a variance beside which the error no longer counts.
    """
    unbounded = model.free[model.parameters.coef].all() and not model.outcome.has_scale
    if unbounded and result.point.value - model.offset(result.point.phi) > math.log(0.5):
        raise EstimationError(
            "There is separation: with their spatial spillovers, the regressors predict every "
            "outcome perfectly, so the estimate would be infinite. Use fewer terms, or hold the "
            "spatial parameter or a coefficient with fixed=."
        )
    parameters, theta = model.parameters, model.reported(result.point.phi)[0]
    vast = ((theta > _VAST_VARIANCE) & model.free)[parameters.variances]
    if unbounded and vast.any() and not parameters.named("scale"):
        raise EstimationError(
            "There is separation: with the effects, the regressors predict every outcome "
            "perfectly, so the estimate would be infinite. Use fewer terms, or hold "
            f"{parameters.named('variances')[vast.argmax()]} with fixed=."
        )
