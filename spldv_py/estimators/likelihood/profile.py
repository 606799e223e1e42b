"""The profile likelihood of one parameter: its intervals, and errors where the Hessian misleads."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError
from spldv_py.estimators.likelihood.ep_search import SLOW_SEARCH
from spldv_py.estimators.likelihood.maximise import Maximum

# An end is found when the root of its likelihood ratio is this near the normal quantile.
_TOLERANCE = 0.005
# Steps may double, so a profile that has not fallen after this many never does.
_MOST_STEPS = 30
# A value within this share of the way to the edge of its range is as good as on it.
_AT_EDGE = 0.005
_Z_95 = 1.959964
# A standard error that the profile finds this many times too small misleads.
_UNDERSTATED = 1.5


class Profile:
    """The highest likelihood at each value of one parameter. Draws would only add noise to it."""

    def __init__(self, maximum: Maximum) -> None:
        likelihood = "ep" if maximum.settings.likelihood == "ep" else "corrected"
        self._options = {"likelihood": likelihood, "draws": None, "other_starts": False}
        drawn = maximum.found.simulated
        self.top = maximum.refit(**self._options) if drawn else maximum  # type: ignore[arg-type]

    def held(self, at: int, value: float, near: Maximum) -> tuple[float, Maximum]:
        """Return the root of this value's likelihood ratio, and the fit, found from one near."""
        model = self.top.model
        theta = np.where(np.arange(len(model.parameters)) == at, value, near.found.theta)
        afresh = model.parameters.objection(theta) is not None
        fit = near.refit(None, {model.parameters.names[at]: value}, afresh, **self._options)
        return math.sqrt(max(2 * (self.top.found.llf - fit.found.llf), 0)), fit

    def end(self, at: int, step: float, z: float) -> tuple[float, Floats]:
        """Find the value beyond ``step``'s side of the estimate whose ratio has the root z, and θ.

        If the profile never falls that far, it is the edge of the parameter's range.
        """
        near, origin = self.top, self.top.found.theta[at]
        inside, outside = (0.0, 0.0), None  # distances in steps, with their roots
        distance = 1.0
        for _ in range(_MOST_STEPS):
            distance, at_edge = self._admissible(at, step, inside[0], distance)
            try:
                root, near = self.held(at, origin + distance * step, near)
            except EstimationError:
                root = math.inf
            if abs(root - z) < _TOLERANCE or (at_edge and root < z):
                return origin + distance * step, near.found.theta
            if root < z:
                inside = distance, root
            else:
                outside = distance, root
            if outside is None:
                distance *= z / max(root, z / 4)
            else:
                share = (z - inside[1]) / (outside[1] - inside[1]) or 0.5
                distance = inside[0] + np.clip(share, 0.02, 0.98) * (outside[0] - inside[0])
        return origin + (distance if outside else math.inf) * step, near.found.theta

    def end_from_zero(self, at: int, z: float) -> tuple[float, Floats]:
        """Do the same for a variance that was estimated at zero, which has no error to step by."""
        model = self.top.model
        sigma = float(model.outcome.scale(self.top.found.theta[model.parameters.outcome])[0])
        return self.end(at, (sigma or 1) ** 2 / 10, z)

    def _admissible(self, at: int, step: float, safe: float, wanted: float) -> tuple[float, bool]:
        """Shorten a distance that would leave the parameter's range, and say if it did."""
        parameters, theta = self.top.model.parameters, self.top.found.theta
        given = np.where(self.top.settings.free, np.nan, theta)

        def admits(distance: float) -> bool:
            given[at] = theta[at] + distance * step
            return parameters.objection(given) is None

        if admits(wanted):
            return wanted, False
        if parameters.marked("may_vanish")[at]:
            return -theta[at] / step, True
        for _ in range(20):
            middle = (safe + wanted) / 2
            safe, wanted = (middle, wanted) if admits(middle) else (safe, middle)
        return (1 - _AT_EDGE) * safe, True


def profile_intervals(maximum: Maximum, errors: Floats, z: float) -> Floats:
    """Return the (p, 2) values at which each profile has fallen by z²/2."""
    profile, theta = Profile(maximum), maximum.found.theta
    ends = np.column_stack([theta, theta])
    for at in np.flatnonzero(maximum.settings.free).tolist():
        if errors[at]:
            ends[at] = [profile.end(at, side * z * errors[at], z)[0] for side in (-1, 1)]
        elif maximum.model.idle(theta, maximum.settings.free)[at]:
            ends[at] = np.nan
        else:
            ends[at, 1] = profile.end_from_zero(at, z)[0]
    return np.where(maximum.model.parameters.marked("is_spread")[:, None], ends.clip(0), ends)


def with_doubt_about_zero(maximum: Maximum) -> Maximum:
    """Follow the profile of a count's σ or α that is estimated at zero, to its 95% end.

    The Hessian takes that zero as known, though the other parameters move with it. Only α answers
    to σ here: the coefficients' move would offset σ's in each mean, where an error of zero cannot.
    """
    found, places = maximum.found, np.r_[maximum.model.parameters.outcome]
    if not (found.converged and maximum.settings.maxiter and maximum.at_zero[places].any()):
        return maximum
    moves = []
    for at in places[maximum.at_zero[places]].tolist():
        move = (Profile(maximum).end_from_zero(at, _Z_95)[1] - found.theta) / _Z_95
        moves.append((at, move * (np.isin(range(len(move)), places) | (at != places[0]))))
    return replace(maximum, found=replace(found, beyond_zero=tuple(moves)))


class Ridge(NamedTuple):
    """A spatial parameter's standard error by the Hessian, and by its profile."""

    at: int
    by_hessian: float
    by_profile: float


def with_honest_errors(maximum: Maximum) -> tuple[Maximum, list[Ridge]]:
    """Widen the covariance along any flat ridge, on which the curvature at the top says nothing.

    Such ridges lead to the edge of a spatial parameter's range, or far below −1 under group
    weights, and a search climbs them slowly. Other fits are returned as they are.
    """
    found, model, free = maximum.found, maximum.model, maximum.settings.free
    dependence, spatial = model.dependence, model.parameters.spatial
    ridges: list[Ridge] = []
    values = found.theta[spatial]
    doubtful = values < -2 * dependence.scales
    if found.iterations >= SLOW_SEARCH or not dependence.admits(values / (1 - _AT_EDGE)):
        doubtful = values != 0
    searched = (
        found.converged and maximum.settings.maxiter and maximum.settings.likelihood != "spldv"
    )
    if not (searched and (doubtful := doubtful & free[spatial]).any()):
        return maximum, ridges
    curvatures, axes = np.linalg.eigh(found.information)
    root, profile = np.zeros((len(free), len(axes))), Profile(maximum)
    root[free] = found.basis @ axes / np.sqrt(np.abs(curvatures))
    for at in (spatial.start + np.flatnonzero(doubtful)).tolist():
        error = float(np.linalg.norm(root[at]))
        value, theta = profile.end(at, -math.copysign(_Z_95 * error, found.theta[at]), _Z_95)
        honest = abs(value - found.theta[at]) / _Z_95
        if _UNDERSTATED * error < honest < math.inf:
            ridges.append(Ridge(at, error, honest))
            along = (theta - found.theta) / _Z_95 * math.sqrt(1 - (error / honest) ** 2)
            root = np.linalg.qr(np.vstack([root.T, along])).R.T[:, : len(axes)]
    if ridges:
        found = replace(found, basis=root[free], information=np.eye(len(axes)))
    return replace(maximum, found=found), ridges
