"""The Gaussians from which the simulated likelihood draws, in the form the GHK kernel takes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from spldv_py._kernels.ghk import Recursion
from spldv_py.arrays import Floats
from spldv_py.estimators.ep_likelihood import EPPoint
from spldv_py.estimators.factors import Factors, guided_factors
from spldv_py.estimators.latent import LatentModel


@dataclass(frozen=True, eq=False)
class Proposal:
    """At one θ: the log-likelihood is ``constant`` plus the log of the mean weight."""

    recursion: Recursion
    constant: float
    gradient: Floats
    """The gradient of ``constant``."""


Proposer = Callable[[Floats], Proposal]


def textbook(model: LatentModel, factors: Factors, pw: int | None) -> Proposer:
    """Draw each unit from the model's own conditional; ``pw`` puts the series in the mean."""
    return partial(_textbook, model, factors, pw)


def _textbook(model: LatentModel, factors: Factors, pw: int | None, theta: Floats) -> Proposal:
    mean, mean_slopes = model.mean(theta, pw)
    none = np.zeros(len(mean))
    centre, sites = (mean, mean_slopes), (none, np.zeros_like(mean_slopes))
    recursion, _, _ = _recursion(model.signs, factors, theta[-1], none, centre, sites)
    return Proposal(recursion, 0.0, np.zeros(len(theta)))


class Guide:
    """Draws guided by the sites of one EP fixed point.

    The weights correct for any choice of sites. So τ is frozen, which spares a factorisation per
    parameter, and the centre μ follows θ along its linear response, which spares a solve.
    """

    def __init__(self, point: EPPoint) -> None:
        self._model, self._origin, self._logdet = point.model, point.theta, point.logdet
        self._tau = point.response.predict(point.state, np.zeros(len(point.theta))).tau
        self._centre = point.state.mean + point.response.mean[:, -1]
        self._centre_slopes = point.response.mean[:, :-1]
        self._factors = guided_factors(point.model.spatial, self._tau)

    def __call__(self, theta: Floats) -> Proposal:
        """Return the proposal at θ."""
        model, lam, J = self._model, theta[-1], self._centre_slopes
        mean = self._centre + J @ (theta - self._origin)
        errors = model.innovations(theta, mean)
        filtered = J - lam * (model.spatial.W @ J)
        # At its centre the proposal is flat, so the sites' slopes cancel the prior's.
        slopes = -model.transposed_filter(lam, errors.values)
        slope_slopes = model.pull(lam, errors) - model.transposed_filter(lam, filtered)
        recursion, log_scale, log_scale_slope = _recursion(
            model.signs, self._factors, lam, self._tau, (mean, J), (slopes, slope_slopes)
        )
        logdet = self._logdet.moved(model.spatial, lam)
        gradient = -errors.values @ (errors.jacobian + filtered)
        gradient[-1] += logdet.slope + log_scale_slope
        constant = logdet.value + log_scale - errors.values @ errors.values / 2
        return Proposal(recursion, float(constant), gradient)


def _recursion(
    signs: Floats,
    factors: Factors,
    lam: float,
    tau: Floats,
    centre: tuple[Floats, Floats],
    site_slopes: tuple[Floats, Floats],
) -> tuple[Recursion, float, float]:
    """Divide each unit's own site out of its conditional; pairs are values and Jacobians.

    Also return the summed log standard deviations of those conditionals, and its slope in λ.
    """
    signs, tau, mean, mean_slopes, g, g_slopes = (
        x.take(factors.order, axis=0) for x in (signs, tau, *centre, *site_slopes)
    )
    values, value_slopes = factors.with_slopes(lam)
    pivot, pivot_slope = values[factors.layout.diagonal], value_slopes[factors.layout.diagonal]
    scale = np.maximum(pivot**2 - tau, 1e-15 * tau) ** -0.5
    log_scale_slope = -pivot * pivot_slope * scale**2

    offset, gain, margin = g * scale, -pivot * scale, mean / scale
    offset_slopes, margin_slopes = g_slopes * scale[:, None], mean_slopes / scale[:, None]
    offset_slopes[:, -1] += offset * log_scale_slope
    margin_slopes[:, -1] -= margin * log_scale_slope
    gain_slope = gain * log_scale_slope - pivot_slope * scale
    units = np.column_stack([signs, offset, gain, margin, scale, gain_slope, log_scale_slope])
    recursion = Recursion(factors.layout, values, value_slopes, units, offset_slopes, margin_slopes)
    return recursion, float(np.log(scale).sum()), float(log_scale_slope.sum())
