"""The EP approximation to the log-likelihood, with its gradient and Hessian."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.estimators.likelihood.ep import first_sites, fixed_point
from spldv_py.estimators.likelihood.ep_response import (
    DirectEffects,
    LinearResponse,
    linear_response,
    squared_covariances,
)
from spldv_py.model.latent import LatentModel
from spldv_py.model.sites import GaussianSites
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.weighted import WeightedInverse, WeightedPrecision

# Far from the optimum, neither the sites nor the Hessian need be accurate. "Far" is a step whose
# squared length, in standard errors, is over this much per unit.
_FAR = 1e-3
_CLOSE = 0.01
_ROUGH_RESPONSE, _FINE_RESPONSE = 0.05, 2e-3
# With this many entries a row, each link is weak, and the precision's slopes hardly change along a
# search. They cost an inverse each, so a step longer than this keeps those of the point before.
_DENSE_ROW, _LONG_STEP = 500, 0.1
# The last point's Hessian may be rough, so its trend is followed for at most this share of a step.
_MOST_TREND = 0.1
# A forward difference of this relative size loses as many digits to rounding as to curvature.
_STEP = 1e-6
# On a level ridge the guess at τ's slopes is huge. It is left out of a difference in which it would
# move a row's precision by this share.
_MOST_TAU_STEP = 1e-4

PrecisionSlopes = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class _Derivatives:
    gradient: Floats
    information: Floats
    response: LinearResponse
    slopes: PrecisionSlopes


class EPPoint:
    """ℓ_EP at one φ, as accurate as a search that came ``distance`` standard errors needs it.

    ``tau_slopes`` is a guess at how τ changes with each parameter that moves the precision, when
    the other parameters follow to their best values. ``borrowed`` slopes make the Hessian rough.
    """

    def __init__(
        self,
        model: LatentModel,
        phi: Floats,
        sites: GaussianSites,
        tau_slopes: Floats,
        distance: float,
        borrowed: PrecisionSlopes | None = None,
    ) -> None:
        self._borrowed = borrowed
        self._before: tuple[Floats, Floats] | None = None  # the last point's φ and information
        # The terms of a scale would cost an inverse each, so on a long step they share one.
        self._shares = distance > _LONG_STEP and model.free[model.parameters["scale"]].sum() > 2
        self.model, self.phi, self._tau_slopes, n = model, phi, tau_slopes, model.n
        self._far = distance**2 > _FAR * n
        tolerance = min(max(distance**2 / 50, 1e-14 * n), n / 100)
        self.state = fixed_point(model.target(phi), sites, tolerance)
        self.errors = model.innovations(phi, self.state.mean)
        self.normaliser = model.normaliser(phi)
        squares = float(self.errors.values @ self.errors.values)
        self.value = self.normaliser.value - squares / 2 + self.state.log_mass
        self.value_error = self.state.mismatch

    @classmethod
    def at(
        cls,
        model: LatentModel,
        phi: Floats,
        distance: float = 0.0,
        sites: GaussianSites | None = None,
    ) -> "EPPoint":
        """Start from these sites, or else from those of the model without dependence."""
        unknown = np.zeros((model.size, len(model.moving)))
        return cls(model, phi, sites or first_sites(model, phi), unknown, distance)

    @classmethod
    def exact(cls, model: LatentModel, phi: Floats) -> "EPPoint":
        """Evaluate one φ fully; the first pass finds ``tau_slopes`` for the second's Hessian."""
        return cls.at(model, phi, _CLOSE).moved(phi, 0.0)

    def information_at(self, phi: Floats, tolerance: float, trend: bool = False) -> Floats:
        """Return the information at a φ nearby: this point's, if within a relative tolerance.

        With ``trend``, it goes on changing as it did over the step that led here.
        """
        move = phi - self.phi
        # The Hessian's relative change is about the move, in standard errors, over √n.
        near = abs(move @ self.information @ move) <= tolerance**2 * self.model.n
        if (
            near
            and self._borrowed is None
            and not self._shares
            and self.model.is_short(self.phi, move)
        ):
            return self.information + (self._trend(move) if trend else 0)
        return self.moved(phi, _CLOSE).information

    def _trend(self, move: Floats) -> Floats | float:
        if self._before is None or not (step := self.phi - self._before[0]).any():
            return 0.0
        along = step @ self.information
        share = np.clip(along @ move / (along @ step), -_MOST_TREND, _MOST_TREND)
        return share * (self.information - self._before[1])

    def moved(self, phi: Floats, distance: float) -> "EPPoint":
        """Evaluate another φ, starting from the sites that this point predicts there."""
        sites = self.response.sites(self.state, phi - self.phi, self.model.measurement.sites(phi))
        dense = len(self.state.selected.values) > _DENSE_ROW * self.model.size
        borrowed = self._derivatives.slopes if dense and distance > _LONG_STEP else None
        point = EPPoint(self.model, phi, sites, self._next_tau_slopes(), distance, borrowed)
        point._before = self.phi, self.information
        return point

    @property
    def gradient(self) -> Floats:
        """The gradient, corrected to first order for sites short of their fixed point."""
        return self._derivatives.gradient

    @property
    def information(self) -> Floats:
        """Minus the Hessian."""
        return self._derivatives.information

    @property
    def response(self) -> LinearResponse:
        """How the fixed point moves with φ."""
        return self._derivatives.response

    @property
    def settled_value(self) -> float:
        """The value at the sites' fixed point, to second order in their distance from it."""
        state, response = self.state, self.response
        by_precision = response.cavity_precision[:, -1]
        tilt = response.slope[:, -1] + state.cavity_precision * response.mean[:, -1]
        gain = (state.tilted.mean - state.mean) @ tilt
        gain -= (state.tilted.variance - state.variance) @ by_precision / 2
        model = self.model
        if not (model.outcome.scale(self.phi[model.parameters.outcome]).any() or model.dynamics):
            # A σ of zero is computed as a tiny one, and this is what the counts gain by that.
            assert isinstance(state.inverse, WeightedInverse)
            gain -= np.sum(self.errors.values[: model.n] ** 2 + state.inverse.error_variances - 1)
        return self.value + float(gain) / 2

    def scores(self) -> Floats:
        """Return each row's term of the gradient."""
        model, errors = self.model, self.errors
        latent = np.zeros((model.size, len(self.phi)))
        latent[:, model.filter.linear] = self.state.inverse.row_traces()
        sites = self.state.target.sites
        latent[:, sites.moving] += sites.slopes(self.state.tilted).log_mass
        own = errors.jacobian * errors.values[: model.filter.height, None]
        if isinstance(inverse := self.state.inverse, WeightedInverse):
            own[: model.n, model.moving[len(model.filter.linear) :]] -= inverse.weight_row_traces()
        return model.normaliser_by_row(self.phi) + model.by_row(latent, -own)

    @cached_property
    def _derivatives(self) -> _Derivatives:
        model, phi, state, errors = self.model, self.phi, self.state, self.errors
        moving, own = model.moving, state.target.sites.moving
        sites = state.target.sites.slopes(state.tilted)
        curvature, mixed = model.second_derivatives(phi, errors)
        traces = state.inverse.traces()
        slopes = self._borrowed or self._precision_slopes(traces)
        trace_slopes, variance_slopes = slopes
        direct = DirectEffects(mixed, moving, variance_slopes, sites)
        tolerance = _ROUGH_RESPONSE if self._far else _FINE_RESPONSE
        response = linear_response(state, direct, tolerance)
        state.make_room()

        # What reaches the gradient through the means, through τ, and through the cavities.
        induced = direct.slope.T @ response.mean
        induced[moving] -= variance_slopes.T @ response.tau / 2
        if len(own):
            tilt = response.slope + state.cavity_precision[:, None] * response.mean
            induced[own] += sites.mean.T @ tilt - sites.variance.T @ response.cavity_precision / 2
        by_parameter, by_sites = induced[:, :-1], induced[:, -1]

        by_errors = errors.values[: model.filter.height] @ errors.jacobian
        gradient = self.normaliser.gradient - by_errors + by_sites
        gradient[moving] += traces
        gradient[own] += sites.log_mass.sum(axis=0)
        information = curvature - self.normaliser.hessian - by_parameter
        information[moving[:, None], moving] -= trace_slopes
        information[own[:, None], own] -= sites.hessian
        return _Derivatives(gradient, (information + information.T) / 2, response, slopes)

    def _precision_slopes(self, traces: Floats) -> PrecisionSlopes:
        """Differentiate the traces and the variances in the parameters that move the precision.

        They are wanted at fixed τ. But each difference is taken with τ moving by ``tau_slopes``,
        and the part of that move which the pattern explains is taken out again. What stays in is
        the part that it misses, so the Hessian is exact in those directions at no extra cost.
        """
        model, state = self.model, self.state
        values, steps = self.phi[model.moving], model.difference_steps(self.phi, _STEP)
        scale = model.parameters["scale"]
        shared = (scale.start <= model.moving) & (model.moving < scale.stop) & self._shares
        exact = model.free[model.moving] & ~shared
        shares = np.abs(self._tau_slopes * state.variance[:, None]).max(axis=0, initial=0) * steps
        tau_slopes = self._tau_slopes * (exact & (shares < _MOST_TAU_STEP))
        variance_slopes = state.variance[:, None] ** 2 * tau_slopes
        variance_slopes += squared_covariances(state, tau_slopes)
        trace_slopes = np.zeros((len(values),) * 2)
        for j in np.flatnonzero(exact):
            beside, step = values + steps * (np.arange(len(values)) == j), steps[j]
            tau = state.sites.tau + step * tau_slopes[:, j]
            inverse = state.inverse_beside(partial(model.precision.factor, beside, tau))
            variance_slopes[:, j] += (inverse.diagonal - state.variance) / step
            trace_slopes[:, j] = (inverse.traces() - traces) / step
            del inverse  # Frees its factor before the next is made.
        if self._shares:
            variance_slopes[:, shared], trace_slopes[np.ix_(shared, shared)] = self._scale_slopes()
        trace_slopes += variance_slopes.T @ tau_slopes / 2
        return np.where(exact[:, None] & ~exact, trace_slopes.T, trace_slopes), variance_slopes

    def _scale_slopes(self) -> tuple[Floats, Floats]:
        """Approximate the slopes in all of γ, as if each row's neighbours shared its row of S."""
        model, state, precision = self.model, self.state, self.model.precision
        assert isinstance(precision, WeightedPrecision) and isinstance(
            state.inverse, WeightedInverse
        )
        values = self.phi[model.moving]
        risen = state.inverse_beside(partial(precision.factor, values, state.sites.tau, _STEP))
        assert isinstance(risen, WeightedInverse)
        by_value = (risen.diagonal - state.variance) / _STEP
        by_error = (risen.error_variances - state.inverse.error_variances) / _STEP
        in_x = np.column_stack([model.from_rows(column) for column in precision.S.T])
        return in_x * by_value[:, None], (precision.S.T * by_error) @ precision.S

    def _next_tau_slopes(self) -> Floats:
        moving, information = self.model.moving, self.information
        rest = np.array([j for j in range(len(self.phi)) if j not in moving], dtype=int)
        scale = np.abs(information.diagonal()[rest, None] + 1e-300) ** -0.5
        rows = scale * information[rest]
        directions = np.zeros((len(self.phi) + 1, len(moving)))
        directions[moving] = np.eye(len(moving))
        directions[rest] = -scale * np.linalg.lstsq(rows[:, rest] * scale.T, rows[:, moving])[0]
        return self.response.tau @ directions
