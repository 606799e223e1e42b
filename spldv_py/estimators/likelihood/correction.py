"""What expectation propagation leaves out of the log-likelihood, as a sum over pairs of units.

EP matches two moments of each unit. The next terms of the cumulant expansion (Opper, Paquet and
Winther 2013), over the pairs on the precision's pattern, are

    Σ γ₃ᵢγ₃ⱼ rᵢⱼ³/6  +  Σ γ₄ᵢγ₄ⱼ rᵢⱼ⁴/24,

with the tilted skewness γ₃, the excess kurtosis γ₄ and the correlations r of M⁻¹. The expansion is
asymptotic, and the terms in three units that come next take back more than the second sum adds. So
we stop halfway through that sum, as is usual for an alternating series. Against simulation of
independent blocks at λ = 0.9, that leaves a fifth of the error in the estimate or less.
"""

import math
from dataclasses import dataclass

import numpy as np

from spldv_py._kernels.pairs import pair_terms
from spldv_py.arrays import Floats
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.estimators.likelihood.ep_response import LinearResponse, cavity_multipliers
from spldv_py.spatial.cholesky import numeric as cholesky

_THIRD, _FOURTH = math.sqrt(1 / 6), math.sqrt(0.5 / 24)
# Strength is the mean fourth power of the pairs' correlations. With six neighbours it is 0.001 at
# λ = 0.6, 0.02 at 0.8 and 0.1 at 0.9. The relative errors of the value and of the gradient stay
# about under these lines on blocks of 2 to 100 units (benchmarks/validation/blocks.py). Small
# blocks reach them; large ones err several times less.
_LEAST_ERROR, _ERRORS_PER_STRENGTH = 0.01, (0.5, 1.5)
# Pairs off the pattern act on the gradient through the sites, which matters only past these.
_DISTANT_STRENGTH, _DISTANT_SIZE = 0.005, 0.05
# Terms whose sizes sum to less than this move no estimate by 0.005 standard errors.
_NEGLIGIBLE = 1e-3
_DIFFERENCE = 1e-6


@dataclass(frozen=True, eq=False)
class Correction:
    """What to add to ℓ_EP and to its gradient, and the relative errors to allow for."""

    value: float
    gradient: Floats
    value_error: float
    gradient_error: float


def pair_correction(point: EPPoint) -> Correction:
    """Correct a point, at the cost of one or two inverses for any number of parameters."""
    state, response = point.state, point.response
    selected, tilted, pattern = state.selected, state.tilted, state.selected.pattern
    cumulants = _THIRD * tilted.skewness[pattern.order], _FOURTH * tilted.kurtosis[pattern.order]
    value, size, strength, by_cumulant, G = pair_terms(
        pattern.entry_start, pattern.entry_row, selected.values, *cumulants
    )
    if size < _NEGLIGIBLE:
        return Correction(value, np.zeros(len(point.phi)), 1.0, 1.0)
    # ``changes`` are along each parameter, and last along the way to the sites' fixed point.
    sites, changes = state.target.sites, np.zeros(len(point.phi) + 1)
    weights = by_cumulant[:, pattern.rank] * [[_THIRD], [_FOURTH]]
    changes[sites.moving], by_centre, by_precision = sites.shape_slopes(tilted, weights)
    by_tau = _through_covariances(point, G, changes)
    # A cavity's mean is μ + g/precision.
    by_slope = by_centre / state.cavity_precision
    by_precision -= by_slope * state.slope / state.cavity_precision
    changes += by_centre @ response.mean + by_slope @ response.slope
    changes += by_tau @ response.tau + by_precision @ response.cavity_precision
    if strength > _DISTANT_STRENGTH and size > _DISTANT_SIZE:
        prices = LinearResponse(by_centre, by_tau, by_precision, by_slope)
        changes += _through_distant_pairs(point, cavity_multipliers(state, prices))
    errors = np.minimum(_LEAST_ERROR + strength * np.array(_ERRORS_PER_STRENGTH), 1)
    return Correction(value + changes[-1], changes[:-1], *errors.tolist())


def _through_covariances(point: EPPoint, G: Floats, changes: Floats) -> Floats:
    """Differentiate tr(GΣ): add to ``changes`` at fixed τ, and return the derivatives in τ.

    It changes by −tr(ΣGΣ dM), and −ΣGΣ is the derivative of the inverse along G, which is spent.
    """
    model, state = point.model, point.state
    selected, pattern, values = state.selected, state.selected.pattern, point.phi[model.moving]
    size = float(np.abs(G[pattern.diagonal_entries] * selected.diagonal).max())
    if size == 0:
        return np.zeros(model.size)
    step = _DIFFERENCE / max(size, 1e-3)
    G *= step
    G += model.precision.entries(values, state.sites.tau)
    by_entry = cholesky.factor(pattern, G).inverse().values
    by_entry -= selected.values
    by_entry /= step
    changes[model.moving] += model.precision.slope_traces(values, by_entry)
    return by_entry[pattern.diagonal_entries]


def _through_distant_pairs(point: EPPoint, multipliers: Floats) -> Floats:
    """Return what the response misses by leaving out the covariances off the pattern.

    It takes a variance s to change by −s²(dτ + c). The true change, less that, is an error in the
    equation for c, which the multipliers price.
    """
    response, pattern = point.response, point.state.selected.pattern
    G, changes = np.zeros(len(pattern.entry_row)), np.zeros(len(point.phi) + 1)
    G[pattern.diagonal_entries] = -multipliers / point.state.variance**2
    by_tau = _through_covariances(point, G, changes)
    return changes + (by_tau - multipliers) @ response.tau - multipliers @ response.cavity_precision
