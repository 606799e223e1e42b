"""A search on the corrected likelihood itself, for the covariance of a unit's several probits.

EP errs most where two of a unit's sites are strongly correlated, and the sample says least about
that correlation. So EP's own maximum may lie at ±1 where the likelihood's does not, and its Hessian
lacks a curvature that does not fade as n grows. That curvature is the correction's ``bend``.
"""

from typing import NamedTuple, Self

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.estimators.likelihood.correction import Correction, pair_correction
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.estimators.likelihood.newton import Search, SearchResult, newton_search

# The correction's gradient leaves out distant pairs, so its value may disagree by this much.
_VALUE_ERROR = 0.002
# The step of a difference in a log or an atanh, and how closely EP settles, in standard errors.
_STEP, _SETTLED = 0.02, 0.01


class CorrectedMaximum(NamedTuple):
    """EP at the maximum, its correction, and what that adds to minus the Hessian."""

    near: SearchResult[EPPoint]
    correction: Correction
    bend: Floats


class _Point:
    """The corrected log-likelihood. Its bend is learnt from the steps that led here."""

    def __init__(self, ep: EPPoint, correction: Correction, bend: Floats, metric: Floats) -> None:
        self.ep, self.correction, self.bend, self.metric = ep, correction, bend, metric
        self.phi, self.value = ep.phi, ep.settled_value + correction.value
        self.value_error = ep.value_error + _VALUE_ERROR

    @property
    def gradient(self) -> Floats:
        return self.ep.gradient + self.correction.gradient

    @property
    def information(self) -> Floats:
        return self.ep.information + self.bend

    def moved(self, phi: Floats, distance: float) -> Self:
        ep = self.ep.moved(phi, distance)
        correction, move = pair_correction(ep), phi - self.phi
        unforeseen = self.correction.gradient - correction.gradient - self.bend @ move
        bend = self.bend + secant(move[:, None], unforeseen[:, None], self.metric)
        return type(self)(ep, correction, bend, self.metric)


def corrected_maximum(
    first: EPPoint, search: Search, iterations: int, bent: Bools
) -> CorrectedMaximum:
    """Climb from a point, and measure the bend at the top, along each ``bent`` one's profile."""
    metric = np.diag(np.abs(first.information.diagonal()))
    start = _Point(first, pair_correction(first), np.zeros_like(metric), metric)
    result = newton_search(start, search, iterations)
    top = result.point
    ep = top.ep.moved(top.phi, _SETTLED)
    correction, covariance = pair_correction(ep), search.covariance(top.information)
    moves = _STEP * np.linalg.solve(covariance[np.ix_(bent, bent)], covariance[bent]).T
    for move in moves.T:  # at the edge of the correlations' range, look inward
        if (search.limited(ep.phi, move) != move)[bent].any():
            move[:] = search.limited(ep.phi, -move)
    slopes = [pair_correction(ep.moved(ep.phi + x, _SETTLED)).gradient for x in moves.T]
    bend = secant(moves, (correction.gradient - slopes).T, metric)
    # Among three or more values the correction has kinks, across which a difference says nothing.
    curvatures = np.linalg.eigvalsh(
        search.directions.T @ (ep.information + bend) @ search.directions
    )
    near = SearchResult(ep, result.step, result.iterations, result.converged, result.message)
    return CorrectedMaximum(near, correction, bend * (curvatures[0] > 0))


def secant(moves: Floats, changes: Floats, metric: Floats) -> Floats:
    """Return the least symmetric matrix, in this metric, that takes each move to its change."""
    along = np.linalg.solve(moves.T @ metric @ moves, moves.T @ metric)
    half = (changes - along.T @ (moves.T @ changes) / 2) @ along
    return half + half.T
