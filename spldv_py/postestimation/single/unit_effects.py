"""The unit effects of a likelihood fit, which are known only as a distribution given the sample."""

from dataclasses import dataclass, replace

import numpy as np

from spldv_py.arrays import Floats, Ints
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.model.latent import LatentModel
from spldv_py.postestimation.uncertainty import ParameterDraws
from spldv_py.runtime.progress import tick

# Only the correlations between units come from these draws. Their noise moves a single row's
# probability by about 0.001, and an average by far less.
_DRAWS = 256
DRAWS_AT_ONCE = 32
# In standard errors: how near to its fixed point expectation propagation is taken.
_ACCURACY = 0.003


@dataclass(frozen=True, eq=False)
class ConditionalEffects:
    """The normal distribution of α given the outcomes, to first order in θ around the estimate.

    It has to move with θ: a higher intercept, say, comes with lower effects.

    Attributes
    ----------
    theta : (p,)
    mean_terms, variance_terms : (1 + p, N)
        Each unit's mean and variance at ``theta``, and then their derivatives.
    deviations : (S, N)
        Joint draws of α less its mean. They carry the correlations between neighbours' effects,
        and each unit's have exactly its variance.
    """

    theta: Floats
    mean_terms: Floats
    variance_terms: Floats
    deviations: Floats

    @classmethod
    def of(cls, model: LatentModel, theta: Floats) -> "ConditionalEffects":
        """Take the distribution from expectation propagation, and the slopes from its response."""
        phi, position = model.working(theta), model.parameters.unit_variance.start
        point, units = EPPoint.at(model, phi, _ACCURACY), model.unit_values
        response, jacobian = point.response, model.reported(phi)[1]
        # These are of the standardised effects. They have no sites, so each is its own cavity.
        mean, variance = units(point.state.mean + response.mean[:, -1]), units(point.state.variance)
        slopes = units(response.mean), -(variance[:, None] ** 2) * units(response.cavity_precision)
        mean_slopes, variance_slopes = (np.linalg.solve(jacobian.T, x[:, :-1].T) for x in slopes)
        mean_slopes[position] += mean / (2 * theta[position])
        variance_slopes[position] += variance / theta[position]
        return cls(
            theta,
            np.sqrt(theta[position]) * np.vstack([mean, mean_slopes]),
            theta[position] * np.vstack([variance, variance_slopes]),
            _with_variance(_joint_draws(point), theta[position] * variance),
        )

    def term_weights(self, thetas: Floats) -> Floats:
        """Return the (D, 1 + p) weights that combine the terms at each θ."""
        return np.column_stack([np.ones(len(thetas)), thetas - self.theta])

    def growth(self, thetas: Floats) -> Floats:
        """Return each unit's variance at each θ, over its variance at the estimate."""
        return (
            np.maximum(self.term_weights(thetas) @ self.variance_terms, 0) / self.variance_terms[0]
        )

    def sampled(self) -> ParameterDraws:
        """Return the estimate of θ with each draw of α."""
        thetas = np.tile(self.theta, (len(self.deviations), 1))
        return ParameterDraws(thetas, self.mean_terms[0] + self.deviations)

    def of_units(self, places: Ints, variance: slice) -> "ConditionalEffects":
        """Return the effects of the units at these places; −1 stands for a unit never seen.

        Such a unit has the population's distribution, whose variance is that part of θ.
        """
        new = places < 0
        means, variances = self.mean_terms[:, places], self.variance_terms[:, places]
        means[:, new], variances[:, new] = 0, 0
        variances[0, new], variances[1 + variance.start, new] = self.theta[variance], 1
        deviations = self.deviations[:, places]
        # A fixed seed, so that the same call gives the same prediction.
        noise = np.random.default_rng(1).standard_normal((len(deviations), new.sum()))
        deviations[:, new] = _with_variance(noise, variances[0, new])
        return replace(self, mean_terms=means, variance_terms=variances, deviations=deviations)


def _joint_draws(point: EPPoint) -> Floats:
    """Draw from N(0, M⁻¹), M = F′F + diag(τ), by solving for noise whose covariance is M."""
    model, state, draws = point.model, point.state, []
    rng = np.random.default_rng(0)  # so that the same call gives the same result
    for _ in range(_DRAWS // DRAWS_AT_ONCE):
        errors = rng.standard_normal((len(point.errors.values), DRAWS_AT_ONCE))
        noise = model.transposed_filter(point.phi, errors)
        noise += np.sqrt(state.sites.tau)[:, None] * rng.standard_normal(noise.shape)
        draws.append(model.unit_values(state.factor.solve(noise)).T.copy())
        tick()
    return np.vstack(draws)


def _with_variance(noise: Floats, variance: Floats) -> Floats:
    centred = noise - noise.mean(axis=0)
    return centred * np.sqrt(variance / centred.var(axis=0))
