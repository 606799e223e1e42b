"""A survey of the likelihood along a spatial parameter, for samples that lead a search astray.

With the spatial parameters held, the likelihood is concave in the coefficients and cuts. So its
maxima differ in those parameters, and the profile over a few values of each shows where they lie.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.estimators.likelihood.newton import Search, SearchResult, Step, newton_search
from spldv_py.estimators.likelihood.start import starting_values
from spldv_py.model.latent import LatentModel

# Shares of the parameter's scale. A huge regressor spills over even at a small λ, so the profile
# can have a notch at zero, and a peak close to either side of it.
_GRID = (-0.85, -0.5, -0.15, 0.15, 0.5, 0.85)
# Each point is found to within this many standard errors, which is 0.05 of the log-likelihood.
_ROUGH_TOL, _MOST_STEPS = 0.3, 25
# Off a narrow ridge by more than this, the Hessian no longer shows the ridge's own curvature.
_RIDGE_TOL = 1e-3
# No outcome needs an index this many deviations from the typical one, unless some term separates.
_EXTREME_INDEX = 30.0
# A normal regressor has a kurtosis of 3. Past this, a few rows can decide its coefficient.
_LONG_TAIL = 10.0
# The other rows object if the errors still follow their values by this many standard errors.
_OBJECTION = 2.5
# They may be too few to object. So it is enough that under this many rows carry the regressor's
# variance, while across the middle of its range it moves the index by under this much.
_FEW_ROWS, _SILENT = 20, 0.3


def is_suspect(point: EPPoint) -> bool:
    """Say whether a few rows may have led a search on spatial lags to a lower maximum.

    Either some term nearly separates, or a long tail has silenced its own regressor.
    """
    model = point.model
    if not model.dependence.lags:
        return False
    if has_extreme_index(model, point.phi):
        return True
    (Q, triangle), errors = model.coefficients.basis, point.errors.values[: model.n]
    squares = np.square(model.Z - model.Z.mean(axis=0))
    carriers = squares.sum(axis=0) ** 2 / np.einsum("ij,ij->j", squares, squares).clip(1e-300)
    tailed = np.flatnonzero((carriers > 0) & (carriers < model.n / _LONG_TAIL))
    if not tailed.size:
        return False
    low, high = np.quantile(model.Z[:, tailed], [0.1, 0.9], axis=0)
    bulk = model.Z[:, tailed].clip(low, high)
    bulk -= Q @ (Q.T @ bulk) / model.n
    objects = np.abs(errors @ bulk) > _OBJECTION * np.sqrt(errors**2 @ bulk**2)
    slopes = np.linalg.solve(triangle, point.phi[model.parameters.coef])[tailed]
    silenced = (carriers[tailed] < _FEW_ROWS) & (np.abs(slopes) * (high - low) < _SILENT)
    return bool(((objects | silenced) & (high > low)).any())  # a rare dummy has no middle


def has_extreme_index(model: LatentModel, phi: Floats) -> bool:
    """Say whether the regressors put some row far beyond where its outcome is certain."""
    index = model.index(phi).value[: model.n]
    return not model.outcome.has_scale and bool(np.ptp(index) > _EXTREME_INDEX)


def level_start(model: LatentModel, theta: Floats) -> Floats:
    """Return φ with the free coefficients levelled: no row is then far from its outcome."""
    phi, Q, coef = model.working(theta), model.coefficients.basis[0], model.parameters.coef
    phi[coef] = np.median(Q @ phi[coef]) * Q.mean(axis=0)
    return model.working(np.where(model.free, model.reported(phi)[0], theta))


def along_ridge(point: EPPoint, search: Search, iterations: int) -> SearchResult[EPPoint]:
    """Search on, climbing back onto the profile after each step, however curved it is.

    Near an edge the Hessian is too inexact to finish, so there it steps outward while it can.
    """
    model, spatial = point.model, point.model.parameters.spatial
    free = model.free.copy()
    free[spatial] = False

    def settled(trial: EPPoint) -> EPPoint:
        directions = model.holding(free).free_directions(trial.phi)
        return newton_search(trial, _rough(search, directions, _RIDGE_TOL)).point

    loose = replace(search, settled=settled, tol=max(search.tol, 5 * _RIDGE_TOL))
    result = newton_search(point, loose, iterations)
    point, outward = result.point, np.zeros(len(free))
    near_edge = np.abs(point.phi[spatial]) > _GRID[-1] * model.dependence.scales
    outward[spatial] = point.phi[spatial] * (near_edge & model.free[spatial])
    with suppress(EstimationError):
        while result.converged and outward.any():
            if np.abs(move := search.limited(point.phi, outward)).max() < 1e-9:
                message = "The likelihood rises along a ridge, to the boundary"
                return replace(result, point=point, step=Step(move, 0, 0, True), message=message)
            if (trial := settled(point.moved(point.phi + move, 1.0))).value < point.value - 1e-5:
                break
            point = trial
    return result


def _rough(search: Search, directions: Floats, tol: float) -> Search:
    return Search(directions, search.limited, _MOST_STEPS, tol, edges=search.edges)


def peaks(model: LatentModel, start: Floats, search: Search) -> list[Floats]:
    """Return φ at each peak of each spatial parameter's profile, the highest first."""
    spatial, found = model.parameters.spatial, []
    for j in np.flatnonzero(model.free[spatial]):
        values = [share * model.dependence.scales[j] for share in _GRID]
        profile = [_held(model, start, search, spatial.start + j, value) for value in values]
        heights = np.array([-math.inf, *(height for height, _ in profile), -math.inf])
        is_peak = (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])
        found += [each for each, peak in zip(profile, is_peak, strict=True) if peak]
    return [phi for _, phi in sorted(found, key=lambda each: -each[0])]


def _held(
    model: LatentModel, start: Floats, search: Search, at: int, value: float
) -> tuple[float, Floats]:
    """Return the highest likelihood with one parameter held, and its φ."""
    free, given = model.free.copy(), np.where(model.free, np.nan, start)
    free[at], given[at] = False, value
    with suppress(EstimationError):
        if model.parameters.objection(given) is None:
            held = model.holding(free)
            phi = level_start(held, starting_values(held, given))
            rough = _rough(search, held.free_directions(phi), _ROUGH_TOL)
            point = newton_search(EPPoint.at(held, phi, math.inf), rough).point
            return point.value - point.value_error, point.phi
    return -math.inf, start
