"""The EP approximation to the log-likelihood, with its gradient and Hessian."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.estimators.likelihood.ep import Sites, Tilted, settle
from spldv_py.estimators.likelihood.ep_response import Coupling, Response, respond
from spldv_py.estimators.likelihood.interval import LogDeterminant, difference_step
from spldv_py.estimators.likelihood.latent import LatentModel

# Far from the optimum, neither the sites nor the Hessian need be accurate. "Far" is a step whose
# squared length, in standard errors, is over this much per unit.
_FAR = 1e-3
_CLOSE, _NEGLIGIBLE = 0.01, 5e-4
_ROUGH_RESPONSE, _FINE_RESPONSE = 0.05, 2e-3


@dataclass(frozen=True, eq=False)
class _Derivatives:
    gradient: Floats
    information: Floats
    response: Response


class EPPoint:
    """ℓ_EP at one θ, as accurate as a search that came by a step of ``stride`` needs it."""

    def __init__(
        self,
        model: LatentModel,
        theta: Floats,
        sites: Sites,
        logdet: LogDeterminant,
        ridge: Floats,
        stride: float,
    ) -> None:
        self.model, self.theta, self.logdet, self._ridge = model, theta, logdet, ridge
        n = len(model.y)
        self._far = stride**2 > _FAR * n
        self.state = settle(model.target(theta), sites, np.clip(stride**2 / 50, 1e-14 * n, n / 100))
        self.errors = model.innovations(theta, self.state.mean)
        squares = float(self.errors.values @ self.errors.values)
        self.value = logdet.value - squares / 2 + self.state.log_mass
        self.slack = self.state.mismatch

    @classmethod
    def at(cls, model: LatentModel, theta: Floats, stride: float = 0.0) -> "EPPoint":
        """Start from the sites of the model without dependence."""
        sites = Tilted(model.Z @ theta[:-1], np.ones(len(model.y)), *model.bounds).sites
        logdet = LogDeterminant.at(model.spatial, theta[-1])
        return cls(model, theta, sites, logdet, np.zeros(len(model.y)), stride)

    @classmethod
    def exact(cls, model: LatentModel, theta: Floats) -> "EPPoint":
        """Evaluate one θ fully; the first pass finds the ridge for the second's Hessian."""
        return cls.at(model, theta, _CLOSE).moved(theta, 0.0)

    def information_at(self, theta: Floats) -> Floats:
        """Return the information at a θ nearby, which is this point's if the move cannot matter."""
        move = theta - self.theta
        # The Hessian's relative change is about the move, in standard errors, over √n.
        if abs(move @ self.information @ move) <= _NEGLIGIBLE**2 * len(self.model.y):
            return self.information
        return self.moved(theta, _CLOSE).information

    def moved(self, theta: Floats, stride: float) -> "EPPoint":
        """Evaluate another θ, starting from the sites that this point predicts there."""
        sites = self.response.predict(self.state, theta - self.theta)
        logdet = self.logdet.moved(self.model.spatial, theta[-1])
        return EPPoint(self.model, theta, sites, logdet, self._next_ridge(), stride)

    @property
    def gradient(self) -> Floats:
        """The gradient, corrected to first order for sites that have not quite settled."""
        return self._derivatives.gradient

    @property
    def information(self) -> Floats:
        """Minus the Hessian."""
        return self._derivatives.information

    @property
    def response(self) -> Response:
        """How the fixed point moves with θ."""
        return self._derivatives.response

    def scores(self) -> Floats:
        """Return each unit's term of the gradient."""
        scores = -self.errors.jacobian * self.errors.values[:, None]
        prior = self.model.spatial.at(self.theta[-1]).lag_diagonal
        scores[:, -1] += self.state.inverse.lag_diagonal - prior
        return scores

    @cached_property
    def _derivatives(self) -> _Derivatives:
        model, errors, coupling = self.model, self.errors, Coupling(self.state)
        trace_slope, variance_slope = self._spatial_slopes(coupling)
        pull = model.pull(self.theta[-1], errors)
        tolerance = _ROUGH_RESPONSE if self._far else _FINE_RESPONSE
        response = respond(self.state, coupling, pull, variance_slope, tolerance)
        # What reaches the gradient through the means, and through τ in the trace.
        induced = pull.T @ response.mean
        induced[-1] -= variance_slope @ response.tau / 2

        gradient = induced[:, -1] - errors.values @ errors.jacobian
        gradient[-1] += self.logdet.slope + self.state.inverse.lag_diagonal.sum()
        information = model.curvature(errors) - induced[:, :-1]
        information[-1, -1] -= self.logdet.curvature + trace_slope
        return _Derivatives(gradient, (information + information.T) / 2, response)

    def _spatial_slopes(self, coupling: Coupling) -> tuple[float, Floats]:
        """Return the derivatives in λ of tr(W′AM⁻¹) and of diag(M⁻¹), at fixed τ.

        The difference is taken with τ moving along the ridge, and the part of that move which
        ``coupling`` explains is taken out again. What stays in is the part that it misses, so the
        Hessian is exact along the ridge, at no extra cost.
        """
        spatial, lam, here = self.model.spatial, self.theta[-1], self.state.inverse
        step, ridge = difference_step(spatial, lam, 1e-6), self._ridge
        beside = spatial.factor(lam + step, self.state.sites.tau + step * ridge).inverse()
        explained = here.diagonal**2 * ridge + coupling @ ridge
        variance_slope = (beside.diagonal - here.diagonal) / step + explained
        trace_slope = (beside.lag_diagonal - here.lag_diagonal).sum() / step
        return float(trace_slope + variance_slope @ ridge / 2), variance_slope

    def _next_ridge(self) -> Floats:
        """Return the change in τ per unit of λ, when δ follows λ to its best value."""
        scale = np.abs(np.diag(self.information)[:-1] + 1e-300) ** -0.5
        block = self.information[:-1, :-1] * np.outer(scale, scale)
        follow = -scale * np.linalg.lstsq(block, scale * self.information[:-1, -1])[0]
        return self.response.tau[:, :-1] @ np.append(follow, 1.0)
