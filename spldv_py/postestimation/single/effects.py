"""The random effects α after a fit: a sampler's draws, or a distribution given the sample.

α holds the levels of every grouping, one grouping after another, and row i gets (Dα)ᵢ.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.weights.ids import locate
from spldv_py.model.latent import LatentModel
from spldv_py.postestimation.uncertainty import ParameterDraws
from spldv_py.runtime.progress import tick

# Only the correlations between levels come from these draws. Their noise moves a single row's
# probability by about 0.001, and an average by far less.
_DRAWS = 256
DRAWS_AT_ONCE = 32
# In standard errors: how near to its fixed point expectation propagation is taken.
EFFECTS_ACCURACY = 0.003


def incidence(inputs: Inputs) -> Sparse:
    """Return D, which has a 1 in each row for each grouping."""
    parts = [
        sparse.eye_array(len(each.labels), format="csr")[each.level] for each in inputs.groupings
    ]
    return sparse.hstack(parts, format="csr")


def _fitted_levels(new: Inputs, fitted: Inputs) -> tuple[Ints, Ints]:
    """Return each new level's place in the fit's α, or −1 if it has none, and its grouping."""
    places, start = [], 0
    for own, known in zip(new.groupings, fitted.groupings, strict=True):
        found = locate(own.labels, known.labels)
        places.append(np.where(found < 0, -1, start + found))
        start += len(known.labels)
    return np.concatenate(places), np.repeat(np.arange(len(places)), list(map(len, places)))


def drawn_for(
    posterior: ParameterDraws, new: Inputs, fitted: Inputs, variances: slice
) -> ParameterDraws:
    """Keep the drawn effects of known units, and draw the others' from their distribution."""
    if posterior.effects is None or new is fitted:
        return posterior
    places = _fitted_levels(new, fitted)[0]
    effects, unseen = posterior.effects[:, places], places < 0
    # A fixed seed, so that the same call gives the same prediction.
    noise = np.random.default_rng(0).standard_normal((len(effects), unseen.sum()))
    spread = np.sqrt(posterior.draws[:, variances])
    effects[:, unseen] = spread * (noise - noise.mean(axis=0))
    return replace(posterior, effects=effects)


@dataclass(frozen=True, eq=False)
class ConditionalEffects:
    """The normal distribution of α given the outcomes, to first order in θ around the estimate.

    It has to move with θ: a higher intercept, say, comes with lower effects.

    Attributes
    ----------
    theta : (p,)
    mean_terms, variance_terms : (1 + p, N)
        Each level's mean and variance at ``theta``, and then their derivatives.
    deviations : (S, N)
        Joint draws of α less its mean. They carry the correlations between neighbours' effects,
        and each level's have exactly its variance.
    """

    theta: Floats
    mean_terms: Floats
    variance_terms: Floats
    deviations: Floats

    @classmethod
    def of(cls, model: LatentModel, theta: Floats) -> "ConditionalEffects":
        """Take the distribution from expectation propagation, and the slopes from its response."""
        whole, counts = model.parameters, [effects.count for effects in model.effects]
        position = np.repeat(np.r_[whole.variances], counts)
        present = theta[position] > 0  # a grouping whose variance is zero has no effects
        model, kept = model.without(np.isin(np.arange(len(theta)), position[~present]))
        phi, position = model.working(theta[kept]), position[present]
        point, size = EPPoint.at(model, phi, EFFECTS_ACCURACY), theta[position]
        state, response, jacobian = point.state, point.response, model.reported(phi)[1]
        # These are of the standardised effects. They have no sites, so each is its own cavity.
        mean, variance = (
            _levels(model, x) for x in (state.mean + response.mean[:, -1], state.variance)
        )
        slopes = (
            _levels(model, response.mean),
            -(variance[:, None] ** 2) * _levels(model, response.cavity_precision),
        )
        terms, own = np.zeros((2, 1 + len(theta), len(size))), (1 + position, np.arange(len(size)))
        terms[:, 0] = mean, variance
        terms[:, 1:][:, kept] = [np.linalg.solve(jacobian.T, x[:, :-1].T) for x in slopes]
        terms[0][own] += mean / (2 * size)
        terms[1][own] += variance / size
        found = (
            np.sqrt(size) * terms[0],
            size * terms[1],
            _with_variance(_joint_draws(point), size * variance),
        )
        if present.all():
            return cls(theta, *found)
        return cls(
            theta, *(x @ sparse.eye_array(len(present), format="csr")[present] for x in found)
        )

    def sampled(self) -> ParameterDraws:
        """Return the estimate of θ with each draw of α."""
        thetas = np.tile(self.theta, (len(self.deviations), 1))
        return ParameterDraws(thetas, self.mean_terms[0] + self.deviations)

    def carried(self, new: Inputs, fitted: Inputs, variances: slice) -> "ConditionalEffects":
        """Return the effects of the levels in new data.

        One that the fit never saw has its population's distribution, whose variance is in θ.
        """
        places, grouping = _fitted_levels(new, fitted)
        unseen = np.flatnonzero(places < 0)
        position = variances.start + grouping[unseen]
        mean, variance = self.mean_terms[:, places], self.variance_terms[:, places]
        mean[:, unseen], variance[:, unseen] = 0, 0
        variance[0, unseen], variance[1 + position, unseen] = self.theta[position], 1
        deviations = self.deviations[:, places]
        # A fixed seed, so that the same call gives the same prediction.
        noise = np.random.default_rng(1).standard_normal((len(deviations), len(unseen)))
        deviations[:, unseen] = _with_variance(noise, variance[0, unseen])
        return replace(self, mean_terms=mean, variance_terms=variance, deviations=deviations)


def _levels(model: LatentModel, x: Floats) -> Floats:
    return np.concatenate(model.by_level(x))


def _joint_draws(point: EPPoint) -> Floats:
    """Draw from N(0, M⁻¹), M = F′F + diag(τ), by solving for noise whose covariance is M."""
    model, state, draws = point.model, point.state, []
    rng = np.random.default_rng(0)  # so that the same call gives the same result
    for _ in range(_DRAWS // DRAWS_AT_ONCE):
        errors = rng.standard_normal((len(point.errors.values), DRAWS_AT_ONCE))
        noise = model.transposed_filter(point.phi, errors)
        noise += np.sqrt(state.sites.tau)[:, None] * rng.standard_normal(noise.shape)
        draws.append(_levels(model, state.solve(noise)).T)
        tick()
    return np.vstack(draws)


def _with_variance(noise: Floats, variance: Floats) -> Floats:
    centred = noise - noise.mean(axis=0)
    return centred * np.sqrt(variance / centred.var(axis=0))
